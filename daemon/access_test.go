package daemon

import (
	"bufio"
	"encoding/json"
	"errors"
	"fmt"
	"io"
	"log/slog"
	"net"
	"os"
	"os/exec"
	"path/filepath"
	"regexp"
	"slices"
	"strings"
	"testing"
	"testing/synctest"
	"time"

	"github.com/rpcd/rpcd/auth"
	"github.com/rpcd/rpcd/internal/secret"
	"github.com/rpcd/rpcd/server"
)

func (g *guarded) wantText(got string, parts ...string) {
	g.t.Helper()
	for _, part := range parts {
		if !strings.Contains(got, part) {
			g.t.Errorf("no %s in: %s", part, got)
		}
	}
}

func (g *guarded) logIn(token string) *rawConn {
	g.t.Helper()
	c := g.dial(g.url(wireRPC))
	g.wantText(c.ask("auth/login", loginParams(token)), `"success":true`)
	return c
}

func (g *guarded) overHTTP(token, method, params string) string {
	return httpClient(g, g.url("http"), token)(singly, method, params)
}

func TestLosingATokenEndsWhatItStarted(t *testing.T) {
	t.Parallel()
	g := startGuarded(t, true, "")
	token := g.create("ana", 0, "*")
	idle, subscriber, streamer, bystander := g.logIn(token), g.logIn(" "+token+"\n"), g.logIn(token), g.logIn(g.token)
	g.wantText(subscriber.ask("events/subscribe", `{"topic":"*"}`), "subscription")
	streamer.send(rpcMessage(singly, "demo/upper", "{}") + "\n")
	g.wantText(streamer.ask("system/ping", "{}"), "still open") // it has the stream's id
	overHTTP := make(chan string)
	go func() { overHTTP <- g.overHTTP(token, "demo/wait", "{}") }()
	(&process{t: t, Cmd: new(exec.Cmd)}).await("demo waiting", &g.output)

	g.check(g.store.Revoke("ana"))
	for _, c := range []*rawConn{idle, subscriber, streamer} {
		last, err := io.ReadAll(c.in)
		g.check(err)
		g.wantText(string(last), "UNAUTHENTICATED")
	}
	g.wantText(<-overHTTP, "401")
	g.wantText(bystander.ask("system/ping", "{}"), "pong")

	// Nor does the loss of the last token open anything.
	g.check(g.store.Revoke("admin"))
	g.wantText(g.dial(g.url(wireRPC)).ask("system/ping", "{}"), "UNAUTHENTICATED")
	g.wantText(g.overHTTP("", "system/ping", "{}"), "401")
}

func TestScopesLimitArgumentsListingsAndRelays(t *testing.T) {
	t.Parallel()
	g := startGuarded(t, false, "")
	c := g.logIn(g.create("ci", 0, "workspace/read", "events/subscribe:build.*", "peer/provide:calc", "peer/call"))
	for _, refused := range [][2]string{
		{"events/subscribe", `{"topic":"*"}`},
		{"events/subscribe", `{"topic":"builder"}`},
		{"events/subscribe", `["deploy.*"]`},
		{"events/subscribe", `{"t\u006fpic":"deploy.*"}`},
		{"events/publish", `{"topic":"build.done","payload":1}`},
		{"peer/provide", `{"namespace":"calc2","methods":[{"name":"add"}]}`},
		{"peer/call", `{"peer":"any","method":"secret/read"}`},
	} {
		g.wantText(c.ask(refused[0], refused[1]), "PERMISSION_DENIED")
	}
	g.wantText(c.ask("events/subscribe", `{"topic":"build.go.*"}`), `"success":true`)

	for method, name := range map[string]string{"system/methods": "workspace/", "rpc.discover": "workspace/", "tools/list": "workspace_"} {
		listing := c.ask(method, "{}")
		if !strings.Contains(listing, `"name":"`+name+`read"`) || strings.Contains(listing, `"name":"`+name+`list"`) {
			t.Errorf("%s shows: %s", method, listing)
		}
	}
	if hint := c.ask("workspace/lisst", "{}"); strings.Contains(hint, "workspace/list") {
		t.Errorf("a hint gave a method away: %s", hint)
	}
}

func TestStrangersTakeNoSlots(t *testing.T) {
	t.Parallel()
	g := startGuarded(t, false, "limits: {max_connections: 2}")
	first := g.logIn(g.token)
	for range 10 {
		g.wantText(g.dial(g.url(wireRPC)).ask("system/ping", "{}"), "UNAUTHENTICATED")
		for _, wire := range []string{"lsp", "acton", "sofi"} {
			g.dial(g.url(wire))
		}
		g.dial(strings.TrimPrefix(g.url("http"), "http://"))
	}
	g.logIn(g.token)
	g.wantText(first.ask("system/ping", "{}"), "pong")
	g.wantText(g.dial(g.url(wireRPC)).ask("auth/login", loginParams(g.token)), "BUSY")
}

func TestBadInputBeforeLoginEndsTheConnection(t *testing.T) {
	t.Parallel()
	g := startGuarded(t, false, "")
	for line, reason := range map[string]string{
		"hello": "PARSE_ERROR",
		rpcMessage(singly, "auth/login", loginParams(strings.Repeat("x", 17<<10))): "MESSAGE_TOO_LARGE",
	} {
		c := g.dial(g.url(wireRPC))
		c.send(line + "\n" + rpcMessage(singly, "auth/login", loginParams(g.token)) + "\n")
		all, err := io.ReadAll(c.in)
		if g.check(err); !strings.Contains(string(all), reason) || strings.Contains(string(all), "admin") {
			t.Errorf("want only %s: %s", reason, all)
		}
	}
}

func TestFailedLoginsAreLimitedAcrossConnectionsAndWires(t *testing.T) {
	t.Parallel()
	g := startGuarded(t, false, "")
	member := g.logIn(g.token)
	for range 30 { // more than may fail, and none of them counts
		g.wantText(g.overHTTP(g.token, "system/ping", "{}"), "pong")
	}
	for guesses := 0; ; guesses++ {
		reply := g.overHTTP(secret.New(), "system/ping", "{}")
		if guesses%2 == 0 && !strings.Contains(reply, "RATE_LIMITED") {
			reply = g.dial(g.url(wireRPC)).ask("auth/login", loginParams(secret.New()))
		}
		if strings.Contains(reply, "RATE_LIMITED") {
			g.wantText(reply, "retry_after_ms")
			break
		}
		if guesses > 100 {
			t.Fatalf("still guessing: %s", reply)
		}
	}
	g.wantText(member.ask("system/ping", "{}"), "pong")
}

func TestRateLimitsFollowTheToken(t *testing.T) {
	t.Parallel()
	g := startGuarded(t, false, `limits: {methods: [{match: "system/ec*", rate: 0.001, burst: 3}, {match: demo/wait, timeout: 20ms}]}`)
	const params = `{"text":"hi"}`
	echo, c := rpcMessage(singly, "system/echo", params), g.logIn(g.token)
	c.send("[" + echo + "," + echo + "]\n")
	if reply := c.line(); strings.Count(reply, `"hi"`) != 2 {
		t.Fatal(reply)
	}
	g.check(c.Close())
	g.wantText(g.overHTTP(g.token, "system/echo", params), `"hi"`)

	c = g.logIn(g.token)
	g.wantText(c.ask("system/echo", params), "RATE_LIMITED")
	g.wantText(g.overHTTP(g.token, "system/echo", params), "429")
	g.wantText(lspClient(g, g.url("lsp"), g.token)(singly, "system/echo", params), "RATE_LIMITED")
	g.wantText(c.ask("system/ping", "{}"), "pong")
	g.wantText(g.logIn(g.create("other", 0, "*")).ask("system/echo", params), `"hi"`)
	g.wantText(c.ask("demo/wait", "{}"), "TIMEOUT")
}

func TestLogTellsWhoAndCannotBeForged(t *testing.T) {
	for _, format := range []string{"text", "json"} {
		t.Run(format, func(t *testing.T) {
			t.Parallel()
			g := startGuarded(t, false, "log: {level: debug, format: "+format+"}")
			text, _ := json.Marshal(hostile)
			token := g.create("ana", 0, "demo/*")
			stranger, ana := g.dial(g.url(wireRPC)), g.logIn(token)
			for _, c := range []*rawConn{stranger, ana} {
				for _, message := range []string{
					`{"jsonrpc":"2.0","id":1,"method":%[1]s}`,
					`{"jsonrpc":"2.0","id":1,"method":%[2]q}`,
					`{"jsonrpc":"2.0","id":1,"method":"auth/login","params":{"token":%[1]s}}`,
					`{"jsonrpc":"2.0","id":1,"method":"auth/login","params":{"token":"%[2]s0"}}`,
					`{"jsonrpc":"2.0","id":1,"method":"auth/login","params":{%[2]q:%[2]q}}`,
					`{"jsonrpc":"2.0","id":1,"method":"demo/types","params":{%[1]s:1}}`,
					`{"jsonrpc":"2.0","id":1,"method":"demo/types","params":{"mode":%[2]q}}`,
				} {
					c.send(fmt.Sprintf(message+"\n", text, token))
					c.line()
				}
				c.ask("demo/hostile", "{}")
				c.ask("system/stats", "{}")
			}
			g.overHTTP("", "system/ping", "{}")
			g.post(g.url("http")+"/rpc", token, "{}", "Origin", "http://\u009b2J."+token)
			g.halt() // which looks for tokens

			log := g.output.String()
			if strings.ContainsAny(log, "\x1b\x07\r\u009b") || strings.Contains(log, "\nforged") {
				t.Errorf("raw text in the log: %q", log)
			}
			for _, want := range []string{
				`login\W.*principal\W+ana\W.*` + ana.LocalAddr().String(),
				`login failed.*` + stranger.LocalAddr().String(),
				`denied.*system/stats.*principal\W+ana\W.*` + ana.LocalAddr().String(),
				`failed.*demo/hostile.*principal\W+ana\W`,
				`denied.*no token.*127.0.0.1`,
				`denied.*origin.*127.0.0.1`,
			} {
				if !regexp.MustCompile(want).MatchString(log) {
					t.Errorf("no line like %s in:\n%s", want, log)
				}
			}
		})
	}
}

func TestAllowFromCoversEveryListener(t *testing.T) {
	t.Parallel()
	h := newHome(t)
	h.configure(`
listen: {tcp: 0, http: 0, allow_from: [192.0.2.0/24]}
wires: {lsp: "127.0.0.1:0", acton: "127.0.0.1:0", sofi: "127.0.0.1:0"}`)
	p, g := h.serve(), &guarded{t: t}
	for _, wire := range []string{wireRPC, "http", "lsp", "acton", "sofi"} {
		_, address, _ := strings.Cut(p.url(wire), "://")
		if said, err := io.ReadAll(g.dial(address)); err != nil || len(said) > 0 {
			t.Errorf("%s was not closed at once: %q, %v", wire, said, err)
		}
	}
	p.awaitLog("listen.allow_from")
	h.must("call", "system/ping") // the socket is not on the network
}

// The promise is about time, so it is tested on a clock that load cannot slow.
func TestTokenIsCutOffWithinTwoSeconds(t *testing.T) {
	const life = time.Hour + 123*time.Millisecond
	for name, lose := range map[string]func(store *auth.Store, path string) error{
		"revoked":       func(store *auth.Store, _ string) error { return store.Revoke("ana") },
		"store damaged": func(_ *auth.Store, path string) error { return os.WriteFile(path, []byte("{"), 0o600) },
		"expired":       func(*auth.Store, string) error { time.Sleep(time.Hour); return nil },
	} {
		synctest.Test(t, func(t *testing.T) {
			path := filepath.Join(t.TempDir(), "tokens.json")
			g := &guarded{t: t, store: auth.NewStore(path)}
			srv := server.New(&server.Options{Authenticator: auth.NewStore(path), Logger: slog.New(slog.DiscardHandler)})
			defer srv.Close()
			near, far := net.Pipe()
			defer near.Close()
			go func() { _ = srv.ServeConn(t.Context(), far, server.Origin{}) }()
			c := &rawConn{near, g, bufio.NewReader(near)}
			g.wantText(c.ask("auth/login", loginParams(g.create("ana", life, "*"))), "ana")

			time.Sleep(life - time.Hour)
			g.check(lose(g.store, path))
			time.Sleep(2 * time.Second) // a client that does not read cannot hold on either
			if _, err := near.Read(make([]byte, 1)); !errors.Is(err, io.EOF) {
				t.Errorf("%s: the connection is still open: %v", name, err)
			}
		})
	}
}

func TestWarningsSayWhoCanGetInOrReadAlong(t *testing.T) {
	t.Parallel()
	g := startGuarded(t, false, "")
	lan := &net.TCPAddr{IP: net.IPv4(192, 0, 2, 1), Port: 7000} // only described, never bound
	g.check(g.srv.CheckListener(lan, true))
	g.check(g.srv.CheckListener(lan, false))
	if log := g.output.String(); strings.Count(log, "WARN") != 1 || !strings.Contains(log, "read along") {
		t.Errorf("want one warning, for the listener without TLS:\n%s", log)
	}
}

func TestTheMachinesNameIsAHostOnlyWhereTokensAre(t *testing.T) {
	machine, err := os.Hostname()
	if err != nil {
		t.Fatal(err)
	}
	if lan, local := ownNames("0.0.0.0:7001"), ownNames("127.0.0.1:7001"); !slices.Contains(lan, machine) || len(local) != 1 {
		t.Errorf("on the network %v, on loopback %v", lan, local)
	}
}
