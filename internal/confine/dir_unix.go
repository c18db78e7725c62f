//go:build (linux || darwin) && !portable

package confine

import (
	"errors"
	"fmt"
	"io"
	"io/fs"
	"os"
	"strings"
	"time"

	"golang.org/x/sys/unix"
)

// A Dir is an open folder. Its methods take a single name and never follow a
// link, so what they touch is in this folder whatever happens meanwhile.
//
// os.Root is not enough here: it follows links that stay inside the root, and
// one of those may lead to a denied file.
type Dir struct {
	fd   int
	file *os.File // owns fd
}

const (
	noFollow = unix.O_NOFOLLOW | unix.O_CLOEXEC
	dirFlags = unix.O_RDONLY | unix.O_DIRECTORY | unix.O_CLOEXEC
)

// retry repeats a system call that a signal interrupted, as happens on
// network and FUSE file systems.
func retry[T any](call func() (T, error)) (T, error) {
	for {
		if v, err := call(); !errors.Is(err, unix.EINTR) {
			return v, err
		}
	}
}

func do(call func() error) error {
	_, err := retry(func() (struct{}, error) { return struct{}{}, call() })
	return err
}

func openat(dir int, name string, flags int, perm fs.FileMode) (int, error) {
	return retry(func() (int, error) { return unix.Openat(dir, name, flags, uint32(perm.Perm())) })
}

func newDir(fd int, err error) (*Dir, error) {
	if err != nil {
		return nil, err
	}
	return &Dir{fd, os.NewFile(uintptr(fd), ".")}, nil
}

// OpenDir opens a subfolder, or with "." the folder again.
func (d *Dir) OpenDir(name string) (*Dir, error) {
	return newDir(openat(d.fd, name, dirFlags|noFollow, 0))
}

// Close releases the folder, and its lock.
func (d *Dir) Close() { _ = d.file.Close() }

// Entries returns the folder's entries in no order. Only their names and
// types may be used. It can be called once.
func (d *Dir) Entries() ([]fs.DirEntry, error) { return readEntries(d.file) }

// Lstat describes an entry.
func (d *Dir) Lstat(name string) (Info, error) {
	var st unix.Stat_t
	err := do(func() error { return unix.Fstatat(d.fd, name, &st, unix.AT_SYMLINK_NOFOLLOW) })
	return newInfo(&st), err
}

func newInfo(st *unix.Stat_t) Info {
	mode := fs.FileMode(st.Mode).Perm()
	switch st.Mode & unix.S_IFMT {
	case unix.S_IFREG:
	case unix.S_IFDIR:
		mode |= fs.ModeDir
	case unix.S_IFLNK:
		mode |= fs.ModeSymlink
	default:
		mode |= fs.ModeIrregular
	}
	for i, bit := range [...]fs.FileMode{fs.ModeSticky, fs.ModeSetgid, fs.ModeSetuid} {
		if st.Mode&(unix.S_ISVTX<<i) != 0 {
			mode |= bit
		}
	}
	return Info{
		Mode: mode, Size: st.Size, ModTime: time.Unix(st.Mtim.Unix()),
		ID:      ID{uint64(st.Dev), st.Ino}, //nolint:unconvert // Dev is narrower on some systems
		changed: st.Ctim.Nano(), uid: int(st.Uid), gid: int(st.Gid),
	}
}

func identify(path string) ID {
	var st unix.Stat_t
	if unix.Stat(path, &st) != nil {
		return ID{}
	}
	return newInfo(&st).ID
}

// Readlink returns a link's target.
func (d *Dir) Readlink(name string) (string, error) {
	buf := make([]byte, maxPath)
	n, err := retry(func() (int, error) { return unix.Readlinkat(d.fd, name, buf) })
	return string(buf[:max(n, 0)]), err
}

// Symlink makes a link.
func (d *Dir) Symlink(target, name string) error {
	return do(func() error { return unix.Symlinkat(target, d.fd, name) })
}

// Mkdir makes a folder.
func (d *Dir) Mkdir(name string, perm fs.FileMode) error {
	return do(func() error { return unix.Mkdirat(d.fd, name, uint32(perm.Perm())) })
}

// Create makes a file that did not exist.
func (d *Dir) Create(name string, perm fs.FileMode) (*os.File, error) {
	fd, err := openat(d.fd, name, unix.O_WRONLY|unix.O_CREAT|unix.O_EXCL|noFollow, perm)
	if err != nil {
		return nil, err
	}
	return os.NewFile(uintptr(fd), name), nil
}

// Remove removes an entry; a folder must be empty.
func (d *Dir) Remove(name string, isDir bool) error {
	flags := 0
	if isDir {
		flags = unix.AT_REMOVEDIR
	}
	return do(func() error { return unix.Unlinkat(d.fd, name, flags) })
}

// Rename moves an entry. Unless replace is set, it fails with fs.ErrExist if
// the new name is taken.
func (d *Dir) Rename(name string, to *Dir, toName string, replace bool) error {
	if !replace {
		err := do(func() error { return renameExclusive(d.fd, name, to.fd, toName) })
		if !errors.Is(err, unix.EINVAL) && !errors.Is(err, errors.ErrUnsupported) {
			return err
		}
		// This file system cannot check and rename in one step.
		if _, err := to.Lstat(toName); err == nil {
			return fs.ErrExist
		}
	}
	return do(func() error { return unix.Renameat(d.fd, name, to.fd, toName) })
}

// Writable fails if the file's permissions forbid writing to it. Replacing a
// file by renaming would not notice them.
func (d *Dir) Writable(name string) error {
	return do(func() error { return unix.Faccessat(d.fd, name, unix.W_OK, 0) })
}

// SetModTime sets when an entry was last modified and read.
func (d *Dir) SetModTime(name string, t time.Time) error {
	ts, err := unix.TimeToTimespec(t)
	if err != nil {
		return err
	}
	return do(func() error { return unix.UtimesNanoAt(d.fd, name, []unix.Timespec{ts, ts}, unix.AT_SYMLINK_NOFOLLOW) })
}

// Bequeath gives heir the owner, mode and extended attributes of a subfolder.
func (d *Dir) Bequeath(name string, heir *Dir) error {
	sub, err := d.OpenDir(name)
	if err != nil {
		return err
	}
	defer sub.Close()
	info, err := sub.Lstat(".")
	if err != nil {
		return err
	}
	return (&File{info, sub.fd}).Bequeath(heir.file)
}

// Sync makes changes to the folder's entries durable.
func (d *Dir) Sync() error {
	err := d.file.Sync()
	if errors.Is(err, unix.EINVAL) || errors.Is(err, errors.ErrUnsupported) {
		return nil // some file systems sync only files
	}
	return err
}

// TryLock takes the folder's advisory lock, and reports false if another
// holds it. A file system without locks always grants it.
func (d *Dir) TryLock() bool {
	return !errors.Is(do(func() error { return unix.Flock(d.fd, unix.LOCK_EX|unix.LOCK_NB) }), unix.EWOULDBLOCK)
}

// Unlock undoes TryLock.
func (d *Dir) Unlock() { _ = unix.Flock(d.fd, unix.LOCK_UN) }

// A File is a regular file open for reading. It is a bare descriptor because
// a search opens thousands, and an os.File doubles the system calls for each.
type File struct {
	Info Info // as of opening
	fd   int
}

func (d *Dir) open(name string) (*File, error) {
	// O_NONBLOCK: the name may have become a FIFO since it was looked at.
	fd, err := openat(d.fd, name, unix.O_RDONLY|unix.O_NONBLOCK|unix.O_NOCTTY|noFollow, 0)
	if err != nil {
		return nil, err
	}
	var st unix.Stat_t
	if err = do(func() error { return unix.Fstat(fd, &st) }); err == nil && st.Mode&unix.S_IFMT != unix.S_IFREG {
		err = errNotRegular
	}
	if err != nil {
		_ = unix.Close(fd)
		return nil, err
	}
	return &File{newInfo(&st), fd}, nil
}

// ReadAt implements io.ReaderAt.
func (f *File) ReadAt(p []byte, off int64) (int, error) {
	total := 0
	for total < len(p) {
		n, err := retry(func() (int, error) { return unix.Pread(f.fd, p[total:], off+int64(total)) })
		if err != nil {
			return total, err
		}
		if n == 0 {
			return total, io.EOF
		}
		total += n
	}
	return total, nil
}

// Close releases the file. It must be called once.
func (f *File) Close() { _ = unix.Close(f.fd) }

// Bequeath gives heir the owner, mode and extended attributes of f.
func (f *File) Bequeath(heir *os.File) error {
	fd := int(heir.Fd())
	var st unix.Stat_t
	if err := unix.Fstat(fd, &st); err != nil {
		return err
	}
	if int(st.Uid) != f.Info.uid || int(st.Gid) != f.Info.gid {
		if err := heir.Chown(f.Info.uid, f.Info.gid); err != nil {
			return fmt.Errorf("%w (user %d, group %d)", errOwner, f.Info.uid, f.Info.gid)
		}
	}
	// An access list that heir took from its folder would open it to more
	// people than f.
	_ = unix.Fremovexattr(fd, "system.posix_acl_access")
	if err := copyAttributes(f.fd, fd); err != nil {
		return err
	}
	return heir.Chmod(f.Info.Mode) // last, since a change of owner clears setuid
}

func copyAttributes(from, to int) error {
	if size, err := unix.Flistxattr(from, nil); err != nil || size == 0 {
		return nil // none, or a file system without them
	}
	buf := make([]byte, 1<<20)
	n, err := unix.Flistxattr(from, buf[:64<<10])
	if err != nil {
		return err
	}
	for name := range strings.SplitSeq(strings.TrimSuffix(string(buf[:n]), "\x00"), "\x00") {
		if name == "security.capability" || name == "com.apple.decmpfs" {
			continue // these describe the old content
		}
		if n, err = unix.Fgetxattr(from, name, buf); err == nil {
			err = unix.Fsetxattr(to, name, buf[:n], 0)
		}
		// The system assigns its own labels, and may not let us.
		if err != nil && !strings.HasPrefix(name, "security.") && !strings.HasPrefix(name, "com.apple.") {
			return fmt.Errorf("%w (attribute %q)", errOwner, name)
		}
	}
	return nil
}
