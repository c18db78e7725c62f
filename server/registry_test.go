package server_test

import (
	"context"
	"encoding/json"
	"errors"
	"fmt"
	"strings"
	"testing"

	"github.com/sourcegraph/jsonrpc2"

	"github.com/rpcd/rpcd/ack"
	"github.com/rpcd/rpcd/internal/jsonscan"
	"github.com/rpcd/rpcd/server"
)

func nothing(context.Context, none) (none, error)        { return none{}, nil }
func untyped(context.Context, *server.Call) (any, error) { return nil, nil }

func TestRegistrationFails(t *testing.T) {
	srv := start(t, server.Options{})
	named := func(ns, name string, opts ...server.Option) func() {
		return func() { server.Handle(srv.Namespace(ns), name, nothing, opts...) }
	}
	for _, tt := range []struct {
		says     string
		register func()
	}{
		{"already registered", named("t", "echo")},
		{"malformed", named("t", "two words")},
		{"malformed", named("t", "")},
		{"malformed", named("", "a")},
		{"malformed", named("t", "*")},
		{"reserved", named("rpc.x", "a")},
		{"reserved", named("$", "a")},
		{"reserved", named("tools", "call")},
		{"reserved", named("auth", "logout")},
		{"not a param", named("t", "a", server.ScopeArg("topic"))},
		{"chan", func() {
			server.Handle(srv.Namespace("t"), "a", func(context.Context, none) (chan int, error) { return nil, nil })
		}},
		{"int", func() {
			server.Handle(srv.Namespace("t"), "a", func(context.Context, int) (int, error) { return 0, nil })
		}},
	} {
		func() {
			defer func() { wantText(t, fmt.Sprint(recover()), "cannot register", tt.says) }()
			tt.register()
		}()
	}
	if err := srv.HandleMCP("t/bare", untyped); err == nil {
		t.Error("a method outside MCP was allowed a bare result")
	}
}

func TestMiddleware(t *testing.T) {
	f := start(t, server.Options{})
	tag := func(name string) server.Middleware {
		return func(next server.Handler) server.Handler {
			return func(ctx context.Context, call *server.Call) (any, error) {
				if strings.Contains(string(call.Params), "deny "+name) {
					return nil, ack.Errorf("DENIED", "by %s", name)
				}
				result, err := next(ctx, call)
				return fmt.Sprintf("%s(%v)", name, result), err
			}
		}
	}
	outer := f.Namespace("a")
	inner := outer.Namespace("b")
	inner.Use(tag("b"))
	server.Handle(inner, "c", func(_ context.Context, p text) (string, error) { return p.Text, nil }, server.With(tag("c")))
	outer.Use(tag("a1"), tag("a2")) // after the method, and while serving
	f.Use(tag("server"))
	f.Namespace("ab").Use(tag("unrelated"))

	c := f.dial()
	c.Send(req(1, "a/b/c", `["x"]`), req(2, "a/b/c", `{"text":5,"deny b":1}`), req(3, "rpc.discover", ""))
	c.Want(ok(1, `"server(a1(a2(b(c(x)))))"`), `{"id":2,"result":{"success":false,"error":"DENIED: by b"}}`, `{"id":3,"result":{"openrpc":"1.3.2"}}`)
}

func TestAddAndRemoveWhileServing(t *testing.T) {
	f := start(t, server.Options{})
	c := f.dial()
	var changes []string
	stop, err := f.Watch(func(m server.Method, added bool) error {
		if m.Name == "dyn/vetoed" {
			return errors.New("vetoed")
		}
		if strings.HasPrefix(m.Name, "dyn/") {
			changes = append(changes, fmt.Sprint(m.Name, added))
		}
		return nil
	})
	if err != nil {
		t.Fatal(err)
	}
	defer stop()

	ns := f.Namespace("dyn")
	if err := ns.Add(server.Method{
		Name:   "echo",
		Params: json.RawMessage(`{"type":"object","properties":{"n":{"type":"integer","maximum":9},"s":{"default":"d"},"p":{"pattern":"a(?=b)"}}}`),
		Result: json.RawMessage(`{"properties":{"n":{"maximum":5}}}`),
	}, func(_ context.Context, call *server.Call) (any, error) { return call.Params, nil }); err != nil {
		t.Fatal(err)
	}
	wantText(t, f.log.String(), "cannot be checked", "a(?=b)")
	c.Send(req(1, "dyn/echo", `[1]`), req(2, "dyn/echo", `{"n":10}`), req(3, "dyn/echo", `{"n":7}`))
	c.Want(ok(1, `{"n":1,"s":"d"}`), refused(2, "INVALID_PARAMS"), refused(3, "ACK_VIOLATION"))

	if ns.Add(server.Method{Name: "vetoed"}, untyped) == nil || !ns.Remove("echo") || ns.Remove("echo") || f.Namespace("auth").Remove("login") {
		t.Error("Add or Remove gave the wrong outcome")
	}
	c.Send(req(1, "dyn/echo", ""), req(2, "dyn/vetoed", ""))
	c.Want(refused(1, "METHOD_NOT_FOUND"), refused(2, "METHOD_NOT_FOUND"))
	if got := fmt.Sprint(changes); got != "[dyn/echotrue dyn/echofalse]" {
		t.Errorf("changes = %s", got)
	}
}

func TestClaim(t *testing.T) {
	f := start(t, server.Options{})
	ns, err := f.Claim("host/voice")
	if err != nil {
		t.Fatal(err)
	}
	for _, name := range []string{"t", "t/sub", "system", "rpcd", "host", "host/voice", "host/voice/deep", "a b"} {
		if _, err := f.Claim(name); err == nil {
			t.Errorf("claimed %s", name)
		}
	}
	if _, err := f.Claim("host/presence"); err != nil {
		t.Error(err)
	}
	m := server.Method{Name: "a"}
	if f.Namespace("host/voice").Add(m, untyped) == nil || ns.Add(m, untyped) != nil {
		t.Error("only the claim's holder may register")
	}
	ns.Close()
	again, err := f.Claim("host/voice")
	if err != nil || again.Add(m, untyped) != nil {
		t.Fatalf("after Close: %v", err)
	}
	ns.Close()
	if _, there := f.Method("host/voice/a"); !there || ns.Add(server.Method{Name: "b"}, untyped) == nil {
		t.Error("a closed claim still has a hold on the namespace")
	}
}

func TestMount(t *testing.T) {
	f := start(t, server.Options{})
	noted := make(chan string, 1)
	legacy := jsonrpc2.HandlerWithError(func(ctx context.Context, conn *jsonrpc2.Conn, r *jsonrpc2.Request) (any, error) {
		switch r.Method {
		case "echo":
			return r.Params, nil
		case "note":
			noted <- string(*r.Params)
			return nil, nil
		case "ask":
			var answer json.RawMessage
			err := errors.Join(conn.Notify(ctx, "ui/note", []int{1}), conn.Call(ctx, "ui/ask", nil, &answer))
			return ack.Success(answer), err
		case "error":
			return nil, errors.New("GONE: for good")
		}
		return nil, &jsonrpc2.Error{Code: jsonrpc2.CodeMethodNotFound, Message: r.Method}
	})
	if err := errors.Join(f.Namespace("old").Mount(legacy), f.Namespace("async").Mount(jsonrpc2.AsyncHandler(legacy))); err != nil {
		t.Fatal(err)
	}
	c := f.dial()
	for _, ns := range []string{"old", "async"} {
		c.Send(req(-1, ns+"/echo", `{"success":true,"data":[1]}`), req(2, ns+"/echo", `{"success":false,"error":"no"}`),
			req(3, ns+"/echo", `{"success":true,"data":1,"extra":2}`), req(4, ns+"/error", ""), req(5, ns+"/other", ""), req("", ns+"/note", "[7]"))
		c.Want(ok(-1, "[1]"), `{"id":2,"result":{"success":false,"error":"no"}}`, refused(3, "ACK_VIOLATION"),
			`{"id":4,"result":{"success":false,"error":"GONE: for good"}}`, refused(5, "METHOD_NOT_FOUND"))
		if got := <-noted; got != "[7]" {
			t.Errorf("noted %s", got)
		}
		c.Send(req(6, ns+"/ask", ""))
		c.Want(`{"method":"ui/note","params":[1]}`)
		c.Send(fmt.Sprintf(`{"jsonrpc":"2.0","id":%s,"result":42}`, jsonscan.Member([]byte(c.Want(`{"method":"ui/ask"}`)), "id")))
		c.Want(ok(6, "42"))
	}
	c.Send(req(7, "async/echo", `{"success":true,"data":7}`))
	c.HalfClose()
	c.Want(ok(7, "7"))
	c.WantClosed()
}

func TestDiscover(t *testing.T) {
	c := start(t, server.Options{Name: "demo", Version: "1.2.3"}).dial()
	c.Send(req(1, "rpc.discover", ""))
	doc := c.Want(`{"id":1,"result":{"info":{"title":"demo","version":"1.2.3"}}}`)
	wantText(t, doc, `"name":"t/echo"`, `{"name":"text","required":true,"schema":{"type":"string"}}`, `"x-kind":"bidi-stream"`)
}
