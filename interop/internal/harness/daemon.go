package harness

import (
	"bufio"
	"io"
	"net"
	"os"
	"os/exec"
	"path/filepath"
	"slices"
	"strings"
	"testing"
	"time"
)

// A Daemon is a private home for the real rpcd, and the process that serves
// from it. It shares no socket, configuration or data with any other.
type Daemon struct {
	*Process // the latest `rpcd serve`; nil before Serve

	Dir    string   // holds everything below, and is removed with the test
	Root   string   // the working folder of commands, and so the workspace; empty at first
	Socket string   // the default socket under Env
	Env    []string // the environment of commands; append to it freely

	t testing.TB
}

// Start is New followed by Serve.
func Start(t testing.TB, args ...string) *Daemon {
	t.Helper()
	d := New(t)
	d.Serve(args...)
	return d
}

// New prepares a home without starting anything, for tests that first need a
// configuration, a token or a certificate, or that run `rpcd mcp` instead.
func New(t testing.TB) *Daemon {
	t.Helper()
	d := &Daemon{t: t, Dir: TempDir(t)}
	d.Root = filepath.Join(d.Dir, "root")
	d.Socket = filepath.Join(d.Dir, "run", "rpcd", "rpcd.sock")
	d.Env = slices.DeleteFunc(os.Environ(), func(v string) bool { return strings.HasPrefix(v, "RPCD_") })
	must(t, os.Mkdir(d.Root, 0o700))
	for name, folder := range map[string]string{"XDG_RUNTIME_DIR": "run", "XDG_DATA_HOME": "data", "XDG_CONFIG_HOME": "config"} {
		must(t, os.Mkdir(filepath.Join(d.Dir, folder), 0o700))
		d.Env = append(d.Env, name+"="+filepath.Join(d.Dir, folder))
	}
	return d
}

// Configure writes the default configuration file.
func (d *Daemon) Configure(yaml string) {
	d.t.Helper()
	WriteFile(d.t, filepath.Join(d.Dir, "config", "rpcd", "config.yaml"), yaml)
}

// Serve runs `rpcd serve args...` and waits until Socket answers a call. After
// Stop or Kill it may be called again. The log is d.Stderr().
func (d *Daemon) Serve(args ...string) {
	d.t.Helper()
	d.Process = Spawn(d.t, d.Command(append([]string{"serve"}, args...)...))
	d.t.Cleanup(d.Stop) // before Spawn's kill, so that the daemon ends its own children
	process := d.Process
	d.t.Cleanup(func() {
		if d.t.Failed() {
			d.t.Logf("daemon log:\n%s", tail(process.Stderr()))
		}
	})
	d.Await("the daemon answers", func() bool { return answers(d.Socket) })
}

// Command returns the command `rpcd args...`, set to run in this home.
func (d *Daemon) Command(args ...string) *exec.Cmd {
	d.t.Helper()
	return d.Program(Binary(d.t), args...)
}

// Program returns a command for any program, set to run in this home.
func (d *Daemon) Program(name string, args ...string) *exec.Cmd {
	cmd := Command(d.Root, name, args...)
	cmd.Env = slices.Clone(d.Env)
	return cmd
}

// Run runs `rpcd args...`, which must succeed, and returns its trimmed output.
func (d *Daemon) Run(args ...string) string {
	d.t.Helper()
	return strings.TrimSpace(Run(d.t, d.Command(args...)))
}

func answers(socket string) bool {
	c, err := net.Dial("unix", socket)
	if err != nil {
		return false
	}
	defer c.Close()
	if err := c.SetDeadline(time.Now().Add(Patience)); err != nil {
		return false
	}
	if _, err := io.WriteString(c, `{"jsonrpc":"2.0","id":1,"method":"auth/whoami"}`+"\n"); err != nil {
		return false
	}
	_, err = bufio.NewReader(c).ReadString('\n')
	return err == nil
}
