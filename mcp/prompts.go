package mcp

import (
	"cmp"
	"encoding/json"
	"fmt"
	"slices"

	"github.com/rpcd/rpcd/ack"
	"github.com/rpcd/rpcd/internal/codec"
	"github.com/rpcd/rpcd/internal/jsonscan"
	"github.com/rpcd/rpcd/internal/mcpwire"
	"github.com/rpcd/rpcd/server"
)

// A Prompt is a start for a conversation that a user can pick, by way of a
// method. The method's params are the prompt's arguments, converted from the
// strings that MCP sends. It returns a slice of [Message], or a string for one
// message from the user.
type Prompt struct {
	// Method is the full name of the method that writes it.
	Method string

	// Name defaults to the method's, written as for a tool; Title and
	// Description to the method's.
	Name, Title, Description string

	// Complete suggests values for the arguments.
	Complete Completer
}

// A Message is one turn in a conversation.
type Message struct {
	Role    string  `json:"role"` // "user" or "assistant"
	Content Content `json:"content"`
}

// User returns a message from the user.
func User(c Content) Message { return Message{"user", c} }

// Assistant returns a message from the model.
func Assistant(c Content) Message { return Message{"assistant", c} }

type prompt struct {
	entry
	description string
	params      []param
	complete    Completer
}

// A param is one of a method's params, in the form of a prompt's argument.
type param struct {
	Name        string `json:"name"`
	Title       string `json:"title,omitempty"`
	Description string `json:"description,omitempty"`
	Required    bool   `json:"required"`
}

func paramsOf(m *server.Method) (params []param) {
	var required []string
	_ = json.Unmarshal(jsonscan.Member(m.Params, "required"), &required) // absent if there are none
	for name, doc := range jsonscan.Members(jsonscan.Member(m.Params, "properties")) {
		p := param{Name: string(name), Required: slices.Contains(required, string(name))}
		p.Title, _ = jsonscan.String(jsonscan.Member(doc, "title"))
		p.Description, _ = jsonscan.String(jsonscan.Member(doc, "description"))
		params = append(params, p)
	}
	return params
}

func paramSchema(m *server.Method, name string) []byte {
	return jsonscan.Member(jsonscan.Member(m.Params, "properties"), name)
}

// AddPrompt offers p until it is removed, or its method is.
func (s *Service) AddPrompt(p Prompt) error {
	s.bindMu.Lock()
	defer s.bindMu.Unlock()
	name := cmp.Or(p.Name, toolName(p.Method))
	m, err := s.bindable(p.Method)
	if err != nil {
		return fmt.Errorf("mcp: prompt %q: %w", name, err)
	}
	added := &prompt{description: cmp.Or(p.Description, m.Description), params: paramsOf(&m), complete: p.Complete}
	added.entry = entry{key: name, method: m, listing: encode(struct {
		Name        string  `json:"name"`
		Title       string  `json:"title,omitempty"`
		Description string  `json:"description,omitempty"`
		Arguments   []param `json:"arguments"`
	}{name, cmp.Or(p.Title, m.Title), added.description, added.params})}
	if _, ok := s.prompts.add(added); !ok {
		return fmt.Errorf("mcp: prompt %q has already been added", name)
	}
	s.listeners.listChanged(mcpwire.PromptsChanged, &m)
	return nil
}

// RemovePrompt withdraws a prompt, and reports whether there was one of that name.
func (s *Service) RemovePrompt(name string) bool {
	p, ok := s.prompts.remove(name)
	if ok {
		s.listeners.listChanged(mcpwire.PromptsChanged, &p.method)
	}
	return ok
}

func (s *Service) listPrompts(x *exchange) ([]byte, error) { return s.prompts.list(x, "prompts") }

func (s *Service) getPrompt(x *exchange) ([]byte, error) {
	p, err := s.prompts.named(x, "prompt", x.name)
	if err != nil {
		return nil, err
	}
	if !jsonscan.IsNull(x.arguments) && !mcpwire.IsObject(x.arguments) {
		return nil, mcpwire.BadField("arguments", "an object")
	}
	data, err := x.run(x, server.Request{Method: p.method.Name, Params: p.filledIn(x.arguments)})
	if err != nil {
		return x.failed(err)
	}
	messages, err := readMessages(data)
	if err != nil {
		return x.failed(ack.Errorf("BAD_RESULT", "%s did not return a string or a list of messages: %v", p.method.Name, err))
	}
	for i := range messages {
		messages[i].Content = messages[i].Content.forVersion(cmp.Or(x.version, mcpwire.Stateless))
	}
	body := encode(struct {
		Description string    `json:"description,omitempty"`
		Messages    []Message `json:"messages"`
	}{p.description, messages})
	if err := x.tooLarge(len(body)); err != nil {
		return x.failed(err)
	}
	return x.result(body), nil
}

// filledIn drops the optional arguments that a host's form sent empty.
func (p *prompt) filledIn(arguments []byte) []byte {
	kept := []byte("{}")
	for name, value := range jsonscan.Members(arguments) {
		optional := func(p param) bool { return p.Name == string(name) && !p.Required }
		if string(value) != `""` || !slices.ContainsFunc(p.params, optional) {
			kept = withMember(kept, string(name), value)
		}
	}
	return kept
}

func readMessages(data []byte) (messages []Message, err error) {
	if text, ok := jsonscan.String(data); ok {
		return []Message{User(Text(text))}, nil
	}
	if err := codec.Unmarshal(asList(data), &messages); err != nil {
		return nil, err
	}
	for _, m := range messages {
		if m.Role != "user" && m.Role != "assistant" {
			return nil, fmt.Errorf(`a role is "user" or "assistant", not %.40q`, m.Role)
		}
	}
	return messages, nil
}
