package sock

import (
	"errors"
	"net"
)

// PeerUID returns the user at the other end of a Unix socket, as the kernel
// recorded it on connecting. The error is [errors.ErrUnsupported] for other
// connections, and on systems that cannot tell.
func PeerUID(c net.Conn) (uid int, err error) {
	unixConn, ok := c.(*net.UnixConn)
	if !ok {
		return -1, errors.ErrUnsupported
	}
	raw, err := unixConn.SyscallConn()
	if err != nil {
		return -1, err
	}
	if closed := raw.Control(func(fd uintptr) { uid, err = peerUID(int(fd)) }); closed != nil {
		return -1, closed
	}
	return uid, err
}
