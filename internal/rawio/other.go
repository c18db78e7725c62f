//go:build !unix

package rawio

import (
	"errors"
	"net"
)

const supported = false

// Read is never reached, since [Of] returns nil on this system.
func Read(uintptr, []byte) (int, error) { return 0, errors.ErrUnsupported }

// Write is never reached, since [Of] returns nil on this system.
func Write(uintptr, []byte) (int, error) { return 0, errors.ErrUnsupported }

// HungUp cannot tell on this system; a failed write does.
func HungUp(net.Conn) bool { return false }
