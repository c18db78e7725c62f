package acton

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

	"pgregory.net/rapid"

	"github.com/rpcd/rpcd/internal/frames"
	"github.com/rpcd/rpcd/internal/msgpack"
	"github.com/rpcd/rpcd/internal/wiretest"
	"github.com/rpcd/rpcd/server"
)

func init() { _ = flag.Set("rapid.seed", "1") }

var dialects = []dialect{{}, {msgpack: true}, {plain: true}, {plain: true, msgpack: true}}

// A client speaks one dialect on one connection.
type client struct {
	testing.TB
	net.Conn
	dialect
}

func request(d dialect, method, params, more string) string {
	target, name, _ := strings.Cut(method, "/")
	frame, err := d.encode(typeRequest, json.RawMessage(fmt.Sprintf(`{"target":%q,"message_type":%q,"payload":%s,%s}`, target, name, params, more)))
	if err != nil {
		panic(err)
	}
	return string(frame)
}

func (c client) send(typ frameType, body string) {
	c.Helper()
	wiretest.Send(c.TB, c.Conn, string(c.frame(typ, []byte(body))))
}

// read returns a frame's body as JSON, after its type if it has one.
func (c client) read() string {
	c.Helper()
	head := make([]byte, len(c.frame(0, nil)))
	_, err := io.ReadFull(c, head)
	wiretest.Must(c.TB, err)
	body := make([]byte, binary.BigEndian.Uint32(head))
	_, err = io.ReadFull(c, body)
	wiretest.Must(c.TB, err)
	if c.plain && c.msgpack || !c.plain && head[6] == 2 {
		body, err = msgpack.ToJSON(body, 99, 1<<24)
		wiretest.Must(c.TB, err)
	}
	if c.plain {
		return string(body)
	}
	return fmt.Sprintf("%d %s", head[5], body)
}

func (c client) expect(want string) {
	c.Helper()
	if got := c.read(); got != want {
		c.Errorf("got  %s\nwant %s", got, want)
	}
}

func (c client) expectParts(parts ...string) { c.Helper(); wiretest.Contains(c.TB, c.read(), parts...) }

func TestConformance(t *testing.T) {
	d := dialect{msgpack: true}
	wiretest.Conform(t, wiretest.Wire{
		Serve: Serve, Huge: wiretest.Hex("ffffffff 020101"),
		Call:   func(m, p string) string { return request(d, m, p, `"correlation_id":"c","expects_reply":true`) },
		Notify: func(m, p string) string { return request(d, m, p, `"correlation_id":"c"`) },
		Reply:  func(t testing.TB, c net.Conn) string { return client{t, c, d}.read() },
	})
}

func TestReplies(t *testing.T) {
	dial := wiretest.New(t, server.Options{}).Start(Serve)
	const reply, stream = `"expects_reply":true`, `"expects_reply":true,"expects_stream":true`
	for _, d := range dialects {
		c, id := client{t, dial(), d}, `"correlation_id":"c",`
		if d.plain {
			id = `"request_id":"c",`
		}
		for _, tc := range []struct{ method, params, flags, crate, plain string }{
			{"demo/div", "[6,2]", reply + `,"reply_to":"other"`,
				`2 {"correlation_id":"c","payload":3,"success":true}`,
				`{"error":null,"payload":3,"request_id":"c","success":true}`},
			{"demo/div", "[6,0]", reply,
				`3 {"correlation_id":"c","error":"DIVISION_BY_ZERO: b is 0","error_code":"DIVISION_BY_ZERO","success":false}`,
				`{"error":"DIVISION_BY_ZERO: b is 0","payload":null,"request_id":"c","success":false}`},
			{"none/div", "{}", `"expects_reply":false`,
				`3 {"correlation_id":"c","error":"there is no target \"none\"","error_code":"ACTOR_NOT_FOUND","success":false}`,
				`{"error":"ActorNotFound: there is no target \"none\"","payload":null,"request_id":"c","success":false}`},
			{"demo/note", `["x"]`, `"expects_reply":false`,
				`2 {"correlation_id":"c","payload":{"status":"delivered"},"success":true}`,
				`{"error":null,"payload":{"status":"delivered"},"request_id":"c","success":true}`},
			{"demo/div", "[6,2]", `"expects_reply":"yes"`,
				`3 {"correlation_id":"c","error":"the member \"expects_reply\" has the wrong type","error_code":"SERIALIZATION_ERROR","success":false}`,
				`{"error":"SerializationError: the member \"expects_reply\" has the wrong type","payload":null,"request_id":"c","success":false}`},
			{"demo/div", "[6,2]", stream,
				`9 {"correlation_id":"c","is_final":true,"payload":3,"sequence":0}`,
				`{"error":null,"is_final":true,"payload":3,"sequence":0,"stream_id":"c"}`},
			{"demo/count", "[1,true]", stream,
				`9 {"correlation_id":"c","is_final":false,"payload":1,"sequence":0}` + "\n" +
					`9 {"correlation_id":"c","error":"BROKEN: as asked","error_code":"BROKEN","is_final":true,"sequence":1}`,
				`{"error":null,"is_final":false,"payload":1,"sequence":0,"stream_id":"c"}` + "\n" +
					`{"error":"BROKEN: as asked","is_final":true,"payload":null,"sequence":1,"stream_id":"c"}`},
		} {
			wiretest.Send(t, c, request(d, tc.method, tc.params, id+tc.flags))
			want := tc.crate
			if d.plain {
				want = tc.plain
			}
			for frame := range strings.SplitSeq(want, "\n") {
				c.expect(frame)
			}
		}
		for _, method := range []string{"demo/count", "compute/sum"} {
			wiretest.Send(t, c, request(d, method, "{}", id+reply))
			c.expectParts(`"success":false`, "stream")
		}
	}
}

func TestTheWrongKindOfCallNamesItsRemedy(t *testing.T) {
	c := client{TB: t, Conn: wiretest.New(t, server.Options{}).Start(Serve)()}
	for method, remedy := range map[string]string{"demo/count": "set expects_stream", "compute/sum": "use another wire"} {
		wiretest.Send(t, c.Conn, request(c.dialect, method, "{}", `"expects_reply":true`))
		c.expectParts("PROTOCOL_ERROR", remedy)
	}
}

func TestRepliesWithoutAnIDKeepTheirOrder(t *testing.T) {
	s := wiretest.New(t, server.Options{})
	c := client{t, s.Start(Serve)(), dialect{plain: true}}
	wiretest.Send(t, c, request(c.dialect, "demo/wait", "{}", `"expects_reply":true`))
	c.send(typeRequest, `{broken`)
	wiretest.Send(t, c, request(c.dialect, "demo/div", "[6,2]", `"expects_reply":true`))
	s.Release <- struct{}{}
	c.expectParts(`"success":true`, `"payload":null`)
	c.expectParts("SerializationError: ")
	c.expectParts(`"payload":3`)
}

func TestControlFrames(t *testing.T) {
	c := client{t, wiretest.New(t, server.Options{}).Start(Serve)(), dialect{}}
	c.send(typePush, "ignored")
	c.send(typeHeartbeat, "{}")
	c.expect("4 {}")
	wiretest.Send(t, c, wiretest.Hex("00000000 0104")) // version 1
	c.expect("4 ")
	c.send(typeRequest, "[")
	c.expectParts(`3 {"correlation_id":"unknown"`, "SERIALIZATION_ERROR")
	client{t, c.Conn, dialect{msgpack: true}}.send(typeRequest, "\x82\xaecorrelation_id\xa1n\xa7payload\xca\x7f\xc0\x00\x00")
	c.expectParts(`3 {"correlation_id":"n"`, "NaN")
	c.send(typeDiscover, `{"correlation_id":"d","include_actors":false,"include_message_types":false}`)
	c.expect(`2 {"correlation_id":"d","protocol_version":` + protocolVersion + `,"success":true}`)
}

func TestBadHeaderCloses(t *testing.T) {
	s := wiretest.New(t, server.Options{})
	dial := s.Start(Serve)
	for header, reason := range map[string]string{
		"00000002 030101": "neither version", "00000002 020c01": "no frame type 0x0c",
		"00000002 0106": "version 1 has no", "00000002 020103": "format byte",
	} {
		c := dial()
		wiretest.Send(t, c, wiretest.Hex(header))
		wiretest.Contains(t, wiretest.Rest(t, c), reason)
		s.AwaitLog(reason)
	}
}

func TestConnectionLimit(t *testing.T) {
	dial := wiretest.New(t, server.Options{Limits: server.Limits{MaxConnections: 1}}).Start(Serve)
	first := client{t, dial(), dialect{}}
	first.send(typeHeartbeat, "")
	first.expect("4 ")
	second := client{t, dial(), dialect{}}
	second.send(typeHeartbeat, "")
	second.expectParts(`3 {"correlation_id":"__acton_connection_rejected__"`, "CONNECTION_LIMIT_REACHED", `{"limit":1}`)
}

func TestSubscriptions(t *testing.T) {
	s := wiretest.New(t, server.Options{})
	c := client{t, s.Start(Serve)(), dialect{}}
	publish := func(topic string) {
		_, err := s.Bus.Publish("ci", topic, 1)
		wiretest.Must(t, err)
	}
	c.send(typeSubscribe, `{"correlation_id":"s","message_types":["build.a","Tick","Tick"]}`)
	c.expect(`2 {"correlation_id":"s","subscribed_types":["Tick","build.a"],"success":true}`)
	c.send(typeSubscribePatterns, `{"correlation_id":"s","patterns":["build.*"]}`)
	c.expect(`2 {"correlation_id":"s","subscribed_patterns":["build.*"],"success":true}`)

	publish("build.a") // matches twice
	c.expectParts(`5 {"message_type":"build.a"`, `"notification_id":"`, `"payload":1`, `"source_actor":"ci"`, `"timestamp_ms":`)
	c.send(typeUnsubscribe, `{"correlation_id":"u","message_types":["Tick"]}`)
	c.expect(`2 {"correlation_id":"u","subscribed_types":["build.a"],"success":true}`)
	publish("Tick")
	publish("build.b")
	c.expectParts(`"build.b"`)

	c.send(typeUnsubscribe, `{"correlation_id":"u","message_types":[]}`)
	c.expect(`2 {"correlation_id":"u","subscribed_types":[],"success":true}`)
	c.send(typeSubscribePatterns, `{"correlation_id":"s","patterns":["a*b"]}`)
	c.expectParts(`3 {`, `"subscribed_patterns":[]`)
}

func TestScopesCoverSubscriptionsAndDiscovery(t *testing.T) {
	c := client{t, wiretest.New(t, server.Options{RequireToken: true}).Start(Serve)(), dialect{}}
	for _, typ := range []frameType{typeDiscover, typeSubscribe} {
		c.send(typ, `{"correlation_id":"c","message_types":["a"]}`)
		c.expectParts(`3 {`, "ACCESS_DENIED")
	}
	wiretest.Send(t, c, request(c.dialect, "auth/login", `["demo/div events/subscribe:a"]`, `"expects_reply":true`))
	c.expectParts("tester")
	c.send(typeSubscribe, `{"correlation_id":"c","message_types":["a","b"]}`)
	c.expectParts("ACCESS_DENIED", `"subscribed_types":["a"]`)
	c.send(typeDiscover, `{"correlation_id":"c"}`)
	c.expectParts(`"message_types":["div"],"name":"demo"`, `"message_types":["div","login","subscribe",`)
}

func TestBadBodyBeforeLoginCloses(t *testing.T) {
	c := client{t, wiretest.New(t, server.Options{RequireToken: true}).Start(Serve)(), dialect{}}
	c.send(typeRequest, "{")
	wiretest.Contains(t, wiretest.Rest(t, c), "SERIALIZATION_ERROR")
}

func decode(raw io.Reader) (*message, error) {
	r := frames.NewReader(raw, 0)
	h, err := readHeader(r)
	if err != nil {
		return nil, err
	}
	body, _ := io.ReadAll(io.LimitReader(r, int64(h.size)))
	return parse(h.dialect, body, server.Limits{MaxDepth: 16, MaxMessage: 1 << 20})
}

func TestRoundTrip(t *testing.T) {
	rapid.Check(t, func(t *rapid.T) {
		d, target := rapid.SampledFrom(dialects).Draw(t, "dialect"), rapid.String().Draw(t, "target")
		timeout, stream := rapid.Uint64().Draw(t, "timeout"), rapid.Bool().Draw(t, "stream")
		frame, _ := d.encode(typeRequest, members{"target": target, "response_timeout_ms": timeout, "expects_stream": stream})
		m, err := decode(iotest.OneByteReader(bytes.NewReader(frame)))
		if err != nil || m.dialect != d || m.Target != target || m.TimeoutMS != timeout || m.ExpectsStream != stream {
			t.Fatalf("%x became %+v, %v", frame, m, err)
		}
	})
}

// Whatever gets past the header can be answered.
func FuzzDecode(f *testing.F) {
	for _, d := range dialects {
		f.Add(request(d, "demo/div", "[6,2]", `"correlation_id":"c"`))
	}
	f.Fuzz(func(t *testing.T, in string) {
		if m, err := decode(strings.NewReader(in)); m != nil {
			if _, err := m.response(nil, err, nil); err != nil {
				t.Fatalf("%x: %v", in, err)
			}
		}
	})
}
