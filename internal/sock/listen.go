package sock

import (
	"errors"
	"fmt"
	"io/fs"
	"net"
	"os"
	"path/filepath"
	"sync"
	"time"

	"github.com/gofrs/flock"
)

// ErrInUse is wrapped by the error of [ListenUnix] when the socket belongs to
// a process that is still alive.
var ErrInUse = errors.New("another process is listening on it")

// ListenUnix listens on a socket file that is never more open than mode (0600
// if zero). Accept returns plain *net.UnixConn values.
//
// The listener holds a lock on path+".lock", which the system releases however
// the process ends. So a socket left by a killed process is replaced, and that
// of a live process, even a stopped one, is not. Nothing but a socket is ever
// deleted, and Close removes the socket only if it is still the one made here.
func ListenUnix(path string, mode fs.FileMode) (net.Listener, error) {
	if mode = mode.Perm(); mode == 0 {
		mode = 0o600
	}
	if err := CheckPath(path); err != nil {
		return nil, err
	}
	if err := prepareDir(path, mode); err != nil {
		return nil, err
	}
	abs, err := filepath.Abs(path) // Close must not depend on the working directory
	if err != nil {
		return nil, err
	}
	l := &listener{path: abs}
	if l.lock, err = acquire(abs + ".lock"); err == nil {
		if err = l.open(path, mode); err != nil {
			release(l.lock)
		}
	}
	switch {
	case errors.Is(err, ErrInUse):
		return nil, fmt.Errorf("socket %s: %w; stop that process, or choose another socket", path, err)
	case err != nil:
		return nil, fmt.Errorf("socket %s: %w", path, err)
	}
	return l, nil
}

type listener struct {
	net.Listener
	path    string
	file    fs.FileInfo // the socket file as it was made
	lock    *flock.Flock
	cleanup sync.Once
}

func (l *listener) open(path string, mode fs.FileMode) (err error) {
	if err := removeStale(path); err != nil {
		return err
	}
	if l.Listener, err = bind(path, mode); err != nil {
		return err
	}
	if l.file, err = os.Lstat(path); err != nil {
		return errors.Join(err, l.Listener.Close())
	}
	return nil
}

// Close removes the file first: while the socket is open its inode number
// cannot pass to another file.
func (l *listener) Close() error {
	err := net.ErrClosed
	l.cleanup.Do(func() {
		err = errors.Join(removeIfSame(l.path, l.file), l.Listener.Close())
		release(l.lock)
	})
	return err
}

// removeStale deletes a socket that nobody listens on. Holding the lock is not
// proof of that: the socket may be another program's.
func removeStale(path string) error {
	info, err := os.Lstat(path)
	if errors.Is(err, fs.ErrNotExist) {
		return nil
	}
	if err != nil {
		return err
	}
	if info.Mode().Type() != fs.ModeSocket {
		return errors.New("the path exists and is not a socket, so it was left alone; move it, or choose another socket")
	}
	c, err := net.DialTimeout("unix", path, time.Second)
	switch {
	case err == nil:
		_ = c.Close()
		return ErrInUse
	case errors.Is(err, errRefused), errors.Is(err, fs.ErrNotExist):
		return removeIfSame(path, info)
	case errors.Is(err, fs.ErrPermission):
		return fmt.Errorf("it is another user's; choose another socket: %w", err)
	}
	return fmt.Errorf("%w (%w)", ErrInUse, err)
}

func removeIfSame(path string, want fs.FileInfo) error {
	if !isAt(path, want) {
		return nil
	}
	return os.Remove(path)
}

func isAt(path string, want fs.FileInfo) bool {
	got, err := os.Lstat(path)
	return err == nil && os.SameFile(got, want)
}

// acquire locks the file at path. A holder deletes the file before it lets go,
// so a lock counts only if it is on the file that path names afterwards.
func acquire(path string) (*flock.Flock, error) {
	const attempts = 10
	for range attempts {
		lock := flock.New(path, flock.SetFlag(os.O_CREATE|os.O_RDWR|noFollow))
		if ok, err := lock.TryLock(); err != nil {
			return nil, err
		} else if !ok {
			break
		}
		if info, err := lock.Stat(); err == nil && isAt(path, info) {
			return lock, nil
		}
		_ = lock.Unlock()
	}
	return nil, ErrInUse
}

// release ignores errors, because a lock file that stays behind does no harm.
// One with contents was not made by acquire, and is kept.
func release(lock *flock.Flock) {
	if info, err := lock.Stat(); err == nil && info.Mode().IsRegular() && info.Size() == 0 {
		_ = removeIfSame(lock.Path(), info)
	}
	_ = lock.Unlock()
}
