//go:build unix

package daemon

import (
	"fmt"
	"io"
	"net"
	"os"
	"path/filepath"
	"strings"
	"syscall"
	"testing"
)

const pong = `{"success":true,"data":"pong"}`

func (h *home) serveDemo(args ...string) *process {
	h.t.Helper()
	return h.start(h.command("demod", append([]string{"serve"}, args...)...)).ready()
}

// waitingCall starts a call that runs until the file root/go exists.
func (h *home) waitingCall(daemon *process, flags ...string) *process {
	h.t.Helper()
	call := h.start(h.command("rpcd", append([]string{"call", "demo/wait"}, flags...)...))
	daemon.awaitLog("demo waiting")
	return call
}

func (p *process) expect(status int, output *syncBuffer, text string) {
	p.t.Helper()
	if got := p.wait(); got != status || !strings.Contains(output.String(), text) {
		p.t.Errorf("%v: status %d, want %d and %q:\n%s%s", p.Args, got, status, text, &p.stdout, &p.stderr)
	}
}

func (h *home) expectPong(flags ...string) {
	h.t.Helper()
	if got := h.must(append([]string{"call", "system/ping"}, flags...)...); got != pong {
		h.t.Errorf("ping: %s", got)
	}
}

func TestServeSaysWhereItListensAndWhatToTry(t *testing.T) {
	t.Parallel()
	h := newHome(t)
	daemon := h.serve("--tcp", "0", "--socket", "../my socket")
	if url := daemon.url("json-rpc"); !strings.HasPrefix(url, "tcp://127.0.0.1:") {
		t.Errorf("a bare port gave %s", url)
	}
	h.expectPong("--addr", daemon.url("json-rpc"))

	_, try, _ := strings.Cut(daemon.stderr.String(), `try="`)
	try, _, _ = strings.Cut(try, "\"\n")
	p := h.start(h.command("sh", "-c", try))
	p.expect(0, &p.stdout, `"success":true`)
	if daemon.stdout.String() != "" {
		t.Errorf("wrote to standard output: %s", &daemon.stdout)
	}
}

func TestServeDoesNotTakeTheHomeFolder(t *testing.T) {
	t.Parallel()
	h := newHome(t)
	h.env = append(h.env, "HOME="+h.root)
	h.write("root/diary.txt", "private")
	h.serve().awaitLog("no workspace")
	if stdout, _, status := h.run("call", "workspace/read", "path=diary.txt"); status == 0 {
		t.Errorf("served the home folder: %s", stdout)
	}
}

func TestSignalDrainsCalls(t *testing.T) {
	t.Parallel()
	for _, signal := range []os.Signal{syscall.SIGTERM, syscall.SIGINT} {
		h := newHome(t)
		daemon := h.serveDemo()
		call := h.waitingCall(daemon)
		daemon.signal(signal)
		daemon.awaitLog("shutting down")
		if strings.Contains(daemon.stderr.String(), "demo stopped") {
			t.Error("a shutdown step ran before the drain had ended")
		}
		h.write("root/go", "")
		call.expect(0, &call.stdout, `"data":"done"`)
		daemon.expect(0, &daemon.stderr, "demo stopped")
		if _, err := os.Lstat(h.socket); err == nil {
			t.Error("the socket is still there")
		}
	}
}

func TestDrainEndsAtShutdownTimeout(t *testing.T) {
	t.Parallel()
	h := newHome(t)
	h.configure("limits: {shutdown_timeout: 50ms}")
	daemon := h.serveDemo()
	call := h.waitingCall(daemon)
	daemon.signal(syscall.SIGTERM)
	daemon.expect(0, &daemon.stderr, "limits.shutdown_timeout")
	call.expect(3, &call.stderr, "SHUTTING_DOWN")
}

func TestSecondSignalExitsAtOnce(t *testing.T) {
	t.Parallel()
	h := newHome(t)
	h.configure("limits: {shutdown_timeout: 1h}")
	daemon := h.serveDemo()
	call := h.waitingCall(daemon)
	daemon.signal(syscall.SIGTERM)
	daemon.awaitLog("shutting down")
	daemon.signal(syscall.SIGINT)
	daemon.expect(130, &daemon.stderr, "")
	call.expect(3, &call.stderr, "connection was lost")
}

func TestStartAfterKill(t *testing.T) {
	t.Parallel()
	h := newHome(t)
	daemon := h.serve()
	daemon.signal(syscall.SIGKILL)
	daemon.wait()
	if _, stderr, status := h.run("status"); status != 3 || !strings.Contains(stderr, "no daemon is running") {
		t.Errorf("on a stale socket: status %d, %s", status, stderr)
	}
	h.serve()
	h.expectPong()
}

func TestSecondDaemonTakesNothingAway(t *testing.T) {
	t.Parallel()
	h := newHome(t)
	first := h.serve("--tcp", "0")
	refused := func(want string, args ...string) {
		t.Helper()
		p := h.start(h.command("rpcd", append([]string{"serve"}, args...)...))
		p.expect(2, &p.stderr, want)
	}
	refused("another process is listening")
	first.signal(syscall.SIGSTOP)
	refused("another process is listening")
	first.signal(syscall.SIGCONT)

	other := filepath.Join(h.dir, "other.sock")
	refused("--tcp: listen.tcp:", "--socket", other, "--tcp", first.url("json-rpc"))
	if _, err := os.Lstat(other); err == nil {
		t.Error("a failed start left its socket behind")
	}
	notes := h.write("notes.txt", "keep me")
	refused("not a socket", "--socket", notes)
	if data, _ := os.ReadFile(notes); string(data) != "keep me" {
		t.Errorf("the file now holds %q", data)
	}
	refused("choose a shorter one", "--socket", strings.Repeat("long", 30))
	h.expectPong()
}

func TestRunningOutOfFileDescriptors(t *testing.T) {
	t.Parallel()
	h := newHome(t)
	daemon := h.start(h.command("sh", "-c", "ulimit -n 32 && exec rpcd serve")).ready()
	var conns []net.Conn
	for range 64 {
		c, err := net.Dial("unix", h.socket)
		if err != nil {
			t.Fatal(err)
		}
		conns = append(conns, c)
	}
	daemon.awaitLog("too many open files")
	for _, c := range conns {
		c.Close()
	}
	h.expectPong()
}

func TestDaemonOutlivesTheReaderOfItsLog(t *testing.T) {
	t.Parallel()
	h := newHome(t)
	r, w, err := os.Pipe()
	if err != nil {
		t.Fatal(err)
	}
	cmd := h.command("demod", "serve")
	cmd.Stderr = w
	h.start(cmd)
	w.Close()
	if _, err := r.Read(make([]byte, 1)); err != nil {
		t.Fatal(err)
	}
	r.Close()
	h.write("root/go", "")
	h.must("call", "demo/wait") // which logs
	h.expectPong()
}

func TestStdioBesideADaemon(t *testing.T) {
	t.Parallel()
	h := newHome(t)
	h.serve()
	cmd := h.command("demod", "serve", "--stdio", "--tcp", "0")
	in, err := cmd.StdinPipe()
	if err != nil {
		t.Fatal(err)
	}
	p := h.start(cmd).ready()
	fmt.Fprintln(in, `{"jsonrpc":"2.0","id":1,"method":"demo/wait"}`)
	p.awaitLog("demo waiting")
	in.Close()
	h.write("root/go", "")
	if status, want := p.wait(), `{"jsonrpc":"2.0","id":1,"result":{"success":true,"data":"done"}}`+"\n"; status != 0 || p.stdout.String() != want {
		t.Errorf("status %d, output %q", status, &p.stdout)
	}
	if log := p.stderr.String(); !strings.Contains(log, "url=tcp://") || strings.Contains(log, "url=unix://") {
		t.Errorf("want only the listener given as a flag:\n%s", log)
	}
	h.expectPong()
}

func TestSignalEndsStdioWhileInputIsOpen(t *testing.T) {
	t.Parallel()
	h := newHome(t)
	cmd := h.command("demod", "serve", "--stdio")
	in, err := cmd.StdinPipe()
	if err != nil {
		t.Fatal(err)
	}
	p := h.start(cmd).ready()
	_, _ = io.WriteString(in, `{"jsonrpc":"2.0","id":1,"method":"demo/wait"}`+"\n")
	p.awaitLog("demo waiting")
	p.signal(syscall.SIGTERM)
	p.awaitLog("shutting down")
	h.write("root/go", "")
	p.expect(0, &p.stdout, `"data":"done"`)
}
