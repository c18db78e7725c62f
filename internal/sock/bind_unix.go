//go:build unix

package sock

import (
	"errors"
	"io/fs"
	"net"
	"os"
	"syscall"
)

const (
	noFollow   = syscall.O_NOFOLLOW
	errRefused = syscall.ECONNREFUSED
)

// bind sets the mode without touching the umask, which the whole process
// shares. Linux gives the file the mode of the descriptor. Elsewhere the file
// is changed between bind and listen, while every connection is still refused.
func bind(path string, mode fs.FileMode) (net.Listener, error) {
	syscall.ForkLock.RLock()
	fd, err := syscall.Socket(syscall.AF_UNIX, syscall.SOCK_STREAM, 0)
	if err == nil {
		syscall.CloseOnExec(fd)
	}
	syscall.ForkLock.RUnlock()
	if err != nil {
		return nil, os.NewSyscallError("socket", err)
	}
	f := os.NewFile(uintptr(fd), path)
	defer f.Close()

	_ = f.Chmod(mode) // fails where sockets have no mode of their own
	if err := syscall.Bind(fd, &syscall.SockaddrUnix{Name: path}); err != nil {
		return nil, os.NewSyscallError("bind", err)
	}
	l, err := listen(f, fd, mode)
	if err != nil {
		return nil, errors.Join(err, os.Remove(path))
	}
	return l, nil
}

func listen(f *os.File, fd int, mode fs.FileMode) (net.Listener, error) {
	info, err := os.Lstat(f.Name())
	if err != nil {
		return nil, err
	}
	if info.Mode().Type() == fs.ModeSocket && info.Mode().Perm() != mode {
		if err := os.Chmod(f.Name(), mode); err != nil {
			return nil, err
		}
	}
	const backlog = 1<<16 - 1 // the system lowers it to its own maximum
	if err := syscall.Listen(fd, backlog); err != nil {
		return nil, os.NewSyscallError("listen", err)
	}
	return net.FileListener(f)
}

func owned(info fs.FileInfo) bool {
	stat, ok := info.Sys().(*syscall.Stat_t)
	return ok && int(stat.Uid) == os.Geteuid()
}

// private reports whether only this user can change the file.
func private(info fs.FileInfo) bool { return owned(info) && info.Mode()&0o022 == 0 }
