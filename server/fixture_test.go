package server_test

import (
	"bytes"
	"context"
	"errors"
	"fmt"
	"iter"
	"log/slog"
	"net"
	"strings"
	"sync"
	"testing"

	"github.com/sourcegraph/jsonrpc2"
	"go.uber.org/goleak"

	"github.com/rpcd/rpcd/ack"
	"github.com/rpcd/rpcd/internal/linetest"
	"github.com/rpcd/rpcd/server"
)

func TestMain(m *testing.M) { goleak.VerifyTestMain(m) }

var (
	req     = linetest.Request
	ok      = linetest.Success
	refused = linetest.Refusal
)

func withMeta(request, meta string) string { return request[:len(request)-1] + `,"meta":` + meta + "}" }

type (
	text struct {
		Text string `json:"text"`
	}
	count struct {
		N int `json:"n"`
	}
	none = struct{}
)

// A fixture is a server with a method for each behaviour that tests need.
type fixture struct {
	*server.Server
	t    *testing.T
	addr net.Addr
	log  logBuffer

	entered chan context.Context // gets the context of each t/wait and t/stubborn
	release chan struct{}        // lets one of them return
}

func start(t *testing.T, opts server.Options) *fixture { return startOn(t, "unix", opts) }

func startOn(t *testing.T, network string, opts server.Options) *fixture {
	f := &fixture{t: t, entered: make(chan context.Context, 2048), release: make(chan struct{})}
	opts.Logger = slog.New(slog.NewTextHandler(&f.log, nil))
	f.Server = linetest.New(t, opts)
	t.Cleanup(func() { close(f.release) })

	ns := f.Namespace("t")
	server.Handle(ns, "echo", func(_ context.Context, p text) (text, error) { return p, nil })
	server.Handle(ns, "big", func(_ context.Context, p count) (string, error) { return strings.Repeat("x", p.N), nil })
	server.Handle(ns, "fail", func(_ context.Context, p text) (none, error) {
		switch p.Text {
		case "coded":
			return none{}, fmt.Errorf("opening: %w", ack.Errorf("NOT_FOUND", "no such thing"))
		case "protocol":
			return none{}, &jsonrpc2.Error{Code: 418, Message: "teapot"}
		case "panic":
			panic("secret detail")
		}
		return none{}, errors.New(p.Text)
	})
	server.Handle(ns, "wait", func(ctx context.Context, _ none) (string, error) {
		f.entered <- ctx
		select {
		case <-f.release:
			return "released", nil
		case <-ctx.Done():
			return "", ctx.Err()
		}
	})
	server.Handle(ns, "stubborn", func(ctx context.Context, _ none) (string, error) {
		f.entered <- ctx
		<-f.release
		return "released", nil
	})
	server.HandleServerStream(ns, "count", func(_ context.Context, p count, send func(int) error) (int, error) {
		for i := range p.N {
			if err := send(i); err != nil {
				return i, err
			}
		}
		return p.N, nil
	})
	server.HandleClientStream(ns, "sum", func(_ context.Context, _ none, in iter.Seq2[int, error]) (sum int, err error) {
		for n, err := range in {
			if err != nil {
				return 0, err
			}
			sum += n
		}
		return sum, nil
	})
	server.HandleClientStream(ns, "deaf", func(ctx context.Context, _ none, _ iter.Seq2[string, error]) (none, error) {
		<-ctx.Done()
		return none{}, ctx.Err()
	})
	server.HandleBidiStream(ns, "double", func(_ context.Context, _ none, in iter.Seq2[int, error], send func(int) error) (none, error) {
		for n, err := range in {
			if err == nil {
				err = send(2 * n)
			}
			if err != nil {
				return none{}, err
			}
		}
		return none{}, nil
	})
	f.addr = linetest.Serve(t, f.Server, network)
	return f
}

func (f *fixture) dial() *linetest.Conn { return linetest.Dial(f.t, f.addr) }

// await returns the context of the next waiting handler.
func (f *fixture) await() context.Context {
	f.t.Helper()
	return linetest.Receive(f.t, f.entered)
}

// wantIdle checks that the server comes to hold no connection and no message.
func (f *fixture) wantIdle() {
	f.t.Helper()
	linetest.Eventually(f.t, "the server holds nothing", func() bool {
		s := f.Stats()
		return s.Connections == 0 && s.Buffered == 0
	})
}

// alive checks that the connection still serves, and that nothing else was on its way.
func alive(c *linetest.Conn) {
	c.Send(req(`"alive"`, "t/echo", `["hi"]`))
	c.Want(ok(`"alive"`, `{"text":"hi"}`))
}

func wantText(t *testing.T, got string, parts ...string) {
	t.Helper()
	for _, part := range parts {
		if !strings.Contains(got, part) {
			t.Errorf("%.400q lacks %q", got, part)
		}
	}
}

type logBuffer struct {
	mu sync.Mutex
	b  bytes.Buffer
}

func (l *logBuffer) Write(p []byte) (int, error) {
	l.mu.Lock()
	defer l.mu.Unlock()
	return l.b.Write(p)
}

func (l *logBuffer) String() string {
	l.mu.Lock()
	defer l.mu.Unlock()
	return l.b.String()
}
