package lsp

import (
	"bytes"
	"flag"
	"fmt"
	"io"
	"net"
	"strings"
	"testing"
	"testing/iotest"
	"time"

	"pgregory.net/rapid"

	"github.com/rpcd/rpcd/auth"
	"github.com/rpcd/rpcd/internal/frames"
	"github.com/rpcd/rpcd/internal/wiretest"
	"github.com/rpcd/rpcd/server"
)

func init() { _ = flag.Set("rapid.seed", "1") }

func frame(body string) string { return fmt.Sprintf("Content-Length: %d\r\n\r\n%s", len(body), body) }

func call(method, params string) string {
	return frame(fmt.Sprintf(`{"jsonrpc":"2.0","id":1,"method":%q,"params":%s}`, method, params))
}

func reply(t testing.TB, c net.Conn) string {
	t.Helper()
	var size int
	_, err := fmt.Fscanf(c, "Content-Length: %d\r\n\r\n", &size)
	wiretest.Must(t, err)
	body := make([]byte, size)
	_, err = io.ReadFull(c, body)
	wiretest.Must(t, err)
	return string(body)
}

func TestConformance(t *testing.T) {
	wiretest.Conform(t, wiretest.Wire{
		Serve: Serve, Call: call, Reply: reply, Huge: "Content-Length: 4000000000\r\n\r\n",
		Notify: func(method, params string) string {
			return frame(fmt.Sprintf(`{"jsonrpc":"2.0","method":%q,"params":%s}`, method, params))
		},
	})
}

func TestOneConnectionCarriesOn(t *testing.T) {
	c := wiretest.New(t, server.Options{Limits: server.Limits{MaxMessage: 1000}}).Start(Serve)()
	div := call("demo/div", "[6,2]")
	for _, tc := range [][2]string{
		{call("demo/div", "{\r\n  \"a\": 6,\n  \"b\": 2\n}"), `"data":3`},
		{call("demo/note", "{\"text\":\"a\nb\"}"), "-32700"},
		{frame("{}\n{}"), "-32700"},
		{frame("") + frame(" \n") + div, `"data":3`},
		{call("demo/note", `{"text":"`+strings.Repeat("x", 100_000)+`"}`), `"id":1,"error":{"code":413`},
		{"content-type: application/vscode-jsonrpc; charset=utf8\r\nX-Other: 1\r\n" + strings.ToLower(div), `"data":3`},
		{"\ufeff" + strings.ReplaceAll(div, "\r", ""), `"data":3`},
		{div + "\r\n", `"data":3`},
		{call("initialize", "{}"), "-32601"},
		{frame(`[{"jsonrpc":"2.0","id":1,"method":"demo/div","params":[6,2]}]`), `[{"jsonrpc"`},
	} {
		wiretest.Send(t, c, tc[0])
		wiretest.Contains(t, reply(t, c), tc[1])
	}
}

// slowReader takes a while over every read.
type slowReader struct{ net.Conn }

func (r slowReader) Read(p []byte) (int, error) {
	time.Sleep(15 * time.Millisecond)
	return r.Conn.Read(p[:min(len(p), 32<<10)])
}

func TestWriteTimeoutSparesAClientThatReads(t *testing.T) {
	t.Parallel()
	const size = 8 << 20 // some four seconds of reading
	s := wiretest.New(t, server.Options{Limits: server.Limits{WriteTimeout: 2 * time.Second}})
	c, far := net.Pipe() // which has no buffer to hide in
	defer c.Close()
	go func() {
		_ = ServeConn(t.Context(), s.Server, far, server.Origin{Principal: &auth.Principal{Name: auth.Owner, Scopes: []string{"*"}}})
	}()
	wiretest.Send(t, c, call("demo/fill", fmt.Sprintf("[%d]", size)))
	if got := strings.Count(reply(t, slowReader{c}), "x"); got != size {
		t.Errorf("got %d of %d bytes", got, size)
	}
	wiretest.Send(t, c, call("demo/div", "[6,2]"))
	wiretest.Contains(t, reply(t, c), `"data":3`)
}

var badHeaders = map[string]string{
	"X-Other: 1\r\n\r\n":                             "no Content-Length",
	"Content-Length: -1\r\n\r\n":                     "a number of bytes",
	"Content-Length: 2\r\nContent-Length: 2\r\n":     "one Content-Length",
	"Content-Type: text/plain; charset=latin1\r\n":   "must be utf-8",
	`{"jsonrpc":"2.0","id":1,"method":"a/b"}` + "\n": "expected a header",
	strings.Repeat("A: b\r\n", 20):                   "header lines",
	strings.Repeat("a", 5000):                        "header line is over",
}

func TestBadHeaderCloses(t *testing.T) {
	s := wiretest.New(t, server.Options{})
	dial := s.Start(Serve)
	for header, reason := range badHeaders {
		c := dial()
		wiretest.Send(t, c, header)
		wiretest.Rest(t, c)
		s.AwaitLog(reason)
	}
}

func unframe(r io.Reader) io.Reader {
	return &unframer{in: frames.NewReader(r, 0), maxSize: 1 << 20, log: func(error) {}}
}

func TestRoundTrip(t *testing.T) {
	rapid.Check(t, func(t *rapid.T) {
		text := strings.Join(rapid.SliceOf(rapid.StringMatching(`"[^\n]*\n`)).Draw(t, "lines"), "")
		var framed bytes.Buffer
		out := framer{out: &framed}
		for rest := []byte(text); len(rest) > 0; {
			n, _ := out.Write(rest[:rapid.IntRange(1, len(rest)).Draw(t, "write")])
			rest = rest[n:]
		}
		split := rapid.SampledFrom([]func(io.Reader) io.Reader{iotest.OneByteReader, iotest.HalfReader, iotest.DataErrReader})
		got, err := io.ReadAll(split.Draw(t, "after")(unframe(split.Draw(t, "before")(&framed))))
		if err != nil || string(got) != text {
			t.Fatalf("%q became %q, %v", text, got, err)
		}
	})
}

func FuzzUnframe(f *testing.F) {
	f.Add(call("a/b", "{\n}") + frame(""))
	for header := range badHeaders {
		f.Add(header)
	}
	f.Fuzz(func(t *testing.T, in string) {
		out, _ := io.ReadAll(unframe(strings.NewReader(in)))
		if bytes.Count(out, []byte("\n")) > strings.Count(strings.ToLower(in), "content-length") {
			t.Fatalf("%q has more lines than %q has frames", out, in)
		}
	})
}
