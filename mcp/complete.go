package mcp

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"slices"
	"strings"

	"github.com/sourcegraph/jsonrpc2"

	"github.com/rpcd/rpcd/ack"
	"github.com/rpcd/rpcd/internal/codec"
	"github.com/rpcd/rpcd/internal/jsonscan"
	"github.com/rpcd/rpcd/internal/mcpwire"
	"github.com/rpcd/rpcd/internal/rpcerr"
	"github.com/rpcd/rpcd/server"
)

// A Completer suggests values, best first, for an argument that a user is
// typing. Without one, the values of the param's enum are suggested.
//
// It runs outside the middleware of the prompt's or resource's method, but only
// for callers who may call that method. One whose scope narrows the method's
// [server.ScopeArg] is shown only the values within it.
type Completer func(ctx context.Context, c Completion) ([]string, error)

// Completion is what a user has typed so far.
type Completion struct {
	Argument, Value string
	Others          map[string]string // the arguments that are already filled in
}

// maxCompletions is the protocol's limit.
const maxCompletions = 100

type completeParams struct {
	Ref struct {
		Type string  `json:"type"`
		Name rawJSON `json:"name"`
		URI  string  `json:"uri"`
	} `json:"ref"`
	Argument struct {
		Name  string `json:"name"`
		Value string `json:"value"`
	} `json:"argument"`
	Context struct {
		Arguments map[string]string `json:"arguments"`
	} `json:"context"`
}

func (s *Service) complete(x *exchange) ([]byte, error) {
	var p completeParams
	if err := codec.Unmarshal(x.call.Params, &p); err != nil || p.Argument.Name == "" {
		return nil, mcpwire.BadField("params", `{"ref":{…},"argument":{"name":"…","value":"…"}}, with strings for values`)
	}
	m, complete, err := s.completer(x, &p)
	if err != nil {
		return nil, err
	}
	// A narrowed scope applies to the suggestions, or else to the value that is filled in.
	scoped := p.Argument.Name == m.ScopeArg
	if !scoped || !m.Allows(x.call.Principal()) {
		var arg string
		if m.ScopeArg != "" {
			arg = p.Context.Arguments[m.ScopeArg]
		}
		if err := x.authorize(m, arg); err != nil {
			return nil, err
		}
	}
	if complete == nil {
		complete = enumCompleter(m)
	}
	values, err := complete(x, Completion{p.Argument.Name, p.Argument.Value, p.Context.Arguments})
	if e, ok := errors.AsType[*jsonrpc2.Error](err); ok {
		return nil, e
	} else if err != nil {
		return x.failed(ack.From(err))
	}
	if scoped {
		values = slices.DeleteFunc(slices.Clone(values), func(v string) bool { return x.authorize(m, v) != nil })
	}
	shown := values[:min(len(values), maxCompletions)]
	return x.result(fmt.Appendf(nil, `{"completion":{"values":%s,"total":%d,"hasMore":%t}}`,
		encode(shown), len(values), len(shown) < len(values))), nil
}

func (s *Service) completer(x *exchange, p *completeParams) (*server.Method, Completer, error) {
	switch p.Ref.Type {
	case "ref/prompt":
		found, err := s.prompts.named(x, "prompt", p.Ref.Name)
		if err != nil {
			return nil, nil, err
		}
		return &found.method, found.complete, nil
	case "ref/resource":
		found, ok := s.resourceCatalog(p.Ref.URI).get([]byte(p.Ref.URI))
		if !ok {
			e := rpcerr.InvalidParams.New("unknown resource template %.200q; resources/templates/list shows what there is", p.Ref.URI)
			return nil, nil, rpcerr.With(e, "field", "ref.uri")
		}
		return &found.method, found.complete, nil
	}
	return nil, nil, mcpwire.BadField("ref.type", `"ref/prompt" or "ref/resource"`)
}

func enumCompleter(m *server.Method) Completer {
	return func(_ context.Context, c Completion) (values []string, _ error) {
		for raw := range jsonscan.Elements(jsonscan.Member(paramSchema(m, c.Argument), "enum")) {
			text, _ := jsonscan.String(raw)
			if value := cmp.Or(text, string(raw)); strings.HasPrefix(strings.ToLower(value), strings.ToLower(c.Value)) {
				values = append(values, value)
			}
		}
		return values, nil
	}
}
