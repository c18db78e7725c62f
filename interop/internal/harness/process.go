package harness

import (
	"bytes"
	"os"
	"os/exec"
	"strings"
	"sync"
	"testing"
	"time"
)

// runLimit bounds a command that is expected to end: enough for a cold build.
const runLimit = 15 * time.Minute

// Command is exec.Command with a working folder; "" is the test's own.
func Command(dir, name string, args ...string) *exec.Cmd {
	cmd := exec.Command(name, args...)
	cmd.Dir = dir
	return cmd
}

// Run runs cmd to its end and returns its standard output. Any exit status but
// zero fails the test.
func Run(t testing.TB, cmd *exec.Cmd) string {
	t.Helper()
	p := Spawn(t, cmd)
	if err := p.Wait(); err != nil {
		t.Fatalf("%s: %v", cmd, err)
	}
	return p.Stdout()
}

// A Process is a running child whose output is recorded.
type Process struct {
	t              testing.TB
	cmd            *exec.Cmd
	stdout, stderr recording
	exited         chan struct{}
	err            error // set before exited is closed
}

// Spawn starts cmd. When the test ends the process is killed, and if it ran
// into trouble or was still running in a failed test, its output is logged.
func Spawn(t testing.TB, cmd *exec.Cmd) *Process {
	t.Helper()
	p := &Process{t: t, cmd: cmd, exited: make(chan struct{})}
	if cmd.Stdout == nil {
		cmd.Stdout = &p.stdout
	}
	if cmd.Stderr == nil {
		cmd.Stderr = &p.stderr
	}
	cmd.WaitDelay = 5 * time.Second // a grandchild may hold the pipes open
	must(t, cmd.Start())
	go func() {
		p.err = cmd.Wait()
		close(p.exited)
	}()
	t.Cleanup(func() {
		p.Kill()
		if t.Failed() && p.err != nil {
			t.Logf("%s\n--- stdout\n%s\n--- stderr\n%s", cmd, tail(p.Stdout()), tail(p.Stderr()))
		}
	})
	return p
}

// Stdout returns what the process has written to standard output so far.
func (p *Process) Stdout() string { return p.stdout.String() }

// Stderr returns what the process has written to standard error so far.
func (p *Process) Stderr() string { return p.stderr.String() }

// Await waits until ok reports true, and fails the test if the process ends first.
func (p *Process) Await(what string, ok func() bool) {
	p.t.Helper()
	Eventually(p.t, what, func() bool {
		select {
		case <-p.exited:
			if !ok() {
				p.t.Fatalf("%s ended (%v) before %s\n%s", p.cmd, p.err, what, tail(p.Stderr()))
			}
			return true
		default:
			return ok()
		}
	})
}

// AwaitOutput waits until either output of the process contains text.
func (p *Process) AwaitOutput(text string) {
	p.t.Helper()
	p.Await("the output "+text, func() bool {
		return strings.Contains(p.Stdout(), text) || strings.Contains(p.Stderr(), text)
	})
}

// Wait waits for the process to end and returns what exec.Cmd.Wait does.
func (p *Process) Wait() error {
	select {
	case <-p.exited:
	case <-time.After(runLimit):
		p.Kill()
	}
	return p.err
}

// Stop interrupts the process, and kills it if it has not ended after Patience.
func (p *Process) Stop() {
	_ = p.cmd.Process.Signal(os.Interrupt) // fails only if it has ended
	select {
	case <-p.exited:
	case <-time.After(Patience):
		p.Kill()
	}
}

// Kill ends the process without warning and waits until it is gone.
func (p *Process) Kill() {
	_ = p.cmd.Process.Kill() // fails only if it has ended
	<-p.exited
}

type recording struct {
	mu  sync.Mutex
	buf bytes.Buffer
}

func (r *recording) Write(p []byte) (int, error) {
	r.mu.Lock()
	defer r.mu.Unlock()
	return r.buf.Write(p)
}

func (r *recording) String() string {
	r.mu.Lock()
	defer r.mu.Unlock()
	return r.buf.String()
}

func tail(s string) string {
	return s[max(0, len(s)-16<<10):]
}
