package daemon

import (
	"encoding/json"
	"fmt"
	"os"
	"path/filepath"
	"regexp"
	"slices"
	"strings"
	"testing"
	"time"

	"github.com/rpcd/rpcd/auth"
	"github.com/rpcd/rpcd/internal/secret"
)

func (h *home) tokens() (list []auth.TokenInfo) {
	h.t.Helper()
	if err := json.Unmarshal([]byte(h.must("token", "list")), &list); err != nil || list == nil {
		h.t.Fatalf("token list gave no array: %v", err)
	}
	return list
}

// refuses runs a command that has to fail with that status, say all of parts,
// and give no token away.
func (h *home) refuses(status int, args []string, parts ...string) {
	h.t.Helper()
	stdout, stderr, got := h.run(args...)
	if got != status || secret.In(stdout+stderr) || slices.ContainsFunc(parts, func(p string) bool { return !strings.Contains(stderr, p) }) {
		h.t.Errorf("%q: status %d, want %d and %q:\n%s%s", args, got, status, parts, stdout, stderr)
	}
}

func TestTokenCommands(t *testing.T) {
	t.Parallel()
	h := newHome(t)
	if list := h.tokens(); len(list) != 0 {
		t.Errorf("%+v", list)
	}
	token, _, _ := h.run("token", "create", "ana", "--scope", "a/*,b/c", "d/e:f.*", "--scope", "a/*", "--ttl", "30d")
	if !regexp.MustCompile(`^rpcd_\w{64}\n$`).MatchString(token) {
		t.Fatalf("standard output is %q", token)
	}
	ana := h.tokens()[0]
	if life := ana.Expires.Sub(ana.Created).Truncate(time.Hour); life != 30*day || !slices.Equal(ana.Scopes, []string{"a/*", "b/c", "d/e:f.*"}) {
		t.Errorf("%+v", ana)
	}

	h.write("root/workspace/a.go", "")
	h.write("root/workspace/b.go", "")
	for args, want := range map[string]string{
		"create bob":                     "--scope",
		"create ana --scope *":           "revoke it",
		"create owner --scope *":         "reserved",
		"create bob --scope workspace":   "workspace/*",
		"create bob --scope * --ttl 0":   "positive",
		"create bob --scope * --ttl -1d": "positive",
		"create bob --scope * --ttl 30":  "30d",
		"revoke anna":                    "did you mean ana?",
		"revoke " + token:                "that is a token",

		"create bob --scope workspace/a.go workspace/b.go": "quotes",
	} {
		h.refuses(exitUsage, strings.Fields("token "+args), want)
	}
	h.must("token", "revoke", "ana")
	if list := h.tokens(); len(list) != 0 {
		t.Errorf("%+v", list)
	}
}

func TestTwentyTokenCreatesAtOnce(t *testing.T) {
	t.Parallel()
	h := newHome(t)
	var creates []*process
	for i := range 20 {
		creates = append(creates, h.start(h.command("rpcd", "token", "create", fmt.Sprint("t", i), "--scope", "*")))
	}
	for _, p := range creates {
		p.wait()
	}
	store := auth.NewStore(filepath.Join(h.dir, "data", "rpcd", "tokens.json"))
	for i, p := range creates {
		if who, err := store.Authenticate(t.Context(), p.stdout.String()); err != nil || who.Name != fmt.Sprint("t", i) {
			t.Errorf("t%d: %v, %v\n%s", i, who, err, &p.stderr)
		}
	}
}

// `config check` assembles as serve does and binds nothing.
func TestNoWayToFaceTheNetworkWithoutTokens(t *testing.T) {
	t.Parallel()
	h := newHome(t)
	check := []string{"config", "check"}
	for _, settings := range []string{
		`listen: {tcp: "0.0.0.0:7000"}`, `listen: {http: "[::]:7000"}`, `wires: {lsp: "192.0.2.1:7000"}`, `wires: {acton: "0.0.0.0:7000"}`,
		`wires: {sofi: "0.0.0.0:7000"}`, `wires: {irpc: {addr: "0.0.0.0:7000", methods: [auth/login]}}`,
	} {
		h.configure(settings)
		h.refuses(exitUsage, check, "no token exists", "token create")
	}
	h.configure(`listen: {tcp: "0.0.0.0:7000"}`)
	h.must("token", "create", "ana", "--scope", "*", "--ttl", "1ns")
	h.refuses(exitUsage, check, "expired")
	h.must("token", "create", "ana", "--scope", "*")
	h.must(check...)

	path := h.write("data/rpcd/tokens.json", "{oops")
	for _, args := range [][]string{check, {"token", "list"}, {"token", "create", "bob", "--scope", "*"}} {
		h.refuses(exitUsage, args, path, "corrupt")
	}
	if data, _ := os.ReadFile(path); string(data) != "{oops" {
		t.Errorf("the store became %s", data)
	}
}

func TestLoopbackWithoutTokensWarnsOnce(t *testing.T) {
	t.Parallel()
	h := newHome(t)
	p := h.serve("--tcp", "0", "--http", "0")
	if who := h.must("call", "--addr", p.url(wireRPC), "auth/whoami"); !strings.Contains(who, auth.Anonymous) {
		t.Error(who)
	}
	if n := strings.Count(p.stderr.String(), "can get in"); n != 2 {
		t.Errorf("%d warnings for two listeners:\n%s", n, &p.stderr)
	}
}

func TestFromNothingToTokensAndTLS(t *testing.T) {
	t.Parallel()
	h := newHome(t)
	h.write("root/a.txt", "hello team")
	h.configure(h.must("cert", "localhost", "127.0.0.1"))
	cert := filepath.Join(h.dir, "data", "rpcd", "tls", "cert.pem")
	if info, err := os.Stat(filepath.Join(filepath.Dir(cert), "key.pem")); err != nil || info.Mode().Perm() != 0o600 {
		t.Fatalf("the key: %v, %v", info, err)
	}
	p := h.serve("--tcp", "0", "--auth")
	token := h.must("token", "create", "ana", "--scope", "workspace/*") // while it runs
	call := []string{"call", "workspace/read", "path=a.txt", "--addr", p.url(wireRPC)}
	trusting := append(slices.Clip(call), "--ca", cert)
	tokenFile := h.write("token", " "+token+"\r\n")
	asAna := append(slices.Clip(trusting), "--token-file", tokenFile)

	h.refuses(exitConnection, call, "--ca")
	status := h.must("status", "--addr", strings.TrimPrefix(p.url(wireRPC), "tls://"), "--ca", cert, "--token-file", tokenFile)
	if !strings.Contains(status, `"address":"tls://`) {
		t.Errorf("status does not say that TLS is in use: %s", status)
	}
	h.refuses(exitConnection, trusting, "--token-file")
	if got := h.must(asAna...); !strings.Contains(got, "hello team") {
		t.Error(got)
	}

	h.refuses(exitUsage, []string{"cert", "localhost"}, "--force")
	h.must("cert", "127.0.0.1", "--force")
	time.Sleep(time.Second) // the daemon looks at the files twice a second at most
	h.must(asAna...)

	h.env = append(h.env, "RPCD_TOKEN="+token)
	if shown := h.must("config", "show"); secret.In(shown) {
		t.Error(shown)
	}
	h.refuses(exitConnection, []string{"call", token}, "no method")
	h.must("token", "revoke", "ana")
	h.refuses(exitConnection, asAna, "revoked")
	if secret.In(p.stderr.String()) {
		t.Errorf("a token is in the log:\n%s", &p.stderr)
	}
}

func TestClientCertificateComesOnTopOfTheToken(t *testing.T) {
	t.Parallel()
	h := newHome(t)
	at := func(name string) string { return filepath.Join(h.dir, name) }
	h.must("cert", "ana", "--out", at("ana"))
	h.configure(h.must("cert", "127.0.0.1", "--out", at("box")) + "\n  client_ca: " + at("ana/cert.pem"))
	token := []string{"--token-file", h.write("token", h.must("token", "create", "ana", "--scope", "*"))}
	pair := []string{"--cert", at("ana/cert.pem"), "--key", at("ana/key.pem")}
	call := []string{"call", "system/ping", "--ca", at("box/cert.pem"), "--addr", h.serve("--tcp", "0", "--auth").url(wireRPC)}

	h.refuses(exitConnection, slices.Concat(call, token))
	h.refuses(exitConnection, slices.Concat(call, pair), "token")
	h.must(slices.Concat(call, token, pair)...)
}
