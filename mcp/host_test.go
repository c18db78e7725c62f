package mcp_test

import (
	"bufio"
	"context"
	"encoding/json"
	"errors"
	"fmt"
	"log/slog"
	"net"
	"reflect"
	"strconv"
	"strings"
	"sync/atomic"
	"testing"
	"time"

	"go.uber.org/goleak"

	"github.com/rpcd/rpcd/ack"
	"github.com/rpcd/rpcd/auth"
	"github.com/rpcd/rpcd/mcp"
	"github.com/rpcd/rpcd/server"
)

func TestMain(m *testing.M) { goleak.VerifyTestMain(m) }

const patience = 30 * time.Second

type none = struct{}

type divideParams struct {
	A    int   `json:"a"`
	B    int   `json:"b"`
	Also []int `json:"also,omitempty"`
}

func divide(_ context.Context, p divideParams) (int, error) {
	if p.B == 0 {
		return 0, ack.Errorf("DIVIDE_BY_ZERO", "b must not be 0")
	}
	return p.A/p.B + len(p.Also), nil
}

// scopeTokens takes "name=scope,scope" for a token.
type scopeTokens struct{ revoked atomic.Bool }

func (s *scopeTokens) Authenticate(_ context.Context, token string) (auth.Principal, error) {
	name, scopes, ok := strings.Cut(token, "=")
	if !ok || s.revoked.Load() {
		return auth.Principal{}, errors.New("unknown token")
	}
	return auth.Principal{Name: name, Scopes: strings.Split(scopes, ",")}, nil
}

// A world is a server on a loopback port, with the tool calc_divide.
type world struct {
	*mcp.Service
	t    testing.TB
	srv  *server.Server
	calc *server.Namespace
	addr string
}

func newWorld(t testing.TB, opts *mcp.Options, adjust ...func(*server.Options)) *world {
	t.Helper()
	own := &server.Options{Name: "test", Version: "1", Logger: slog.New(slog.DiscardHandler), Authenticator: new(scopeTokens)}
	own.Limits.Rate, own.Limits.Burst = 1e9, 1e9
	for _, f := range adjust {
		f(own)
	}
	w := &world{t: t, srv: server.New(own)}
	t.Cleanup(func() { _ = w.srv.Close() })
	w.calc = w.srv.Namespace("calc")
	server.Handle(w.calc, "divide", divide, server.Doc("Divide."), server.Title("Division"), server.Tool(), server.ReadOnly())
	var err error
	w.Service, err = mcp.Register(w.srv, opts)
	must(t, err)
	l, err := w.srv.Listen("127.0.0.1:0")
	must(t, err)
	go func() { _ = w.srv.Serve(l) }()
	w.addr = l.Addr().String()
	return w
}

// tool adds the tool calc_<name>, which takes no arguments.
func (w *world) tool(name string, fn func(context.Context) (any, error), opts ...server.Option) {
	server.Handle(w.calc, name, func(ctx context.Context, _ none) (any, error) { return fn(ctx) }, append(opts, server.Tool())...)
}

// A host speaks to a world by hand.
type host struct {
	t    testing.TB
	conn net.Conn
	in   *bufio.Reader
	meta string // the members of each request's _meta
	id   int
}

func (w *world) plain() *host {
	w.t.Helper()
	conn, err := net.Dial("tcp", w.addr)
	must(w.t, err)
	w.t.Cleanup(func() { conn.Close() })
	must(w.t, conn.SetDeadline(time.Now().Add(patience)))
	return &host{t: w.t, conn: conn, in: bufio.NewReader(conn)}
}

const allCapabilities = `{"elicitation":{"form":{},"url":{}},"sampling":{},"roots":{}}`

func (w *world) legacy() *host { return w.plain().handshake("2025-11-25", allCapabilities) }

func (w *world) modern() *host { return w.plain().stateless(allCapabilities) }

func (h *host) handshake(version, capabilities string) *host {
	h.t.Helper()
	h.call("initialize", `"protocolVersion":%q,"capabilities":%s`, version, capabilities).has("result.serverInfo.name", `"test"`)
	h.write(`{"jsonrpc":"2.0","method":"notifications/initialized"}`)
	return h
}

func statelessMeta(capabilities string) string {
	return `"io.modelcontextprotocol/protocolVersion":"2026-07-28","io.modelcontextprotocol/clientCapabilities":` + capabilities
}

func (h *host) stateless(capabilities string) *host {
	h.meta = statelessMeta(capabilities)
	return h
}

func (h *host) login(token string) *host {
	h.t.Helper()
	h.write(`{"jsonrpc":"2.0","id":0,"method":"auth/login","params":{"token":%q}}`, token)
	h.read().has("result.success", "true")
	return h
}

// eras runs a test for a client of each era.
func eras(t *testing.T, opts *mcp.Options, test func(*testing.T, *world, *host), adjust ...func(*server.Options)) {
	for name, connect := range map[string]func(*world) *host{"handshake": (*world).legacy, "stateless": (*world).modern} {
		t.Run(name, func(t *testing.T) {
			w := newWorld(t, opts, adjust...)
			test(t, w, connect(w))
		})
	}
}

func (h *host) write(format string, a ...any) {
	h.t.Helper()
	_, err := fmt.Fprintf(h.conn, format+"\n", a...)
	must(h.t, err)
}

func join(parts ...string) string {
	return strings.Trim(strings.Join(parts, ","), ",")
}

// start sends a request whose params have these members.
func (h *host) start(method, members string, a ...any) {
	h.t.Helper()
	if members = fmt.Sprintf(members, a...); h.meta != "" {
		members = join(members, `"_meta":{`+h.meta+"}")
	}
	h.id++
	h.write(`{"jsonrpc":"2.0","id":%d,"method":%q,"params":{%s}}`, h.id, method, members)
}

func (h *host) read() message {
	h.t.Helper()
	line, err := h.in.ReadBytes('\n')
	must(h.t, err)
	return message{h.t, line}
}

// call returns the answer to a request, skipping notices of changed lists.
func (h *host) call(method, members string, a ...any) message {
	h.t.Helper()
	h.start(method, members, a...)
	return h.next().has("id", strconv.Itoa(h.id))
}

func (h *host) next() message {
	h.t.Helper()
	for {
		if m := h.read(); !strings.HasSuffix(m.text("method"), "/list_changed") {
			return m
		}
	}
}

func (h *host) callTool(name, arguments string) message {
	h.t.Helper()
	return h.call("tools/call", `"name":%q,"arguments":%s`, name, arguments)
}

// quiet checks that the next thing to arrive is the answer to a ping.
func (h *host) quiet() {
	h.t.Helper()
	h.start("ping", "")
	h.read().has("id", strconv.Itoa(h.id))
}

// A message is JSON that is examined by dotted paths. "*" maps over a list.
type message struct {
	t   testing.TB
	raw []byte
}

func (m message) at(path string) any {
	m.t.Helper()
	var v any
	must(m.t, json.Unmarshal(m.raw, &v))
	return descend(v, strings.Split(path, "."))
}

func descend(v any, path []string) any {
	if len(path) == 0 {
		return v
	}
	switch v := v.(type) {
	case map[string]any:
		return descend(v[path[0]], path[1:])
	case []any:
		if i, err := strconv.Atoi(path[0]); err == nil && i < len(v) {
			return descend(v[i], path[1:])
		} else if path[0] == "*" {
			all := []any{}
			for _, item := range v {
				all = append(all, descend(item, path[1:]))
			}
			return all
		}
	}
	return nil
}

func (m message) text(path string) string {
	m.t.Helper()
	text, _ := m.at(path).(string)
	return text
}

func (m message) has(path, want string) message {
	m.t.Helper()
	var wanted any
	must(m.t, json.Unmarshal([]byte(want), &wanted))
	if !reflect.DeepEqual(m.at(path), wanted) {
		m.t.Fatalf("%s is not %s in %.2000s", path, want, m.raw)
	}
	return m
}

func (m message) says(path string, parts ...string) message {
	m.t.Helper()
	for _, part := range parts {
		if !strings.Contains(m.text(path), part) {
			m.t.Fatalf("%s does not say %q in %.2000s", path, part, m.raw)
		}
	}
	return m
}

// gives checks a tool's data, and fails its failure.
func (m message) gives(data string) message {
	m.t.Helper()
	return m.has("result.isError", "false").has("result.structuredContent", `{"success":true,"data":`+data+"}")
}

func (m message) fails(parts ...string) message {
	m.t.Helper()
	return m.has("result.isError", "true").has("result.structuredContent.success", "false").says("result.structuredContent.error", parts...)
}

func must(t testing.TB, err error) {
	t.Helper()
	if err != nil {
		t.Fatal(err)
	}
}

func await[T any](t testing.TB, c <-chan T) T {
	t.Helper()
	select {
	case v := <-c:
		return v
	case <-time.After(patience):
		t.Fatal("gave up waiting")
		panic("unreachable")
	}
}
