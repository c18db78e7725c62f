package irpc

import (
	"bytes"
	"context"
	"crypto/tls"
	"crypto/x509"
	"encoding/binary"
	"encoding/json"
	"errors"
	"flag"
	"io"
	"net"
	"net/netip"
	"strings"
	"testing"
	"time"

	"github.com/quic-go/quic-go"
	"pgregory.net/rapid"

	"github.com/rpcd/rpcd/internal/certs"
	"github.com/rpcd/rpcd/internal/wiretest"
	"github.com/rpcd/rpcd/server"
)

func init() { _ = flag.Set("rapid.seed", "1") }

var protocol = []Method{
	{"compute/sqr", true}, {"compute/sum", true}, {"compute/fibonacci", true}, {"compute/multiply", true},
	4: {Name: "demo/div"}, 5: {Name: "demo/count"}, 6: {Name: "demo/note"}, 7: {Name: "demo/wait"},
	8: {Name: "demo/fill"}, 9: {Name: "auth/login"}, 10: {"demo/div", true}, 11: {Name: "demo/mirror"},
}

// A rig is a listener, and a client of it that keeps its session tickets.
type rig struct {
	*wiretest.Server
	t      *testing.T
	l      *Listener
	client *tls.Config
	conn   *quic.Conn
}

func keyPair(t testing.TB) (forServer, forClient *tls.Config) {
	certPEM, keyPEM, err := certs.SelfSigned([]string{"localhost"}, time.Hour)
	wiretest.Must(t, err)
	cert, err := tls.X509KeyPair(certPEM, keyPEM)
	wiretest.Must(t, err)
	roots := x509.NewCertPool()
	roots.AddCert(cert.Leaf)
	return &tls.Config{Certificates: []tls.Certificate{cert}},
		&tls.Config{RootCAs: roots, ServerName: "localhost", ClientSessionCache: tls.NewLRUClientSessionCache(4)}
}

func start(t *testing.T, opts server.Options, irpc Options) *rig {
	t.Parallel()
	r := &rig{t: t}
	opts.TLS, r.client = keyPair(t)
	if irpc.Methods = protocol; irpc.TLS != nil {
		irpc.TLS.Certificates, r.client.NextProtos = opts.TLS.Certificates, irpc.TLS.NextProtos
	}
	r.Server = wiretest.New(t, opts)
	var err error
	r.l, err = Listen(r.Server.Server, ":0", irpc)
	wiretest.Must(t, err)
	r.Run(r.l.Serve)
	return r
}

func connect(t *testing.T, opts server.Options) *rig {
	r := start(t, opts, Options{})
	r.dial(r.socket())
	return r
}

func (r *rig) socket() net.PacketConn {
	socket, err := net.ListenPacket("udp", "127.0.0.1:0")
	wiretest.Must(r.t, err)
	r.t.Cleanup(func() { socket.Close() })
	return socket
}

func (r *rig) dial(socket net.PacketConn) {
	conn, err := quic.DialEarly(r.t.Context(), socket, r.l.Addr(), r.client, &quic.Config{HandshakeIdleTimeout: wiretest.Patience})
	wiretest.Must(r.t, err)
	r.t.Cleanup(func() { _ = conn.CloseWithError(0, "") })
	r.conn = conn
}

func (r *rig) open(request string) *quic.Stream {
	r.t.Helper()
	stream, err := r.conn.OpenStreamSync(r.t.Context())
	wiretest.Must(r.t, err)
	wiretest.Must(r.t, stream.SetDeadline(time.Now().Add(wiretest.Patience)))
	wiretest.Send(r.t, stream, wiretest.Hex(request))
	return stream
}

func (r *rig) ask(request string) string {
	r.t.Helper()
	stream := r.open(request)
	stream.Close()
	reply, err := io.ReadAll(stream)
	wiretest.Must(r.t, err)
	return string(reply)
}

func (r *rig) expect(request, want string) {
	r.t.Helper()
	if got := r.ask(request); got != wiretest.Hex(want) {
		r.t.Errorf("%s: got %x, want %s", request, got, want)
	}
}

func (r *rig) expectReset(stream *quic.Stream, code quic.StreamErrorCode) {
	r.t.Helper()
	_, err := io.ReadAll(stream)
	if e, ok := errors.AsType[*quic.StreamError](err); !ok || e.ErrorCode != code {
		r.t.Errorf("got %v, want a reset with code %d", err, code)
	}
}

func (r *rig) expectClose(code quic.ApplicationErrorCode) {
	r.t.Helper()
	r.Await("the close", func() bool { return r.conn.Context().Err() != nil })
	err := context.Cause(r.conn.Context())
	if e, ok := errors.AsType[*quic.ApplicationError](err); !ok || e.ErrorCode != code {
		r.t.Errorf("got %v, want a close with code %d", err, code)
	}
}

func TestCallShapes(t *testing.T) {
	r := connect(t, server.Options{})
	r.expect("02 000c", "02 9001")
	r.expect("01 01  01 02  01 03", "01 01")
	r.expect("02 0202", "0100 0101 0101 0102")
	r.expect("02 0303  01 04  01 05", "010c 010f")
	r.expect("03 04 0c04", "02 00 06")
	r.expect("03 06 0178", "01 00")
	if got := r.ask("03 04 0c00"); got != "\x1a\x01\x18DIVISION_BY_ZERO: b is 0" {
		t.Errorf("got %q", got)
	}
	if got := r.ask("03 05 0201"); got != "\x02\x00\x02"+"\x12\x01\x10BROKEN: as asked" {
		t.Errorf("got %q", got)
	}
	r.expectReset(r.open("03 0a 0c00"), codeFailed)
}

func TestSplitFrames(t *testing.T) {
	r := connect(t, server.Options{})
	stream := r.open("")
	for _, b := range []byte(wiretest.Hex("01 01  02 d00f  01 02")) {
		wiretest.Send(t, stream, string([]byte{b}))
		time.Sleep(time.Millisecond)
	}
	stream.Close()
	if got := wiretest.Rest(t, stream); got != wiretest.Hex("02 d20f") {
		t.Errorf("got %x", got)
	}
}

func TestSpans(t *testing.T) {
	r := start(t, server.Options{}, Options{Spans: true})
	r.dial(r.socket())
	r.expect("04 0100 000c", "02 9001")
	r.expect("08 0101 016b 0176 000c", "02 9001")
}

func TestLeavingCancelsOnlyWhatCannotBeANotify(t *testing.T) {
	r := connect(t, server.Options{Limits: server.Limits{CallTimeout: time.Hour, MaxInFlight: 4}})
	for range 50 {
		stream := r.open("03 06 0178")
		stream.CancelRead(0)
		stream.Close()
	}
	r.Await("the notes", func() bool { return len(r.Notes()) == 50 })

	stream := r.open("01 07")
	r.AwaitWaiting(1)
	stream.CancelRead(0)
	r.AwaitWaiting(0)

	r.open("01 07")
	r.open("01 01")
	r.AwaitWaiting(1)
	wiretest.Must(t, r.conn.CloseWithError(0, ""))
	r.AwaitIdle()
}

func TestBadFrameEndsItsStream(t *testing.T) {
	r := connect(t, server.Options{Limits: server.Limits{MaxMessage: 1000}})
	for _, tc := range []struct {
		request, logged string
		code            quic.StreamErrorCode
	}{
		{"01 63", "none of the 12 variants", codeBadPostcard},
		{"02 04 0c", "field b", codeBadPostcard},
		{"05 04", "middle of a frame", codeBadPostcard},
		{strings.Repeat("80", 10), "not a varint", codeBadPostcard},
		{"01 01  02 0101", "an item for compute/sum", codeBadPostcard},
		{"01 01  81808008", "16 MiB", codeTooLarge},
		{"d00f", "max_message", codeTooLarge},
		{"03 08 a01f", "", codeTooLarge}, // the reply
	} {
		stream := r.open(tc.request)
		stream.Close()
		r.expectReset(stream, tc.code)
		r.AwaitLog(tc.logged)
		r.expect("02 000c", "02 9001")
	}
	r.open("81808008")
	r.expectClose(codeTooLarge)
	r.AwaitIdle()
}

func TestTimeouts(t *testing.T) {
	const brief = 300 * time.Millisecond
	r := connect(t, server.Options{Limits: server.Limits{
		ReadTimeout: brief, WriteTimeout: brief, Methods: []server.MethodLimit{{Match: "demo/wait", Timeout: brief}},
	}})
	idle, cut := r.open("01 01"), r.open("02 00")
	r.open("04 08 80897a") // a megabyte that is never read
	wiretest.Contains(t, r.ask("01 07"), "TIMEOUT: ")
	r.expectReset(cut, 408)
	r.AwaitLog("write_timeout")
	idle.Close()
	if got := wiretest.Rest(t, idle); got != "\x01\x00" {
		t.Errorf("a stream that was idle between items got %x", got)
	}
}

func TestLogin(t *testing.T) {
	r := start(t, server.Options{RequireToken: true}, withALPN())
	r.dial(r.socket())
	wiretest.Contains(t, r.ask("03 04 0c04"), "UNAUTHENTICATED: ")
	r.expectReset(r.open("02 000c"), 401)
	wiretest.Contains(t, r.ask("0a 09 08 64656d6f2f646976"), "\x00\x06tester\x01\x08demo/div")
	r.expect("03 04 0c04", "02 00 06")
	r.expectReset(r.open("02 000c"), 403)

	r.Revoked.Store(true)
	r.expectClose(codeClean)

	r.dial(r.socket())
	r.open("01 63")
	r.expectClose(codeBadPostcard)
	if r.conn.ConnectionState().Used0RTT {
		t.Error("0-RTT was accepted")
	}
	r.dial(r.socket())
	r.open("808002") // 32 KiB
	r.expectClose(codeTooLarge)
}

func TestAdmission(t *testing.T) {
	t.Run("max_connections", func(t *testing.T) {
		r := connect(t, server.Options{Limits: server.Limits{MaxConnections: 1}})
		r.expect("02 000c", "02 9001")
		r.dial(r.socket())
		r.expectClose(503)
	})
	t.Run("allow_from", func(t *testing.T) {
		r := start(t, server.Options{AllowFrom: []netip.Prefix{netip.MustParsePrefix("127.0.0.2/32")}}, Options{})
		if conn, err := quic.Dial(t.Context(), r.socket(), r.l.Addr(), r.client, nil); err == nil {
			r.Await("the close", func() bool { return conn.Context().Err() != nil })
		}
		r.AwaitLog("allow_from")
	})
}

// deaf holds back the server's packets, so that the client stays in 0-RTT, as
// a recording of it would.
type deaf struct {
	net.PacketConn
	hear chan struct{}
}

func (d deaf) ReadFrom(p []byte) (int, net.Addr, error) {
	select {
	case <-d.hear:
	case <-time.After(wiretest.Patience):
	}
	return d.PacketConn.ReadFrom(p)
}

// withALPN is for tests of 0-RTT, which Go's TLS client does not try without.
func withALPN() Options { return Options{TLS: &tls.Config{NextProtos: []string{"test"}}} }

func TestOnlyReadOnlyMethodsRunIn0RTT(t *testing.T) {
	r := start(t, server.Options{}, withALPN())
	r.dial(r.socket())
	r.expect("02 000c", "02 9001") // the ticket comes no later than this reply
	socket := deaf{r.socket(), make(chan struct{})}
	r.dial(socket)
	note := r.open("03 06 0178")
	r.open("01 07")
	r.AwaitWaiting(1)
	time.Sleep(50 * time.Millisecond)
	if len(r.Notes()) > 0 {
		t.Error("a method that writes ran before the handshake")
	}
	close(socket.hear)
	if got := wiretest.Rest(t, note); got != "\x01\x00" || len(r.Notes()) != 1 {
		t.Errorf("after the handshake: %x, %v", got, r.Notes())
	}
}

func TestShutdownDrainsAndFreesThePort(t *testing.T) {
	r := connect(t, server.Options{})
	stream := r.open("01 07")
	r.AwaitWaiting(1)
	done := make(chan error)
	go func() { done <- r.Shutdown(context.Background()) }()
	time.Sleep(20 * time.Millisecond)
	r.Release <- struct{}{}
	if got := wiretest.Rest(t, stream); got != "\x01\x00" {
		t.Errorf("got %x", got)
	}
	r.expectClose(codeClean)
	wiretest.Must(t, <-done)
	r.Await("the port", func() bool {
		socket, err := net.ListenPacket("udp", r.l.Addr().String())
		return err == nil && socket.Close() == nil
	})
}

func TestListenRefuses(t *testing.T) {
	s := wiretest.New(t, server.Options{RequireToken: true})
	wiretest.Must(t, s.Namespace("raw").Add(server.Method{Name: "any"}, func(context.Context, *server.Call) (any, error) { return nil, nil }))
	conf, _ := keyPair(t)
	for _, tc := range []struct {
		addr, method string
		tls          *tls.Config
		want         string
	}{
		{":0", "events/publish", conf, "events/publish: its params: field Payload"},
		{":0", "raw/any", conf, "no Go types"},
		{":0", "demo/dvi", conf, "did you mean demo/div"},
		{":0", "demo/div", conf, "auth/login must be one"},
		{":0", "auth/login", nil, "needs a certificate"},
		{"/run/a.sock", "auth/login", conf, "not a UDP address"},
	} {
		if _, err := Listen(s.Server, tc.addr, Options{Methods: []Method{{Name: tc.method}}, TLS: tc.tls}); err == nil {
			t.Errorf("%v: no error", tc)
		} else {
			wiretest.Contains(t, err.Error(), tc.want)
		}
	}
}

func TestLengthRoundTrip(t *testing.T) {
	rapid.Check(t, func(t *rapid.T) {
		size := rapid.OneOf(rapid.Uint64Range(0, maxFrame+1), rapid.Uint64()).Draw(t, "size")
		got, err := readLength(bytes.NewReader(binary.AppendUvarint(nil, size)))
		if (size > maxFrame) != errors.Is(err, errFrameTooLarge) || err == nil && uint64(got) != size {
			t.Fatalf("%d became %d, %v", size, got, err)
		}
	})
}

func FuzzRequest(f *testing.F) {
	s := wiretest.New(f, server.Options{Limits: server.Limits{MaxMessage: 1 << 12}})
	variants, err := compile(s.Server, protocol)
	wiretest.Must(f, err)
	f.Add([]byte(wiretest.Hex("03 04 0c04")), false)
	f.Add([]byte(wiretest.Hex("08 0101 016b 0176 000c")), true)
	f.Fuzz(func(t *testing.T, in []byte, spans bool) {
		r, l := bytes.NewBuffer(in), Listener{opts: s.Options(), variants: variants, spans: spans}
		size, _ := readLength(r)
		if _, params, err := l.parseRequest(r.Next(int(size))); size > maxFrame || err == nil && !json.Valid(params) {
			t.Fatalf("%x became %d bytes, %s", in, size, params)
		}
	})
}
