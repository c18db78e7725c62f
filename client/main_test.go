package client_test

import (
	"context"
	"errors"
	"io"
	"log/slog"
	"net"
	"os"
	"path/filepath"
	"sync"
	"testing"
	"time"

	"go.uber.org/goleak"

	"github.com/rpcd/rpcd/client"
	"github.com/rpcd/rpcd/handlers/events"
	"github.com/rpcd/rpcd/handlers/peer"
	"github.com/rpcd/rpcd/handlers/system"
	"github.com/rpcd/rpcd/internal/rpcerr"
	"github.com/rpcd/rpcd/server"
)

// patience is how long a test waits for what should happen at once.
const patience = time.Minute

type none = struct{}

var quiet = slog.New(slog.DiscardHandler)

func TestMain(m *testing.M) {
	if addr := os.Getenv(providerEnv); addr != "" {
		provideUntilKilled(addr)
	}
	goleak.VerifyTestMain(m)
}

// socketPath is short, unlike a path under t.TempDir.
func socketPath(t *testing.T) string {
	dir, err := os.MkdirTemp("", "rpcd")
	check(t, err)
	t.Cleanup(func() { os.RemoveAll(dir) })
	return filepath.Join(dir, "s")
}

// hub is a running server with the namespaces that the client relies on.
type hub struct {
	*server.Server
	bus  *events.Bus
	test *server.Namespace
	addr string
}

func newHub(t *testing.T) *hub { return startHub(t, socketPath(t), server.Options{}) }

func startHub(t *testing.T, addr string, opts server.Options) *hub {
	opts.Logger = quiet
	h := &hub{Server: server.New(&opts)}
	h.bus, h.test = events.Register(h.Server), h.Namespace("test")
	peer.Register(h.Server, h.bus)
	system.Register(h.Server)
	l, err := h.Listen(addr)
	check(t, err)
	h.addr = l.Addr().String()
	done := make(chan none)
	go func() {
		defer close(done)
		_ = h.Serve(l)
	}()
	t.Cleanup(func() {
		h.Close()
		<-done
	})
	return h
}

func dial(t *testing.T, addr string, opts client.Options) *client.Client {
	if opts.Logger == nil {
		opts.Logger = quiet
	}
	c := client.New(addr, &opts)
	t.Cleanup(func() { c.Close() })
	return c
}

func (h *hub) client(t *testing.T) *client.Client { return dial(t, h.addr, client.Options{}) }

func bounded(t *testing.T) context.Context {
	ctx, cancel := context.WithTimeout(t.Context(), patience)
	t.Cleanup(cancel)
	return ctx
}

func check(t *testing.T, err error) {
	t.Helper()
	if err != nil {
		t.Fatal(err)
	}
}

func wantError(t *testing.T, err, want error) {
	t.Helper()
	if !errors.Is(err, want) {
		t.Fatalf("got the error %v, want %v", err, want)
	}
}

func wantReason(t *testing.T, err error, want rpcerr.Reason) {
	t.Helper()
	if rpcerr.ReasonOf(err) != want {
		t.Fatalf("got the error %v, want %s", err, want)
	}
}

func wantCall[R comparable](t *testing.T, c *client.Client, method string, params any, want R) {
	t.Helper()
	if got, err := client.Call[R](bounded(t), c, method, params); err != nil || got != want {
		t.Fatalf("%s = %v, %v; want %v", method, got, err, want)
	}
}

func callError(t *testing.T, c *client.Client, method string, params any) error {
	_, err := client.Call[none](bounded(t), c, method, params)
	return err
}

func receive[T any](t *testing.T, ch <-chan T) T {
	t.Helper()
	select {
	case v := <-ch:
		return v
	case <-time.After(patience):
		t.Fatal("nothing arrived")
		panic("unreachable")
	}
}

func eventually(t *testing.T, what string, holds func() bool) {
	t.Helper()
	for giveUp := time.Now().Add(patience); !holds(); time.Sleep(2 * time.Millisecond) {
		if time.Now().After(giveUp) {
			t.Fatalf("it never happened that %s", what)
		}
	}
}

func async(f func() error) <-chan error {
	done := make(chan error, 1)
	go func() { done <- f() }()
	return done
}

// listen serves each connection to a new socket with serve, and then closes it.
func listen(t *testing.T, serve func(net.Conn)) string {
	l, err := net.Listen("unix", socketPath(t))
	check(t, err)
	var running sync.WaitGroup
	ctx, cancel := context.WithCancel(context.Background())
	running.Go(func() {
		for {
			conn, err := l.Accept()
			if err != nil {
				return
			}
			running.Go(func() {
				defer conn.Close()
				defer context.AfterFunc(ctx, func() { conn.Close() })()
				serve(conn)
			})
		}
	})
	t.Cleanup(func() {
		l.Close()
		cancel()
		running.Wait()
	})
	return l.Addr().String()
}

// cable relays connections to a socket, and cut breaks one of them.
func cable(t *testing.T, to string) (addr string, cut func()) {
	cuts := make(chan none)
	addr = listen(t, func(near net.Conn) {
		far, err := net.Dial("unix", to)
		if err != nil {
			return
		}
		defer far.Close()
		ended := make(chan none, 2)
		relay := func(to, from net.Conn) {
			_, _ = io.Copy(to, from)
			ended <- none{}
		}
		go relay(far, near)
		go relay(near, far)
		select {
		case <-ended:
		case <-cuts:
		}
	})
	return addr, func() { cuts <- none{} }
}
