package plugin

import (
	"context"
	"encoding/json"
	"errors"
	"fmt"
	"log/slog"
	"maps"
	"os"
	"path/filepath"
	"reflect"
	"slices"
	"strings"
	"testing"
	"time"

	"github.com/rpcd/rpcd/auth"
	"github.com/rpcd/rpcd/client"
	"github.com/rpcd/rpcd/handlers/events"
	"github.com/rpcd/rpcd/handlers/peer"
	"github.com/rpcd/rpcd/internal/rpcerr"
	"github.com/rpcd/rpcd/internal/supervise"
	"github.com/rpcd/rpcd/server"
)

const patience = time.Minute

// A fixture is a server with a folder of puppets, and its owner's client.
type fixture struct {
	*testing.T
	opts   Options
	srv    *server.Server
	bus    *events.Bus
	host   *Host
	client *client.Client
}

func newFixture(t *testing.T) *fixture {
	t.Parallel()
	policy := supervise.DefaultPolicy()
	policy.Backoff, policy.Wait = []time.Duration{time.Millisecond}, patience
	return &fixture{T: t, opts: Options{Dir: t.TempDir(), DataDir: t.TempDir(), policy: &policy}}
}

// demo starts one puppet, named demo.
func demo(t *testing.T, permissions ...string) *fixture {
	return newFixture(t).add("demo", object{"permissions": permissions}).start()
}

func backend(args ...string) object {
	self, _ := os.Executable()
	return object{"command": append([]string{self, "puppet"}, args...)}
}

// add writes the manifest of a puppet; fields override its defaults.
func (f *fixture) add(folder string, fields object) *fixture {
	m := object{"name": folder, "backend": backend()}
	maps.Copy(m, fields)
	text, _ := json.Marshal(m)
	return f.write(folder+"/manifest.json", string(text))
}

func (f *fixture) write(name, text string) *fixture {
	path := filepath.Join(f.opts.Dir, name)
	f.must(errors.Join(os.MkdirAll(filepath.Dir(path), 0o700), os.WriteFile(path, []byte(text), 0o600)))
	return f
}

func (f *fixture) start() *fixture {
	srv := server.New(&server.Options{Logger: slog.New(slog.DiscardHandler), Limits: server.Limits{CallTimeout: patience}})
	f.srv, f.bus = srv, events.Register(srv)
	peer.Register(srv, f.bus)
	host, err := Start(srv, f.bus, f.opts)
	f.must(err)
	c := client.Local(srv)
	f.host, f.client = host, c
	f.Cleanup(func() { f.must(errors.Join(c.Close(), srv.Close(), host.Close())) })
	return f
}

func (f *fixture) must(err error) {
	f.Helper()
	if err != nil {
		f.Fatal(err)
	}
}

func (f *fixture) try(method string, params any) (json.RawMessage, error) {
	return client.Call[json.RawMessage](f.Context(), f.client, method, params)
}

func (f *fixture) call(method string, params any) json.RawMessage {
	f.Helper()
	data, err := f.try(method, params)
	f.must(err)
	return data
}

// as returns a connection of another principal.
func (f *fixture) as(name string, c server.Client, scopes ...string) *server.Conn {
	conn, err := f.srv.Attach(server.Origin{Principal: &auth.Principal{Name: name, Scopes: scopes}}, c)
	f.must(err)
	f.Cleanup(func() { conn.Close() })
	return conn
}

// fails checks that a call ends in an error with this text, or with this reason.
func (f *fixture) fails(method string, params any, want string) {
	f.Helper()
	data, err := f.try(method, params)
	if got := fmt.Sprint(rpcerr.ReasonOf(err), " ", err); err == nil || !strings.Contains(got, want) {
		f.Errorf("%s: got %.200s, %s; want an error with %q", method, data, got, want)
	}
}

// service has demo send a frame, and checks the answer that it got.
func (f *fixture) service(frame, want string) json.RawMessage {
	f.Helper()
	got := f.call("demo/service", json.RawMessage(frame))
	f.match(got, want)
	return got
}

func (f *fixture) result(frame, want string) {
	f.Helper()
	f.service(frame, `{"type":"response","result":`+want+`}`)
}

func (f *fixture) refused(frame, code string) {
	f.Helper()
	f.service(frame, `{"error":{"code":"`+code+`"}}`)
}

func (f *fixture) match(got json.RawMessage, want string) {
	f.Helper()
	if !matches(got, want) {
		f.Errorf("\n got %.600s\nwant %s", got, want)
	}
}

// matches compares JSON, ignoring the members that want does not mention.
func matches(got json.RawMessage, want string) bool {
	var g, w any
	return json.Unmarshal(got, &g) == nil && json.Unmarshal([]byte(want), &w) == nil && within(g, w)
}

func within(got, want any) bool {
	switch want := want.(type) {
	case object:
		members, ok := got.(object)
		for name, w := range want {
			g, present := members[name]
			ok = ok && present && within(g, w)
		}
		return ok
	case []any:
		items, ok := got.([]any)
		return ok && slices.EqualFunc(items, want, within)
	}
	return reflect.DeepEqual(got, want)
}

// eventually waits until a call's data matches.
func (f *fixture) eventually(method string, params any, want string) {
	f.Helper()
	f.await(want, func() (string, bool) {
		data, err := f.try(method, params)
		return fmt.Sprint(string(data), err), matches(data, want)
	})
}

func (f *fixture) logged(name, text string) {
	f.Helper()
	f.await(text, func() (string, bool) {
		lines := string(f.call("plugin/logs", object{"name": name}))
		return lines, strings.Contains(lines, text)
	})
}

func (f *fixture) await(what string, check func() (state string, ok bool)) {
	f.Helper()
	for deadline := time.Now().Add(patience); ; time.Sleep(5 * time.Millisecond) {
		if state, ok := check(); ok {
			return
		} else if time.Now().After(deadline) {
			f.Fatalf("gave up waiting for %s: %.2000s", what, state)
		}
	}
}

func (f *fixture) subscribe(pattern string) (next func() events.Event) {
	sub, err := f.bus.Subscribe(pattern, nil)
	f.must(err)
	f.Cleanup(sub.Close)
	return func() events.Event {
		f.Helper()
		ctx, cancel := context.WithTimeout(f.Context(), patience)
		defer cancel()
		e, err := sub.Next(ctx)
		f.must(err)
		return e
	}
}
