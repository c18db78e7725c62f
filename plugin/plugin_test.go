package plugin

import (
	"encoding/json"
	"fmt"
	"os"
	"path/filepath"
	"slices"
	"strings"
	"sync"
	"testing"
	"time"

	"github.com/rpcd/rpcd/auth"
	"github.com/rpcd/rpcd/internal/rpcerr"
	"github.com/rpcd/rpcd/server"
)

func TestAnyActionIsForwardedWithItsCaller(t *testing.T) {
	f := demo(t)
	f.match(f.call("demo/getThings", nil),
		`{"type":"request","action":"getThings","params":{},"user":{"id":"owner","displayName":"owner","avatarUrl":"","role":"owner"}}`)

	ci := f.as("ci", nil, "demo/a.*")
	data, err := ci.Dispatch(t.Context(), server.Request{Method: "demo/a.b", Params: json.RawMessage("{\n\"n\": 1\n}")})
	f.must(err)
	f.match(data, `{"action":"a.b","params":{"n":1},"user":{"id":"ci","role":"member"}}`)
	if _, err := ci.Dispatch(t.Context(), server.Request{Method: "demo/b"}); rpcerr.ReasonOf(err) != rpcerr.PermissionDenied {
		t.Errorf("outside the scope: %v", err)
	}
	f.fails("demo/echo", []int{1}, "INVALID_PARAMS")
	f.fails("demo/schedule.tick", nil, "METHOD_NOT_FOUND")
}

func TestDeclaredMethodsAreValidatedAndListed(t *testing.T) {
	f := newFixture(t).add("demo", object{"methods": json.RawMessage(`[{"name": "add", "tool": true, "read_only": true, "params":
		{"type": "object", "properties": {"a": {"type": "integer"}, "b": {"default": 2}}, "required": ["a"]}}]`)}).start()
	f.match(f.call("demo/add", []int{1}), `{"params":{"a":1,"b":2}}`)
	f.fails("demo/add", object{"a": "x"}, "INVALID_PARAMS")
	f.fails("demo/crash", nil, "METHOD_NOT_FOUND")
	if m, _ := f.srv.Method("demo/add"); !m.Tool || !m.ReadOnly {
		t.Errorf("listed as %+v", m)
	}
}

func TestConcurrentCallsGetTheirOwnReplies(t *testing.T) {
	f := demo(t, "data.sql:self")
	var calls sync.WaitGroup
	for i := range 200 {
		calls.Go(func() {
			data, _ := f.try("demo/service", object{"type": "data.sql", "method": "query", "sql": "SELECT ? AS n", "params": []int{i}})
			f.match(data, fmt.Sprintf(`{"result":[{"n":%d}]}`, i))
		})
	}
	calls.Wait()
}

func TestRepliesBecomeAcks(t *testing.T) {
	f := demo(t)
	reply := func(members string) object {
		return object{"text": `IPC:{"type":"response","id":"$ID"` + members + "}"}
	}
	f.match(f.call("demo/print", reply(``)), `null`)
	f.match(f.call("demo/print", reply(`,"result":{"success":false},"error":null`)), `{"success":false}`)
	f.fails("demo/print", reply(`,"error":{"code":"NOT_FOUND","message":"no such note","context":{"row":41}}`), " NOT_FOUND: no such note")
	f.logged("demo", `context: {\"row\":41}`)
	f.fails("demo/print", reply(`,"error":{"code":"rate-limited","message":"wait"}`), " RATE_LIMITED: wait")
	f.fails("demo/print", reply(`,"error":"plain text"`), " plain text")
	f.fails("demo/print", reply(`,"result":"\ud800"`), "ACK_VIOLATION")

	noise := "hello\nIPC:{broken\nIPC:[]\nIPC:{\"type\":\"response\",\"id\":\"nobody\"}\n"
	f.match(f.call("demo/print", object{"text": noise + reply(`,"result":1`)["text"].(string) + "\r"}), `1`)
	f.logged("demo", `"stream":"stdout","text":"hello"`)
	f.logged("demo", "a frame is not valid JSON")
	f.match(f.call("plugin/list", nil), `[{"state":"running","restarts":0}]`)
}

func TestTheRunnerAndTheEnvironment(t *testing.T) {
	f := newFixture(t).add("demo", object{"backend": object{"entry": "src/main.ts"}}).write("demo/src/main.ts", "")
	f.opts.Runner = backend("run")["command"].([]string)
	var process struct {
		Env, Args []string
		Dir       string
	}
	f.must(json.Unmarshal(f.start().call("demo/process", nil), &process))
	if filepath.Base(process.Dir) != "demo" || filepath.ToSlash(strings.Join(process.Args, " ")) != "run ./src/main.ts" {
		t.Errorf("started in %s with %q", process.Dir, process.Args)
	}
	for _, want := range []string{"PLUGIN_SLUG=demo", "PLUGIN_API_VERSION=1.0.0", "PLUGIN_DATA_DIR=" + filepath.Join(f.opts.DataDir, "demo")} {
		if !slices.Contains(process.Env, want) {
			t.Errorf("no %s in %q", want, process.Env)
		}
	}
}

func TestACrashFailsPendingCallsAndRestarts(t *testing.T) {
	f := demo(t)
	var pending sync.WaitGroup
	pending.Go(func() { f.fails("demo/ignore", nil, "UNAVAILABLE") })
	f.logged("demo", "ignoring")
	f.fails("demo/crash", nil, "UNAVAILABLE")
	pending.Wait()
	f.eventually("plugin/list", nil, `[{"state":"running","restarts":1,"error":"the process ended (exit status 3)"}]`)
	f.logged("demo", `"stream":"stderr","text":"last words"`)
	f.call("demo/echo", nil)
}

func TestWhatWasWrittenBeforeAnExitCounts(t *testing.T) {
	f := demo(t, "events.publish:demo.*")
	next := f.subscribe("demo.*")
	f.match(f.call("demo/quit", nil), `"bye"`)
	if e := next(); e.Topic != "demo.bye" {
		t.Errorf("got %+v", e)
	}
}

func TestAHangIsKilled(t *testing.T) {
	f := newFixture(t).add("demo", nil)
	f.opts.policy.Ping = 300 * time.Millisecond
	f.start().eventually("demo/echo", nil, `{}`)
	var blocked sync.WaitGroup
	blocked.Go(func() { f.fails("demo/hang", nil, "UNAVAILABLE") })
	for range 4 { // these fill the pipe, which must not stop the watchdog
		blocked.Go(func() { _, _ = f.try("demo/echo", object{"text": strings.Repeat("x", 1<<18)}) })
	}
	blocked.Wait()
	f.logged("demo", "the process hung")
	f.eventually("demo/echo", nil, `{"action":"echo"}`)
}

func TestPongsKeepAPluginAlive(t *testing.T) {
	f := demo(t)
	f.call("demo/echo", nil)
	s := f.host.all()[0].latest.Load()
	s.silence.Store(missedPings - 1)
	f.must(s.send(t.Context(), envelope{"ping"}))
	f.await("the pong", func() (string, bool) { return "", s.silence.Load() == 0 })
}

func TestAFloodOfOutputHarmsNothing(t *testing.T) {
	f := demo(t)
	f.match(f.call("demo/flood", nil), `"done"`)
	var lines []LogLine
	if f.must(json.Unmarshal(f.call("plugin/logs", object{"name": "demo"}), &lines)); len(lines) != 500 {
		t.Errorf("%d lines are kept", len(lines))
	}
	f.match(f.call("plugin/logs", object{"name": "demo", "lines": 2}), `[{},{}]`)
	f.match(f.call("plugin/list", nil), `[{"state":"running","restarts":0}]`)
}

func TestAnEndlessLineKills(t *testing.T) {
	f := demo(t)
	f.fails("demo/endless", nil, "UNAVAILABLE")
	f.logged("demo", "at most 4 MiB")
	f.eventually("demo/echo", nil, `{"action":"echo"}`)
}

func TestWeNeverSendALineTooLong(t *testing.T) {
	f := demo(t, "data.sql:self", "events.subscribe:big")
	huge := strings.Repeat("x", maxLine)
	f.fails("demo/echo", object{"text": huge}, "MESSAGE_TOO_LARGE")
	for _, size := range []int{maxLine - 20, maxLine + 20} { // too long with its envelope, and without
		f.refused(fmt.Sprintf(`{"type":"data.sql","method":"query","sql":"SELECT hex(zeroblob(%d)) AS x"}`, size/2), "RESPONSE_TOO_LARGE")
	}
	f.service(`{"type":"events.subscribe","topic":"big"}`, `{"ok":true}`)
	for _, payload := range []string{huge, "small"} {
		f.call("events/publish", object{"topic": "big", "payload": payload})
	}
	f.eventually("demo/heard", nil, `[{"payload":"small","dropped":1}]`)
	f.match(f.call("plugin/list", nil), `[{"state":"running","restarts":0}]`)
}

func TestAPluginThatIsNeverReady(t *testing.T) {
	f := newFixture(t).add("demo", object{"backend": backend("mute")})
	f.opts.policy.Ready = 20 * time.Millisecond
	f.start().eventually("plugin/list", nil, `[{"state":"quarantined"}]`)
	f.fails("demo/echo", nil, "did not print")
}

func TestCallsWaitForServeReady(t *testing.T) {
	f := newFixture(t).add("demo", object{
		"backend": backend("cold"), "serve_ready_handshake": true, "settings": []object{{"key": "go", "type": "boolean"}},
	}).start()
	var early sync.WaitGroup
	early.Go(func() {
		data, _ := f.try("demo/heard", nil)
		f.match(data, `[{"key":"go"}]`) // what made it send serve_ready came first
	})
	f.await("the process", func() (string, bool) { return "", f.host.all()[0].latest.Load() != nil })
	time.Sleep(50 * time.Millisecond)
	f.match(f.call("plugin/list", nil), `[{"state":"starting"}]`)
	f.call("plugin/configure", object{"name": "demo", "settings": object{"go": true}})
	early.Wait()
}

func TestQuarantineLastsUntilARestart(t *testing.T) {
	f := newFixture(t).add("demo", object{"backend": backend("exit")}).start()
	f.eventually("plugin/list", nil, `[{"state":"quarantined","restarts":4,"error":"the process ended (exit status 0)"}]`)
	f.fails("demo/echo", nil, "UNAVAILABLE")

	f.add("demo", object{"version": "2.0.0"})
	f.match(f.call("plugin/restart", []string{"demo"}), `{"state":"running","restarts":0,"version":"2.0.0"}`)
	f.call("demo/echo", nil)
	f.logged("demo", "quarantined after 5 crashes")
}

func TestABrokenPluginStopsNoOther(t *testing.T) {
	f := newFixture(t).add("demo", nil).add("twin", object{"name": "demo"}).add("system", nil).
		add("absent", object{"backend": object{"command": []string{"rpcd-no-such-program"}}}).
		add("schema", object{"methods": []object{{"name": "a", "params": object{"type": 5}}}}).
		add("sql", nil).write("sql/migrations/1_a.sql", "oops").
		write("garbled/manifest.json", "{").write("empty/README", "").write(".git/HEAD", "").write("loose-file", "").start()
	f.eventually("plugin/list", nil, `[{"name":"absent","state":"failed"}, {"name":"demo","state":"running"}, {"name":"demo","state":"failed"},
		{"name":"empty","state":"failed"}, {"name":"garbled","state":"failed"}, {"name":"schema","state":"failed"},
		{"name":"sql","state":"failed"}, {"name":"system","state":"failed"}]`)
	f.call("demo/echo", nil)
	f.fails("absent/echo", nil, "is not in PATH")
	f.fails("sql/echo", nil, "1_a.sql failed")
	f.fails("plugin/restart", []string{"garbled"}, "PLUGIN_FAILED")
	f.fails("plugin/configure", []string{"garbled"}, "PLUGIN_FAILED")
}

func TestRestartLoadsAndUnloadsFolders(t *testing.T) {
	f := newFixture(t).write("dropped/manifest.json", "{").start()
	f.add("dropped", object{"name": "mended"}).add("later", object{"name": "demo"})
	for _, name := range []string{"mended", "demo"} {
		f.match(f.call("plugin/restart", []string{name}), `{"name":"`+name+`","state":"running"}`)
		f.call(name+"/echo", nil)
	}
	f.fails("plugin/restart", []string{"dmeo"}, `did you mean "demo"?`)
	f.fails("plugin/restart", []string{".."}, "PLUGIN_NOT_FOUND")

	f.must(os.RemoveAll(filepath.Join(f.opts.Dir, "later")))
	f.fails("plugin/restart", []string{"demo"}, "unloaded")
	f.fails("demo/echo", nil, "METHOD_NOT_FOUND")
	f.match(f.call("plugin/list", nil), `[{"name":"mended"}]`)
}

func TestWhoMayManage(t *testing.T) {
	f := demo(t)
	denied := func(conn *server.Conn, method, params string) bool {
		_, err := conn.Dispatch(t.Context(), server.Request{Method: method, Params: json.RawMessage(params)})
		return rpcerr.ReasonOf(err) == rpcerr.PermissionDenied
	}
	anonymous := f.as(auth.Anonymous, nil, "*")
	for _, method := range []string{"list", "logs", "restart", "configure", "upload"} {
		if !denied(anonymous, "plugin/"+method, `{"name":"demo"}`) {
			t.Errorf("anonymous may call plugin/%s", method)
		}
	}
	narrow := f.as("ops", nil, "plugin/logs:demo")
	if denied(anonymous, "demo/echo", `{}`) || denied(narrow, "plugin/logs", `{"name":"demo"}`) || !denied(narrow, "plugin/logs", `{"name":"other"}`) {
		t.Error("a scope was misjudged")
	}
}
