package sock

import (
	"errors"
	"fmt"
	"io/fs"
	"os"
	"path/filepath"
	"strconv"
	"strings"
	"syscall"
)

// maxPath leaves room for the terminating NUL: 107 on Linux, 103 on macOS.
const maxPath = len(syscall.RawSockaddrUnix{}.Path) - 1

// DefaultSocket returns $XDG_RUNTIME_DIR/rpcd/rpcd.sock or, without that
// variable, rpcd-<uid>/rpcd.sock in the temporary directory.
func DefaultSocket() string {
	if dir := os.Getenv("XDG_RUNTIME_DIR"); filepath.IsAbs(dir) {
		return filepath.Join(dir, "rpcd", "rpcd.sock")
	}
	return filepath.Join(fallbackDir(), "rpcd.sock")
}

func fallbackDir() string {
	if uid := os.Geteuid(); uid >= 0 {
		return filepath.Join(os.TempDir(), "rpcd-"+strconv.Itoa(uid))
	}
	return filepath.Join(os.TempDir(), "rpcd") // Windows, where each user has their own
}

// CheckPath returns an error if no socket can be made at path, or reached there.
func CheckPath(path string) error {
	switch {
	case path == "":
		return errors.New("the socket path is empty")
	case path[0] == '@' || strings.ContainsRune(path, 0):
		return fmt.Errorf("socket %q: an abstract socket has no permissions, so any user could connect; give a file path", path)
	case len(path) > maxPath:
		return fmt.Errorf("socket path %s is %d bytes long, and this system's limit is %d; choose a shorter one, such as %s",
			path, len(path), maxPath, filepath.FromSlash("/tmp/myapp/rpcd.sock"))
	}
	return nil
}

// checkDefaultDir refuses the fallback folder unless it is this user's alone.
// Its name is predictable and its parent is writable by all, so another user
// could have made it in order to pose as the daemon.
func checkDefaultDir(path string) error {
	dir := filepath.Dir(path)
	if dir != fallbackDir() {
		return nil
	}
	info, err := os.Lstat(dir)
	if errors.Is(err, fs.ErrNotExist) {
		return nil
	}
	if err != nil {
		return err
	}
	if !info.IsDir() || !private(info) {
		return fmt.Errorf("%s is not a folder that only this user can change, so a socket in it cannot be trusted; remove it, set XDG_RUNTIME_DIR or name another socket", dir)
	}
	return nil
}

// prepareDir makes the socket's folder, open to exactly those whom mode lets
// connect. A folder that already exists is somebody's choice and is left as it
// is, unless it is the default one, which exists for this socket only.
func prepareDir(path string, mode fs.FileMode) error {
	dir := filepath.Dir(path)
	dirMode := 0o700 | (mode&0o022)>>1 // who may write to the socket may search the folder
	if err := makeDirs(dir, dirMode); err != nil {
		return fmt.Errorf("cannot make the folder for socket %s: %w", path, err)
	}
	if err := checkDefaultDir(path); err != nil {
		return err
	}
	if path != DefaultSocket() {
		return nil
	}
	info, err := os.Lstat(dir)
	if err != nil || !info.IsDir() || !owned(info) {
		return err
	}
	return os.Chmod(dir, dirMode)
}

// makeDirs is os.MkdirAll, except that the umask does not narrow mode.
func makeDirs(dir string, mode fs.FileMode) error {
	if _, err := os.Stat(dir); !errors.Is(err, fs.ErrNotExist) || filepath.Dir(dir) == dir {
		return err
	}
	if err := makeDirs(filepath.Dir(dir), mode); err != nil {
		return err
	}
	if err := os.Mkdir(dir, mode); errors.Is(err, fs.ErrExist) {
		return nil
	} else if err != nil {
		return err
	}
	info, err := os.Stat(dir)
	if err != nil {
		return err
	}
	return os.Chmod(dir, mode|info.Mode()&fs.ModeSetgid) // setgid hands the parent's group on to the socket
}
