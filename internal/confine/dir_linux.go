//go:build !portable

package confine

import (
	"errors"
	"io/fs"
	"os"
	"strconv"
	"strings"
	"sync"

	"golang.org/x/sys/unix"
)

// openCanonical opens the folder at an absolute path that holds no link.
func openCanonical(path string) (*Dir, error) {
	fd, err := openat(unix.AT_FDCWD, "/", unix.O_PATH|unix.O_CLOEXEC, 0)
	if err != nil {
		return nil, err
	}
	for name := range strings.FieldsFuncSeq(path, isSeparator) {
		next, err := openat(fd, name, unix.O_PATH|unix.O_DIRECTORY|noFollow, 0)
		_ = unix.Close(fd)
		if err != nil {
			return nil, err
		}
		fd = next
	}
	defer unix.Close(fd)
	return newDir(openat(fd, ".", dirFlags, 0))
}

func renameExclusive(from int, name string, to int, toName string) error {
	return unix.Renameat2(from, name, to, toName, unix.RENAME_NOREPLACE)
}

const descriptors = "/proc/self/fd/"

var canLink = sync.OnceValue(func() bool { return unix.Access(descriptors, unix.X_OK) == nil })

// CreateUnnamed makes a file that has no name until link gives it one, so
// that a crash while it is written leaves nothing behind. Not every system
// and file system can.
func (d *Dir) CreateUnnamed(perm fs.FileMode) (f *os.File, link func(name string) error, err error) {
	if !canLink() {
		return nil, nil, errors.ErrUnsupported
	}
	fd, err := openat(d.fd, ".", unix.O_WRONLY|unix.O_TMPFILE|unix.O_CLOEXEC, perm)
	if err != nil {
		return nil, nil, err
	}
	return os.NewFile(uintptr(fd), "."), func(name string) error {
		return do(func() error {
			return unix.Linkat(unix.AT_FDCWD, descriptors+strconv.Itoa(fd), d.fd, name, unix.AT_SYMLINK_FOLLOW)
		})
	}, nil
}
