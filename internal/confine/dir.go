package confine

import (
	"errors"
	"io"
	"io/fs"
	"os"
	"time"
)

// Info describes a directory entry itself, never the target of a link.
type Info struct {
	Mode    fs.FileMode
	Size    int64
	ModTime time.Time
	ID      ID

	changed  int64 // the inode's change time, which no program can set
	uid, gid int
}

// An ID identifies a file whatever its name. It is zero where the system has
// no such thing.
type ID struct{ Device, Inode uint64 }

// A Stamp differs whenever metadata shows that a file was changed or replaced.
type Stamp struct {
	Inode                   uint64
	Size, Modified, Changed int64
}

// Stamp returns the file's current stamp.
func (i Info) Stamp() Stamp { return Stamp{i.ID.Inode, i.Size, i.ModTime.UnixNano(), i.changed} }

// Kind names a file type: file, dir, symlink or other.
func Kind(mode fs.FileMode) string {
	switch mode.Type() {
	case 0:
		return "file"
	case fs.ModeDir:
		return "dir"
	case fs.ModeSymlink:
		return "symlink"
	}
	return "other"
}

// maxEntries bounds the memory that one folder's names take.
const maxEntries = 1 << 20

func readEntries(dir *os.File) ([]fs.DirEntry, error) {
	entries, err := dir.ReadDir(maxEntries + 1)
	if len(entries) > maxEntries {
		return nil, errCrowded
	}
	if errors.Is(err, io.EOF) {
		err = nil
	}
	return entries, err
}
