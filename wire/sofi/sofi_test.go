package sofi

import (
	"bytes"
	"encoding/binary"
	"encoding/json"
	"flag"
	"fmt"
	"io"
	"net"
	"strings"
	"testing"
	"testing/iotest"
	"time"

	"pgregory.net/rapid"

	"github.com/rpcd/rpcd/internal/frames"
	"github.com/rpcd/rpcd/internal/msgpack"
	"github.com/rpcd/rpcd/internal/wiretest"
	"github.com/rpcd/rpcd/server"
)

func init() { _ = flag.Set("rapid.seed", "1") }

var vclose = wiretest.Hex("00 00 00 00 00 00  00  00 00 00 07  a6 56 43 4c 4f 53 45")

func frame(id messageID, receptive bool, body string) string {
	b, err := encode(id, receptive, json.RawMessage(body))
	if err != nil {
		panic(err)
	}
	return string(b)
}

func message(receptive bool) func(method, params string) string {
	return func(method, params string) string {
		return frame(messageID{1}, receptive, fmt.Sprintf(`{"method":%q,"params":%s}`, method, params))
	}
}

var call = message(true)

func read(t testing.TB, c net.Conn) (raw []byte, body string) {
	t.Helper()
	raw = make([]byte, headerSize)
	_, err := io.ReadFull(c, raw)
	wiretest.Must(t, err)
	raw = append(raw, make([]byte, binary.BigEndian.Uint32(raw[7:]))...)
	_, err = io.ReadFull(c, raw[headerSize:])
	wiretest.Must(t, err)
	text, err := msgpack.ToJSON(raw[headerSize:], 99, 1<<24)
	wiretest.Must(t, err)
	return raw, string(text)
}

func reply(t testing.TB, c net.Conn) string {
	t.Helper()
	_, body := read(t, c)
	return body
}

func greet(t testing.TB, c net.Conn, name string) net.Conn {
	t.Helper()
	raw, _ := read(t, c)
	wiretest.Send(t, c, frame(messageID(raw), false, name))
	return c
}

func ask(t *testing.T, c net.Conn, method, params string) string {
	t.Helper()
	wiretest.Send(t, c, call(method, params))
	return reply(t, c)
}

func TestConformance(t *testing.T) {
	wiretest.Conform(t, wiretest.Wire{
		Serve: Serve, Call: call, Notify: message(false), Reply: reply,
		Greet: func(t testing.TB, c net.Conn) { greet(t, c, `"client"`) },
		Huge:  wiretest.Hex("010000000000 01 ffffffff"),
	})
}

// The client's bytes, and the server's after the greeting's id, were captured
// from @sofidev/ipc 1.2.3. Its "add" is in no namespace, so it is asked again.
func TestCapturedBytes(t *testing.T) {
	s := wiretest.New(t, server.Options{Name: "master"})
	c := s.Start(Serve)()
	if raw, _ := read(t, c); string(raw[6:]) != wiretest.Hex("01 00000007 a66d6173746572") {
		t.Errorf("greeting: %x", raw)
	}
	wiretest.Send(t, c, wiretest.Hex("91f14a560000 00 00000007 a6736f636b6574"))
	wiretest.Send(t, c, wiretest.Hex("91f14aa80001 01 00000018 de0002 a66d6574686f64 a3616464 a6706172616d73 920102"))
	raw, body := read(t, c)
	if string(raw[:7]) != wiretest.Hex("91f14aa80001 00") {
		t.Errorf("reply: %x", raw)
	}
	wiretest.Contains(t, body, `{"success":false,"error":"METHOD_NOT_FOUND: `, "add")

	wiretest.Send(t, c, wiretest.Hex("91f14aa80002 01 0000001d de0002 a66d6574686f64 a864656d6f2f646976 a6706172616d73 920602"))
	if raw, _ := read(t, c); string(raw) != wiretest.Hex("91f14aa80002 00 00000010 82 a773756363657373 c3 a464617461 03") {
		t.Errorf("reply: %x", raw)
	}
	wiretest.Contains(t, ask(t, c, "peer/list", "{}"), `"name":"socket"`)

	wiretest.Must(t, s.Shutdown(t.Context()))
	if rest := wiretest.Rest(t, c); rest != vclose {
		t.Errorf("at shutdown: %x", rest)
	}
}

func TestCalledByAPeer(t *testing.T) {
	dial := wiretest.New(t, server.Options{RequireToken: true}).Start(Serve)
	caller, worker := greet(t, dial(), `"caller"`), greet(t, dial(), `"worker"`)
	ask(t, caller, "auth/login", `{"token":"*"}`)
	if list := ask(t, caller, "peer/list", "{}"); strings.Contains(list, "worker") {
		t.Errorf("named before login: %s", list)
	}
	ask(t, worker, "auth/login", `{"token":"*"}`)

	const job = `{"peer":"worker","method":"job/run","params":{"n":1}}`
	for _, tc := range [][2]string{
		{`{"success":true,"data":5}`, `{"success":true,"data":5}`},
		{`{"success":false,"error":"NO: never"}`, `"error":"NO: never"`},
		{`5`, "ACK_VIOLATION"},
		{"", "UNAVAILABLE"},
	} {
		wiretest.Send(t, caller, call("peer/call", job))
		raw, body := read(t, worker)
		if raw[6] != 1 || body != `{"method":"job/run","params":{"n":1},"meta":{"caller":"tester"}}` {
			t.Errorf("got %x, %s", raw[:7], body)
		}
		if tc[0] == "" {
			wiretest.Send(t, worker, vclose)
		} else { // the second is a reply to nothing, and is ignored
			wiretest.Send(t, worker, strings.Repeat(frame(messageID(raw), false, tc[0]), 2))
		}
		wiretest.Contains(t, reply(t, caller), tc[1])
	}
}

func TestShutdownWaitsForACalledClient(t *testing.T) {
	s := wiretest.New(t, server.Options{})
	dial := s.Start(Serve)
	caller, worker := greet(t, dial(), `"caller"`), greet(t, dial(), `"worker"`)
	ask(t, worker, "peer/list", "{}")
	wiretest.Send(t, caller, call("peer/call", `{"peer":"worker","method":"job/run"}`))
	raw, _ := read(t, worker)

	done := make(chan error)
	go func() { done <- s.Shutdown(t.Context()) }()
	time.Sleep(100 * time.Millisecond)
	wiretest.Send(t, worker, frame(messageID(raw), false, `{"success":true,"data":5}`))
	wiretest.Contains(t, reply(t, caller), `"data":5`)
	wiretest.Must(t, <-done)
}

func TestNames(t *testing.T) {
	s := wiretest.New(t, server.Options{})
	dial := s.Start(Serve)
	first := greet(t, dial(), `"one"`)
	ask(t, first, "peer/list", "{}")
	for _, name := range []string{`"one"`, `7`, `"` + strings.Repeat("x", 2000) + `"`} {
		if rest := wiretest.Rest(t, greet(t, dial(), name)); rest != vclose {
			t.Errorf("%.10s: got %x", name, rest)
		}
	}
	wiretest.Contains(t, ask(t, first, "peer/list", "{}"), `"name":"one"`)

	wiretest.Contains(t, ask(t, greet(t, dial(), `"\n"`), "demo/div", "[6,2]"), `"data":3`)
	s.AwaitLog("stays unnamed")
}

func TestSilentClient(t *testing.T) {
	s := wiretest.New(t, server.Options{})
	wiretest.Rest(t, s.Start(func(srv *server.Server, l net.Listener) error { return serve(srv, l, 50*time.Millisecond) })())
	s.AwaitLog("did not send its name")
	s.AwaitIdle()
}

func TestBadBodies(t *testing.T) {
	s := wiretest.New(t, server.Options{})
	c := greet(t, s.Start(Serve)(), `"client"`)
	for body, want := range map[string]string{
		"a178":               "must be {method, params}",
		"cb7ff8000000000000": "NaN",
		"82 a178 01 a178 01": "INVALID_REQUEST",
	} {
		body = wiretest.Hex(body)
		wiretest.Send(t, c, wiretest.Hex(fmt.Sprintf("010000000000 01 %08x", len(body)))+body)
		wiretest.Contains(t, reply(t, c), want)
	}
	wiretest.Send(t, c, frame(messageID{1}, false, `"hello"`))
	s.AwaitLog("must be {method, params}") // nobody else is told
	wiretest.Contains(t, ask(t, c, "demo/count", "[3]"), "stream")
	wiretest.Send(t, c, wiretest.Hex("010000000000 01 00000001 c1"))
	wiretest.Rest(t, c)
	s.AwaitLog("malformed MessagePack")
}

func TestHeaderRoundTrip(t *testing.T) {
	rapid.Check(t, func(t *rapid.T) {
		id, receptive := rapid.Make[messageID]().Draw(t, "id"), rapid.Bool().Draw(t, "receptive")
		raw := frame(id, receptive, `"`+strings.Repeat("x", rapid.IntRange(0, 70_000).Draw(t, "size"))+`"`)
		got, err := readHeader(frames.NewReader(iotest.OneByteReader(strings.NewReader(raw)), 0))
		if want := (header{id, receptive, uint32(len(raw) - headerSize)}); err != nil || got != want {
			t.Fatalf("got %v, %v; want %v", got, err, want)
		}
	})
}

func FuzzReadHeader(f *testing.F) {
	f.Add([]byte(vclose))
	f.Add([]byte("GET / HTTP/1.1\r\n"))
	f.Fuzz(func(t *testing.T, in []byte) {
		h, err := readHeader(frames.NewReader(bytes.NewReader(in), 0))
		if valid := len(in) >= headerSize && in[6] <= 1; valid != (err == nil) || valid && !bytes.HasPrefix(in, h.id[:]) {
			t.Fatalf("%x: got %v, %v", in, h, err)
		}
	})
}
