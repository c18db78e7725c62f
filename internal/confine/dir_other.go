//go:build (!linux && !darwin) || portable

// The tag portable selects this file on any system, so that it can be tested.

package confine

import (
	"errors"
	"io/fs"
	"os"
	"path/filepath"
	"strings"
	"sync"
	"syscall"
	"time"
)

// A Dir is an open folder. Its methods take a single name and refuse a link.
// Each Dir is an os.Root, so a link swapped in after that check still cannot
// lead out of the folder.
type Dir struct {
	root *os.Root
	top  *os.Root // the drive's root, for renames between folders
	path string   // below top
}

// openCanonical opens the folder at an absolute path that holds no link.
func openCanonical(path string) (*Dir, error) {
	volume := filepath.VolumeName(path) + string(filepath.Separator)
	top, err := volumeRoot(volume)
	if err != nil {
		return nil, err
	}
	d, err := (&Dir{root: top, top: top}).OpenDir(".")
	for name := range strings.FieldsFuncSeq(path[min(len(volume), len(path)):], isSeparator) {
		if err != nil {
			break
		}
		parent := d
		d, err = parent.OpenDir(name)
		parent.Close()
	}
	return d, err
}

var volumes sync.Map // of *os.Root by path; one for each drive that holds a root

func volumeRoot(path string) (*os.Root, error) {
	if known, ok := volumes.Load(path); ok {
		return known.(*os.Root), nil
	}
	root, err := os.OpenRoot(path)
	if err != nil {
		return nil, err
	}
	known, lost := volumes.LoadOrStore(path, root)
	if lost {
		_ = root.Close()
	}
	return known.(*os.Root), nil
}

// OpenDir opens a subfolder, or with "." the folder again.
func (d *Dir) OpenDir(name string) (*Dir, error) {
	seen, err := d.root.Lstat(name)
	if err != nil {
		return nil, err
	}
	if seen.Mode().Type() != fs.ModeDir {
		return nil, syscall.ENOTDIR
	}
	root, err := d.root.OpenRoot(name)
	if err != nil {
		return nil, err
	}
	if opened, err := root.Stat("."); err != nil || !os.SameFile(seen, opened) {
		_ = root.Close()
		return nil, syscall.ELOOP
	}
	return &Dir{root, d.top, filepath.Join(d.path, name)}, nil
}

// Close releases the folder.
func (d *Dir) Close() { _ = d.root.Close() }

// Entries returns the folder's entries in no order. Only their names and
// types may be used.
func (d *Dir) Entries() ([]fs.DirEntry, error) {
	f, err := d.root.Open(".")
	if err != nil {
		return nil, err
	}
	defer f.Close()
	return readEntries(f)
}

// Lstat describes an entry.
func (d *Dir) Lstat(name string) (Info, error) {
	fi, err := d.root.Lstat(name)
	if err != nil {
		return Info{}, err
	}
	return newInfo(fi), nil
}

func newInfo(fi fs.FileInfo) Info {
	return Info{Mode: fi.Mode(), Size: fi.Size(), ModTime: fi.ModTime()}
}

func identify(string) ID { return ID{} }

// Readlink returns a link's target.
func (d *Dir) Readlink(name string) (string, error) { return d.root.Readlink(name) }

// Symlink makes a link.
func (d *Dir) Symlink(target, name string) error { return d.root.Symlink(target, name) }

// Mkdir makes a folder.
func (d *Dir) Mkdir(name string, perm fs.FileMode) error { return d.root.Mkdir(name, perm.Perm()) }

// Create makes a file that did not exist.
func (d *Dir) Create(name string, perm fs.FileMode) (*os.File, error) {
	return d.root.OpenFile(name, os.O_WRONLY|os.O_CREATE|os.O_EXCL, perm.Perm())
}

// Remove removes an entry; a folder must be empty.
func (d *Dir) Remove(name string, _ bool) error { return d.root.Remove(name) }

// Rename moves an entry. Unless replace is set, it fails with fs.ErrExist if
// the new name is taken.
func (d *Dir) Rename(name string, to *Dir, toName string, replace bool) error {
	taken, err := to.Lstat(toName)
	switch {
	case err != nil:
	case !replace:
		return fs.ErrExist
	case taken.Mode.IsDir() && (d.path != to.path || !strings.EqualFold(name, toName)):
		return d.replaceFolder(name, to, toName, taken.Mode)
	}
	return d.rename(name, to, toName)
}

// replaceFolder takes two steps, since os.Root does not rename onto a folder.
func (d *Dir) replaceFolder(name string, to *Dir, toName string, mode fs.FileMode) error {
	if err := to.Remove(toName, true); errors.Is(err, fs.ErrExist) {
		return syscall.ENOTEMPTY // Windows has an error of its own for this
	} else if err != nil {
		return err
	}
	err := d.rename(name, to, toName)
	if err != nil {
		_ = to.Mkdir(toName, mode) // the first error is the one to report
	}
	return err
}

func (d *Dir) rename(name string, to *Dir, toName string) error {
	if d.path == to.path {
		return d.root.Rename(name, toName)
	}
	return d.top.Rename(filepath.Join(d.path, name), filepath.Join(to.path, toName))
}

// Writable fails if the file is marked read-only.
func (d *Dir) Writable(name string) error {
	info, err := d.Lstat(name)
	if err == nil && info.Mode&0o200 == 0 {
		return fs.ErrPermission
	}
	return err
}

// SetModTime sets when an entry was last modified and read.
func (d *Dir) SetModTime(name string, t time.Time) error { return d.root.Chtimes(name, t, t) }

// Bequeath gives heir the mode of a subfolder.
func (d *Dir) Bequeath(name string, heir *Dir) error {
	info, err := d.Lstat(name)
	if err != nil {
		return err
	}
	return heir.root.Chmod(".", info.Mode)
}

// Sync does nothing: folders cannot be synced here.
func (*Dir) Sync() error { return nil }

// TryLock always succeeds: there is no lock between processes here.
func (*Dir) TryLock() bool { return true }

// Unlock undoes TryLock.
func (*Dir) Unlock() {}

// A File is a regular file open for reading.
type File struct {
	Info Info // as of opening
	file *os.File
}

func (d *Dir) open(name string) (*File, error) {
	seen, err := d.root.Lstat(name)
	if err != nil {
		return nil, err
	}
	if !seen.Mode().IsRegular() {
		return nil, errNotRegular
	}
	f, err := d.root.Open(name)
	if err != nil {
		return nil, err
	}
	opened, err := f.Stat()
	if err != nil || !os.SameFile(seen, opened) {
		_ = f.Close()
		return nil, syscall.ELOOP
	}
	return &File{newInfo(opened), f}, nil
}

// ReadAt implements io.ReaderAt.
func (f *File) ReadAt(p []byte, off int64) (int, error) { return f.file.ReadAt(p, off) }

// Close releases the file.
func (f *File) Close() { _ = f.file.Close() }

// Bequeath gives heir the mode of f.
func (f *File) Bequeath(heir *os.File) error { return heir.Chmod(f.Info.Mode) }
