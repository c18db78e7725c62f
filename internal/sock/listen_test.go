//go:build unix

package sock

import (
	"bufio"
	"errors"
	"fmt"
	"io"
	"io/fs"
	"net"
	"os"
	"os/exec"
	"path/filepath"
	"strconv"
	"strings"
	"sync"
	"syscall"
	"testing"
)

// With SOCK_TEST_HOLD set, the test binary holds that socket until its input ends.
func TestMain(m *testing.M) {
	if path := os.Getenv("SOCK_TEST_HOLD"); path != "" {
		l, err := ListenUnix(path, 0)
		fmt.Println(err)
		_, _ = io.Copy(io.Discard, os.Stdin)
		_ = l.Close()
		return
	}
	os.Exit(m.Run())
}

func holder(t *testing.T, path string) *exec.Cmd {
	cmd := exec.Command(os.Args[0])
	cmd.Env = append(os.Environ(), "SOCK_TEST_HOLD="+path)
	_, err := cmd.StdinPipe()
	check(t, err)
	out, err := cmd.StdoutPipe()
	check(t, err)
	check(t, cmd.Start())
	t.Cleanup(func() { _, _ = cmd.Process.Kill(), cmd.Wait() })
	if line, _ := bufio.NewReader(out).ReadString('\n'); line != "<nil>\n" {
		t.Fatalf("the holder says %q", line)
	}
	return cmd
}

func check(t *testing.T, err error) {
	t.Helper()
	if err != nil {
		t.Fatal(err)
	}
}

// shortDir is t.TempDir without the test's name, which can overrun the limit.
func shortDir(t *testing.T) string {
	dir, err := os.MkdirTemp("", "sock")
	check(t, err)
	t.Cleanup(func() { _ = os.RemoveAll(dir) })
	return dir
}

func mustListen(t *testing.T, path string, mode fs.FileMode) net.Listener {
	t.Helper()
	l, err := ListenUnix(path, mode)
	check(t, err)
	t.Cleanup(func() { _ = l.Close() })
	return l
}

func wantReachable(t *testing.T, path string) {
	t.Helper()
	c, err := Dial(t.Context(), Addr{Network: "unix", Address: path}, nil)
	check(t, err)
	check(t, c.Close())
}

func wantMode(t *testing.T, path string, want fs.FileMode) {
	t.Helper()
	info, err := os.Stat(path)
	check(t, err)
	if got := info.Mode().Perm(); got != want {
		t.Errorf("%s has mode %04o, want %04o", path, got, want)
	}
}

func wantError(t *testing.T, err error, parts ...string) {
	t.Helper()
	for _, part := range parts {
		if err == nil || !strings.Contains(err.Error(), part) {
			t.Errorf("error %v, want %q in it", err, part)
		}
	}
}

func TestAcceptAndClose(t *testing.T) {
	dir := shortDir(t)
	path := filepath.Join(dir, "s")
	l := mustListen(t, path, 0)
	if l.Addr().String() != path {
		t.Errorf("Addr() = %v", l.Addr())
	}
	wantReachable(t, path)
	c, err := l.Accept()
	check(t, err)
	defer c.Close()
	if uid, err := PeerUID(c); err != nil || uid != os.Geteuid() {
		t.Errorf("PeerUID = %d, %v", uid, err)
	}
	check(t, l.Close())
	if left, _ := os.ReadDir(dir); len(left) > 0 {
		t.Errorf("left behind: %v", left)
	}
	if _, err := l.Accept(); !errors.Is(err, net.ErrClosed) {
		t.Errorf("Accept after Close: %v", err)
	}
}

func TestPeerUIDNeedsAUnixSocket(t *testing.T) {
	c, _ := net.Pipe()
	if _, err := PeerUID(c); !errors.Is(err, errors.ErrUnsupported) {
		t.Error(err)
	}
}

func TestModesIgnoreTheUmask(t *testing.T) {
	for _, umask := range []int{0, 0o077} {
		for mode, dirMode := range map[fs.FileMode]fs.FileMode{0o600: 0o700, 0o660: 0o710, 0o666: 0o711} {
			dir := filepath.Join(shortDir(t), "a", "b")
			old := syscall.Umask(umask)
			mustListen(t, filepath.Join(dir, "s"), mode)
			syscall.Umask(old)
			wantMode(t, filepath.Join(dir, "s"), mode)
			wantMode(t, dir, dirMode)
			wantMode(t, filepath.Dir(dir), dirMode)
		}
	}
}

func TestOnlyTheDefaultFolderIsChanged(t *testing.T) {
	run := shortDir(t)
	t.Setenv("XDG_RUNTIME_DIR", run)
	ours := filepath.Join(run, "rpcd")
	check(t, errors.Join(os.Mkdir(ours, 0o755), os.Chmod(run, 0o755)))
	mustListen(t, filepath.Join(run, "s"), 0)
	mustListen(t, DefaultSocket(), 0)
	wantMode(t, run, 0o755)
	wantMode(t, ours, 0o700)
}

func TestFallbackFolderMustBePrivate(t *testing.T) {
	for name, plant := range map[string]func(dir string) error{
		"writable by all": func(dir string) error { return errors.Join(os.Mkdir(dir, 0o700), os.Chmod(dir, 0o777)) },
		"a link":          func(dir string) error { return os.Symlink(shortDir(t), dir) },
	} {
		t.Run(name, func(t *testing.T) {
			t.Setenv("XDG_RUNTIME_DIR", "")
			t.Setenv("TMPDIR", shortDir(t))
			check(t, plant(filepath.Dir(DefaultSocket())))
			_, err := ListenUnix(DefaultSocket(), 0)
			wantError(t, err, "cannot be trusted")
			_, err = Dial(t.Context(), Addr{Network: "unix", Address: DefaultSocket()}, nil)
			wantError(t, err, "cannot be trusted")
		})
	}
}

func TestStoppedHolderKeepsItsSocketAndKilledOneLosesIt(t *testing.T) {
	path := filepath.Join(shortDir(t), "s")
	cmd := holder(t, path)
	before, err := os.Lstat(path)
	check(t, err)
	check(t, cmd.Process.Signal(syscall.SIGSTOP))
	for range 2 { // the first refusal must not have taken the lock file away
		if _, err := ListenUnix(path, 0); !errors.Is(err, ErrInUse) {
			t.Fatalf("beside a stopped process: %v", err)
		}
	}
	if _, err := os.Stat(path + ".lock"); err != nil || !isAt(path, before) {
		t.Fatalf("the socket or its lock was touched: %v", err)
	}
	check(t, cmd.Process.Kill())
	_ = cmd.Wait()
	mustListen(t, path, 0)
	wantReachable(t, path)
}

func TestOneOfManyWinsAStaleSocket(t *testing.T) {
	path := filepath.Join(shortDir(t), "s")
	cmd := holder(t, path)
	_, _ = cmd.Process.Kill(), cmd.Wait()
	winners := make(chan net.Listener, 20)
	var wg sync.WaitGroup
	for range cap(winners) {
		wg.Go(func() {
			if l, err := ListenUnix(path, 0); err == nil {
				winners <- l
			} else if !errors.Is(err, ErrInUse) {
				t.Error(err)
			}
		})
	}
	wg.Wait()
	if len(winners) != 1 {
		t.Fatalf("%d listeners", len(winners))
	}
	wantReachable(t, path)
	check(t, (<-winners).Close())
}

func TestAnotherProgramsSocketIsKept(t *testing.T) {
	path := filepath.Join(shortDir(t), "s")
	ours := mustListen(t, path, 0)
	check(t, os.Remove(path))
	theirs, err := net.Listen("unix", path)
	check(t, err)
	defer theirs.Close()

	check(t, ours.Close())
	wantReachable(t, path)
	if _, err := ListenUnix(path, 0); !errors.Is(err, ErrInUse) {
		t.Error(err)
	}
	wantReachable(t, path)
}

func TestNothingButASocketIsDeleted(t *testing.T) {
	for name, create := range map[string]func(string) error{
		"file":   func(p string) error { return os.WriteFile(p, []byte("notes"), 0o600) },
		"folder": func(p string) error { return os.Mkdir(p, 0o700) },
		"link":   func(p string) error { return os.Symlink("nowhere", p) },
		"fifo":   func(p string) error { return syscall.Mkfifo(p, 0o600) },
	} {
		path := filepath.Join(shortDir(t), name)
		check(t, errors.Join(create(path), os.WriteFile(path+".lock", []byte("not ours"), 0o600)))
		_, err := ListenUnix(path, 0)
		wantError(t, err, path, "not a socket")
		if left, _ := os.ReadDir(filepath.Dir(path)); len(left) != 2 {
			t.Errorf("%s: only %v is left", name, left)
		}
	}
}

func TestPathLimits(t *testing.T) {
	dir := shortDir(t)
	longest := filepath.Join(dir, strings.Repeat("s", maxPath-len(dir)-1))
	mustListen(t, longest, 0)
	wantReachable(t, longest)

	_, err := ListenUnix(longest+"s", 0)
	wantError(t, err, strconv.Itoa(maxPath+1), strconv.Itoa(maxPath), "shorter")
	_, err = Dial(t.Context(), Addr{Network: "unix", Address: longest + "s"}, nil)
	wantError(t, err, "shorter")
	_, err = ListenUnix("@rpcd-test", 0)
	wantError(t, err, "abstract")
}
