package server_test

import (
	"bytes"
	"context"
	"io"
	"strings"
	"testing"

	"github.com/rpcd/rpcd/auth"
	"github.com/rpcd/rpcd/server"
)

// A treadmill gives the same lines over and over, and counts the answers.
type treadmill struct {
	block, rest    []byte
	blocks, passed int
}

func (m *treadmill) Read(p []byte) (int, error) {
	if len(m.rest) == 0 {
		if m.blocks--; m.blocks < 0 {
			return 0, io.EOF
		}
		m.rest = m.block
	}
	n := copy(p, m.rest)
	m.rest = m.rest[n:]
	return n, nil
}

func (m *treadmill) Write(p []byte) (int, error) {
	m.passed += bytes.Count(p, []byte("\n"))
	return len(p), nil
}

func (*treadmill) Close() error { return nil }

// BenchmarkCall is the cost of a call without the socket, for profiling. bench/ has the real figures.
func BenchmarkCall(b *testing.B) {
	srv := server.New(nil)
	defer srv.Close()
	server.Handle(srv.Namespace("system"), "echo", func(_ context.Context, p text) (text, error) { return p, nil })
	line := req(100000000, "system/echo", `{"text":"`+strings.Repeat("x", 64)+`"}`) + "\n"
	m := &treadmill{block: bytes.Repeat([]byte(line), 64), blocks: b.N/64 + 1}
	b.ReportAllocs()
	err := srv.ServeConn(b.Context(), m, server.Origin{Principal: &auth.Principal{Scopes: []string{"*"}}})
	if err != nil || m.passed < b.N {
		b.Fatalf("%d of %d calls were answered: %v", m.passed, b.N, err)
	}
}
