package httprpc

import (
	"context"
	"errors"
	"io"
	"log/slog"
	"net"
	"net/http"
	"strings"
	"testing"
	"time"

	"github.com/rpcd/rpcd/ack"
	"github.com/rpcd/rpcd/auth"
	"github.com/rpcd/rpcd/server"
)

const patience = 30 * time.Second

// A fixture is a server with a few methods, on a loopback port.
type fixture struct {
	t      *testing.T
	rpc    *server.Server
	web    *Server
	addr   string
	client *http.Client

	// t/wait and t/ticks report on events, and end when release is closed.
	events  chan string
	release chan struct{}
}

type text struct {
	Text string `json:"text"`
}

// scopeTokens takes "ok:SCOPE" for a token with that scope.
var scopeTokens = auth.AuthenticatorFunc(func(_ context.Context, token string) (auth.Principal, error) {
	if scope, ok := strings.CutPrefix(token, "ok:"); ok {
		return auth.Principal{Name: "ana", Scopes: []string{scope}}, nil
	}
	return auth.Principal{}, auth.ErrUnknownToken
})

func must[T any](v T, err error) T {
	if err != nil {
		panic(err)
	}
	return v
}

func newFixture(t *testing.T, rpcOpts server.Options, opts *Options) *fixture {
	rpcOpts.Logger = slog.New(slog.DiscardHandler)
	f := &fixture{t: t, rpc: server.New(&rpcOpts), events: make(chan string, 16), release: make(chan struct{})}
	f.web = must(New(f.rpc, opts))
	f.client = &http.Client{Transport: new(http.Transport), Timeout: patience}
	t.Cleanup(func() {
		f.client.CloseIdleConnections()
		_, _ = f.web.Close(), f.rpc.Close()
	})

	wait := func(ctx context.Context, _ struct{}) (string, error) {
		f.events <- "waiting"
		select {
		case <-f.release:
			return "released", nil
		case <-ctx.Done():
			f.events <- "cancelled"
			return "", ctx.Err()
		}
	}
	ns := f.rpc.Namespace("t")
	server.Handle(ns, "wait", wait)
	server.Handle(ns, "echo", func(_ context.Context, p text) (string, error) { return p.Text, nil })
	server.Handle(ns, "note", func(_ context.Context, p text) (struct{}, error) { f.events <- p.Text; return struct{}{}, nil })
	server.Handle(ns, "fail", func(context.Context, struct{}) (int, error) { return 0, ack.Errorf("NOT_FOUND", "no") })
	server.Handle(ns, "panic", func(context.Context, struct{}) (int, error) { panic(errors.New("oops")) })
	server.HandleServerStream(ns, "ticks", func(ctx context.Context, p struct{}, send func(int) error) (string, error) {
		if err := send(1); err != nil {
			return "", err
		}
		return wait(ctx, p)
	})
	server.HandleServerStream(ns, "flood", func(_ context.Context, _ struct{}, send func(string) error) (int, error) {
		for range 100_000 {
			if err := send(strings.Repeat("x", 64<<10)); err != nil {
				f.events <- "cancelled"
				return 0, err
			}
		}
		return 0, nil
	})
	return f
}

func start(t *testing.T, rpcOpts server.Options, opts *Options) *fixture {
	f := newFixture(t, rpcOpts, opts)
	return f.serve(must(f.rpc.Listen("127.0.0.1:0")))
}

func (f *fixture) serve(l net.Listener) *fixture {
	f.addr = l.Addr().String()
	go func() { _ = f.web.Serve(l) }()
	return f
}

// request takes headers as "Name: value".
func (f *fixture) request(method, path string, body io.Reader, headers ...string) *http.Request {
	r := must(http.NewRequestWithContext(f.t.Context(), method, "http://"+f.addr+path, body))
	r.Header.Set("Content-Type", "application/json")
	for _, header := range headers {
		name, value, _ := strings.Cut(header, ": ")
		if r.Header.Set(name, value); name == "Host" {
			r.Host = value
		}
	}
	return r
}

type reply struct {
	t      *testing.T
	status int
	header http.Header
	body   string
}

func (f *fixture) do(r *http.Request) reply {
	f.t.Helper()
	resp, err := f.client.Do(r)
	if err != nil {
		f.t.Fatal(err)
	}
	defer resp.Body.Close()
	return reply{f.t, resp.StatusCode, resp.Header, string(must(io.ReadAll(resp.Body)))}
}

func (f *fixture) post(body string, headers ...string) reply {
	f.t.Helper()
	return f.do(f.request("POST", "/rpc", strings.NewReader(body), headers...))
}

func (r reply) want(status int, parts ...string) reply {
	r.t.Helper()
	if r.status != status {
		r.t.Errorf("status %d, want %d: %.300s", r.status, status, r.body)
	}
	for _, part := range parts {
		if !strings.Contains(r.body, part) {
			r.t.Errorf("no %.100s in %.300s", part, r.body)
		}
	}
	return r
}

func (r reply) wantHeader(name, value string) {
	r.t.Helper()
	if got := r.header.Get(name); got != value {
		r.t.Errorf("%s: %q, want %q", name, got, value)
	}
}

// dial opens a connection and sends it text.
func (f *fixture) dial(text string) net.Conn {
	c := must(net.Dial("tcp", f.addr))
	f.t.Cleanup(func() { _ = c.Close() })
	_ = c.SetDeadline(time.Now().Add(patience))
	must(io.WriteString(c, text))
	return c
}

func (f *fixture) await(event string) {
	f.t.Helper()
	select {
	case got := <-f.events:
		if got != event {
			f.t.Fatalf("%q happened, not %q", got, event)
		}
	case <-time.After(patience):
		f.t.Fatalf("%q never happened", event)
	}
}

func call(method, params string) string {
	return `{"jsonrpc":"2.0","id":1,"method":"` + method + `","params":` + params + `}`
}

var (
	hello = call("t/echo", `{"text":"hi"}`)
	note  = `{"jsonrpc":"2.0","method":"t/note","params":{"text":"noted"}}`
)
