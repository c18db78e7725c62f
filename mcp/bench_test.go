package mcp_test

import (
	"bufio"
	"bytes"
	"context"
	"fmt"
	"net"
	"path/filepath"
	"testing"

	"github.com/rpcd/rpcd/server"
)

// BenchmarkToolCall keeps up to 64 calls of a 64-byte echo in flight on a Unix socket.
func BenchmarkToolCall(b *testing.B) {
	type echo struct {
		Text string `json:"text"`
	}
	for _, era := range []string{"handshake", "stateless"} {
		b.Run(era, func(b *testing.B) {
			w := newWorld(b, nil)
			server.Handle(w.calc, "echo", func(_ context.Context, p echo) (echo, error) { return p, nil }, server.Tool())
			l, err := w.srv.Listen(filepath.Join(b.TempDir(), "s"))
			must(b, err)
			go func() { _ = w.srv.Serve(l) }()
			conn, err := net.Dial("unix", l.Addr().String())
			must(b, err)
			defer conn.Close()
			h := &host{t: b, conn: conn, in: bufio.NewReaderSize(conn, 64<<10)}
			if era == "handshake" {
				h.handshake("2025-11-25", "{}")
			} else {
				h.stateless("{}")
			}

			const half = 32
			calls := bytes.Repeat(fmt.Appendf(nil, `{"jsonrpc":"2.0","id":1,"method":"tools/call","params":`+
				`{"name":"calc_echo","arguments":{"text":"%064d"},"_meta":{%s}}}`+"\n", 0, h.meta), half)
			_, _ = conn.Write(calls) // if a write fails, so does the read
			b.ReportAllocs()
			for i := 0; b.Loop(); i++ {
				if i%half == 0 {
					_, _ = conn.Write(calls)
				}
				if line, err := h.in.ReadSlice('\n'); err != nil || !bytes.Contains(line, []byte(`"isError":false`)) {
					b.Fatalf("got %s, %v", line, err)
				}
			}
		})
	}
}
