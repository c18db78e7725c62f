package daemon

import (
	"context"
	"crypto/tls"
	"io"
	"net/http"
	"path/filepath"
	"regexp"
	"slices"
	"strings"
	"sync"
	"testing"
	"time"

	"github.com/rpcd/rpcd/ack"
	"github.com/rpcd/rpcd/auth"
	"github.com/rpcd/rpcd/internal/certs"
	"github.com/rpcd/rpcd/internal/config"
	"github.com/rpcd/rpcd/internal/secret"
	"github.com/rpcd/rpcd/server"
)

// guarded is the whole daemon in this process, demanding tokens, with every
// kind of listener on loopback.
type guarded struct {
	*Daemon
	t      *testing.T
	output syncBuffer
	store  *auth.Store
	token  string      // with the scope *
	tls    *tls.Config // for clients; nil without TLS
	web    *http.Client
	halt   func()
}

func (g *guarded) check(err error) {
	g.t.Helper()
	if err != nil {
		g.t.Fatal(err)
	}
}

// startGuarded takes more of the configuration file in settings.
func startGuarded(t *testing.T, secure bool, settings string, setup ...func(*Daemon) error) *guarded {
	h, g := newHome(t), &guarded{t: t}
	if secure {
		files := certs.Files{Cert: filepath.Join(h.dir, "cert.pem"), Key: filepath.Join(h.dir, "key.pem")}
		g.check(writeCert(files, []string{"localhost", "127.0.0.1"}, time.Hour, false))
		var err error
		g.tls, err = certs.Client(files.Cert, "", "")
		g.check(err)
		settings += "\ntls: {cert: cert.pem, key: key.pem}"
	}
	cfg, err := config.Load(h.write("config.yaml", `
listen: {socket: rpcd.sock, tcp: "127.0.0.1:0", http: "127.0.0.1:0"}
wires: {lsp: "127.0.0.1:0", acton: "127.0.0.1:0", sofi: "127.0.0.1:0"}
auth: {required: true}
workspace: {roots: [root]}
plugins: {dir: plugins}
data_dir: data
`+settings))
	g.check(err)
	g.store = auth.NewStore(cfg.Auth.TokensFile)
	g.token = g.create("admin", 0, "*")
	g.web = newWebClient(g.tls)

	g.Daemon, err = newApp(nil, io.Discard, &g.output, setup...).assemble(cfg, false)
	g.check(err)
	demoMethods(g.srv)
	if secure {
		cfg.Wires.IRPC.Addr = "127.0.0.1:0"
		for _, m := range g.srv.Methods() {
			if postcardCarries(m) {
				cfg.Wires.IRPC.Methods = append(cfg.Wires.IRPC.Methods, m.Name)
			}
		}
	}
	ctx, cancel := context.WithCancel(context.Background())
	stopped := make(chan error)
	g.check(g.start(ctx))
	go func() { stopped <- g.run(ctx, false) }()
	g.halt = sync.OnceFunc(func() {
		g.web.CloseIdleConnections()
		cancel()
		if err := <-stopped; err != nil {
			t.Error(err)
		}
		if secret.In(g.output.String()) {
			t.Errorf("a token is in the log:\n%s", &g.output)
		}
	})
	t.Cleanup(g.halt)
	return g
}

func (g *guarded) create(name string, ttl time.Duration, scopes ...string) string {
	token, err := g.store.Create(name, scopes, ttl)
	g.check(err)
	return token
}

// url returns the last listener of a wire. The Unix socket is the wire "unix".
func (g *guarded) url(wire string) string {
	for _, l := range slices.Backward(g.listeners) {
		if l.wire == wire || strings.HasPrefix(l.url, wire+"://") {
			return l.url
		}
	}
	g.t.Fatalf("no %s listener", wire)
	return ""
}

// A tripwire is middleware that notes which handlers would run, and runs only
// that of auth/login.
type tripwire struct {
	mu      sync.Mutex
	reached []string
}

func (w *tripwire) install(d *Daemon) error {
	d.Server().Use(func(next server.Handler) server.Handler {
		return func(ctx context.Context, call *server.Call) (any, error) {
			if call.Method == "auth/login" {
				return next(ctx, call)
			}
			w.mu.Lock()
			defer w.mu.Unlock()
			w.reached = append(w.reached, call.Method)
			return nil, ack.Errorf("REACHED", "the handler would have run")
		}
	})
	return nil
}

func (w *tripwire) take() (reached []string) {
	w.mu.Lock()
	defer w.mu.Unlock()
	reached, w.reached = w.reached, nil
	return reached
}

// openToAnyToken is written out so that marking another method Unscoped fails
// this test.
var openToAnyToken = []string{"auth/whoami", "system/ping", "system/methods", "rpc.discover", "events/unsubscribe"}

func TestNoHandlerRunsWithoutTheRightToken(t *testing.T) {
	jsonRPC := []callForm{singly, inBatch, asNotification}
	withTools := append(slices.Clip(jsonRPC), asTool)
	listeners := []struct {
		name, wire string
		secure     bool
		connect    func(g *guarded, url, token string) wireClient
		forms      []callForm
	}{
		{"unix", "unix", false, linesClient, withTools},
		{"tcp", wireRPC, false, linesClient, withTools},
		{"tls", wireRPC, true, linesClient, withTools},
		{"http", "http", false, httpClient, withTools},
		{"https", "http", true, httpClient, withTools},
		{"mcp session", "http", false, mcpSessionClient, []callForm{asTool}},
		{"mcp stateless", "http", false, mcpStatelessClient, []callForm{asTool}},
		{"lsp", "lsp", false, lspClient, jsonRPC},
		{"acton", "acton", false, actonClient, []callForm{singly, asNotification}},
		{"sofi", "sofi", false, sofiClient, []callForm{singly, asNotification}},
		{"irpc", "irpc", true, irpcClient, []callForm{singly}}, // where a notification is a call
	}
	// HTTP logs in with each request, so a bad token soon meets the limit on failed logins.
	const notLoggedIn = "UNAUTHENTICATED|ACCESS_DENIED|too many failed logins"
	credentials := []struct {
		name    string
		valid   bool
		refusal string
		token   func(*guarded) string
	}{
		{"no token", false, notLoggedIn, func(*guarded) string { return "" }},
		{"wrong", false, notLoggedIn, func(*guarded) string { return secret.New() }},
		{"expired", false, notLoggedIn, func(g *guarded) string { return g.create("old", time.Nanosecond, "*") }},
		{"revoked", false, notLoggedIn, func(g *guarded) string {
			defer func() { g.check(g.store.Revoke("gone")) }()
			return g.create("gone", 0, "*")
		}},
		{"too narrow", true, "PERMISSION_DENIED|ACCESS_DENIED", func(g *guarded) string { return g.create("narrow", 0, "other/*", "work/*") }},
		// The control: these same requests do reach every handler.
		{"right", true, "", func(g *guarded) string { return g.token }},
	}

	for _, l := range listeners {
		for _, c := range credentials {
			if l.wire == "unix" && !c.valid {
				continue // the owner needs no token there
			}
			t.Run(l.name+"/"+c.name, func(t *testing.T) {
				t.Parallel()
				var trip tripwire
				g := startGuarded(t, l.secure, "", trip.install)
				send, refusal := l.connect(g, g.url(l.wire), c.token(g)), regexp.MustCompile(c.refusal)
				if reached := trip.take(); c.refusal != "" && len(reached) > 0 {
					t.Errorf("connecting reached %v", reached)
				}
				tried := 0
				for _, m := range g.srv.Methods() {
					allowed := c.refusal == "" || c.valid && slices.Contains(openToAnyToken, m.Name)
					for _, form := range l.forms {
						if !g.canAsk(l.wire, form, m) {
							continue
						}
						tried++
						reply := send(form, m.Name, "{}")
						switch reached := trip.take(); {
						case allowed && m.Kind == server.KindCall && !slices.Equal(reached, []string{m.Name}):
							t.Errorf("%s %s reached %v: %s", m.Name, form, reached, reply)
						case allowed:
						case len(reached) > 0:
							t.Errorf("%s %s REACHED %v", m.Name, form, reached)
						case (form == singly || form == inBatch) && !refusal.MatchString(reply):
							t.Errorf("%s %s was refused for another reason: %s", m.Name, form, reply)
						}
					}
				}
				g.halt()
				if late := trip.take(); len(late) > 0 || tried < 5 {
					t.Errorf("of %d requests, %v reached a handler late", tried, late)
				}
			})
		}
	}
}

// canAsk reports whether a wire has any way to name m in that form.
func (g *guarded) canAsk(wire string, form callForm, m server.Method) bool {
	switch {
	case m.Name == "auth/login":
		return false
	case form == asTool:
		return m.Tool
	case wire == "irpc":
		return slices.Contains(g.cfg.Wires.IRPC.Methods, m.Name)
	case wire == "acton":
		return strings.Contains(m.Name, "/")
	}
	return true
}
