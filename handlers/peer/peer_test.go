package peer_test

import (
	"bufio"
	"context"
	"fmt"
	"io"
	"net"
	"os"
	"os/exec"
	"strings"
	"testing"

	"go.uber.org/goleak"

	"github.com/rpcd/rpcd/auth"
	"github.com/rpcd/rpcd/client"
	"github.com/rpcd/rpcd/handlers/events"
	"github.com/rpcd/rpcd/handlers/peer"
	"github.com/rpcd/rpcd/internal/jsonscan"
	"github.com/rpcd/rpcd/internal/linetest"
	"github.com/rpcd/rpcd/server"
)

func TestMain(m *testing.M) {
	if socket := os.Getenv("PEER_TEST_SOCKET"); socket != "" { // a provider that prints its calls and answers none
		c, err := net.Dial("unix", socket)
		if err != nil {
			panic(err)
		}
		fmt.Fprintln(c, req(0, "peer/provide", `["calc",[{"name":"add"}]]`))
		_, _ = io.Copy(os.Stdout, c)
		return
	}
	goleak.VerifyTestMain(m)
}

var req, ok, refused = linetest.Request, linetest.Success, linetest.Refusal

func Example() {
	srv := server.New(nil)
	defer srv.Close()
	peer.Register(srv, events.Register(srv))

	ctx := context.Background()
	provider, caller := client.Local(srv), client.Local(srv)
	defer provider.Close()
	defer caller.Close()
	_ = provider.Provide(ctx, "greet", client.Func("hello", func(ctx context.Context, _ struct{}) (string, error) {
		return "hello, " + client.Caller(ctx), nil
	}))
	fmt.Println(client.Call[string](ctx, caller, "greet/hello", nil))
	// Output: hello, owner <nil>
}

type hub struct {
	*server.Server
	t    *testing.T
	addr net.Addr
}

// start serves a hub on which "name=scope,scope" is a token.
func start(t *testing.T) *hub {
	srv := linetest.New(t, server.Options{Authenticator: auth.AuthenticatorFunc(func(_ context.Context, token string) (auth.Principal, error) {
		name, scopes, _ := strings.Cut(token, "=")
		return auth.Principal{Name: name, Scopes: strings.Split(scopes, ",")}, nil
	})})
	peer.Register(srv, events.Register(srv))
	return &hub{srv, t, linetest.Serve(t, srv, "unix")}
}

// join connects, and makes each call of method and params.
func (h *hub) join(calls ...string) *linetest.Conn {
	h.t.Helper()
	c := linetest.Dial(h.t, h.addr)
	for i := 0; i < len(calls); i += 2 {
		c.Send(req(0, calls[i], calls[i+1]))
		c.Want(`{"id":0,"result":{"success":true}}`)
	}
	return c
}

func (h *hub) has(method string) bool {
	_, found := h.Method(method)
	return found
}

// asked reads a call that matches pattern, and returns its id.
func asked(c *linetest.Conn, pattern string) string {
	return string(jsonscan.Member([]byte(c.Want(pattern)), "id"))
}

func fails(t *testing.T, c *linetest.Conn, method, params, says string) {
	t.Helper()
	c.Send(req(9, method, params))
	if line := c.Next(); !strings.Contains(line, says) || strings.Contains(line, `"success":true`) {
		t.Errorf("%s %s: got %swant an error with %q", method, params, line, says)
	}
}

const calc = `["calc",[{"name":"add","tool":true,"params":{"type":"object","properties":{"a":{"type":"integer"}},"required":["a"]}},{"name":"pipe","kind":"bidi-stream"}]]`

func TestNames(t *testing.T) {
	h := start(t)
	watcher := h.join("events/subscribe", `["rpcd.peer.*"]`)
	ada := h.join("peer/hello", `["ada"]`, "peer/hello", `["ada"]`, "peer/provide", calc)
	watcher.Want(`{"params":{"topic":"rpcd.peer.joined","payload":{"name":"ada","principal":"owner"}}}`)

	other := h.join()
	fails(t, other, "peer/hello", `["ada"]`, "CONFLICT")
	fails(t, other, "peer/hello", `["a\u001b"]`, "INVALID_PARAMS")
	fails(t, ada, "peer/hello", `["eve"]`, "already named")
	other.Send(req(1, "peer/list", ""))
	other.Want(ok(1, `[{"name":"ada","namespaces":["calc"]}]`))

	_ = ada.Close()
	watcher.Want(`{"params":{"topic":"rpcd.peer.left","payload":{"name":"ada"}}}`)
	other.Send(req(2, "peer/hello", `["ada"]`))
	other.Want(ok(2, `{"name":"rpcd"}`))
}

func TestCallAndNotify(t *testing.T) {
	h := start(t)
	ada := h.join("peer/hello", `["ada"]`, "peer/provide", calc)
	bob := h.join("auth/login", `["bob=peer/*,ui/*,calc/*"]`)

	bob.Send(req(1, "peer/call", `["ada","ui/ask",{"q":1}]`))
	ada.Send(ok(asked(ada, `{"method":"ui/ask","params":{"q":1},"meta":{"caller":"bob"}}`), "42"))
	bob.Want(ok(1, "42"))
	bob.Send(req(2, "peer/notify", `["ada","ui/note"]`))
	if id := asked(ada, `{"method":"ui/note","meta":{"caller":"bob"}}`); id != "" {
		t.Errorf("a notification has the id %s", id)
	}
	bob.Want(ok(2, "null"))

	fails(t, bob, "peer/call", `["adda","ui/ask"]`, `did you mean \"ada\"`)
	fails(t, bob, "peer/call", `["ada","admin/wipe"]`, `"scope":"admin/wipe"`)
	fails(t, bob, "peer/call", `["ada","calc/add",{"a":"x"}]`, "INVALID_PARAMS") // the provider's schema still holds
	for _, method := range []string{"events/event", "$/cancelRequest", "elicitation/create"} {
		fails(t, h.join(), "peer/notify", `["ada","`+method+`"]`, "reserved")
	}
}

func TestProvidedMethods(t *testing.T) {
	h := start(t)
	p, c := h.join("peer/provide", calc), h.join()
	if m, _ := h.Method("calc/add"); !m.Tool {
		t.Errorf("listed as %+v", m)
	}
	fails(t, c, "calc/add", `{}`, `"field":"a"`)
	fails(t, h.join("auth/login", `["bob=system/*"]`), "calc/add", `[1]`, "PERMISSION_DENIED")

	for answer, want := range map[string]string{
		`"result":{"success":true,"data":3}`:              ok(1, "3"),
		`"result":{"success":false,"error":"TOO_BIG: a"}`: `{"id":1,"result":{"success":false,"error":"TOO_BIG: a"}}`,
		`"result":3`: refused(1, "ACK_VIOLATION"),
		"\"result\":{\"success\":true,\"data\":\"\xff\"}": refused(1, "ACK_VIOLATION"),
		`"result":{"success":true,"data":NaN}`:            refused(1, "ACK_VIOLATION"),
		`"nothing":1`:                                     refused(1, "ACK_VIOLATION"),
		`"error":{"code":401,"message":"no"}`:             refused(1, "ACK_VIOLATION"),
		`"error":"oops"`:                                  refused(1, "ACK_VIOLATION"),
		`"error":{"code":-32602,"message":"no","data":7}`: `{"id":1,"error":{"code":-32602,"data":{"reason":"INVALID_PARAMS","detail":7}}}`,
		`"result":"` + strings.Repeat("x", 17<<20) + `"`:  refused(1, "RESPONSE_TOO_LARGE"),
	} {
		c.Send(req(1, "calc/add", `[1]`))
		id := asked(p, `{"method":"calc/add","params":{"a":1},"meta":{"caller":"owner"}}`)
		p.Send(req(5, "auth/whoami", "")) // a provider can call while it is answering
		p.Want(ok(5, "{}"))
		p.Send(fmt.Sprintf(`{"jsonrpc":"2.0","id":%s,%s}`, id, answer))
		c.Want(want)
	}
}

func TestCancelProgressAndStreamsAreCarriedThrough(t *testing.T) {
	h := start(t)
	p, c := h.join("peer/provide", calc), h.join()
	note := func(method, id, members string) string { return req("", method, `{"id":`+id+members+`}`) }

	c.Send(`{"jsonrpc":"2.0","id":1,"method":"calc/add","params":[1],"meta":{"progress":true,"timeout_ms":20000}}`)
	id := asked(p, `{"meta":{"progress":true}}`)
	p.Send(note("$/progress", id, `,"done":1`))
	c.Want(note("$/progress", "1", `,"done":1`))
	c.Send(note("$/cancelRequest", "1", ""))
	c.Want(refused(1, "CANCELLED"))
	p.Want(note("$/cancelRequest", id, ""))

	c.Send(req(2, "calc/pipe", ""), note("$/stream", "2", `,"seq":0,"data":"in"`), note("$/end", "2", ""))
	id = asked(p, `{"method":"calc/pipe","meta":{"window":64}}`)
	p.Want(note("$/stream", id, `,"seq":0,"data":"in"`))
	p.Want(note("$/end", id, ""))
	p.Send(note("$/stream", id, `,"seq":0,"data":"out"`), ok(id, "1"))
	c.Want(note("$/stream", "2", `,"seq":0,"data":"out"`))
	c.Want(ok(2, "1"))

	c.Send(req(3, "calc/pipe", ""))
	id = asked(p, `{"method":"calc/pipe"}`)
	p.Send(note("$/stream", id, `,"seq":4,"data":0`))
	c.Want(refused(3, "ACK_VIOLATION"))
	p.Want(note("$/cancelRequest", id, ""))
}

func TestProviderKilledMidCall(t *testing.T) {
	h := start(t)
	cmd := exec.Command(os.Args[0])
	cmd.Env = append(os.Environ(), "PEER_TEST_SOCKET="+h.addr.String())
	stdout, _ := cmd.StdoutPipe()
	if err := cmd.Start(); err != nil {
		t.Fatal(err)
	}
	defer func() { _, _ = cmd.Process.Kill(), cmd.Wait() }()
	got := bufio.NewScanner(stdout)
	got.Scan()

	c := h.join()
	c.Send(req(1, "calc/add", ""))
	if got.Scan(); !strings.Contains(got.Text(), "calc/add") {
		t.Fatalf("the provider got %q", got.Text())
	}
	_ = cmd.Process.Kill()
	c.Want(`{"id":1,"error":{"code":503,"data":{"reason":"UNAVAILABLE"}}}`)
	linetest.Eventually(t, "the method leaves the listing", func() bool { return !h.has("calc/add") })
	h.join("auth/login", `["bob=*"]`, "peer/provide", calc) // and the namespace is free
}

func TestTwoProvidersShareTheLoad(t *testing.T) {
	h := start(t)
	first, second, c := h.join("peer/provide", calc), h.join("peer/provide", calc), h.join()
	c.Send(req(1, "calc/add", "[1]"), req(1, "calc/add", "[1]"))
	asked(first, `{"method":"calc/add"}`)
	id := asked(second, `{"method":"calc/add"}`)

	_ = first.Close()
	c.Want(refused(1, "UNAVAILABLE"))
	second.Send(ok(id, "1"))
	c.Want(ok(1, "1"))
	for range 3 {
		c.Send(req(2, "calc/add", "[1]"))
		second.Send(ok(asked(second, `{"method":"calc/add"}`), "2"))
		c.Want(ok(2, "2"))
	}
}

func TestProviderThatStopsReadingStallsNobody(t *testing.T) {
	h := start(t)
	h.join("peer/provide", `["stuck",[{"name":"put"}]]`)
	p, c := h.join("peer/provide", calc), h.join()
	load := `["` + strings.Repeat("x", 100<<10) + `"]`
	for range 30 {
		c.Send(req(1, "stuck/put", load), req("", "stuck/put", load))
	}
	c.Send(req(2, "calc/add", "[1]"))
	p.Send(ok(asked(p, `{"method":"calc/add"}`), "2"))
	c.Want(ok(2, "2"))
}

func TestProvideIsRefused(t *testing.T) {
	h := start(t)
	ada := h.join("auth/login", `["ada=*"]`, "peer/provide", calc)
	bob := h.join("auth/login", `["bob=*"]`)
	one := `[{"name":"a"}]`
	for params, says := range map[string]string{
		calc:                         "another principal",
		`["workspace",` + one + `]`:  "reserved",
		`["tools",` + one + `]`:      "reserved",
		`["calc/sub",` + one + `]`:   "in use",
		`["host/voice",` + one + `]`: `"scope":"peer/provide:host/voice"`,
		`["a b",` + one + `]`:        "malformed",
		`["x",[{"name":"a","params":{"type":"string"}}]]`:                "a property for each param",
		`["x",[{"name":"a b"}]]`:                                         "malformed",
		`["x",[{"name":"a"},{"name":"a"}]]`:                              "twice",
		`["x",[{"name":"a","kind":"sideways"}]]`:                         "kind",
		`["x",[{"name":"a"},{"name":"b","params":{"type":"nonsense"}}]]`: "does not compile",
		`["x",[{"name":"a","params":{"$ref":"other.json"}}]]`:            "never loaded",
	} {
		fails(t, bob, "peer/provide", params, says)
	}
	fails(t, h.join("auth/login", `["ada=*"]`), "peer/provide", `["calc",[{"name":"add"}]]`, "different kind or schema")
	fails(t, ada, "peer/provide", `["calc",[{"name":"new"},{"name":"bad name"}]]`, "malformed")
	if h.has("x/a") || h.has("calc/new") || !h.has("calc/add") {
		t.Error("a refused peer/provide changed the methods")
	}
	h.join("auth/login", `["eve=peer/provide:host"]`, "peer/provide", `["host",`+one+`]`)
}

func TestProvideAgainReplacesAndWithdraws(t *testing.T) {
	h := start(t)
	p := h.join("peer/provide", calc, "peer/provide", `["calc",[{"name":"add"},{"name":"mul"}]]`)
	if m, _ := h.Method("calc/add"); m.Tool || !h.has("calc/mul") || h.has("calc/pipe") {
		t.Errorf("methods = %+v", h.Methods())
	}
	c := h.join()
	c.Send(req(1, "calc/mul", ""))
	id := asked(p, `{"method":"calc/mul"}`)
	p.Send(req(2, "peer/provide", `["calc",[]]`))
	if p.Want(ok(2, "null")); h.has("calc/mul") {
		t.Error("still listed")
	}
	p.Send(ok(id, "6"))
	c.Want(ok(1, "6"))
}

func TestShutdownWaitsForAProvider(t *testing.T) {
	h := start(t)
	p, c := h.join("peer/provide", calc), h.join()
	c.Send(req(1, "calc/add", "[1]"))
	id := asked(p, `{"method":"calc/add"}`)
	done := make(chan error, 1)
	go func() { done <- h.Shutdown(context.Background()) }()
	linetest.Eventually(t, "the shutdown begins", func() bool {
		c.Send(req(2, "auth/whoami", ""))
		return linetest.Matches(refused(2, "SHUTTING_DOWN"), c.Next())
	})
	p.Send(req(3, "auth/whoami", ""))
	p.Want(ok(3, "{}"))
	p.Send(ok(id, "2"))
	c.Want(ok(1, "2"))
	if err := linetest.Receive(t, done); err != nil {
		t.Error(err)
	}
}

func TestProvideAgainLeavesNoGap(t *testing.T) {
	h := start(t)
	p, c := h.join("peer/provide", calc), h.join()
	for i := range 200 {
		p.Send(req(1, "peer/provide", strings.Replace(calc, `"tool":true`, fmt.Sprintf(`"title":"%d"`, i), 1)))
		for range 5 {
			c.Send(req(2, "calc/add", ""))
			c.Want(refused(2, "INVALID_PARAMS"))
		}
		p.Want(ok(1, "null"))
	}
}

func TestCallsPipelinedBehindProvide(t *testing.T) {
	c := start(t).join()
	c.Send(req(1, "peer/provide", calc), req(2, "calc/pipe", ""))
	c.Want(ok(1, "null"))
	c.Send(ok(asked(c, `{"method":"calc/pipe"}`), "1"))
	c.Want(ok(2, "1"))

	c.Send("[" + req(3, "peer/provide", `["x",[{"name":"a"}]]`) + "," + req(4, "x/a", "") + "]")
	c.Send(ok(asked(c, `{"method":"x/a"}`), "2"))
	c.Want("[" + ok(3, "null") + "," + ok(4, "2") + "]")
}
