package upstream

import (
	"cmp"
	"context"
	"encoding/json"
	"errors"
	"fmt"
	"strconv"
	"strings"
	"unicode"

	"github.com/modelcontextprotocol/go-sdk/jsonrpc"
	sdk "github.com/modelcontextprotocol/go-sdk/mcp"

	"github.com/rpcd/rpcd/ack"
	"github.com/rpcd/rpcd/internal/jsonscan"
	"github.com/rpcd/rpcd/internal/rpcerr"
	"github.com/rpcd/rpcd/internal/schema"
	"github.com/rpcd/rpcd/internal/suggest"
	"github.com/rpcd/rpcd/mcp"
	"github.com/rpcd/rpcd/server"
)

const maxTools = 4096

// mountTools makes the namespace match the server's list. It leaves alone the
// tools that have not changed, so a restart is no news to our own clients.
func (s *session) mountTools() error {
	tools, err := s.listTools()
	if err != nil {
		return err
	}
	listed := map[string]string{}
	for _, tool := range tools {
		name := methodName(tool.Name)
		if _, taken := listed[name]; taken {
			s.log.Warnf("leaving out the tool %q: another is %s already", tool.Name, name)
			continue
		}
		definition, _ := json.Marshal(tool) // it came as JSON
		if listed[name] = string(definition); listed[name] == s.mounted[name] {
			continue
		}
		s.ns.Remove(name)
		if err := s.ns.Add(s.method(name, tool), s.handler(tool.Name)); err != nil {
			s.log.Warnf("leaving out the tool %q: %v", tool.Name, err)
		}
	}
	for name := range s.mounted {
		if _, kept := listed[name]; !kept {
			s.ns.Remove(name)
		}
	}
	s.mounted = listed
	return nil
}

func (s *session) listTools() ([]*sdk.Tool, error) {
	ctx, cancel := context.WithTimeout(s.ctx, s.policy.Ready)
	defer cancel()
	var tools []*sdk.Tool
	for tool, err := range s.client.Tools(ctx, nil) {
		if e := refusal(err); e != nil && e.Code == jsonrpc.CodeMethodNotFound {
			s.log.Warnf("the server has no tools, which are all that is mounted")
			break
		} else if err != nil {
			return nil, err
		}
		if tools = append(tools, tool); len(tools) > maxTools {
			return nil, fmt.Errorf("there are more than %d", maxTools)
		}
	}
	return tools, nil
}

// methodName keeps the characters that MCP recommends for a tool's name.
func methodName(tool string) string {
	return strings.Map(func(r rune) rune {
		if r < unicode.MaxASCII && (unicode.IsLetter(r) || unicode.IsDigit(r) || r == '.' || r == '-') {
			return r
		}
		return '_'
	}, tool)
}

func (s *session) method(name string, tool *sdk.Tool) server.Method {
	m := server.Method{
		Name: name, Title: tool.Title, Description: tool.Description, Kind: server.KindCall, Tool: true,
		Params: s.usable(tool, "inputSchema", tool.InputSchema),
		Result: s.usable(tool, "outputSchema", tool.OutputSchema),
	}
	if hints := tool.Annotations; hints != nil {
		m.Title = cmp.Or(m.Title, hints.Title)
		m.ReadOnly, m.Idempotent = hints.ReadOnlyHint, hints.IdempotentHint
		m.Destructive = !m.ReadOnly && (hints.DestructiveHint == nil || *hints.DestructiveHint) // MCP's default
	}
	return m
}

// usable returns a schema, or nil for one that we cannot compile: the tool is
// still of use, and its server still checks the arguments.
func (s *session) usable(tool *sdk.Tool, field string, document any) json.RawMessage {
	if document == nil {
		return nil
	}
	text, err := json.Marshal(document)
	if err == nil {
		_, err = schema.Compile(text)
	}
	if err != nil {
		s.log.Warnf("ignoring the %s of the tool %q: %v", field, tool.Name, err)
		return nil
	}
	return text
}

// unlisted handles a name that was no method when the call came.
func (u *Upstream) unlisted(ctx context.Context, call *server.Call) (any, error) {
	if _, err := u.running(ctx); err != nil {
		return nil, err
	}
	if _, ok := u.srv.Method(call.Method); ok {
		return call.Dispatch(ctx, server.Request{Method: call.Method, Params: call.Params, Progress: call.Progress})
	}
	var names []string
	for _, m := range u.srv.Methods() {
		if m.Allows(call.Principal()) {
			names = append(names, m.Name)
		}
	}
	if meant := suggest.Nearest(call.Method, names); meant != "" {
		return nil, rpcerr.MethodNotFound.New("there is no method %.200q; did you mean %q?", call.Method, meant)
	}
	return nil, rpcerr.MethodNotFound.New("there is no method %.200q", call.Method)
}

func (u *Upstream) running(ctx context.Context) (*session, error) {
	s, err := u.sup.Await(ctx)
	if err != nil {
		return nil, rpcerr.Unavailable.New("the upstream %s %v", u.cfg.Name, err)
	}
	return s, nil
}

func (u *Upstream) handler(tool string) server.Handler {
	return func(ctx context.Context, call *server.Call) (any, error) {
		s, err := u.running(ctx)
		if err != nil {
			return nil, err
		}
		params := &sdk.CallToolParams{Name: tool}
		if !jsonscan.IsNull(call.Params) {
			params.Arguments = call.Params
		}
		token := strconv.FormatUint(s.lastToken.Add(1), 10)
		params.SetProgressToken(token)
		s.progress.Store(token, call)
		defer s.progress.Delete(token)

		bounded, cancel := context.WithCancel(ctx)
		defer cancel()
		defer context.AfterFunc(s.ctx, cancel)()
		result, err := s.client.CallTool(bounded, params)
		switch e := refusal(err); {
		case err == nil:
			return outcome(ctx, result)
		case ctx.Err() != nil:
			return nil, ctx.Err()
		case e == nil:
			return nil, rpcerr.Unavailable.New("the upstream %s did not answer: %s", u.cfg.Name, u.describe(cmp.Or(context.Cause(s.ctx), err)))
		case e.Code == jsonrpc.CodeInvalidParams:
			return nil, rpcerr.InvalidParams.New("%s", e.Message)
		default:
			return nil, ack.Errorf("UPSTREAM_ERROR", "%s (code %d)", e.Message, e.Code)
		}
	}
}

func (s *session) passProgress(p *sdk.ProgressNotificationParams) {
	token, _ := p.ProgressToken.(string)
	if call, ok := s.progress.Load(token); ok {
		call.(*server.Call).Progress(server.Progress{Done: p.Progress, Total: p.Total, Message: p.Message})
	}
}

// refusal returns the server's own error, if that is what err is. The SDK gives
// the same type, with codes of its own, to failures of the transport.
func refusal(err error) *jsonrpc.Error {
	const rejectedByTransport = -32005
	e, ok := errors.AsType[*jsonrpc.Error](err)
	if !ok || e.Code == rejectedByTransport && e.Message == "rejected by transport" {
		return nil
	}
	return e
}

// outcome gives MCP clients the result's content, and everybody its ACK: the
// structured result if there is one, and else the content.
func outcome(ctx context.Context, result *sdk.CallToolResult) (any, error) {
	var content []mcp.Content
	var texts []string
	for _, block := range result.Content {
		var c mcp.Content
		raw, err := block.MarshalJSON()
		if err == nil {
			c, err = mcp.RawContent(raw)
		}
		if err != nil {
			return nil, ack.Errorf("UPSTREAM_ERROR", "the tool's content is not valid: %w", err)
		}
		if content = append(content, c); c.Text() != "" {
			texts = append(texts, c.Text())
		}
	}
	mcp.AddContent(ctx, content...)
	switch {
	case result.IsError:
		return nil, ack.Errorf("TOOL_ERROR", "%s", cmp.Or(strings.Join(texts, "\n"), "the tool failed without a word"))
	case result.StructuredContent != nil:
		return result.StructuredContent, nil
	}
	return map[string]any{"content": content}, nil
}
