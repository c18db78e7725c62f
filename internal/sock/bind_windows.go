package sock

import (
	"io/fs"
	"net"

	"golang.org/x/sys/windows"
)

const (
	noFollow   = 0
	errRefused = windows.WSAECONNREFUSED
)

// Windows has no modes: a socket inherits the access list of its folder, and
// the default folder lies in the user's own profile.

func bind(path string, _ fs.FileMode) (net.Listener, error) {
	l, err := net.ListenUnix("unix", &net.UnixAddr{Net: "unix", Name: path})
	if err != nil {
		return nil, err
	}
	l.SetUnlinkOnClose(false)
	return l, nil
}

func owned(fs.FileInfo) bool   { return true }
func private(fs.FileInfo) bool { return true }
