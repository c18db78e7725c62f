package mcp

import (
	"crypto/sha256"
	"fmt"
	"slices"
	"strings"

	"github.com/rpcd/rpcd/internal/jsonscan"
	"github.com/rpcd/rpcd/internal/mcpwire"
	"github.com/rpcd/rpcd/internal/pattern"
	"github.com/rpcd/rpcd/internal/schema"
	"github.com/rpcd/rpcd/server"
)

type tool struct{ entry }

// maxToolName is the longest name that every model's API takes.
const maxToolName = 64

// toolName returns a method's name within [A-Za-z0-9_-]{1,64}. One that is too
// long ends in a digest of the whole, which keeps it apart from its like.
func toolName(method string) string {
	name := strings.Map(func(r rune) rune {
		if 'a' <= r && r <= 'z' || 'A' <= r && r <= 'Z' || '0' <= r && r <= '9' || r == '-' {
			return r
		}
		return '_'
	}, method)
	if len(name) <= maxToolName {
		return name
	}
	sum := sha256.Sum256([]byte(method))
	suffix := fmt.Sprintf("_%x", sum[:4])
	return name[:maxToolName-len(suffix)] + suffix
}

// addTool offers m as a tool, if it is to be one.
func (s *Service) addTool(m server.Method) error {
	matches := func(p string) bool { return pattern.Match(p, m.Name) }
	if !m.Tool && !slices.ContainsFunc(s.opts.Include, matches) || slices.ContainsFunc(s.opts.Exclude, matches) {
		return nil
	}
	// A pattern passes over what cannot work as a tool; asking for it by name is a mistake.
	if m.Kind == server.KindClientStream || m.Kind == server.KindBidiStream {
		if m.Tool {
			return fmt.Errorf("%s cannot be an MCP tool: it is a %s, and MCP clients cannot send items", m.Name, m.Kind)
		}
		return nil
	}
	if m.Name == "auth/login" { // a model must not change who it calls as
		return nil
	}

	name := toolName(m.Name)
	if rival, added := s.tools.add(&tool{entry{key: name, method: m, listing: describeTool(name, &m)}}); !added {
		return fmt.Errorf("%s and %s would both be the MCP tool %s; rename one, or list one in mcp.exclude",
			rival.method.Name, m.Name, name)
	}
	s.listeners.listChanged(mcpwire.ToolsChanged, &m)
	return nil
}

type hints struct {
	ReadOnly    bool `json:"readOnlyHint"`
	Destructive bool `json:"destructiveHint"`
	Idempotent  bool `json:"idempotentHint"`
}

func describeTool(name string, m *server.Method) []byte {
	return encode(struct {
		Name        string  `json:"name"`
		Title       string  `json:"title,omitempty"`
		Description string  `json:"description,omitempty"`
		Input       rawJSON `json:"inputSchema"`
		Output      rawJSON `json:"outputSchema"`
		// With no hint given none is stated, so that a host assumes the worst.
		Hints hints `json:"annotations,omitzero"`
	}{name, m.Title, m.Description, inputSchema(m), outputSchema(m), hints{m.ReadOnly, m.Destructive, m.Idempotent}})
}

// inputSchema has the type and the properties that hosts insist on.
func inputSchema(m *server.Method) []byte {
	doc := []byte(`{"type":"object"}`)
	for name, value := range jsonscan.Members(m.Params) {
		if string(name) != "type" {
			doc = withMember(doc, string(name), value)
		}
	}
	if jsonscan.Member(doc, "properties") == nil {
		doc = withMember(doc, "properties", []byte("{}"))
	}
	return doc
}

// outputSchema describes the ACK. It admits failures too, since clients check
// structuredContent against it whatever isError says.
func outputSchema(m *server.Method) []byte {
	const at = "/properties/data"
	nested := func(doc []byte, pointer string) []byte {
		if !mcpwire.IsObject(doc) {
			return []byte("{}")
		}
		return schema.Rebase(doc, at+pointer)
	}
	data := nested(m.Result, "")
	if m.Kind == server.KindServerStream {
		data = fmt.Appendf(nil, `{"type":"object","properties":{"items":{"type":"array","items":%s},`+
			`"truncated":{"type":"boolean"},"note":{"type":"string"},"result":%s},"required":["items","truncated"]}`,
			nested(m.Output, "/properties/items/items"), nested(m.Result, "/properties/result"))
	}
	return fmt.Appendf(nil, `{"type":"object","properties":{"success":{"type":"boolean"},"data":%s,`+
		`"error":{"type":"string"}},"required":["success"]}`, data)
}

func (s *Service) listTools(x *exchange) ([]byte, error) { return s.tools.list(x, "tools") }

// inputSchema returns the params schema of a tool, or nil.
func (s *Service) inputSchema(name []byte) []byte {
	if t, ok := s.tools.get(name); ok {
		return t.method.Params
	}
	return nil
}
