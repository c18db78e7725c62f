// Package harness builds and runs what the interop tests need: the real rpcd
// binary, and peers written in Go, Node, Python and Rust.
//
// Every function installs what is missing and fails the test if it cannot.
// Builds are kept in the user's cache folder and guarded by file locks, so test
// packages may run side by side. The go command cannot see what a child
// process reads: run these tests with -count=1.
package harness

import (
	"crypto/sha256"
	"encoding/hex"
	"net"
	"os"
	"path/filepath"
	"runtime"
	"testing"
	"time"

	"github.com/rogpeppe/go-internal/lockedfile"
)

// Patience bounds every wait for something that should happen at once. It is
// long because the machine may be busy compiling.
const Patience = 60 * time.Second

// Path returns the absolute path of a file in the checkout, or of the checkout
// itself when given nothing.
func Path(elem ...string) string {
	_, file, _, _ := runtime.Caller(0)
	return filepath.Join(append([]string{filepath.Dir(file), "..", "..", ".."}, elem...)...)
}

// Cache returns a folder that is kept between runs.
func Cache(t testing.TB, elem ...string) string {
	t.Helper()
	base, err := os.UserCacheDir()
	must(t, err)
	dir := filepath.Join(append([]string{base, "rpcd-interop"}, elem...)...)
	must(t, os.MkdirAll(dir, 0o755))
	return dir
}

// TempDir is t.TempDir with a path short enough to hold a Unix socket.
func TempDir(t testing.TB) string {
	t.Helper()
	dir, err := os.MkdirTemp("", "rpcd")
	must(t, err)
	t.Cleanup(func() { os.RemoveAll(dir) })
	return dir
}

// WriteFile writes a private file, and any folders above it, and returns its path.
func WriteFile(t testing.TB, path, content string) string {
	t.Helper()
	must(t, os.MkdirAll(filepath.Dir(path), 0o700))
	must(t, os.WriteFile(path, []byte(content), 0o600))
	return path
}

// FreeAddr returns a loopback TCP address that was free a moment ago.
func FreeAddr(t testing.TB) string {
	t.Helper()
	l, err := net.Listen("tcp", "127.0.0.1:0")
	must(t, err)
	defer l.Close()
	return l.Addr().String()
}

// Eventually waits until ok reports true, and fails the test after Patience.
func Eventually(t testing.TB, what string, ok func() bool) {
	t.Helper()
	for deadline := time.Now().Add(Patience); !ok(); time.Sleep(10 * time.Millisecond) {
		if time.Now().After(deadline) {
			t.Fatalf("gave up waiting for %s", what)
		}
	}
}

// lock excludes every test process that asks for the same key.
func lock(t testing.TB, key string) (unlock func()) {
	t.Helper()
	unlock, err := lockedfile.MutexAt(filepath.Join(Cache(t, "locks"), digest(key))).Lock()
	must(t, err)
	return unlock
}

func digest(s string) string {
	sum := sha256.Sum256([]byte(s))
	return hex.EncodeToString(sum[:8])
}

func abs(t testing.TB, path string) string {
	t.Helper()
	path, err := filepath.Abs(path)
	must(t, err)
	return path
}

func read(t testing.TB, path string) string {
	t.Helper()
	data, err := os.ReadFile(path)
	must(t, err)
	return string(data)
}

func must(t testing.TB, err error) {
	t.Helper()
	if err != nil {
		t.Fatal(err)
	}
}
