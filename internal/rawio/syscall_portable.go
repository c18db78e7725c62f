//go:build unix && (!linux || race)

package rawio

import "syscall"

// The race detector learns from these calls that a reply follows its handler.

func read(fd int, b []byte) (int, error)  { return syscall.Read(fd, b) }
func write(fd int, b []byte) (int, error) { return syscall.Write(fd, b) }
