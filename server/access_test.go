package server_test

import (
	"context"
	"crypto/tls"
	"encoding/json"
	"fmt"
	"io"
	"net"
	"net/netip"
	"strings"
	"sync"
	"testing"
	"testing/synctest"
	"time"

	"github.com/rpcd/rpcd/auth"
	"github.com/rpcd/rpcd/internal/linetest"
	"github.com/rpcd/rpcd/internal/rpcerr"
	"github.com/rpcd/rpcd/server"
)

// keyring accepts "name=scope,scope" as a token, until that name is revoked.
type keyring struct{ revoked sync.Map }

func (k *keyring) Authenticate(_ context.Context, token string) (auth.Principal, error) {
	name, scopes, found := strings.Cut(token, "=")
	if _, revoked := k.revoked.Load(name); revoked || !found {
		return auth.Principal{}, fmt.Errorf("bad token %s", token)
	}
	return auth.Principal{Name: name, Scopes: strings.Split(scopes, ",")}, nil
}

func guarded(t *testing.T, limits server.Limits) (*fixture, *keyring) {
	k := &keyring{}
	return startOn(t, "tcp", server.Options{Authenticator: k, RequireToken: true, Limits: limits}), k
}

func login(token string) string { return req(`"login"`, "auth/login", fmt.Sprintf("[%q]", token)) }

func (f *fixture) loggedIn(token string) *linetest.Conn {
	c := f.dial()
	c.Send(login(token))
	c.Want(ok(`"login"`, "{}"))
	return c
}

func TestLogin(t *testing.T) {
	f, _ := guarded(t, server.Limits{})
	c := f.dial()
	c.Send(req(1, "t/wait", ""), req("", "t/wait", ""), req(2, "no/such", ""), array(req(3, "rpc.discover", "")), login("wrong-secret"), login("owner=*"))
	c.Want(refused(1, "UNAUTHENTICATED"), refused(2, "UNAUTHENTICATED"), array(refused(3, "UNAUTHENTICATED")),
		refused(`"login"`, "UNAUTHENTICATED"), refused(`"login"`, "UNAUTHENTICATED"))

	long := strings.Repeat("x", 100<<10) // over the limit before login, and sent without waiting for it
	c.Send(login(" ada=t/echo\n"), req(4, "t/echo", `["`+long+`"]`), req(5, "t/wait", ""), req(6, "t/wiat", ""))
	c.Want(ok(`"login"`, `{"name":"ada","scopes":["t/echo"]}`), ok(4, "{}"), `{"id":5,"error":{"code":403,"data":{"scope":"t/wait"}}}`, refused(6, "METHOD_NOT_FOUND"))

	c.Send(req(7, "t/wiat", ""), req(8, "rpc.discover", ""), login("bob=*"))
	if all := c.Next() + c.Next() + c.Next(); strings.Contains(all, "t/wait") || !strings.Contains(all, "logged in as ada") {
		t.Errorf("got %s", all)
	}
	if len(f.entered) > 0 || strings.Contains(f.log.String(), "wrong-secret") {
		t.Errorf("a handler ran, or the log has a token:\n%s", f.log.String())
	}
	wantText(t, f.log.String(), "login failed", "msg=login principal=ada addr=127.0.0.1:", `msg="call denied" method=t/wait`)
}

func TestScopeArgument(t *testing.T) {
	f, _ := guarded(t, server.Limits{})
	type topic struct {
		Topic string `json:"topic,omitempty" jsonschema:"default=secret"`
	}
	server.Handle(f.Namespace("t"), "topic", func(_ context.Context, p topic) (string, error) { return p.Topic, nil }, server.ScopeArg("topic"))
	add(t, f, "via", func(ctx context.Context, call *server.Call) (any, error) {
		return call.Dispatch(ctx, server.Request{Method: "t/topic", Params: call.Params})
	})
	c := f.loggedIn("ada=t/topic:build.*,t/via,t/echo:hi")
	c.Send(req(1, "t/echo", `["hi"]`)) // nothing says which param the pattern is for
	c.Want(refused(1, "PERMISSION_DENIED"))
	for _, method := range []string{"t/topic", "t/via"} {
		c.Send(req(1, method, `{"topic":"build.x"}`), req(2, method, `["other"]`), req(3, method, `{"t\u006fpic":"*"}`), req(4, method, ""))
		c.Want(ok(1, `"build.x"`), `{"id":2,"error":{"data":{"scope":"t/topic:other"}}}`, refused(3, "PERMISSION_DENIED"), refused(4, "PERMISSION_DENIED"))
	}
}

func TestBadInputBeforeLoginCloses(t *testing.T) {
	f, _ := guarded(t, server.Limits{})
	for line, reason := range map[string]string{"hello": "PARSE_ERROR", strings.Repeat(" ", 17<<10) + "{}": "MESSAGE_TOO_LARGE"} {
		c := f.dial()
		c.Send(line, login("ada=*"))
		c.Want(refused("null", reason))
		c.WantClosed()
	}
	f.wantIdle()
}

func TestFailedLoginsAreLimited(t *testing.T) {
	f, _ := guarded(t, server.Limits{})
	for i := 0; ; i++ {
		c := f.dial()
		if c.Send(login("wrong")); linetest.Matches(refused(`"login"`, "RATE_LIMITED"), c.Next()) {
			return
		}
		if i > 60 {
			t.Fatal("reconnecting gets round the limit")
		}
	}
}

func TestRevocation(t *testing.T) {
	t.Parallel()
	f, keys := guarded(t, server.Limits{})
	ada, bob := f.loggedIn("ada=*"), f.loggedIn("bob=*")
	ada.Send(req(1, "t/wait", ""))
	ctx := f.await()
	keys.revoked.Store("ada", true)
	ada.Want(refused(1, "UNAUTHENTICATED"), refused("null", "UNAUTHENTICATED"))
	ada.WantClosed()
	if ctx.Err() == nil {
		t.Error("the handler goes on")
	}
	alive(bob)
}

// A wire is a server.Client that only notes being closed.
type wire chan struct{}

func (w wire) Deliver(context.Context, server.Request) (json.RawMessage, error) {
	return nil, io.ErrClosedPipe
}
func (w wire) Close() error {
	close(w)
	return nil
}

func tcpAddr(s string) net.Addr { return net.TCPAddrFromAddrPort(netip.MustParseAddrPort(s)) }

// These origins are only labels: nothing is dialled.
func TestLobby(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		srv := linetest.New(t, server.Options{Authenticator: &keyring{}, Limits: server.Limits{MaxConnections: 1}})
		attach := func(remote string) (*server.Conn, wire) {
			w := make(wire)
			c, err := srv.Attach(server.Origin{Listener: tcpAddr("0.0.0.0:1"), Remote: tcpAddr(remote)}, w)
			if err != nil {
				t.Fatal(err)
			}
			return c, w
		}
		honest, _ := attach("127.0.0.2:1")
		_, oldest := attach("127.0.0.3:1")
		var newest wire
		for range 2000 {
			_, newest = attach("127.0.0.3:1")
		}
		<-oldest
		if _, err := honest.Dispatch(t.Context(), server.Request{Method: "auth/login", Params: []byte(`["ada=*"]`)}); err != nil {
			t.Fatalf("a flood from another address kept a caller out: %v", err)
		}
		began := time.Now()
		if <-newest; time.Since(began) != 10*time.Second {
			t.Errorf("closed after %v", time.Since(began))
		}
		if synctest.Wait(); srv.Stats().Connections != 1 || honest.Context().Err() != nil {
			t.Errorf("%d connections are left", srv.Stats().Connections)
		}
	})
}

func TestWhoNeedsAToken(t *testing.T) {
	srv := linetest.New(t, server.Options{})
	for _, tt := range []struct {
		origin server.Origin
		want   bool
	}{
		{server.Origin{}, true},
		{server.Origin{Listener: tcpAddr("127.0.0.1:1"), Remote: tcpAddr("127.0.0.1:2")}, false},
		{server.Origin{Listener: tcpAddr("[::1]:1"), Remote: tcpAddr("[::ffff:127.0.0.1]:2")}, false},
		{server.Origin{Listener: tcpAddr("0.0.0.0:1"), Remote: tcpAddr("127.0.0.1:2")}, true},
		{server.Origin{Listener: &net.UnixAddr{Net: "unix"}}, true},
	} {
		if got := srv.RequiresToken(tt.origin); got != tt.want {
			t.Errorf("RequiresToken(%+v) = %v", tt.origin, got)
		}
	}
	if _, err := srv.Listen("0.0.0.0:0"); err == nil || !strings.Contains(err.Error(), "no tokens") {
		t.Errorf("listening on every interface without tokens: %v", err)
	}
}

func TestAllowFrom(t *testing.T) {
	f := startOn(t, "tcp", server.Options{AllowFrom: []netip.Prefix{netip.MustParsePrefix("127.9.9.0/24")}})
	f.dial().WantClosed()
	wantText(t, f.log.String(), "allow_from", "listening without tokens")
}

func TestAttachedWire(t *testing.T) {
	f := start(t, server.Options{Limits: server.Limits{MaxMessage: 1 << 10}})
	w := make(wire)
	c, err := f.Attach(server.Origin{Principal: &auth.Principal{Name: "w", Scopes: []string{"t/*"}}}, w)
	if err != nil {
		t.Fatal(err)
	}
	var items []string
	data, err := c.Dispatch(t.Context(), server.Request{Method: "t/count", Params: []byte(`{"n":"2"}`), Lenient: true, Send: func(item json.RawMessage) error {
		items = append(items, string(item))
		return nil
	}})
	if string(data) != "2" || err != nil || fmt.Sprint(items) != "[0 1]" {
		t.Errorf("got %s, %v, %v", data, err, items)
	}
	for want, r := range map[rpcerr.Reason]server.Request{
		rpcerr.InvalidRequest:  {Method: "t/echo", Params: []byte(`{"text":"a","text":"b"}`)},
		rpcerr.InvalidParams:   {Method: "t/big", Params: []byte(`{"n":"2"}`)},
		rpcerr.MessageTooLarge: {Method: "t/echo", Params: make([]byte, 2<<10)},
		rpcerr.Timeout:         {Method: "t/wait", Timeout: time.Millisecond},
	} {
		if _, err := c.Dispatch(t.Context(), r); rpcerr.ReasonOf(err) != want {
			t.Errorf("got %v, want %s", err, want)
		}
	}

	ctx, cancel := context.WithCancel(t.Context())
	replies := make(chan error, 2)
	c.Start(ctx, server.Request{Method: "t/stubborn"}, func(_ json.RawMessage, err error) { replies <- err })
	cancel()
	c.Drain()
	linetest.Receive(t, w)
	if err := <-replies; rpcerr.ReasonOf(err) != rpcerr.Cancelled || len(replies) > 0 {
		t.Errorf("got %v and %d more", err, len(replies))
	}
	if _, err := c.Reserve(2 << 10); err == nil {
		t.Error("reserved more than a message may be")
	}
}

func TestTokenInTheWrongPlaceIsNotRepeated(t *testing.T) {
	token, err := auth.NewStore(t.TempDir()+"/tokens.json").Create("ada", []string{"*"}, 0)
	if err != nil {
		t.Fatal(err)
	}
	f := start(t, server.Options{})
	c := f.dial()
	c.Send(req("", token, ""), req(1, token, ""))
	if all := c.Next() + f.log.String(); strings.Contains(all, token) || strings.Count(all, "[token]") < 2 {
		t.Errorf("got %s", all)
	}
}

func TestFailedHandshakeIsLogged(t *testing.T) {
	f := startOn(t, "tcp", server.Options{TLS: &tls.Config{}})
	f.dial().Send(req(1, "t/echo", `["in the clear"]`))
	linetest.Eventually(t, "it is logged", func() bool { return strings.Contains(f.log.String(), "TLS handshake failed") })
}
