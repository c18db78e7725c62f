// Package wires_test runs other people's clients against the daemon's wires.
// Each client makes its own assertions, and fails with a non-zero status.
package wires_test

import (
	"fmt"
	"path/filepath"
	"regexp"
	"testing"
	"time"

	"github.com/rpcd/rpcd/interop/internal/harness"
)

const config = `
wires:
  lsp: 127.0.0.1:0
  sofi: 127.0.0.1:0
  acton: %s
  irpc:
    addr: 127.0.0.1:0
    methods: [compute/sqr, compute/sum, compute/fibonacci, compute/multiply,
              demo/div, demo/count, demo/note, demo/notes, demo/mirror, auth/login]
    bare: [compute/*]
`

type demo struct {
	*harness.Daemon
	t     *testing.T
	acton string
	token []string // the client's last argument, if it needs one
}

// start serves the demo methods, and requires a token if given a name for one.
func start(t *testing.T, tokenName string) demo {
	d := demo{Daemon: harness.New(t), t: t}
	d.acton = filepath.Join(d.Dir, "acton.sock")
	d.Configure(fmt.Sprintf(config, d.acton))
	program, args := harness.GoBuild(t, harness.Path("internal", "wiretest", "demod")), []string{"serve"}
	if tokenName != "" {
		d.token = []string{d.Run("token", "create", tokenName, "--scope", "*")}
		args = append(args, "--auth")
	}
	d.Process = harness.Spawn(t, d.Program(program, args...))
	t.Cleanup(d.Stop)
	d.port("irpc") // every address is bound before any is announced
	return d
}

func (d demo) port(wire string) (port string) {
	announcement := regexp.MustCompile(wire + `\b.*://127\.0\.0\.1:(\d+)\W`)
	d.Await("the address of "+wire, func() bool { return announcement.MatchString(d.Stderr()) })
	return announcement.FindStringSubmatch(d.Stderr())[1]
}

func (d demo) run(program string, args ...string) {
	d.t.Helper()
	client := harness.Spawn(d.t, harness.Command("", program, append(args, d.token...)...))
	defer time.AfterFunc(harness.Patience, client.Kill).Stop()
	if err := client.Wait(); err != nil {
		d.t.Fatalf("%s: %v\ndaemon log:\n%s", program, err, d.Stderr())
	}
}

func TestLSPWithVSCodeJSONRPC(t *testing.T) {
	harness.Npm(t, ".")
	d := start(t, "")
	d.run("node", "lsp.mjs", d.port("lsp"))
}

func TestActonCrate(t *testing.T) {
	client := harness.CargoBuild(t, "rust", "wire-acton")
	d := start(t, "")
	d.run(client, d.acton)
}

func TestActonDocumentedFraming(t *testing.T) {
	harness.Npm(t, ".")
	d := start(t, "")
	d.run("python3", "acton_plain.py", d.acton)
	d.run("node", "acton.mjs", d.acton)
}

func TestSofiWithMsgpackr(t *testing.T) {
	harness.Npm(t, ".")
	for _, token := range []string{"", "node"} {
		d := start(t, token)
		d.run("node", "sofi.mjs", d.port("sofi"))
	}
}

func TestIRPCCrate(t *testing.T) {
	client := harness.CargoBuild(t, "rust", "wire-irpc")
	for _, token := range []string{"", "rust"} {
		d := start(t, token)
		d.run(client, "127.0.0.1:"+d.port("irpc"), filepath.Join(d.Dir, "data", "rpcd", "irpc-cert.pem"))
	}
}
