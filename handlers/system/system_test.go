package system_test

import (
	"context"
	"encoding/json"
	"errors"
	"fmt"
	"net"
	"slices"
	"strings"
	"testing"

	"github.com/rpcd/rpcd/auth"
	"github.com/rpcd/rpcd/client"
	"github.com/rpcd/rpcd/handlers/system"
	"github.com/rpcd/rpcd/internal/rpcerr"
	"github.com/rpcd/rpcd/server"
)

func Example() {
	srv := server.New(nil)
	defer srv.Close()
	system.Register(srv)

	c := client.Local(srv)
	defer c.Close()
	fmt.Println(client.Call[string](context.Background(), c, "system/ping", nil))
	// Output: pong <nil>
}

func start(t *testing.T) (*server.Server, *client.Client) {
	srv := server.New(&server.Options{Name: "calc", Version: "1.2.3"})
	system.Register(srv)
	for _, name := range []string{"a", "a/b", "ab"} {
		server.Handle(srv.Namespace(name), "fail", func(context.Context, struct{}) (int, error) { return 0, errors.New("no") })
	}
	c := client.Local(srv)
	t.Cleanup(func() {
		c.Close()
		srv.Close()
	})
	return srv, c
}

func TestEchoAndInfo(t *testing.T) {
	_, c := start(t)
	if got, err := client.Call[json.RawMessage](t.Context(), c, "system/echo", []string{""}); err != nil || string(got) != `{"text":""}` {
		t.Errorf("echo: %s, %v", got, err)
	}
	if _, err := client.Call[any](t.Context(), c, "system/echo", nil); rpcerr.ReasonOf(err) != rpcerr.InvalidParams {
		t.Errorf("echo without text: %v", err)
	}
	got, err := client.Call[json.RawMessage](t.Context(), c, "system/info", nil)
	if err != nil || !strings.HasPrefix(string(got), `{"name":"calc","version":"1.2.3","protocol":1,"uptime_ms":`) {
		t.Errorf("info: %s, %v", got, err)
	}
}

func TestStats(t *testing.T) {
	_, c := start(t)
	for _, params := range []any{nil, nil, map[string]int{"unknown": 1}} {
		if _, err := client.Call[any](t.Context(), c, "a/fail", params); err == nil {
			t.Fatal("a/fail succeeded")
		}
	}
	got, err := client.Call[struct {
		Connections int              `json:"connections"`
		Methods     []map[string]any `json:"methods"`
	}](t.Context(), c, "system/stats", nil)
	if err != nil || got.Connections != 1 || len(got.Methods) != 1 {
		t.Fatalf("got %+v, %v", got, err)
	}
	m := got.Methods[0]
	if m["name"] != "a/fail" || m["calls"] != 3.0 || m["failures"] != 2.0 || m["errors"] != 1.0 {
		t.Errorf("counts: %v", m)
	}
	if p50, p99 := m["p50_ms"].(float64), m["p99_ms"].(float64); p50 <= 0 || p99 < p50 || m["mean_ms"].(float64) > p99 {
		t.Errorf("latency: %v", m)
	}
}

func names(t *testing.T, c *client.Client, namespace string) []string {
	t.Helper()
	methods, err := client.Call[[]server.Method](t.Context(), c, "system/methods", map[string]string{"namespace": namespace})
	if err != nil {
		t.Fatal(err)
	}
	var names []string
	for _, m := range methods {
		if m.Kind == "" || m.Params == nil || m.Result == nil {
			t.Errorf("incomplete entry %+v", m)
		}
		names = append(names, m.Name)
	}
	return names
}

func TestMethodsOfANamespace(t *testing.T) {
	_, c := start(t)
	for namespace, want := range map[string][]string{"a": {"a/b/fail", "a/fail"}, "a/b/": {"a/b/fail"}, "none": nil} {
		if got := names(t, c, namespace); !slices.Equal(got, want) {
			t.Errorf("%s: got %v, want %v", namespace, got, want)
		}
	}
}

// scoped connects in process as a principal with one scope.
type scoped struct {
	srv   *server.Server
	scope string
}

func (s scoped) Pipe() net.Conn {
	near, far := net.Pipe()
	go func() {
		_ = s.srv.ServeConn(context.Background(), far, server.Origin{Principal: &auth.Principal{Name: "ci", Scopes: []string{s.scope}}})
	}()
	return near
}

func TestMethodsAreThoseTheCallerMayCall(t *testing.T) {
	srv, _ := start(t)
	c := client.Local(scoped{srv, "ab/*"})
	defer c.Close()
	want := []string{"ab/fail", "auth/login", "auth/whoami", "system/methods", "system/ping"}
	if got := names(t, c, ""); !slices.Equal(got, want) {
		t.Errorf("got %v, want %v", got, want)
	}
	if _, err := client.Call[any](t.Context(), c, "system/stats", nil); rpcerr.ReasonOf(err) != rpcerr.PermissionDenied {
		t.Errorf("stats without its scope: %v", err)
	}
}
