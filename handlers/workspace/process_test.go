//go:build linux || darwin

package workspace_test

import (
	"context"
	"errors"
	"fmt"
	"log"
	"net"
	"os"
	"os/exec"
	"slices"
	"strings"
	"sync"
	"syscall"
	"testing"
	"time"

	"golang.org/x/sys/unix"

	"github.com/rpcd/rpcd/client"
	"github.com/rpcd/rpcd/handlers/workspace"
	"github.com/rpcd/rpcd/server"
)

const nobody = 65534

// The test binary is also the server for tests that need one in a process of
// its own. It serves the socket on its standard input.
func init() {
	root := os.Getenv("WORKSPACE_TEST_ROOT")
	if root == "" {
		return
	}
	var err error
	switch os.Getenv("WORKSPACE_TEST_MODE") {
	case "full disk":
		err = syscall.Setrlimit(syscall.RLIMIT_FSIZE, &syscall.Rlimit{Cur: 4096, Max: 4096})
	case "unprivileged":
		if os.Getuid() == 0 {
			err = syscall.Setuid(nobody)
		}
	}
	srv := server.New(nil)
	if err = errors.Join(err, workspace.Register(srv, workspace.Options{Roots: []string{root}})); err != nil {
		log.Fatal(err)
	}
	_ = srv.ServeConn(context.Background(), os.Stdin, server.Origin{Principal: &owner})
	os.Exit(0)
}

type pipe struct{ conn net.Conn }

func (p pipe) Pipe() net.Conn { return p.conn }

// spawn serves f's root from a new process.
func (f fixture) spawn(mode string) (_ *fixture, kill func()) {
	syscall.ForkLock.RLock()
	fds, err := syscall.Socketpair(syscall.AF_UNIX, syscall.SOCK_STREAM, 0)
	syscall.CloseOnExec(fds[0])
	syscall.ForkLock.RUnlock()
	f.check(err)
	ours, theirs := os.NewFile(uintptr(fds[0]), "ours"), os.NewFile(uintptr(fds[1]), "theirs")
	defer ours.Close()
	defer theirs.Close()
	conn, err := net.FileConn(ours)
	f.check(err)
	cmd := exec.Command(os.Args[0])
	cmd.Env = append(os.Environ(), "WORKSPACE_TEST_ROOT="+f.root, "WORKSPACE_TEST_MODE="+mode)
	cmd.Stdin, cmd.Stderr = theirs, os.Stderr
	f.check(cmd.Start())
	f.client = client.Local(pipe{conn})
	kill = sync.OnceFunc(func() { _, _, _ = cmd.Process.Kill(), cmd.Wait(), f.client.Close() })
	f.Cleanup(kill)
	return &f, kill
}

func TestEditsFromTwoProcessesLoseNone(t *testing.T) {
	f := serve(t, nil)
	other, _ := f.spawn("")
	editTogether(f, other)
}

func TestFullDiskLeavesTheOldContent(t *testing.T) {
	big := strings.Repeat("x", 10_000)
	content := files{"a": "old", "d/small": "x", "d/big": big}
	f, _ := newRoot(t, content).spawn("full disk")
	f.fails("write", obj{"path": "a", "content": big}, "NO_SPACE", "a is unchanged")
	f.fails("write", obj{"path": "a", "content": big, "append": true}, "NO_SPACE")
	f.fails("write", obj{"path": "new", "content": big}, "NO_SPACE")
	f.fails("edit", obj{"path": "a", "edits": swap("old", big)}, "NO_SPACE")
	f.fails("copy", obj{"from": "d/big", "to": "a", "overwrite": true}, "NO_SPACE")
	f.fails("copy", obj{"from": "d", "to": "e"}, "NO_SPACE")
	f.holds(content)
}

func TestKillLeavesTheOldContentOrTheNew(t *testing.T) {
	versions := []string{strings.Repeat("a", 1<<20), strings.Repeat("b", 2<<20)}
	root := serve(t, files{"file": versions[0], "0": versions[0], "1": versions[1]})
	whole := func() {
		if got := root.content("file"); !slices.Contains(versions, got) {
			t.Fatalf("the file holds %d bytes, beginning %.10q", len(got), got)
		}
	}
	for round := range 8 {
		f, kill := root.spawn("")
		f.call("write", obj{"path": "file", "content": versions[round%2]})
		var writing sync.WaitGroup
		writing.Go(func() {
			for i, err := 0, error(nil); err == nil; i++ {
				_, err = f.try("copy", obj{"from": fmt.Sprint(i % 2), "to": "file", "overwrite": true})
			}
		})
		for end := time.Now().Add(time.Duration(round) * 7 * time.Millisecond); time.Now().Before(end); {
			whole() // nor does a reader ever see a part
		}
		kill()
		writing.Wait()
		whole()
	}
	root.equal(root.list(nil), "0", "1", "file")
	root.call("write", obj{"path": "file", "content": "no lock was left behind"})
}

func TestWriteKeepsModeOwnerAndAttributes(t *testing.T) {
	f := serve(t, files{"a": "one", "b": "other"})
	if os.Getuid() == 0 {
		f.check(os.Chown(f.abs("a"), nobody, nobody-1))
	}
	f.check(os.Chmod(f.abs("a"), 0o726|os.ModeSetuid))
	_ = unix.Setxattr(f.abs("a"), "user.note", []byte("kept"), 0) // not every file system can
	describe := func() string {
		var st unix.Stat_t
		f.check(unix.Stat(f.abs("a"), &st))
		note := make([]byte, 4)
		_, _ = unix.Getxattr(f.abs("a"), "user.note", note)
		return fmt.Sprintf("%o %d:%d %q", st.Mode, st.Uid, st.Gid, note)
	}
	want := describe()
	f.call("write", obj{"path": "a", "content": "two"})
	f.call("edit", obj{"path": "a", "edits": swap("two", "three")})
	f.call("copy", obj{"from": "b", "to": "a", "overwrite": true})
	f.equal([]string{describe()}, want)
}

func TestWithoutPrivileges(t *testing.T) {
	content := files{"locked": "x", "theirs": "x", "closed/file": "x", "hidden": "x"}
	f := newRoot(t, content)
	for path, mode := range map[string]os.FileMode{"../..": 0o711, "..": 0o711, ".": 0o777, "locked": 0o444, "theirs": 0o666, "closed": 0, "hidden": 0} {
		f.check(os.Chmod(f.abs(path), mode))
	}
	f, _ = f.spawn("unprivileged")
	f.fails("write", obj{"path": "locked", "content": "y"}, "NO_PERMISSION", "permission denied")
	if os.Getuid() == 0 { // only then is the file another user's
		f.fails("write", obj{"path": "theirs", "content": "y"}, "NO_PERMISSION", "ownership (user 0, group 0)")
	}
	f.fails("read", obj{"path": "hidden"}, "NO_PERMISSION")
	f.totals(obj{"query": "x"}, "files:2 matches:2 searched:2 skipped_unreadable:2 truncated:false")
	f.check(errors.Join(os.Chmod(f.abs("closed"), 0o755), os.Chmod(f.abs("hidden"), 0o644)))
	f.holds(content)
}

func TestAFIFOOrDeviceDoesNotHang(t *testing.T) {
	f := serve(t, files{"ok": "x", "d/": ""})
	f.check(errors.Join(syscall.Mkfifo(f.abs("d/fifo"), 0o644), syscall.Mkfifo(f.abs(".gitignore"), 0o644)))
	f.fails("read", obj{"path": "d/fifo"}, "NOT_A_FILE", "pipe")
	f.fails("read", obj{"path": "d/fifo/x"}, "NOT_A_DIRECTORY")
	f.fails("write", obj{"path": "d/fifo", "content": "x"}, "NOT_A_FILE")
	f.fails("edit", obj{"path": "d/fifo", "edits": swap("a", "b")}, "NOT_A_FILE")
	f.fails("copy", obj{"from": "d/fifo", "to": "e"}, "NOT_A_FILE")
	f.fails("copy", obj{"from": "d", "to": "e"}, "NOT_A_FILE", "d/fifo")
	f.gives("stat", obj{"path": "d/fifo"}, obj{"type": "other"})
	f.equal(f.list(obj{"depth": 2}), ".gitignore", "d", "d/fifo", "ok")
	f.equal(f.search(obj{"query": "x"}), "ok:1:x")
	f.holds(files{"ok": "x"})

	f.root = "/dev"
	f.start(workspace.Options{ReadOnly: true}).fails("read", obj{"path": "zero", "base64": true}, "NOT_A_FILE", "device")
}
