package wiretest

import (
	"context"
	"fmt"
	"net"
	"net/netip"
	"os"
	"path/filepath"
	"strings"
	"testing"
	"time"

	"github.com/rpcd/rpcd/server"
)

// A Wire tells Conform how to speak one wire.
type Wire struct {
	Serve  func(*server.Server, net.Listener) error
	Greet  func(testing.TB, net.Conn)         // the handshake, if any
	Call   func(method, params string) string // the frame of a call
	Notify func(method, params string) string // the frame of a one-way message
	Reply  func(testing.TB, net.Conn) string  // reads a frame's body, as JSON
	Huge   string                             // a header that announces gigabytes
}

// A trial is one check's server and its first connection.
type trial struct {
	*testing.T
	*Server
	Wire
	c    net.Conn
	dial func() net.Conn
}

func (t trial) connect() net.Conn {
	c := t.dial()
	if t.Greet != nil {
		t.Greet(t.T, c)
	}
	return c
}

func (t trial) send(data string) { t.Helper(); Send(t.T, t.c, data) }

func (t trial) expect(parts ...string) { t.Helper(); Contains(t.T, t.Reply(t.T, t.c), parts...) }

func (t trial) ask(method, params string, parts ...string) {
	t.Helper()
	t.send(t.Call(method, params))
	t.expect(parts...)
}

func (t trial) closed(logged string) {
	t.Helper()
	Rest(t.T, t.c)
	t.c.Close()
	t.AwaitLog(logged)
	t.AwaitIdle()
}

func limits(l server.Limits) server.Options { return server.Options{Limits: l} }

const halve = `{"a":8642,"b":2}` // whose answer is 4321

var checks = []struct {
	name string
	opts server.Options
	run  func(trial)
}{
	{"split and glued frames", server.Options{}, func(t trial) {
		frame := t.Call("demo/div", halve)
		for i := range frame {
			t.send(frame[:i])
			time.Sleep(200 * time.Microsecond)
			t.send(frame[i:] + frame + frame)
			for range 3 {
				t.expect("4321")
			}
		}
	}},
	{"a slow call holds up no other", server.Options{}, func(t trial) {
		t.send(t.Call("demo/wait", "{}"))
		t.ask("demo/div", halve, "4321")
	}},
	{"params of the wrong kind", server.Options{}, func(t trial) {
		t.ask("demo/div", `"text"`, "params")
		t.ask("demo/div", halve, "4321")
	}},
	{"one-way messages run in order and outlive their sender", server.Options{}, func(t trial) {
		var frames string
		for i := range 50 {
			frames += t.Notify("demo/note", fmt.Sprintf(`{"text":"%d"}`, i))
		}
		t.send(frames)
		t.c.Close()
		t.Await("50 notes", func() bool { return len(t.Notes()) == 50 })
		for i, note := range t.Notes() {
			if note != fmt.Sprint(i) {
				t.Fatalf("got %v", t.Notes())
			}
		}
		t.AwaitIdle()
	}},
	{"half-close", server.Options{}, func(t trial) {
		t.send(t.Call("demo/wait", "{}"))
		Must(t.T, t.c.(*net.TCPConn).CloseWrite())
		t.Release <- struct{}{}
		t.expect(`"success":true`)
		Rest(t.T, t.c)
	}},
	{"a reset cancels calls", limits(server.Limits{CallTimeout: time.Hour}), func(t trial) {
		t.send(t.Call("demo/wait", "{}"))
		t.AwaitWaiting(1)
		Must(t.T, t.c.(*net.TCPConn).SetLinger(0))
		t.c.Close()
		t.AwaitWaiting(0)
	}},
	{"shutdown drains", server.Options{}, func(t trial) {
		t.send(t.Call("demo/wait", "{}"))
		t.AwaitWaiting(1)
		done := make(chan error)
		go func() { done <- t.Shutdown(context.Background()) }()
		time.Sleep(20 * time.Millisecond)
		t.Release <- struct{}{}
		t.expect(`"success":true`)
		Rest(t.T, t.c)
		Must(t.T, <-done)
	}},
	{"login and scopes", server.Options{RequireToken: true}, func(t trial) {
		t.ask("demo/div", halve, "auth/login")
		t.send(t.Call("auth/login", `{"token":"demo/div"}`) + t.Call("demo/div", halve))
		t.expect("tester")
		t.expect("4321")
		t.ask("demo/note", `{"text":"x"}`, "DENIED")
		t.Revoked.Store(true)
		t.closed("revoked")
	}},
	{"a large frame before login", server.Options{RequireToken: true}, func(t trial) {
		t.send(t.Call("auth/login", `{"token":"`+strings.Repeat("x", 20<<10)+`"}`))
		if rest := Rest(t.T, t.c); strings.Contains(rest, "tester") {
			t.Errorf("logged in: %.100q", rest)
		}
	}},
	{"rate", limits(server.Limits{Rate: 0.001, Burst: 3}), func(t trial) {
		t.send(strings.Repeat(t.Call("demo/div", halve), 4))
		var replies string
		for range 4 {
			replies += t.Reply(t.T, t.c)
		}
		Contains(t.T, replies, "4321", "RATE_LIMITED")
	}},
	{"max_depth", limits(server.Limits{MaxDepth: 8}), func(t trial) {
		t.ask("events/publish", `{"topic":"a","payload":`+strings.Repeat("[", 9)+strings.Repeat("]", 9)+`}`, "nest")
	}},
	{"max_message of a reply", limits(server.Limits{MaxMessage: 1000}), func(t trial) {
		t.ask("demo/fill", `{"Size":2000}`, "max_message")
	}},
	{"max_connections", limits(server.Limits{MaxConnections: 1}), func(t trial) {
		t.ask("demo/div", halve, "4321")
		Rest(t.T, t.dial())
		t.ask("demo/div", halve, "4321")
	}},
	{"a huge length", server.Options{}, func(t trial) {
		t.send(t.Huge)
		t.closed("max_message")
	}},
	{"read_timeout", limits(server.Limits{ReadTimeout: 400 * time.Millisecond}), func(t trial) {
		frame := t.Call("demo/div", halve)
		time.Sleep(600 * time.Millisecond) // an idle connection has no limit
		t.ask("demo/div", halve, "4321")
		t.send(frame[:3])
		t.closed("read_timeout")
	}},
	{"write_timeout", limits(server.Limits{WriteTimeout: 100 * time.Millisecond}), func(t trial) {
		Must(t.T, t.c.(*net.TCPConn).SetReadBuffer(4096))
		t.send(strings.Repeat(t.Call("demo/fill", `{"Size":1000000}`), 8))
		t.AwaitLog("write_timeout")
		t.AwaitIdle()
	}},
	{"a frame cut short", server.Options{}, func(t trial) {
		frame := t.Notify("demo/note", `{"text":"x"}`)
		t.send(frame[:len(frame)-1])
		Must(t.T, t.c.(*net.TCPConn).CloseWrite())
		t.closed("middle of a frame")
	}},
	{"HTTP", server.Options{}, func(t trial) {
		t.send("POST /a:b HTTP/1.1\r\nContent-Length: 0\r\n\r\n" + t.Call("demo/note", `{"text":"x"}`))
		t.closed("HTTP request")
		if len(t.Notes()) > 0 {
			t.Error("the body ran")
		}
	}},
}

// Conform checks that a wire keeps the server's limits and access rules.
func Conform(t *testing.T, w Wire) {
	for _, check := range checks {
		t.Run(check.name, func(t *testing.T) {
			t.Parallel()
			trial := trial{T: t, Server: New(t, check.opts), Wire: w}
			trial.dial = trial.Start(w.Serve)
			trial.c = trial.connect()
			check.run(trial)
		})
	}
	t.Run("a hang-up on a Unix socket cancels calls", func(t *testing.T) {
		s := New(t, limits(server.Limits{CallTimeout: time.Hour}))
		dir, err := os.MkdirTemp("", "wire") // t.TempDir is too long for a socket
		Must(t, err)
		defer os.RemoveAll(dir)
		c := trial{T: t, Wire: w, dial: s.startAt(filepath.Join(dir, "s"), w.Serve)}.connect()
		Send(t, c, w.Call("demo/wait", "{}"))
		s.AwaitWaiting(1)
		c.Close()
		s.AwaitIdle()
	})
	t.Run("allow_from", func(t *testing.T) {
		s := New(t, server.Options{AllowFrom: []netip.Prefix{netip.MustParsePrefix("127.0.0.2/32")}})
		Rest(t, s.Start(w.Serve)())
	})
}
