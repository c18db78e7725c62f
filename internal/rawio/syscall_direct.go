//go:build linux && !race

package rawio

import (
	"syscall"
	"unsafe"
)

// These calls never block, so the scheduler need not be told of them. Telling
// it wakes its monitor thread, which costs a lone caller more than the call.

func read(fd int, b []byte) (int, error)  { return direct(syscall.SYS_READ, fd, b) }
func write(fd int, b []byte) (int, error) { return direct(syscall.SYS_WRITE, fd, b) }

func direct(trap uintptr, fd int, b []byte) (int, error) {
	n, _, errno := syscall.RawSyscall(trap, uintptr(fd), uintptr(unsafe.Pointer(&b[0])), uintptr(len(b)))
	if errno != 0 {
		return 0, errno
	}
	return int(n), nil
}
