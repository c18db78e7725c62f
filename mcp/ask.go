package mcp

import (
	"cmp"
	"context"
	"crypto/rand"
	"encoding/json"
	"errors"
	"fmt"
	"reflect"
	"slices"
	"time"

	"github.com/sourcegraph/jsonrpc2"

	"github.com/rpcd/rpcd/ack"
	"github.com/rpcd/rpcd/internal/codec"
	"github.com/rpcd/rpcd/internal/jsonscan"
	"github.com/rpcd/rpcd/internal/mcpwire"
	"github.com/rpcd/rpcd/internal/schema"
	"github.com/rpcd/rpcd/server"
)

// The errors of a question. Each is a coded failure that a handler may return
// as it is; test for them with errors.Is.
var (
	// ErrPending means that a stateless client has yet to answer. The handler
	// must return an error, and will be run again.
	ErrPending = ack.Errorf("INPUT_REQUIRED", "the client has yet to answer")

	// ErrDeclined means that the user refused or dismissed the question.
	ErrDeclined = ack.Errorf("DECLINED", "the user did not agree")

	// ErrUnsupported means that the caller is no MCP client, or has not
	// declared the capability that the question needs.
	ErrUnsupported = ack.Errorf("CANNOT_ASK", "the caller cannot be asked")
)

// patience bounds the wait for an answer, which no call timeout does.
const patience = 30 * time.Minute

// Elicit asks the user to fill in a form with the fields of the struct T,
// which must be strings, numbers, booleans, pointers to those, or lists of
// enumerated strings. The key tells the question from the handler's others.
// Never ask for a secret this way; see [ElicitURL].
func Elicit[T any](ctx context.Context, key, message string) (T, error) {
	var answer T
	form, err := schema.ForParams(reflect.TypeFor[T]())
	if err != nil {
		return answer, fmt.Errorf("mcp: form %T: %w", answer, err)
	}
	content, err := elicitForm(ctx, key, message, form)
	if err == nil {
		err = badAnswer(form.Decode(content, &answer))
	}
	return answer, err
}

// ElicitForm is [Elicit] for a form that is given as a JSON Schema. The answer
// has been checked against it.
func ElicitForm(ctx context.Context, key, message string, form json.RawMessage) (json.RawMessage, error) {
	compiled, err := schema.Compile(form)
	if err != nil {
		return nil, fmt.Errorf("mcp: form: %w", err)
	}
	content, err := elicitForm(ctx, key, message, compiled)
	if err != nil {
		return nil, err
	}
	content, err = compiled.Check(content)
	return content, badAnswer(err)
}

// elicitForm returns the members of the user's answer that the form asked for.
func elicitForm(ctx context.Context, key, message string, form *schema.Schema) ([]byte, error) {
	properties, required := []byte("{}"), []string{}
	for _, f := range form.Fields() {
		field := withoutNull(f.Schema)
		if !fitsForm(field) {
			return nil, fmt.Errorf("mcp: form field %q must be a string, a number, a boolean or a list of enumerated strings", f.Name)
		}
		properties = withMember(properties, f.Name, field)
		if f.Required {
			required = append(required, f.Name)
		}
	}
	params := fmt.Appendf(nil, `{"message":%s,"requestedSchema":{"type":"object","properties":%s,"required":%s}}`,
		encode(message), properties, encode(required))
	answer, err := elicit(ctx, key, needForm, params)
	if err != nil {
		return nil, err
	}
	content := []byte("{}")
	for name, value := range jsonscan.Members(jsonscan.Member(answer, "content")) {
		if jsonscan.Member(properties, string(name)) != nil {
			content = withMember(content, string(name), value)
		}
	}
	if coerced, ok := form.Coerce(content); ok {
		content = coerced
	}
	return content, nil
}

// withoutNull returns the schema of a field that may be null, such as a pointer,
// as that of its value: a form has no null, and leaves an empty field out.
func withoutNull(field []byte) []byte {
	choices := slices.Collect(jsonscan.Elements(jsonscan.Member(field, "anyOf")))
	isNull := func(choice []byte) bool { return string(jsonscan.Member(choice, "type")) == `"null"` }
	if choices = slices.DeleteFunc(choices, isNull); len(choices) != 1 {
		return field
	}
	merged := []byte("{}")
	for _, part := range [][]byte{field, choices[0]} {
		for name, value := range jsonscan.Members(part) {
			if key := string(name); key != "anyOf" && !jsonscan.IsNull(value) && jsonscan.Member(merged, key) == nil {
				merged = withMember(merged, key, value)
			}
		}
	}
	return merged
}

func fitsForm(field []byte) bool {
	kind, _ := jsonscan.String(jsonscan.Member(field, "type"))
	if items := jsonscan.Member(field, "items"); kind == "array" {
		return jsonscan.Member(items, "enum") != nil || jsonscan.Member(items, "anyOf") != nil
	}
	return slices.Contains([]string{"string", "number", "integer", "boolean"}, kind)
}

// ElicitURL asks the user to open a web page, for what must not pass through
// the client, such as a password. A nil error means that they agreed to open
// it, not that they have finished there.
func ElicitURL(ctx context.Context, key, message, url string) error {
	params := map[string]string{"mode": "url", "message": message, "url": url}
	if x := exchangeFrom(ctx); x != nil && !x.modern() {
		params["elicitationId"] = rand.Text()
	}
	_, err := elicit(ctx, key, needURL, encode(params))
	return err
}

func elicit(ctx context.Context, key string, need capability, params []byte) ([]byte, error) {
	answer, err := ask(ctx, key, need, question{"elicitation/create", params})
	if err != nil {
		return nil, err
	}
	switch action, _ := jsonscan.String(jsonscan.Member(answer, "action")); action {
	case "accept":
		return answer, nil
	case "decline", "cancel":
		return nil, fmt.Errorf("%w: they chose %q", ErrDeclined, action)
	}
	return nil, badAnswer(errors.New("action must be accept, decline or cancel"))
}

// Sampling is a request to the client's model.
type Sampling struct {
	Messages    []Message `json:"messages"`
	System      string    `json:"systemPrompt,omitempty"`
	MaxTokens   int       `json:"maxTokens"` // 0 means 1,024
	Temperature *float64  `json:"temperature,omitzero"`
	Stop        []string  `json:"stopSequences,omitempty"`
}

// Sampled is what a model answered.
type Sampled struct {
	Content    []Content
	Model      string
	StopReason string
}

// Text returns the text of the answer.
func (s Sampled) Text() (text string) {
	for _, block := range s.Content {
		text += block.Text()
	}
	return text
}

// Sample asks the client's model. The key tells the question from the
// handler's others.
func Sample(ctx context.Context, key string, s Sampling) (Sampled, error) {
	s.MaxTokens = cmp.Or(s.MaxTokens, 1024)
	params, err := codec.Marshal(s)
	if err != nil {
		return Sampled{}, fmt.Errorf("mcp: sampling: %w", err)
	}
	answer, err := ask(ctx, key, needSampling, question{"sampling/createMessage", params})
	if err != nil {
		return Sampled{}, err
	}
	var out Sampled
	out.Model, _ = jsonscan.String(jsonscan.Member(answer, "model"))
	out.StopReason, _ = jsonscan.String(jsonscan.Member(answer, "stopReason"))
	err = decodeList(answer, "content", &out.Content)
	return out, err
}

// A Root is a folder that the client is working in.
type Root struct {
	URI  string `json:"uri"`
	Name string `json:"name,omitempty"`
}

// Roots asks the client for its roots. They are its word only, and grant nothing.
func Roots(ctx context.Context) ([]Root, error) {
	answer, err := ask(ctx, "roots", needRoots, question{"roots/list", rawJSON("{}")})
	if err != nil {
		return nil, err
	}
	var roots []Root
	err = decodeList(answer, "roots", &roots)
	return roots, err
}

// decodeList reads the member of an answer that holds a list, or its only item.
func decodeList(answer []byte, name string, list any) error {
	raw := jsonscan.Member(answer, name)
	if raw == nil {
		return badAnswer(fmt.Errorf("it has no %q", name))
	}
	return badAnswer(codec.Unmarshal(asList(raw), list))
}

func badAnswer(err error) error {
	if err == nil {
		return nil
	}
	return ack.Errorf("BAD_ANSWER", "the client's answer is not valid: %v", err)
}

// asList returns a raw object as a list of one, and any other value as it is.
func asList(raw []byte) []byte {
	if mcpwire.IsObject(raw) {
		return fmt.Appendf(nil, "[%s]", raw)
	}
	return raw
}

// withMember adds a member to a JSON object, whose memory it takes over.
func withMember(object []byte, name string, value []byte) []byte {
	return append(append(append(jsonscan.AppendString(reopen(object), name), ':'), value...), '}')
}

// A capability is what a client must have declared to be asked a question.
type capability struct{ name, mode string }

var (
	needForm     = capability{"elicitation", "form"}
	needURL      = capability{"elicitation", "url"}
	needSampling = capability{name: "sampling"}
	needRoots    = capability{name: "roots"}
)

func (c capability) in(declared []byte) bool {
	have := jsonscan.Member(declared, c.name)
	if c.mode == "" || !mcpwire.IsObject(have) {
		return mcpwire.IsObject(have)
	}
	// Clients from before there were modes name none, and have forms.
	return jsonscan.Member(have, c.mode) != nil || c == needForm && jsonscan.Member(have, needURL.mode) == nil
}

// declaration returns the least that a client with c declares.
func (c capability) declaration() rawJSON {
	if c.mode == "" {
		return fmt.Appendf(nil, `{%q:{}}`, c.name)
	}
	return fmt.Appendf(nil, `{%q:{%q:{}}}`, c.name, c.mode)
}

func (c capability) missing() error {
	return fmt.Errorf("%w: this needs an MCP client that declares %s", ErrUnsupported, c.declaration())
}

type question struct {
	Method string  `json:"method"`
	Params rawJSON `json:"params"`
}

// ask is where the eras part.
func ask(ctx context.Context, key string, need capability, q question) ([]byte, error) {
	x := exchangeFrom(ctx)
	switch {
	case x != nil && x.modern():
		return x.askLater(key, need, q)
	case x != nil && x.session != nil && need.in(x.session.capabilities):
		return x.askNow(ctx, q)
	}
	return nil, need.missing()
}

var errFinished = errors.New("mcp: a question was asked after its request had been answered")

func (x *exchange) askNow(ctx context.Context, q question) ([]byte, error) {
	x.mu.Lock()
	if x.finished {
		x.mu.Unlock()
		return nil, errFinished
	}
	conn := x.call.Conn()
	x.mu.Unlock()

	defer server.CallFrom(ctx).PauseTimeout()()
	wait, cancel := context.WithTimeout(ctx, patience)
	defer cancel()
	answer, err := conn.Deliver(wait, server.Request{Method: q.Method, Params: q.Params})
	if err == nil || ctx.Err() != nil {
		return answer, ctx.Err()
	}
	// The client's error is not wrapped, or a handler would answer with it as its own.
	why := err.Error()
	if e, ok := errors.AsType[*jsonrpc2.Error](err); ok {
		why = e.Message
	}
	return nil, ack.Errorf("NO_ANSWER", "the client did not answer %s: %s", q.Method, why)
}
