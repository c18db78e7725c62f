package fileop

import (
	"context"
	"crypto/sha256"
	"errors"
	"hash"
	"io"
	"io/fs"
	"os"

	"github.com/rpcd/rpcd/ack"
	"github.com/rpcd/rpcd/internal/confine"
)

// A Change describes a file's next content.
type Change struct {
	// IfVersion, unless empty, must be the file's version.
	IfVersion string
	// Perm is for a new file, before the umask. Zero means 0666.
	Perm fs.FileMode
	// Content is given the present file, or nil if there is none. It returns
	// nil to leave the file alone. It is called again if another program
	// changes the file meanwhile.
	Content func(old *confine.File) (io.Reader, error)
}

var errRaced = errors.New("the file changed while its successor was written")

// Replace puts new content at n, which was resolved for writing, and returns
// its version. The file keeps its mode, owner and extended attributes.
func Replace(ctx context.Context, n *confine.Node, c Change) (version string, err error) {
	defer func() { err = confine.Explain(err, n.String()) }()
	if !n.Exists && c.IfVersion != "" && c.IfVersion != Absent {
		return "", conflict(n, c.IfVersion, Absent)
	}
	if err := n.MakeParents(); err != nil {
		return "", err
	}
	unlock, err := lock(ctx, n)
	if err != nil {
		return "", err
	}
	defer unlock()
	for range 4 {
		if version, err = replace(ctx, n, c); !errors.Is(err, errRaced) {
			return version, err
		}
	}
	return "", ack.Errorf("CONFLICT", "%s keeps being changed by another program, whose changes would be lost; try again later", n)
}

func conflict(n *confine.Node, want, have string) error {
	return ack.Errorf("CONFLICT", "%s has version %s, not %.64s: read it again, and redo the change", n, have, want)
}

func replace(ctx context.Context, n *confine.Node, c Change) (string, error) {
	old, err := n.Open()
	if err == nil {
		defer old.Close()
	} else if !errors.Is(err, fs.ErrNotExist) {
		return "", err
	}
	if c.IfVersion != "" {
		have, err := Version(old)
		if err != nil {
			return "", err
		}
		if have != c.IfVersion {
			return "", conflict(n, c.IfVersion, have)
		}
	}
	content, err := c.Content(old)
	if err != nil {
		return "", err
	}
	if content == nil {
		return Version(old)
	}
	if old != nil {
		if err := n.Dir.Writable(n.Name); err != nil {
			return "", err
		}
	}
	temp, sum := confine.TempName(), &hasher{hash: sha256.New()}
	defer n.Dir.Remove(temp, false) //nolint:errcheck // it is gone unless the change failed
	if err := create(ctx, n.Dir, temp, io.TeeReader(content, sum), c.Perm, old); err != nil {
		return "", err
	}
	if err := install(ctx, n, temp, old); err != nil {
		return "", err
	}
	if sum.size <= HashLimit {
		return versionOfSum(sum.hash.Sum(nil)), nil
	}
	info, err := n.Dir.Lstat(n.Name)
	return versionOfInfo(info), err
}

// install renames temp to n, provided that old is still what is there. Other
// programs do not take our lock, so this is as near to the rename as can be.
func install(ctx context.Context, n *confine.Node, temp string, old *confine.File) error {
	if err := ctx.Err(); err != nil {
		return err
	}
	if old != nil {
		if now, err := n.Dir.Lstat(n.Name); err != nil || now.Stamp() != old.Info.Stamp() {
			return errRaced
		}
	}
	switch err := n.Dir.Rename(temp, n.Dir, n.Name, old != nil); {
	case errors.Is(err, fs.ErrExist):
		return errRaced
	case err != nil:
		return err
	}
	return synced(n.Dir)
}

// synced ends a change that has been made.
func synced(dirs ...*confine.Dir) error {
	for _, d := range dirs {
		if err := d.Sync(); err != nil {
			return ack.Errorf("IO", "the change was made, but may not survive a power cut: %w", err)
		}
	}
	return nil
}

// create writes and syncs a new file that takes after old, or else has perm.
// After a failure the caller removes name.
func create(ctx context.Context, d *confine.Dir, name string, content io.Reader, perm fs.FileMode, old *confine.File) error {
	if old != nil {
		perm = 0o600 // until it has old's owner
	} else if perm == 0 {
		perm = 0o666
	}
	f, link, err := d.CreateUnnamed(perm)
	if err != nil {
		if f, err = d.Create(name, perm); err != nil {
			return err
		}
	}
	err = fill(ctx, f, content, old)
	if err == nil && link != nil {
		err = link(name)
	}
	if closeErr := f.Close(); err == nil {
		err = closeErr
	}
	return err
}

func fill(ctx context.Context, f *os.File, content io.Reader, old *confine.File) error {
	for {
		if err := ctx.Err(); err != nil {
			return err
		}
		if _, err := io.CopyN(f, content, 8<<20); errors.Is(err, io.EOF) {
			break
		} else if err != nil {
			return err
		}
	}
	if old != nil {
		if err := old.Bequeath(f); err != nil {
			return err
		}
	}
	return f.Sync()
}

// A hasher stops hashing once the version no longer depends on it.
type hasher struct {
	hash hash.Hash
	size int64
}

func (h *hasher) Write(p []byte) (int, error) {
	if h.size += int64(len(p)); h.size > HashLimit {
		return len(p), nil
	}
	return h.hash.Write(p)
}
