// Package rawio reads and writes sockets without waiting. It lets an idle
// connection hold no buffer, and a reply be written with no goroutine switch
// and no timer.
package rawio

import (
	"errors"
	"net"
	"syscall"
)

// ErrWouldBlock means that the socket is not ready.
var ErrWouldBlock = errors.New("the socket is not ready")

// Of returns the descriptor of a plain Unix or TCP connection, and nil for
// anything else: a wrapper may change the bytes, so it must not be bypassed.
func Of(stream any) syscall.RawConn {
	switch stream.(type) {
	case *net.UnixConn, *net.TCPConn:
		if raw, err := stream.(syscall.Conn).SyscallConn(); err == nil && supported {
			return raw
		}
	}
	return nil
}

// Unwrap returns the socket under any layers that, like TLS, have a NetConn method.
func Unwrap(c net.Conn) net.Conn {
	for {
		layer, ok := c.(interface{ NetConn() net.Conn })
		if !ok {
			return c
		}
		c = layer.NetConn()
	}
}
