// Package linetest is for tests that talk to a server over a real socket in raw
// lines, with no client library in between.
package linetest

import (
	"bufio"
	"bytes"
	"context"
	"encoding/json"
	"errors"
	"fmt"
	"io"
	"log/slog"
	"net"
	"os"
	"path/filepath"
	"reflect"
	"slices"
	"testing"
	"time"

	"github.com/rpcd/rpcd/server"
)

// Patience is how long a test waits for what must happen. It is generous because it only costs time when a test fails.
const Patience = 30 * time.Second

// New returns a server that is closed when the test ends, and is silent unless opts has a logger.
func New(t testing.TB, opts server.Options) *server.Server {
	if opts.Logger == nil {
		opts.Logger = slog.New(slog.DiscardHandler)
	}
	srv := server.New(&opts)
	t.Cleanup(func() { _ = srv.Close() })
	return srv
}

// Serve serves srv on "unix" or on loopback "tcp", and returns the address.
func Serve(t testing.TB, srv *server.Server, network string) net.Addr {
	t.Helper()
	addr := "127.0.0.1:0"
	if network == "unix" {
		dir, err := os.MkdirTemp("", "rpcd") // t.TempDir can be too long for a socket
		if err != nil {
			t.Fatal(err)
		}
		t.Cleanup(func() { _ = os.RemoveAll(dir) })
		addr = filepath.Join(dir, "s")
	}
	l, err := srv.Listen(addr)
	if err != nil {
		t.Fatal(err)
	}
	go func() { _ = srv.Serve(l) }()
	t.Cleanup(func() { _ = l.Close() })
	return l.Addr()
}

// Conn is a client's connection. Its methods fail the test on an error.
type Conn struct {
	net.Conn
	t  testing.TB
	in *bufio.Reader
}

// Dial connects to addr until the test ends.
func Dial(t testing.TB, addr net.Addr) *Conn {
	t.Helper()
	c, err := new(net.Dialer).DialContext(context.Background(), addr.Network(), addr.String())
	if err != nil {
		t.Fatal(err)
	}
	t.Cleanup(func() { _ = c.Close() })
	return &Conn{Conn: c, t: t, in: bufio.NewReaderSize(c, 64<<10)}
}

// Request returns a request's line, without the newline. id and params are JSON; an empty one is left out.
func Request(id any, method, params string) string {
	line := `{"jsonrpc":"2.0"`
	if id != "" {
		line += fmt.Sprintf(`,"id":%v`, id)
	}
	if line += fmt.Sprintf(`,"method":%q`, method); params != "" {
		line += `,"params":` + params
	}
	return line + "}"
}

// Success is the pattern of a success ACK with that id and data.
func Success(id any, data string) string {
	return fmt.Sprintf(`{"jsonrpc":"2.0","id":%v,"result":{"success":true,"data":%s}}`, id, data)
}

// Refusal is the pattern of a protocol error with that id and reason.
func Refusal(id any, reason string) string {
	return fmt.Sprintf(`{"jsonrpc":"2.0","id":%v,"error":{"data":{"reason":%q}}}`, id, reason)
}

// Send writes the lines, each with a newline, in one write.
func (c *Conn) Send(lines ...string) {
	c.t.Helper()
	var text []byte
	for _, line := range lines {
		text = append(append(text, line...), '\n')
	}
	c.SendRaw(string(text))
}

// SendRaw writes text as it is.
func (c *Conn) SendRaw(text string) {
	c.t.Helper()
	_ = c.SetWriteDeadline(time.Now().Add(Patience))
	if _, err := io.WriteString(c.Conn, text); err != nil {
		c.t.Fatalf("write: %v", err)
	}
}

// HalfClose ends the connection's input.
func (c *Conn) HalfClose() {
	c.t.Helper()
	if err := c.Conn.(interface{ CloseWrite() error }).CloseWrite(); err != nil {
		c.t.Fatal(err)
	}
}

// Line returns the next line, or an error if the connection ends first.
func (c *Conn) Line() ([]byte, error) {
	if c.in.Buffered() == 0 {
		_ = c.SetReadDeadline(time.Now().Add(Patience))
	}
	return c.in.ReadBytes('\n')
}

// Next returns the next line.
func (c *Conn) Next() string {
	c.t.Helper()
	line, err := c.Line()
	if err != nil {
		c.t.Fatalf("read: %v, after %.200q", err, line)
	}
	return string(line)
}

// Want reads a line for each pattern, in any order, and returns the last one read. See [Matches].
func (c *Conn) Want(patterns ...string) (last string) {
	c.t.Helper()
	for left := slices.Clone(patterns); len(left) > 0; {
		last = c.Next()
		i := slices.IndexFunc(left, func(p string) bool { return Matches(p, last) })
		if i < 0 {
			c.t.Fatalf("got  %.600swant %.600s", last, fmt.Sprint(left))
		}
		left = slices.Delete(left, i, i+1)
	}
	return last
}

// WantClosed checks that the server closes the connection and sends nothing more.
func (c *Conn) WantClosed() {
	c.t.Helper()
	if line, err := c.Line(); len(bytes.TrimSpace(line)) > 0 || errors.Is(err, os.ErrDeadlineExceeded) {
		c.t.Fatalf("got %.200q, %v; want the connection closed", line, err)
	}
}

// Matches reports whether text is JSON that has at least the members of pattern.
// Arrays must have the same elements in any order; numbers the same spelling.
func Matches(pattern, text string) bool {
	decode := func(s string) (v any, err error) {
		d := json.NewDecoder(bytes.NewReader([]byte(s)))
		d.UseNumber()
		err = d.Decode(&v)
		return v, err
	}
	want, err := decode(pattern)
	if err != nil {
		panic(fmt.Sprintf("bad pattern %s: %v", pattern, err))
	}
	got, err := decode(text)
	return err == nil && covers(want, got)
}

func covers(want, got any) bool {
	switch want := want.(type) {
	case map[string]any:
		object, ok := got.(map[string]any)
		for name, value := range want {
			member, present := object[name]
			ok = ok && present && covers(value, member)
		}
		return ok
	case []any:
		left, ok := got.([]any)
		left = slices.Clone(left)
		for _, value := range want {
			i := slices.IndexFunc(left, func(element any) bool { return covers(value, element) })
			if i < 0 {
				return false
			}
			left = slices.Delete(left, i, i+1)
		}
		return ok && len(left) == 0
	}
	return reflect.DeepEqual(want, got)
}

// Eventually fails the test unless done comes true.
func Eventually(t testing.TB, what string, done func() bool) {
	t.Helper()
	for deadline := time.Now().Add(Patience); !done(); time.Sleep(2 * time.Millisecond) {
		if time.Now().After(deadline) {
			t.Fatalf("timed out waiting until %s", what)
		}
	}
}

// Receive returns the next value of ch, and fails the test if none comes.
func Receive[T any](t testing.TB, ch <-chan T) (v T) {
	t.Helper()
	select {
	case v = <-ch:
	case <-time.After(Patience):
		t.Fatal("timed out waiting on a channel")
	}
	return v
}
