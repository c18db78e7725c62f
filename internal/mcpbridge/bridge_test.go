package mcpbridge_test

import (
	"bufio"
	"context"
	"errors"
	"fmt"
	"io"
	"log/slog"
	"net"
	"os"
	"path/filepath"
	"regexp"
	"strings"
	"sync/atomic"
	"testing"
	"time"

	"go.uber.org/goleak"

	"github.com/rpcd/rpcd/auth"
	"github.com/rpcd/rpcd/internal/mcpbridge"
	"github.com/rpcd/rpcd/internal/rpcerr"
	"github.com/rpcd/rpcd/mcp"
	"github.com/rpcd/rpcd/server"
)

func TestMain(m *testing.M) { goleak.VerifyTestMain(m) }

const patience = 30 * time.Second

type none = struct{}

// A rig is a host, a bridge, and a daemon that can be restarted.
type rig struct {
	t       *testing.T
	socket  string
	srv     *server.Server
	service *mcp.Service
	revoked atomic.Bool
	started chan none // calls of t/hold
	release chan none

	stdin  io.WriteCloser
	stdout *bufio.Reader
	ended  chan error
}

func (r *rig) Authenticate(_ context.Context, token string) (auth.Principal, error) {
	if token != "secret" || r.revoked.Load() {
		return auth.Principal{}, errors.New("unknown token")
	}
	return auth.Principal{Name: "ada", Scopes: []string{"*"}}, nil
}

func newRig(t *testing.T) *rig {
	dir, err := os.MkdirTemp("", "bridge") // short enough for a socket
	must(t, err)
	t.Cleanup(func() { os.RemoveAll(dir) })
	return &rig{t: t, socket: filepath.Join(dir, "s"), started: make(chan none, 8), release: make(chan none), ended: make(chan error, 1)}
}

func (r *rig) serve() {
	srv := server.New(&server.Options{Logger: slog.New(slog.DiscardHandler), Authenticator: r})
	r.t.Cleanup(func() { _ = srv.Close() })
	ns := srv.Namespace("t")
	server.Handle(ns, "who", func(ctx context.Context, _ none) (string, error) {
		mcp.Log(ctx, slog.LevelDebug, "asked who")
		return server.CallFrom(ctx).Principal().Name, nil
	}, server.Tool())
	server.Handle(ns, "hold", func(ctx context.Context, _ none) (string, error) {
		r.started <- none{}
		select {
		case <-r.release:
		case <-ctx.Done():
		}
		return "released", nil
	}, server.Tool())
	server.Handle(ns, "ask", func(ctx context.Context, _ none) ([]mcp.Root, error) { return mcp.Roots(ctx) }, server.Tool())
	service, err := mcp.Register(srv, nil)
	must(r.t, err)
	must(r.t, service.AddResource(mcp.Resource{URI: "t://who", Method: "t/who"}))
	l, err := srv.Listen(r.socket)
	must(r.t, err)
	go func() { _ = srv.Serve(l) }()
	r.srv, r.service = srv, service
}

// bridge starts the bridge. cut ends its latest connection as a crash would.
func (r *rig) bridge(token string, wait time.Duration) (cut func()) {
	in, stdin := io.Pipe()
	stdout, out, err := os.Pipe()
	must(r.t, err)
	must(r.t, stdout.SetReadDeadline(time.Now().Add(patience)))
	r.stdin, r.stdout = stdin, bufio.NewReader(stdout)
	r.t.Cleanup(func() { stdin.Close(); stdout.Close() })
	var latest atomic.Value
	go func() {
		defer out.Close()
		r.ended <- mcpbridge.Run(r.t.Context(), in, out, mcpbridge.Options{
			Dial: func(context.Context) (net.Conn, error) {
				conn, err := net.Dial("unix", r.socket)
				if err == nil {
					latest.Store(conn)
				}
				return conn, err
			},
			Token: token, MaxMessage: 4096, Patience: wait, Logger: slog.New(slog.DiscardHandler),
		})
	}()
	return func() { latest.Load().(net.Conn).Close() }
}

func (r *rig) send(id int, method, params string) {
	r.t.Helper()
	_, err := fmt.Fprintf(r.stdin, `{"jsonrpc":"2.0","id":%d,"method":%q,"params":{%s}}`+"\n", id, method, params)
	must(r.t, err)
}

// expect reads a line for each pattern, in any order.
func (r *rig) expect(patterns ...string) {
	r.t.Helper()
next:
	for len(patterns) > 0 {
		line, err := r.stdout.ReadString('\n')
		for i, p := range patterns {
			if regexp.MustCompile(p).MatchString(line) {
				patterns = append(patterns[:i:i], patterns[i+1:]...)
				continue next
			}
		}
		r.t.Fatalf("got %q (%v), want one of %q", line, err, patterns)
	}
}

func (r *rig) handshake() {
	r.t.Helper()
	r.send(1, "initialize", `"protocolVersion":"2025-11-25","capabilities":{"roots":{}}`)
	r.expect(`"id":1,.*serverInfo`)
}

// finish closes the input, and checks that just these lines remain.
func (r *rig) finish(patterns ...string) {
	r.t.Helper()
	r.stdin.Close()
	r.expect(append(patterns, `^$`)...)
	must(r.t, <-r.ended)
}

func must(t *testing.T, err error) {
	t.Helper()
	if err != nil {
		t.Fatal(err)
	}
}

var listsChanged = []string{"tools/list_changed", "prompts/list_changed", "resources/list_changed"}

func TestSessionSurvivesARestart(t *testing.T) {
	r := newRig(t)
	r.serve()
	r.bridge("secret", patience)
	r.handshake()
	r.send(2, "logging/setLevel", `"level":"debug"`)
	r.send(3, "resources/subscribe", `"uri":"t://who"`)
	r.send(4, "resources/subscribe", `"uri":"t://refused"`)
	r.expect(`"id":2,"result"`, `"id":3,"result"`, `"id":4,"error"`)

	for range 2 {
		must(t, r.srv.Shutdown(t.Context()))
		r.serve()
		r.expect(append(listsChanged, `updated.*t://who`)...)
		r.send(5, "tools/call", `"name":"t_who"`)
		r.expect("asked who", `"id":5,.*structuredContent.*ada`)
		r.service.ResourceUpdated("t://who")
		r.expect(`updated.*t://who`)
	}
	r.finish()
}

func TestListenSurvivesARestart(t *testing.T) {
	r := newRig(t)
	r.serve()
	r.bridge("", patience)
	const listen = `"notifications":{"toolsListChanged":true},"_meta":{"io.modelcontextprotocol/protocolVersion":"2026-07-28","io.modelcontextprotocol/clientCapabilities":{}}`
	r.send(8, "subscriptions/listen", listen)
	r.send(9, "subscriptions/listen", listen)
	r.expect(`acknowledged.*Id":8`, `acknowledged.*Id":9`)
	fmt.Fprintln(r.stdin, `{"jsonrpc":"2.0","method":"notifications/cancelled","params":{"requestId":8}}`)
	r.send(10, "ping", "")
	r.expect(`"id":10,`)

	must(t, r.srv.Shutdown(t.Context()))
	r.serve()
	r.expect(`tools/list_changed.*Id":9`)
	r.srv.Namespace("t").Remove("hold")
	r.expect(`tools/list_changed.*Id":9`)
	r.finish(`"id":9,"result"`)
}

func TestInterruptedCallsAreAnsweredAndNotRepeated(t *testing.T) {
	r := newRig(t)
	r.serve()
	cut := r.bridge("", patience)
	r.handshake()
	r.send(2, "tools/call", `"name":"t_hold"`)
	fmt.Fprintln(r.stdin, `[{"jsonrpc":"2.0","id":2,"method":"t/hold"}]`)
	r.send(3, "tools/call", `"name":"t_ask"`)
	r.expect("roots/list")
	<-r.started
	<-r.started
	cut()
	r.expect(`"id":2,.*UNAVAILABLE`, `"id":2,.*UNAVAILABLE`, `"id":3,.*may or may not`, `cancelled.*rpcd:`)
	r.expect(listsChanged...)
	r.finish()
	if len(r.started) > 0 {
		t.Error("a call was repeated")
	}
}

func TestRequestsWhileTheDaemonIsAway(t *testing.T) {
	for _, wait := range []time.Duration{0, patience} {
		r := newRig(t)
		r.serve()
		cut := r.bridge("", wait)
		r.send(1, "t/hold", "")
		<-r.started
		must(t, os.Remove(r.socket))
		cut()
		r.expect(`"id":1,.*UNAVAILABLE`)
		must(t, r.srv.Close())

		r.send(2, "t/who", "")
		if wait == 0 {
			r.expect(`"id":2,.*nothing was done`)
			r.serve()
			r.send(2, "t/who", "")
		} else {
			r.serve()
		}
		r.finish(`"id":2,.*owner`)
	}
}

func TestAnswersWhatItReceivedBeforeEnding(t *testing.T) {
	r := newRig(t)
	r.serve()
	r.bridge("", patience)
	fmt.Fprint(r.stdin, "\ufeff\r\nnot json\r\n")
	r.send(1, "t/who", `"pad":"`+strings.Repeat("x", 5000)+`"`)
	r.expect(`"id":null,.*PARSE_ERROR`, `"id":1,.*MESSAGE_TOO_LARGE`)
	fmt.Fprint(r.stdin, `{"jsonrpc":"2.0","id":2,"method":"t/hold"}`)
	r.stdin.Close()
	<-r.started
	close(r.release)
	r.finish(`"id":2,.*released`)
}

func TestRefusedLogin(t *testing.T) {
	r := newRig(t)
	r.bridge("", patience)
	if err := <-r.ended; !errors.Is(err, os.ErrNotExist) {
		t.Errorf("with no daemon: %v", err)
	}
	r.serve()
	r.bridge("wrong", patience)
	if err := <-r.ended; rpcerr.ReasonOf(err) != rpcerr.Unauthenticated {
		t.Errorf("with a wrong token: %v", err)
	}

	r.bridge("secret", patience)
	r.send(1, "t/hold", "")
	<-r.started
	r.revoked.Store(true)
	r.expect(`"id":1,"error"`) // and not the daemon's last words, which have no id
	// The link may end just after this request or just before: either way, at once.
	r.send(2, "t/who", "")
	r.expect(`"id":2,"error"`)
	r.finish()
}

func TestTheHostsOwnLoginSurvivesARestart(t *testing.T) {
	r := newRig(t)
	r.serve()
	r.bridge("", patience)
	r.handshake()
	r.send(2, "auth/login", `"token":"secret"`)
	r.expect(`"id":2,.*ada`)
	must(t, r.srv.Shutdown(t.Context()))
	r.serve()
	r.expect(listsChanged...)
	r.send(3, "t/who", "")
	r.finish(`"id":3,.*ada`)
}

// A daemon's machine may stop answering, rather than refuse.
func TestASilentDaemonHoldsNothingUp(t *testing.T) {
	r := newRig(t)
	r.serve()
	cut := r.bridge("", 0)
	r.send(1, "subscriptions/listen", `"notifications":{}`)
	r.expect("acknowledged")

	must(t, os.Remove(r.socket))
	silent, err := net.Listen("unix", r.socket)
	must(t, err)
	defer silent.Close()
	cut()
	attempt, err := silent.Accept()
	must(t, err)
	defer attempt.Close()

	r.send(2, "t/who", "")
	r.expect(`"id":2,.*nothing was done: it has not answered yet`)
	r.finish(`"id":1,.*UNAVAILABLE`)
}
