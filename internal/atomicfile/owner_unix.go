//go:build unix

package atomicfile

import (
	"errors"
	"io"
	"io/fs"
	"os"
	"path/filepath"
	"syscall"
)

// What root writes goes to the owner of the file that it replaces, or else of
// its folder. Otherwise one command run under sudo would lock a service out of
// its own data.

func keepOwner(f *os.File, path string) error {
	if uid, gid, ok := heir(path, filepath.Dir(path)); ok {
		return f.Chown(uid, gid)
	}
	return nil
}

// Adopt hands an empty file or folder that root has made, such as a lock, to the
// owner of its folder. It does nothing for other users, and follows no link.
func Adopt(path string) {
	uid, gid, ok := heir(filepath.Dir(path))
	if !ok {
		return
	}
	f, err := os.OpenFile(path, os.O_RDONLY|syscall.O_NOFOLLOW|syscall.O_NONBLOCK, 0)
	if err != nil {
		return
	}
	defer f.Close()
	if empty(f) {
		_ = f.Chown(uid, gid)
	}
}

// empty keeps Adopt from giving away something that was put in place of what
// root made.
func empty(f *os.File) bool {
	info, err := f.Stat()
	if err != nil {
		return false
	}
	if info.IsDir() {
		_, err := f.Readdirnames(1)
		return errors.Is(err, io.EOF)
	}
	return info.Size() == 0 && info.Sys().(*syscall.Stat_t).Nlink == 1
}

// Foreign reports whether a file belongs to neither this user nor root. To root
// none is, since it looks after other users' files.
func Foreign(info fs.FileInfo) bool {
	stat, ok := info.Sys().(*syscall.Stat_t)
	return ok && os.Geteuid() != 0 && stat.Uid != 0 && int(stat.Uid) != os.Geteuid()
}

// heir returns the owner of the first path that exists, if this is root.
func heir(paths ...string) (uid, gid int, ok bool) {
	if os.Geteuid() != 0 {
		return 0, 0, false
	}
	for _, path := range paths {
		var stat syscall.Stat_t
		if syscall.Stat(path, &stat) == nil {
			return int(stat.Uid), int(stat.Gid), stat.Uid != 0
		}
	}
	return 0, 0, false
}
