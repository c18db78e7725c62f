package daemon

import (
	"net"
	"os"
	"path/filepath"
	"strings"
	"testing"
	"time"

	"github.com/rpcd/rpcd/internal/wiretest"
)

func TestEachWireIsOnItsOwnAddress(t *testing.T) {
	t.Parallel()
	h := newHome(t)
	h.configure("wires: {lsp: ':0', acton: ':0', sofi: ':0'}")
	p := h.serve()
	for _, tc := range []struct{ wire, send, want string }{
		{"lsp", "Content-Length: 47\r\n\r\n" + `{"jsonrpc":"2.0","id":1,"method":"system/ping"}`, `"data":"pong"`},
		{"acton", "\x00\x00\x00\x3e" + `{"target":"system","message_type":"ping","expects_reply":true}`, `"payload":"pong"`},
		{"sofi", "id0001\x00\x00\x00\x00\x02\xa1c" + "id0002\x01\x00\x00\x00\x14\x81\xa6method\xabsystem/ping", "\xa4data\xa4pong"},
	} {
		c, err := net.Dial("tcp", strings.TrimPrefix(p.url(tc.wire), "tcp://"))
		wiretest.Must(t, err)
		defer c.Close()
		wiretest.Must(t, c.SetDeadline(time.Now().Add(patience)))
		wiretest.Send(t, c, tc.send)
		wiretest.Must(t, c.(*net.TCPConn).CloseWrite())
		wiretest.Contains(t, wiretest.Rest(t, c), tc.want)
	}
}

func TestIRPCKeepsItsCertificate(t *testing.T) {
	t.Parallel()
	h := newHome(t)
	h.configure("wires: {irpc: {addr: ':0', methods: [system/ping]}}")
	var seen [2]string
	for i := range seen {
		p := h.serve()
		wiretest.Contains(t, p.url("irpc"), "quic://127.0.0.1:")
		cert, err := os.ReadFile(filepath.Join(h.dir, "data", "rpcd", "irpc-cert.pem"))
		wiretest.Must(t, err)
		seen[i] = string(cert)
		p.signal(os.Interrupt)
		p.wait()
	}
	if seen[0] != seen[1] {
		t.Error("the certificate changed at a restart")
	}
}

// Whether quic-go warns of its buffers depends on the machine. Its debug output
// speaks of them on any, at the same moment and through the same logger.
func TestQUICReportsBuffersInTheLog(t *testing.T) {
	t.Parallel()
	h := newHome(t)
	h.env = append(h.env, "QUIC_GO_LOG_LEVEL=debug")
	h.configure("wires: {irpc: {addr: ':0', methods: [system/ping]}}")
	p := h.serve()
	p.awaitLog("receive buffer")
	for line := range strings.Lines(p.stderr.String()) {
		if strings.Contains(line, "receive buffer") {
			wiretest.Contains(t, line, "level=WARN", "wire=irpc")
		}
	}
}

func TestIRPCRefusesToStart(t *testing.T) {
	t.Parallel()
	for settings, want := range map[string]string{
		"methods: [events/publish]":              "postcard cannot carry events/publish",
		"methods: [system/pong]":                 "did you mean system/ping",
		"methods: [system/ping], bare: [calc/*]": "matches none of",
	} {
		h := newHome(t)
		h.configure("wires: {irpc: {addr: ':0', " + settings + "}}")
		_, stderr, status := h.run("serve")
		if wiretest.Contains(t, stderr, "wires.irpc", want); status != 2 {
			t.Errorf("%s: status %d", settings, status)
		}
	}
}
