package plugin

import (
	"bytes"
	"context"
	"encoding/json"
	"fmt"
	"io"
	"net/http"
	"net/http/httptest"
	"path/filepath"
	"strings"
	"sync/atomic"
	"testing"
	"time"

	"github.com/rpcd/rpcd/ack"
	"github.com/rpcd/rpcd/client"
	"github.com/rpcd/rpcd/server"
)

func TestUndeclaredCapabilitiesAreDenied(t *testing.T) {
	f := demo(t, "events.publish:demo.*", "events.subscribe:demo.*", "data.read:other.a", "voice.tokens:self")
	var reached atomic.Int32
	f.must(f.srv.Namespace("host").Fallback(func(context.Context, *server.Call) (any, error) { return reached.Add(1), nil }))
	mock := httptest.NewServer(http.HandlerFunc(func(http.ResponseWriter, *http.Request) { reached.Add(1) }))
	defer mock.Close()
	for _, frame := range []string{
		`"data.kv","method":"set","key":"k","value":"v"`, `"data.sql","method":"exec","sql":"CREATE TABLE t (v)"`,
		`"data.read","plugin":"other","table":"b"`, `"events.publish","topic":"other.x"`, `"events.subscribe","topic":"*"`,
		`"broadcast.toAll","event":"e"`, `"broadcast.toUsers","event":"e","userIds":["owner"]`,
		`"schedule.register","name":"n","interval_ms":1000`, `"schedule.unregister","name":"n"`, `"storage.file","method":"list"`,
		`"http.fetch","url":"` + mock.URL + `"`, `"presence.list","scope":"s"`, `"voice.moderation"`,
		`"resources.check","resource":{"pluginSlug":"other"}`, `"resources.grant","resource":{"pluginSlug":"other"}`, `"no.such.service"`,
	} {
		f.refused(`{"type":`+frame+`}`, "PERMISSION_DENIED")
	}
	f.service(`{"type":"events.subscribe","topic":"x"}`, `{"type":"event.ack","ok":false}`)
	f.logged("demo", `does not declare \"data.kv:self\"`)
	if stored, _ := f.host.all()[0].db.Get(t.Context(), "k"); len(stored) > 0 || reached.Load() > 0 {
		t.Errorf("a denied call ran: %v, %d", stored, reached.Load())
	}
}

func TestKeyValues(t *testing.T) {
	f := demo(t, "data.kv:self")
	const kv = `{"type":"data.kv","method":`
	f.result(kv+`"get","key":"a"}`, `null`)
	f.result(kv+`"list"}`, `[]`)
	for _, key := range []string{"a", "ab", "b"} {
		f.result(kv+`"set","key":"`+key+`","value":""}`, `null`)
	}
	f.result(kv+`"set","key":"a","value":"1"}`, `null`)
	f.result(kv+`"delete","key":"b"}`, `null`)
	f.call("plugin/restart", []string{"demo"})
	f.result(kv+`"get","key":"ab"}`, `""`)
	f.result(kv+`"getMany","keys":["a","b"]}`, `{"a":"1"}`)
	f.result(kv+`"list","prefix":""}`, `[{"key":"a","value":"1"},{"key":"ab","value":""}]`)
	for _, bad := range []string{`"get"`, `"set","key":"a"`, `"clear"`, `"get","key":"` + strings.Repeat("k", maxKey+1) + `"`} {
		f.refused(kv+bad+`}`, "INVALID_PARAMS")
	}
	f.service(kv+`"set","key":"a","value":5}`, `{"error":{"code":"INVALID_PARAMS","message":"value must be a string"}}`)
}

func TestServiceCallsRunInOrder(t *testing.T) {
	f := demo(t, "data.sql:self")
	f.result(`{"type":"data.sql","method":"exec","sql":"CREATE TEMP TABLE t AS SELECT 0 AS n"}`, `null`)
	const count = backlogBytes/frameCost + 1000
	var frames strings.Builder
	for i := range count {
		fmt.Fprintf(&frames, `IPC:{"type":"data.sql","method":"run","sql":"UPDATE t SET n = n + 1 WHERE n = %d"}`+"\n", i)
	}
	f.match(f.call("demo/print", object{"text": frames.String() + `IPC:{"type":"data.sql","id":"$ID","method":"query","sql":"SELECT n FROM t"}`}),
		fmt.Sprintf(`{"result":[{"n":%d}]}`, count))
}

func TestSQLAndAnotherPluginsTables(t *testing.T) {
	f := newFixture(t).
		add("demo", object{"permissions": []string{"data.sql:self", "data.read:shop.items", "data.read:shop.cards", "data.read:gone.t", "data.read:demo.t"}}).
		write("demo/migrations/001_init.sql", "CREATE TABLE t (v UNIQUE);").
		add("shop", object{"public_schema": object{"items": object{"columns": []string{"name"}}}}).
		write("shop/migrations/001_init.sql", "CREATE TABLE items (name, cost); INSERT INTO items VALUES ('tea', 2); CREATE TABLE cards (n);").
		start()
	const sql = `{"type":"data.sql","method":`
	f.result(sql+`"run","sql":"INSERT INTO t VALUES (?)","params":[{"__bin":"AQI="}]}`, `{"changes":1,"lastInsertRowid":1}`)
	f.result(sql+`"transaction","statements":[{"sql":"INSERT INTO t VALUES (?)","params":[2]}]}`, `[{"changes":1,"lastInsertRowid":2}]`)
	f.refused(sql+`"transaction","statements":[{"sql":"DELETE FROM t"},{"sql":"oops"}]}`, "DATABASE_ERROR")
	f.result(sql+`"query","sql":"SELECT v FROM t ORDER BY rowid"}`, `[{"v":{"__bin":"AQI="}},{"v":2}]`)
	f.refused(sql+`"query","sql":"SELECT * FROM items"}`, "DATABASE_ERROR")
	f.refused(sql+`"query","sql":"SELECT ?","params":[[1]]}`, "INVALID_PARAMS")
	f.refused(sql+`"query"}`, "INVALID_PARAMS")

	const read = `{"type":"data.read","plugin":`
	f.result(read+`"shop","table":"items"}`, `[{"name":"tea"}]`)
	f.refused(read+`"shop","table":"items","select":["cost"]}`, "COLUMN_NOT_PUBLIC")
	f.refused(read+`"shop","table":"cards"}`, "TABLE_NOT_PUBLIC")
	f.refused(read+`"demo","table":"t"}`, "NO_PUBLIC_SCHEMA")
	f.refused(read+`"gone","table":"t"}`, "PLUGIN_NOT_FOUND")
}

func TestSettings(t *testing.T) {
	f := newFixture(t).add("demo", object{"settings": []object{
		{"key": "size", "type": "number", "default": 5, "max": 9}, {"key": "key", "type": "secret"},
	}}).start()
	change := func(settings object) object { return object{"name": "demo", "settings": settings} }
	f.result(`{"type":"data.config","method":"getAll"}`, `{"size":5,"key":""}`)
	f.refused(`{"type":"data.config","method":"get","key":"nope"}`, "UNKNOWN_SETTING")
	f.fails("plugin/configure", change(object{"key": "lost", "size": 10}), "INVALID_SETTING: size must be at most 9")
	f.fails("plugin/configure", change(object{"nope": 1}), "UNKNOWN_SETTING")

	f.match(f.call("plugin/configure", change(object{"size": 7, "key": "hunter2"})), `[{"key":"size","value":7},{"key":"key","value":"********"}]`)
	f.match(f.call("plugin/configure", change(object{"size": nil})), `[{"value":5},{"value":"********"}]`)
	f.match(f.call("demo/heard", nil),
		`[{"type":"core.plugin.config_changed","key":"key","value":"hunter2","changed_by_user_id":"owner"},{"key":"size","value":7},{"key":"size","value":5}]`)
	f.call("plugin/restart", []string{"demo"})
	f.result(`{"type":"data.config","method":"get","key":"key"}`, `"hunter2"`)
}

func TestEvents(t *testing.T) {
	f := demo(t, "events.publish:*", "events.subscribe:build.*")
	next := f.subscribe("build.*")
	f.service(`{"type":"events.subscribe","topic":"build.*","overflow_policy":"mark_unhealthy"}`, `{"type":"event.ack","ok":true}`)
	f.refused(`{"type":"events.subscribe","topic":"build.*"}`, "ALREADY_SUBSCRIBED")
	f.refused(`{"type":"events.subscribe","topic":"build.x","overflow_policy":"pray"}`, "INVALID_PARAMS")
	f.refused(`{"type":"events.publish","topic":"runtime.user.connected"}`, "RUNTIME_NAMESPACE_RESERVED")
	f.refused(`{"type":"events.publish","topic":"build.*"}`, "INVALID_PARAMS")

	acked := f.call("demo/service", object{"type": "events.publish", "topic": "build.done", "payload": 1, "version": 3})
	e := next()
	if f.match(acked, `{"ok":true,"event_id":"`+e.ID+`"}`); e.Source != "plugin:demo" {
		t.Errorf("the source is %q", e.Source)
	}
	f.call("events/publish", object{"topic": "build.failed", "payload": nil})
	f.eventually("demo/heard", nil, `[{"type":"event.deliver","topic":"build.done","version":3,"source_plugin":"demo","payload":1},
		{"topic":"build.failed","version":1,"source_plugin":"owner","payload":null}]`)

	f.service(`{"type":"events.unsubscribe","topic":"build.*"}`, `{"ok":true}`)
	f.call("events/publish", object{"topic": "build.missed", "payload": nil})
	f.service(`{"type":"events.subscribe","topic":"build.*"}`, `{"ok":true}`)
	f.call("events/publish", object{"topic": "build.again", "payload": nil})
	f.eventually("demo/heard", nil, `[{},{},{"topic":"build.again"}]`)
}

// An inbox is a client that keeps its notifications.
type inbox chan json.RawMessage

func (in inbox) Close() error { return nil }

func (in inbox) Deliver(_ context.Context, req server.Request) (json.RawMessage, error) {
	in <- bytes.Clone(req.Params)
	return nil, nil
}

func TestBroadcasts(t *testing.T) {
	f := demo(t, "broadcast.clients")
	inboxes := map[string]inbox{"ann": make(inbox, 8), "bob": make(inbox, 8)}
	for name, in := range inboxes {
		_, err := f.as(name, in, "*").Dispatch(t.Context(), server.Request{Method: "events/subscribe", Params: json.RawMessage(`{"topic":"demo.*"}`)})
		f.must(err)
	}
	f.result(`{"type":"broadcast.toUsers","userIds":[],"event":"nobody"}`, `null`)
	f.result(`{"type":"broadcast.toUsers","userIds":["ann"],"event":"private","payload":1}`, `null`)
	f.result(`{"type":"broadcast.toAll","event":"public","payload":2}`, `null`)
	for name, topic := range map[string]string{"ann": "demo.private", "bob": "demo.public"} {
		select {
		case first := <-inboxes[name]:
			f.match(first, `{"topic":"`+topic+`"}`)
		case <-time.After(patience):
			t.Errorf("%s got nothing", name)
		}
	}
	f.refused(`{"type":"broadcast.toUsers","event":"e"}`, "INVALID_USER_IDS")
	f.refused(`{"type":"broadcast.toUsers","event":"e","userIds":["a"`+strings.Repeat(`,"a"`, maxRecipients)+`]}`, "TOO_MANY_USER_IDS")
	f.refused(`{"type":"broadcast.toAll","event":"two words"}`, "INVALID_EVENT")
	f.refused(`{"type":"broadcast.toAll","event":"e","payload":"`+strings.Repeat("x", maxBroadcast)+`"}`, "PAYLOAD_TOO_LARGE")
}

func TestSchedules(t *testing.T) {
	f := demo(t, "runtime.schedule")
	f.refused(`{"type":"schedule.register","name":"a","interval_ms":999}`, "INTERVAL_TOO_SHORT")
	f.refused(`{"type":"schedule.register","name":"a","interval_ms":1e300}`, "INVALID_PARAMS")
	f.call("demo/print", object{"text": `IPC:{"type":"schedule.register","name":"dropped","interval_ms":1000}
IPC:{"type":"schedule.unregister","name":"dropped"}
IPC:{"type":"schedule.register","id":"$ID","name":"kept","interval_ms":1100}`})
	var ticks []json.RawMessage
	f.await("a tick", func() (string, bool) {
		return "", json.Unmarshal(f.call("demo/heard", nil), &ticks) == nil && len(ticks) > 0
	})
	f.match(ticks[0], `{"action":"schedule.tick","params":{"name":"kept"},"user":{"id":"__runtime__","role":"system"}}`)
}

func TestFiles(t *testing.T) {
	f := newFixture(t).add("demo", object{"permissions": []string{"storage.file:self"}}).add("other", nil).start()
	upload := func(name, filename string) object {
		return object{"name": name, "filename": filename, "content": []byte("<html>hi")}
	}
	f.match(f.call("plugin/upload", upload("demo", "a.html")), `{"filename":"a.html","size":8}`)
	path := filepath.Join(f.opts.DataDir, "demo", "uploads", "a.html")
	f.match(f.call("demo/heard", nil),
		fmt.Sprintf(`[{"type":"file.uploaded","filename":"a.html","path":%q,"size":8,"mimeType":"text/html; charset=utf-8","uploadedBy":"owner"}]`, path))
	f.fails("plugin/upload", upload("demo", "a.html"), "ALREADY_EXISTS")
	f.fails("plugin/upload", upload("other", "a.html"), "storage.file:self")

	const file = `{"type":"storage.file","method":`
	for _, bad := range []string{"", "..", "../plugin.db", "a/b", "a b", ".hidden"} {
		f.fails("plugin/upload", upload("demo", bad), "INVALID_FILENAME")
		f.refused(file+`"delete","filename":"`+bad+`"}`, "INVALID_FILENAME")
	}
	f.result(file+`"list"}`, `[{"filename":"a.html","size":8}]`)
	f.result(file+`"stat","filename":"a.html"}`, `{"exists":true,"size":8}`)

	var signed struct{ Result struct{ URL string } }
	f.must(json.Unmarshal(f.service(file+`"signUrl","filename":"a.html","user_id":"ann"}`, `{"result":{}}`), &signed))
	link := signed.Result.URL
	get := func(link string, want int) *httptest.ResponseRecorder {
		t.Helper()
		w := httptest.NewRecorder()
		if f.host.ServeHTTP(w, httptest.NewRequest(http.MethodGet, link, nil)); w.Code != want {
			t.Errorf("GET %s: %d, want %d", link, w.Code, want)
		}
		return w
	}
	f.call("plugin/restart", []string{"demo"})
	if w := get(link, http.StatusOK); w.Body.String() != "<html>hi" || !strings.HasPrefix(w.Header().Get("Content-Disposition"), "attachment") {
		t.Errorf("got %q, %v", w.Body, w.Header())
	}
	for old, changed := range map[string]string{"a.html": "b.html", "/demo/": "/other/", "u=ann": "u=bob", "exp=": "exp=9"} {
		get(strings.Replace(link, old, changed, 1), http.StatusForbidden)
	}
	get("/files/demo/a.html?u=ann&exp=1&t="+f.host.all()[0].signature("a.html", "ann", 1), http.StatusForbidden)

	f.result(file+`"delete","filename":"a.html"}`, `{"deleted":true}`)
	f.result(file+`"delete","filename":"a.html"}`, `{"deleted":false}`)
	f.result(file+`"stat","filename":"a.html"}`, `{"exists":false}`)
	get(link, http.StatusNotFound)
}

func TestFetch(t *testing.T) {
	f := demo(t, "http.fetch:127.0.0.1", "data.kv:self")
	arrived, release := make(chan struct{}), make(chan struct{})
	mock := httptest.NewServer(http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
		switch r.URL.Path {
		case "/moved":
			http.Redirect(w, r, "/", http.StatusFound)
		case "/huge":
			_, _ = w.Write(make([]byte, maxFetchBody+1))
		case "/slow":
			close(arrived)
			<-release
		default:
			w.Header().Set("Seen", fmt.Sprint(r.Method, r.Header["X-Key"], r.Header["Cookie"], r.Host == "elsewhere"))
			_, _ = io.Copy(w, r.Body)
		}
	}))
	defer mock.Close()
	fetch := `{"type":"http.fetch","host":"127.0.0.1","url":"` + mock.URL
	f.result(fetch+`","method":"put","headers":{"x-key":"k","cookie":"c","host":"elsewhere"},"body":"hi"}`,
		`{"status":200,"headers":{"seen":"PUT[k] [] false"},"body":"aGk=","encoding":"base64"}`)
	f.result(fetch+`/moved"}`, `{"status":302,"headers":{"location":"/"}}`)
	f.refused(fetch+`/huge"}`, "RESPONSE_TOO_LARGE")
	f.refused(fetch+`","headers":{"x":"a\r\nb: c"}}`, "FETCH_FAILED")

	byName := strings.Replace(mock.URL, "127.0.0.1", "localhost", 1) // the same mock, by a name that is not declared
	f.refused(`{"type":"http.fetch","host":"127.0.0.1","url":"`+byName+`"}`, "HOST_MISMATCH")
	f.refused(`{"type":"http.fetch","url":"`+strings.Replace(byName, "//", "//127.0.0.1@", 1)+`"}`, "PERMISSION_DENIED")
	f.refused(`{"type":"http.fetch","url":"file://`+filepath.ToSlash(f.opts.Dir)+`"}`, "INVALID_URL")

	go func() {
		defer close(release)
		<-arrived
		_, _ = f.try("demo/service", object{"type": "data.kv", "method": "list"}) // not held up by the fetch
	}()
	f.result(fetch+`/slow"}`, `{"status":200,"body":""}`)
}

// The check alone is run: no request is made.
func TestAFetchIsCheckedUnderTheNameThatWouldBeDialled(t *testing.T) {
	// strings.ToLower makes "i" of U+0130, and IDNA makes another host of it.
	for _, address := range []string{"http://ap\u0130.test/", "http://ap%C4%B0.test/"} {
		if capability, err := fetchCapability(nil, frame{json: []byte(`{"url":"` + address + `"}`)}); err == nil {
			t.Errorf("%s needs only %s", address, capability)
		}
	}
}

func TestTheApplicationsServices(t *testing.T) {
	f := demo(t, "broadcast.clients", "resources.read:other")
	f.refused(`{"type":"core.user.get","userId":"ann"}`, "UNAVAILABLE")

	tell := func(ctx context.Context, params object) (object, error) {
		return object{"caller": client.Caller(ctx), "params": params, "count": len(params)}, nil
	}
	f.must(f.client.Provide(t.Context(), "host", client.Func("core/user/get", tell), client.Func("resources/check", tell),
		client.Func("presence/list", func(context.Context, object) (any, error) { return nil, ack.Errorf("NO_SCOPE", "which?") })))
	f.result(`{"type":"core.user.get","userId":"ann"}`, `{"caller":"plugin:demo","params":{"userId":"ann"},"count":1}`)
	f.result(`{"type":"resources.check","resource":{"pluginSlug":"other"}}`, `{"count":1}`)
	f.service(`{"type":"presence.list"}`, `{"error":{"code":"NO_SCOPE","message":"which?"}}`)
	f.refused(`{"type":"permissions.check"}`, "UNAVAILABLE")
}
