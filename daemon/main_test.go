package daemon

import (
	"bytes"
	"context"
	"errors"
	"os"
	"os/exec"
	"path/filepath"
	"slices"
	"strings"
	"sync"
	"testing"
	"time"

	"github.com/rogpeppe/go-internal/testscript"
)

// patience is how long a test waits for what takes milliseconds on an idle machine.
const patience = 30 * time.Second

// TestMain puts this binary on PATH as rpcd, and as demod, which adds the
// namespace demo.
func TestMain(m *testing.M) {
	// The race detector otherwise sleeps for a second at every exit.
	os.Setenv("GORACE", os.Getenv("GORACE")+" atexit_sleep_ms=0")
	testscript.Main(m, map[string]func(){
		"rpcd":  func() { Main() },
		"demod": func() { Main(registerDemo) },
	})
}

// A home is a private place to run rpcd in.
type home struct {
	t      *testing.T
	dir    string   // holds everything below
	root   string   // the working directory, and so the workspace
	socket string   // the default socket
	env    []string // append to it freely
}

func newHome(t *testing.T) *home {
	t.Helper()
	dir := shortTempDir(t)
	h := &home{t: t, dir: dir, root: filepath.Join(dir, "root"), socket: filepath.Join(dir, "run", "rpcd", "rpcd.sock")}
	h.env = append(slices.DeleteFunc(os.Environ(), func(v string) bool { return strings.HasPrefix(v, "RPCD_") }),
		"XDG_RUNTIME_DIR="+filepath.Join(dir, "run"),
		"XDG_DATA_HOME="+filepath.Join(dir, "data"),
		"XDG_CONFIG_HOME="+filepath.Join(dir, "config"))
	if err := os.Mkdir(h.root, 0o700); err != nil {
		t.Fatal(err)
	}
	return h
}

// shortTempDir is t.TempDir without the test's name, to leave room for a socket.
func shortTempDir(t testing.TB) string {
	t.Helper()
	dir, err := os.MkdirTemp("", "rpcd")
	if err != nil {
		t.Fatal(err)
	}
	t.Cleanup(func() { os.RemoveAll(dir) })
	return dir
}

// write makes a file, and its folders, under h.dir.
func (h *home) write(name, content string) (path string) {
	h.t.Helper()
	path = filepath.Join(h.dir, name)
	if err := errors.Join(os.MkdirAll(filepath.Dir(path), 0o700), os.WriteFile(path, []byte(content), 0o600)); err != nil {
		h.t.Fatal(err)
	}
	return path
}

// configure writes the default configuration file.
func (h *home) configure(yaml string) { h.write("config/rpcd/config.yaml", yaml) }

// command prepares a program, which is killed if it outlasts the test.
func (h *home) command(program string, args ...string) *exec.Cmd {
	ctx, cancel := context.WithTimeout(context.Background(), 4*patience)
	h.t.Cleanup(cancel)
	cmd := exec.CommandContext(ctx, program, args...)
	cmd.Dir, cmd.Env, cmd.WaitDelay = h.root, h.env, time.Second
	return cmd
}

// run runs `rpcd args...` to its end.
func (h *home) run(args ...string) (stdout, stderr string, status int) {
	h.t.Helper()
	p := h.start(h.command("rpcd", args...))
	status = p.wait()
	return p.stdout.String(), p.stderr.String(), status
}

// must runs `rpcd args...`, which has to succeed, and returns its trimmed output.
func (h *home) must(args ...string) string {
	h.t.Helper()
	stdout, stderr, status := h.run(args...)
	if status != 0 {
		h.t.Fatalf("rpcd %s: status %d\n%s%s", strings.Join(args, " "), status, stdout, stderr)
	}
	return strings.TrimSpace(stdout)
}

// serve starts `rpcd serve args...` and waits until it is ready.
func (h *home) serve(args ...string) *process {
	h.t.Helper()
	return h.start(h.command("rpcd", append([]string{"serve"}, args...)...)).ready()
}

// A process is a running command, with what it has written so far.
type process struct {
	*exec.Cmd
	t              *testing.T
	stdout, stderr syncBuffer
	exited         chan struct{}
}

func (h *home) start(cmd *exec.Cmd) *process {
	h.t.Helper()
	p := &process{Cmd: cmd, t: h.t, exited: make(chan struct{})}
	if cmd.Stdout == nil {
		cmd.Stdout = &p.stdout
	}
	if cmd.Stderr == nil {
		cmd.Stderr = &p.stderr
	}
	if err := cmd.Start(); err != nil {
		h.t.Fatal(err)
	}
	go func() {
		_ = cmd.Wait() // the status is in ProcessState
		close(p.exited)
	}()
	h.t.Cleanup(func() {
		_ = cmd.Process.Kill()
		<-p.exited
		if strings.Contains(p.stderr.String(), "DATA RACE") {
			h.t.Errorf("%v:\n%s", cmd.Args, &p.stderr)
		}
	})
	return p
}

func (p *process) ready() *process {
	p.t.Helper()
	p.awaitLog("msg=ready")
	return p
}

func (p *process) awaitLog(text string) {
	p.t.Helper()
	p.await(text, &p.stderr)
}

// await waits until text is in the process's output.
func (p *process) await(text string, output *syncBuffer) {
	p.t.Helper()
	for deadline, gone := time.Now().Add(patience), false; !strings.Contains(output.String(), text); {
		if gone || time.Now().After(deadline) {
			p.t.Fatalf("%v never wrote %q:\n%s%s", p.Args, text, &p.stdout, &p.stderr)
		}
		select {
		case <-p.exited:
			gone = true
		case <-time.After(5 * time.Millisecond):
		}
	}
}

// url returns the last address that the daemon announced for a wire, such as
// tcp://127.0.0.1:41234 for "json-rpc".
func (p *process) url(wire string) string {
	p.t.Helper()
	parts := strings.Split(p.stderr.String(), "msg=listening wire="+wire+" url=")
	if len(parts) == 1 {
		p.t.Fatalf("no %s listener:\n%s", wire, &p.stderr)
	}
	return strings.Fields(parts[len(parts)-1])[0]
}

func (p *process) signal(s os.Signal) {
	p.t.Helper()
	if err := p.Process.Signal(s); err != nil {
		p.t.Fatal(err)
	}
}

// wait returns the exit status, or -1 after a signal.
func (p *process) wait() int {
	p.t.Helper()
	select {
	case <-p.exited:
	case <-time.After(patience):
		p.t.Fatalf("%v is still running:\n%s%s", p.Args, &p.stdout, &p.stderr)
	}
	return p.ProcessState.ExitCode()
}

type syncBuffer struct {
	mu  sync.Mutex
	buf bytes.Buffer
}

func (b *syncBuffer) Write(p []byte) (int, error) {
	b.mu.Lock()
	defer b.mu.Unlock()
	return b.buf.Write(p)
}

func (b *syncBuffer) String() string {
	b.mu.Lock()
	defer b.mu.Unlock()
	return b.buf.String()
}
