// Package wiretest gives the tests of the wires a server, methods to call, and
// the checks that every wire on a socket must pass.
package wiretest

import (
	"context"
	"encoding/hex"
	"errors"
	"io"
	"log/slog"
	"net"
	"os"
	"strings"
	"sync"
	"sync/atomic"
	"testing"
	"time"

	"github.com/rpcd/rpcd/auth"
	"github.com/rpcd/rpcd/handlers/events"
	"github.com/rpcd/rpcd/handlers/peer"
	"github.com/rpcd/rpcd/server"
)

// Patience bounds every wait for something that should happen at once.
const Patience = 30 * time.Second

// A Server has the demo methods, events and peers. Any token logs in, with the
// token's words as its scopes.
type Server struct {
	*server.Server
	*Demo
	Bus     *events.Bus
	Revoked atomic.Bool // no token logs in

	t   testing.TB
	log lockedText
}

type wordScopes struct{ revoked *atomic.Bool }

func (w wordScopes) Authenticate(_ context.Context, token string) (auth.Principal, error) {
	if w.revoked.Load() {
		return auth.Principal{}, errors.New("revoked")
	}
	return auth.Principal{Name: "tester", Scopes: strings.Fields(token)}, nil
}

type lockedText struct {
	sync.Mutex
	text []byte
}

func (l *lockedText) Write(p []byte) (int, error) {
	l.Lock()
	defer l.Unlock()
	l.text = append(l.text, p...)
	return len(p), nil
}

// New returns a server that is closed with the test.
func New(t testing.TB, opts server.Options) *Server {
	s := &Server{t: t}
	opts.Logger = slog.New(slog.NewTextHandler(&s.log, nil))
	opts.Authenticator = wordScopes{&s.Revoked}
	s.Server = server.New(&opts)
	s.Demo = Register(s.Server)
	s.Bus = events.Register(s.Server)
	peer.Register(s.Server, s.Bus)
	t.Cleanup(func() { s.Close() })
	return s
}

// Run runs an accept loop, which must end with the server.
func (s *Server) Run(serve func() error) {
	ended := make(chan error, 1)
	go func() { ended <- serve() }()
	s.t.Cleanup(func() {
		s.Close()
		if err := <-ended; !errors.Is(err, server.ErrServerClosed) {
			s.t.Errorf("Serve returned %v", err)
		}
	})
}

// Start serves a wire on loopback, and returns a function that connects to it.
func (s *Server) Start(serve func(*server.Server, net.Listener) error) (dial func() net.Conn) {
	return s.startAt("127.0.0.1:0", serve)
}

func (s *Server) startAt(addr string, serve func(*server.Server, net.Listener) error) (dial func() net.Conn) {
	l, err := s.Listen(addr)
	Must(s.t, err)
	s.Run(func() error { return serve(s.Server, l) })
	return func() net.Conn {
		c, err := net.Dial(l.Addr().Network(), l.Addr().String())
		Must(s.t, err)
		s.t.Cleanup(func() { c.Close() })
		Must(s.t, c.SetDeadline(time.Now().Add(Patience)))
		return c
	}
}

// Await waits until ok reports true.
func (s *Server) Await(what string, ok func() bool) {
	s.t.Helper()
	for deadline := time.Now().Add(Patience); !ok(); time.Sleep(2 * time.Millisecond) {
		if time.Now().After(deadline) {
			s.t.Fatalf("gave up waiting for %s; the log:\n%s", what, s.logged())
		}
	}
}

// AwaitLog waits until text has been logged.
func (s *Server) AwaitLog(text string) {
	s.t.Helper()
	s.Await("the log line "+text, func() bool { return strings.Contains(s.logged(), text) })
}

// AwaitWaiting waits until n calls are inside demo/wait.
func (s *Server) AwaitWaiting(n int32) {
	s.t.Helper()
	s.Await("demo/wait", func() bool { return s.Waiting.Load() == n })
}

// AwaitIdle waits until the server has no connection and holds no message.
func (s *Server) AwaitIdle() {
	s.t.Helper()
	s.Await("an idle server", func() bool { stats := s.Stats(); return stats.Connections == 0 && stats.Buffered == 0 })
}

func (s *Server) logged() string {
	s.log.Lock()
	defer s.log.Unlock()
	return string(s.log.text)
}

// Must ends the test on an error.
func Must(t testing.TB, err error) {
	t.Helper()
	if err != nil {
		t.Fatal(err)
	}
}

// Contains checks that got has each of the parts.
func Contains(t testing.TB, got string, parts ...string) {
	t.Helper()
	for _, part := range parts {
		if !strings.Contains(got, part) {
			t.Errorf("got %.500s, want %s in it", got, part)
		}
	}
}

// Send writes data to w.
func Send(t testing.TB, w io.Writer, data string) {
	t.Helper()
	_, err := io.WriteString(w, data)
	Must(t, err)
}

// Rest waits for the server to close c, and returns what it sent first.
func Rest(t testing.TB, c io.Reader) string {
	t.Helper()
	rest, err := io.ReadAll(c)
	if errors.Is(err, os.ErrDeadlineExceeded) { // any other error is a reset
		t.Fatalf("the connection is still open, after %.200q", rest)
	}
	return string(rest)
}

// Hex returns the bytes that s spells, spaces aside.
func Hex(s string) string {
	b, err := hex.DecodeString(strings.ReplaceAll(s, " ", ""))
	if err != nil {
		panic(err)
	}
	return string(b)
}
