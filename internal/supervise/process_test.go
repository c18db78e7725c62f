//go:build unix

package supervise

import (
	"bufio"
	"errors"
	"fmt"
	"io"
	"log/slog"
	"os"
	"os/exec"
	"slices"
	"strings"
	"syscall"
	"testing"
	"time"
)

// TestMain lets the test binary play a daemon whose child is a launcher: it
// starts a grandchild, and both ignore SIGTERM and the end of their input.
func TestMain(m *testing.M) {
	if len(os.Args) == 3 && os.Args[1] == "daemon" {
		script := `trap '' TERM; exec 3>"$0"; sleep 600 & echo up >&3; wait`
		if _, err := Start(Command{Argv: []string{"sh", "-c", script, os.Args[2]}}, quiet()); err != nil {
			panic(err)
		}
		fmt.Println("started")
		time.Sleep(10 * time.Minute)
	}
	os.Exit(m.Run())
}

func quiet() *Log { return NewLog(slog.New(slog.DiscardHandler)) }

func shell(t *testing.T, log *Log, script string) *Process {
	t.Helper()
	p, err := Start(Command{Argv: []string{"sh", "-c", script}, Env: []string{"MixedCase=kept"}}, log)
	if err != nil {
		t.Fatal(err)
	}
	t.Cleanup(p.Close)
	return p
}

// drained returns the rest of r, which ends when every process that holds its other end has.
func drained(t *testing.T, r io.Reader) string {
	t.Helper()
	done := make(chan []byte, 1)
	go func() {
		text, _ := io.ReadAll(r)
		done <- text
	}()
	select {
	case text := <-done:
		return string(text)
	case <-time.After(time.Minute):
		t.Fatal("a process is still running")
		return ""
	}
}

func firstLine(t *testing.T, r io.Reader) {
	t.Helper()
	if _, err := bufio.NewReader(r).ReadString('\n'); err != nil {
		t.Fatal(err)
	}
}

func TestNothingOutlivesAKilledDaemon(t *testing.T) {
	fifo := t.TempDir() + "/alive"
	if err := syscall.Mkfifo(fifo, 0o600); err != nil {
		t.Fatal(err)
	}
	daemon := exec.Command(os.Args[0], "daemon", fifo)
	daemon.SysProcAttr = &syscall.SysProcAttr{Setpgid: true}
	out, _ := daemon.StdoutPipe()
	if err := daemon.Start(); err != nil {
		t.Fatal(err)
	}
	firstLine(t, out)
	alive, err := os.Open(fifo)
	if err != nil {
		t.Fatal(err)
	}
	defer alive.Close()
	firstLine(t, alive)

	if err := syscall.Kill(-daemon.Process.Pid, syscall.SIGKILL); err != nil {
		t.Fatal(err)
	}
	_ = daemon.Wait()
	drained(t, alive)
}

func TestAnExitTakesTheDescendantsAlong(t *testing.T) {
	p := shell(t, quiet(), `sleep 600 & exit 3`)
	drained(t, p.Stdout)
	if err := p.Err(); !strings.Contains(err.Error(), "exit status 3") {
		t.Errorf("Err = %v", err)
	}
}

func TestStopAsksAndThenKills(t *testing.T) {
	polite := shell(t, quiet(), `trap 'exit 7' TERM; echo up; while :; do sleep 0.05; done`)
	firstLine(t, polite.Stdout)
	if group, _ := syscall.Getpgid(polite.PID()); group != polite.PID() {
		t.Errorf("the child %d is in the group %d", polite.PID(), group)
	}
	if polite.Stop(time.Minute); !strings.Contains(polite.Err().Error(), "exit status 7") {
		t.Errorf("a polite child ended with %v", polite.Err())
	}

	stubborn := shell(t, quiet(), `trap '' TERM; echo up; sleep 600; :`)
	firstLine(t, stubborn.Stdout)
	if stubborn.Stop(20 * time.Millisecond); !strings.Contains(stubborn.Err().Error(), "killed") {
		t.Errorf("a stubborn child ended with %v", stubborn.Err())
	}
	drained(t, stubborn.Stdout)
}

func TestWhatALauncherStartedHasTheGraceToo(t *testing.T) {
	polite := shell(t, quiet(), `sh -c "trap 'sleep 0.2; echo saved; exit' TERM; echo up; while :; do sleep 0.05; done"; :`)
	firstLine(t, polite.Stdout)
	polite.Stop(time.Minute)
	if got := drained(t, polite.Stdout); got != "saved\n" {
		t.Errorf("the server's last words were %q", got)
	}

	stubborn := shell(t, quiet(), `sh -c "trap '' TERM; echo up; sleep 600; :"; :`)
	firstLine(t, stubborn.Stdout)
	stubborn.Stop(100 * time.Millisecond)
	drained(t, stubborn.Stdout)
}

func TestTheEnvironmentIsMinimal(t *testing.T) {
	t.Setenv("RPCD_TOKEN", "secret")
	t.Setenv("SOME_API_KEY", "secret")
	env := drained(t, shell(t, quiet(), "env").Stdout)
	if strings.Contains(env, "secret") || !strings.Contains(env, "PATH=") || !strings.Contains(env, "MixedCase=kept") {
		t.Errorf("the child's environment is\n%s", env)
	}
}

func TestStandardErrorIsLoggedToTheLastWord(t *testing.T) {
	log := quiet()
	p := shell(t, log, `printf 'one\r\n\377\nunfinished' >&2`)
	<-p.Exited()
	p.Close()
	var got []string
	for _, line := range log.Lines() {
		got = append(got, line.Stream+" "+line.Text)
	}
	if want := []string{"stderr one", "stderr \uFFFD", "stderr unfinished"}; !slices.Equal(got, want) {
		t.Errorf("logged %q, want %q", got, want)
	}
}

func TestAMissingProgramIsFatal(t *testing.T) {
	for _, program := range []string{"rpcd-no-such-program", "./rpcd-no-such-program"} {
		_, err := Start(Command{Argv: []string{program}}, quiet())
		if !errors.As(err, new(fatalError)) || !strings.Contains(err.Error(), program) {
			t.Errorf("%s: %v", program, err)
		}
	}
}
