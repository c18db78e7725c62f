package httpguard

import (
	"crypto/tls"
	"io"
	"log/slog"
	"net/http"
	"net/http/httptest"
	"os"
	"strings"
	"testing"
	"testing/iotest"

	"github.com/rpcd/rpcd/auth"
	"github.com/rpcd/rpcd/server"
)

func TestReadBody(t *testing.T) {
	const limit, memory = 1 << 20, 600 << 10
	srv := server.New(&server.Options{Limits: server.Limits{MaxMessage: limit, MaxBuffered: 2 * limit}})
	defer srv.Close()
	conn, err := srv.Attach(server.Origin{Principal: &auth.Principal{Name: "test"}}, nil)
	if err != nil {
		t.Fatal(err)
	}
	read := func(body io.Reader, length int) (string, int) {
		t.Helper()
		r := httptest.NewRequest("POST", "/", body)
		r.ContentLength = int64(length)
		before := srv.Stats().Buffered
		got, release, err := ReadBody(httptest.NewRecorder(), r, conn, srv.Options().Limits)
		status := http.StatusOK
		if err != nil {
			status = Status(err)
		} else {
			release()
		}
		if kept := srv.Stats().Buffered - before; kept != 0 {
			t.Errorf("%d bytes stay reserved", kept)
		}
		return string(got), status
	}

	text := strings.Repeat("0123456789", limit)
	for _, size := range []int{0, 1, 8 << 10, 8<<10 + 1, 100_000, limit, limit + 1} {
		for _, length := range []int{size, -1} {
			got, status := read(iotest.DataErrReader(strings.NewReader(text[:size])), length)
			if size <= limit && (got != text[:size] || status != 200) || size > limit && status != 413 {
				t.Errorf("%d bytes announced as %d: read %d, status %d", size, length, len(got), status)
			}
		}
	}
	for cause, want := range map[error]int{io.ErrUnexpectedEOF: 400, os.ErrDeadlineExceeded: 408} {
		if _, status := read(iotest.ErrReader(cause), 10); status != want {
			t.Errorf("%v: status %d", cause, status)
		}
	}
	for range 3 {
		if _, err := conn.Reserve(memory); err != nil {
			t.Fatal(err)
		}
	}
	if _, status := read(strings.NewReader(text[:memory]), memory); status != 503 {
		t.Errorf("with no memory left: status %d", status)
	}
}

func TestTheNameCheckedInTLSIsAHost(t *testing.T) {
	h := Policy{}.Wrap(http.NotFoundHandler(), slog.New(slog.DiscardHandler))
	for serverName, want := range map[string]int{"box.test": 404, "other.test": 403, "": 403} {
		w, r := httptest.NewRecorder(), httptest.NewRequest("GET", "https://box.test:7001/", nil)
		r.TLS = &tls.ConnectionState{ServerName: serverName}
		if h.ServeHTTP(w, r); w.Code != want {
			t.Errorf("TLS name %q: status %d", serverName, w.Code)
		}
	}
}

func TestTheOuterPolicyDecides(t *testing.T) {
	log := slog.New(slog.DiscardHandler)
	h := Policy{Hosts: []string{"box.test"}}.Wrap(Policy{Hosts: []string{"other.test"}}.Wrap(http.NotFoundHandler(), log), log)
	for host, want := range map[string]int{"box.test": 404, "other.test": 403} {
		w := httptest.NewRecorder()
		if h.ServeHTTP(w, httptest.NewRequest("GET", "http://"+host+"/", nil)); w.Code != want {
			t.Errorf("%s: status %d", host, w.Code)
		}
	}
}
