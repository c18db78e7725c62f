//go:build unix

package rawio

import (
	"errors"
	"io"
	"net"
	"os"
	"syscall"

	"golang.org/x/sys/unix"
)

const supported = true

// Read reads into a non-empty b.
func Read(fd uintptr, b []byte) (int, error) {
	n, err := attempt("read", syscall.Read, fd, b)
	if n == 0 && err == nil {
		err = io.EOF
	}
	return n, err
}

// Write writes as much of a non-empty b as the socket takes now.
func Write(fd uintptr, b []byte) (int, error) { return attempt("write", syscall.Write, fd, b) }

// attempt does not use raw system calls, though none of these blocks: an
// ordinary one is what wakes the runtime's monitor, which preempts busy handlers.
func attempt(name string, call func(int, []byte) (int, error), fd uintptr, b []byte) (int, error) {
	for {
		switch n, err := call(int(fd), b); {
		case err == nil:
			return n, nil
		case errors.Is(err, syscall.EAGAIN):
			return 0, ErrWouldBlock
		case !errors.Is(err, syscall.EINTR):
			return 0, os.NewSyscallError(name, err)
		}
	}
}

// HungUp reports whether the peer of a socket, whose input has ended, can no
// longer read either. TCP only learns that after something is written.
func HungUp(c net.Conn) (gone bool) {
	raw := Of(Unwrap(c))
	if raw == nil {
		return false
	}
	err := raw.Control(func(fd uintptr) {
		fds := []unix.PollFd{{Fd: int32(fd), Events: unix.POLLOUT}}
		_, err := unix.Poll(fds, 0)
		gone = err == nil && fds[0].Revents&(unix.POLLHUP|unix.POLLERR) != 0
	})
	return gone || err != nil
}
