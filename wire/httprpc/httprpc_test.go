package httprpc

import (
	"bufio"
	"context"
	"errors"
	"io"
	"net"
	"net/http"
	"os"
	"path/filepath"
	"strings"
	"testing"
	"time"

	"github.com/rpcd/rpcd/server"
)

func TestRoutes(t *testing.T) {
	f := start(t, server.Options{Authenticator: scopeTokens, RequireToken: true}, nil)
	f.do(f.request("GET", "/healthz", nil)).want(200, "ok")
	f.do(f.request("GET", "/rpc", nil)).want(405).wantHeader("Allow", "POST")
	f.do(f.request("GET", "/", nil)).want(404)
}

func TestContentType(t *testing.T) {
	f := start(t, server.Options{}, nil)
	f.post(hello, "Content-Type: Application/JSON; charset=UTF-8").want(200)
	for _, header := range []string{
		"Content-Type: ", "Content-Type: text/plain", "Content-Type: application/x-www-form-urlencoded",
		"Content-Type: text/plain; application/json", "Content-Type: application/json; charset=latin1", "Content-Encoding: gzip",
	} {
		f.post(note, header).want(415)
	}
	if len(f.events) > 0 {
		t.Error("a refused body ran")
	}
}

func TestHostAndOrigin(t *testing.T) {
	f := start(t, server.Options{}, &Options{AllowHosts: []string{"Box.test"}, AllowOrigins: []string{"https://app.test:443/"}})
	f.web.Handle("/more", http.NotFoundHandler())
	for _, headers := range [][]string{
		{"Host: localhost:1"}, {"Host: [::1]:1"}, {"Host: box.TEST.:1"}, {"Origin: http://" + f.addr}, {"Origin: https://app.test"},
	} {
		f.post(hello, headers...).want(200)
	}
	for _, headers := range [][]string{
		{"Host: other.test"}, {"Host: localhost.other.test"}, {"Host: 127.0.0.1.other.test"}, {"Host: sub.box.test"},
		{"Host: other.test", "Origin: http://other.test"}, {"Host: other.test", "Origin: https://app.test"},
		{"Origin: http://other.test"}, {"Origin: null"}, {"Origin: "}, {"Origin: http://app.test"},
		{"Origin: https://app.test.other.test"}, {"Origin: http://127.0.0.1:1"}, {"Origin: https://" + f.addr},
	} {
		f.post(note, headers...).want(403, "listen.allow_").wantHeader("Access-Control-Allow-Origin", "")
		f.do(f.request("GET", "/more", nil, headers...)).want(403)
		f.do(f.request("OPTIONS", "/rpc", nil, headers...)).want(403)
	}
	if len(f.events) > 0 {
		t.Error("a refused request ran")
	}

	preflight := f.do(f.request("OPTIONS", "/rpc", nil, "Origin: https://app.test", "Access-Control-Request-Headers: authorization,content-type"))
	preflight.want(204).wantHeader("Access-Control-Allow-Headers", "authorization,content-type")
	f.post("{", "Origin: https://app.test").want(400).wantHeader("Access-Control-Allow-Origin", "https://app.test")
}

func TestBadOptions(t *testing.T) {
	for _, opts := range []Options{
		{AllowOrigins: []string{"*"}}, {AllowOrigins: []string{"null"}}, {AllowOrigins: []string{"app.test"}},
		{AllowOrigins: []string{"https://app.test/page"}}, {AllowHosts: []string{"*.test"}}, {AllowHosts: []string{""}},
	} {
		if _, err := New(server.New(nil), &opts); err == nil {
			t.Errorf("%+v was accepted", opts)
		}
	}
}

// everywhere is a loopback listener that says it is on every interface.
type everywhere struct{ net.Listener }

func (everywhere) Addr() net.Addr { return &net.TCPAddr{IP: net.IPv4zero} }

func TestTheListenersAddressDecidesOnTokens(t *testing.T) {
	f := newFixture(t, server.Options{Authenticator: scopeTokens}, nil)
	l := must(net.Listen("tcp", "127.0.0.1:0"))
	f.serve(everywhere{l}).addr = l.Addr().String()

	f.post(note).want(401, "Bearer").wantHeader("WWW-Authenticate", `Bearer realm="rpcd"`)
	f.post(note, "X-Forwarded-For: 127.0.0.1", "Authorization: Basic ok:*").want(401)
	f.post("[" + call("auth/login", `{"token":"ok:*"}`) + "," + note + "]").want(401)
	f.post(note, "Authorization: Bearer wrong").want(401).wantHeader("WWW-Authenticate", `Bearer realm="rpcd"`)
	f.post(hello, "Authorization: Bearer ok:t/fail").want(403, `"scope":"t/echo"`)
	f.post(hello, "Authorization: bearer   ok:t/echo ").want(200)
	f.post(hello).want(401) // the same TCP connection has not logged in
	if len(f.events) > 0 {
		t.Error("a refused request ran")
	}
}

func TestWrongTokenIsRefusedWhereNoneIsNeeded(t *testing.T) {
	f := start(t, server.Options{Authenticator: scopeTokens}, nil)
	f.post(hello).want(200)
	f.post(hello, "Authorization: Bearer wrong").want(401)
}

func TestUnixSocketIsTheOwners(t *testing.T) {
	dir := must(os.MkdirTemp("", "http"))
	defer os.RemoveAll(dir)
	f := newFixture(t, server.Options{}, nil)
	path := filepath.Join(dir, "s")
	f.serve(must(f.rpc.Listen(path))).addr = "any.test"
	f.client.Transport = &http.Transport{DialContext: func(context.Context, string, string) (net.Conn, error) { return net.Dial("unix", path) }}
	f.post(call("auth/whoami", "{}")).want(200, "owner")
}

func TestRateLimitSaysWhenToRetry(t *testing.T) {
	f := start(t, server.Options{Limits: server.Limits{Rate: 0.001, Burst: 1}}, nil)
	f.post(hello).want(200)
	f.client.CloseIdleConnections()
	if after := f.post(hello).want(429, "retry_after_ms").header.Get("Retry-After"); len(after) < 3 {
		t.Errorf("Retry-After: %s, want about 1000", after)
	}
}

func TestHeaderLimits(t *testing.T) {
	f := start(t, server.Options{Limits: server.Limits{ReadTimeout: time.Second}}, nil)
	f.post(hello, "Padding: "+strings.Repeat("x", 2*maxHeaderBytes)).want(431)
	if _, err := io.ReadAll(f.dial("POST /rpc HTTP/1.1\r\nHost: loc")); err != nil {
		t.Errorf("an unfinished header was not cut off: %v", err)
	}
}

func TestIdleConnectionsCannotKeepCallersOut(t *testing.T) {
	f := newFixture(t, server.Options{Limits: server.Limits{MaxConnections: 2}}, nil)
	f.web.waiting.size = 4
	f.serve(must(f.rpc.Listen("127.0.0.1:0")))
	body := call("t/wait", "{}")
	busy := f.dial(rawPost(len(body), body))
	f.await("waiting")

	oldest := f.dial("")
	for range 10 {
		f.dial("")
	}
	f.post(hello).want(200)
	_ = oldest.SetDeadline(time.Now().Add(headerTimeout / 2))
	if _, err := oldest.Read(make([]byte, 1)); !errors.Is(err, io.EOF) {
		t.Errorf("the oldest idle connection: %v", err)
	}
	close(f.release)
	if line := must(bufio.NewReader(busy).ReadString('\n')); !strings.Contains(line, "200") {
		t.Errorf("the call in progress got %s", line)
	}
}

func TestShutdownLetsCallsFinish(t *testing.T) {
	f := newFixture(t, server.Options{}, nil)
	l := must(f.rpc.Listen("127.0.0.1:0"))
	f.addr = l.Addr().String()
	served, drained := make(chan error, 1), make(chan error, 2)
	go func() { served <- f.web.Serve(l) }()
	body := call("t/wait", "{}")
	unused, busy := f.dial(""), f.dial(rawPost(len(body), body))
	f.await("waiting")

	go func() { drained <- f.web.Shutdown(t.Context()) }()
	go func() { drained <- f.rpc.Shutdown(t.Context()) }()
	if err := <-served; !errors.Is(err, server.ErrServerClosed) {
		t.Errorf("Serve: %v", err)
	}
	must(io.ReadAll(unused))
	close(f.release)
	if got := string(must(io.ReadAll(busy))); !strings.Contains(got, "released") {
		t.Error(got)
	}
	if err := errors.Join(<-drained, <-drained); err != nil {
		t.Error(err)
	}
}
