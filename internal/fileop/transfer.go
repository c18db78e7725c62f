package fileop

import (
	"context"
	"errors"
	"io"
	"io/fs"
	"path"
	"strings"
	"syscall"

	"github.com/rpcd/rpcd/ack"
	"github.com/rpcd/rpcd/internal/confine"
)

// Move renames from to to; both were resolved for rebinding. With overwrite
// it replaces a file or an empty folder, but never a folder's content.
func Move(ctx context.Context, from, to *confine.Node, overwrite bool) (err error) {
	defer func() { err = confine.Explain(err, from.String()) }()
	if respelled(from, to) {
		overwrite = true
	} else if err := checkTransfer(from, to, overwrite); err != nil {
		return err
	}
	ok := allowed(from, confine.Rebind).and(allowed(to, confine.Rebind))
	if err := survey(ctx, top(from), ok); err != nil {
		return err
	}
	if err := to.MakeParents(); err != nil {
		return confine.Explain(err, to.String())
	}
	unlock, err := lock(ctx, from, to)
	if err != nil {
		return err
	}
	defer unlock()
	err = from.Dir.Rename(from.Name, to.Dir, to.Name, overwrite)
	if errors.Is(err, syscall.EXDEV) {
		err = moveAcross(ctx, from, to, ok, overwrite)
	}
	if err != nil {
		return explainTaken(err, to)
	}
	return synced(to.Dir, from.Dir)
}

// respelled reports whether to is from's own entry in other letter case, on a
// file system that ignores case.
func respelled(from, to *confine.Node) bool {
	if !to.Exists || from.Path == to.Path || !strings.EqualFold(from.Path, to.Path) || from.Info.ID != to.Info.ID || !sameFolder(from, to) {
		return false
	}
	both := false
	err := entry{dir: to.Dir, name: "."}.children(context.Background(), func(e entry) error {
		both = both || e.name == to.Name
		return nil
	})
	return err == nil && !both
}

// Copy copies from, found for reading, to to, resolved for writing. A folder
// appears whole or not at all, and links in it are copied as links.
func Copy(ctx context.Context, from, to *confine.Node, overwrite bool) (err error) {
	defer func() { err = confine.Explain(err, from.String()) }()
	if err := checkTransfer(from, to, overwrite); err != nil {
		return err
	}
	if !from.Info.Mode.IsDir() {
		return copyFile(ctx, from, to, overwrite)
	}
	ok := allowed(from, confine.Read).and(allowed(to, confine.Rebind))
	if err := survey(ctx, top(from), ok); err != nil {
		return err
	}
	if err := to.MakeParents(); err != nil {
		return confine.Explain(err, to.String())
	}
	return explainTaken(copier{ctx: ctx, from: from, ok: ok}.into(to, overwrite), to)
}

func copyFile(ctx context.Context, from, to *confine.Node, overwrite bool) error {
	f, err := from.Open()
	if err != nil {
		return err
	}
	defer f.Close()
	_, err = Replace(ctx, to, Change{Perm: f.Info.Mode.Perm(), Content: func(old *confine.File) (io.Reader, error) {
		if old != nil && !overwrite {
			return nil, explainTaken(fs.ErrExist, to)
		}
		return Content(f), nil
	}})
	return err
}

func checkTransfer(from, to *confine.Node, overwrite bool) error {
	switch {
	case sameFile(from, to):
		return ack.Errorf("INVALID", "%s and %s are the same file", from, to)
	case from.Path == "." || strings.HasPrefix(to.Path, from.Path+"/"):
		return ack.Errorf("INVALID", "%s cannot be put inside itself", from)
	case !to.Exists:
		return nil
	case to.Info.Mode.IsDir() && (!overwrite || !from.Info.Mode.IsDir()):
		return ack.Errorf("EXISTS", "%s already exists and is a folder: to is the whole new path, such as %s",
			to, to.Tree.Show(path.Join(to.Path, from.Name)))
	case !overwrite:
		return explainTaken(fs.ErrExist, to)
	case from.Info.Mode.IsDir() && !to.Info.Mode.IsDir():
		return ack.Errorf("EXISTS", "%s already exists and is not a folder: delete it first", to)
	}
	return nil
}

// sameFile also sees that from is a link to to, which moving it there would
// destroy.
func sameFile(from, to *confine.Node) bool {
	if from.Path == to.Path || to.Exists && from.Info.ID == to.Info.ID && to.Info.ID != (confine.ID{}) {
		return true
	}
	if from.Info.Mode.Type() != fs.ModeSymlink {
		return false
	}
	target, err := from.Tree.Find(from.Tree.Abs(from.Path), confine.Read)
	if err != nil {
		return false
	}
	defer target.Close()
	return sameFile(target, to)
}

func explainTaken(err error, to *confine.Node) error {
	switch {
	case errors.Is(err, syscall.ENOTEMPTY):
		return ack.Errorf("NOT_EMPTY", "%s is a folder that is not empty, which overwrite does not replace: delete it first", to)
	case errors.Is(err, fs.ErrExist):
		return ack.Errorf("EXISTS", "%s already exists: set overwrite to replace it", to)
	}
	return err
}

// A copier duplicates a node and all below it.
type copier struct {
	ctx     context.Context
	from    *confine.Node
	ok      rule
	moving  bool         // files and folders keep their owner, exact mode and time
	approve func() error // if set, has the last word once the copy is built
}

// into builds the copy under a temporary name and renames it to to.
func (c copier) into(to *confine.Node, overwrite bool) error {
	temp := top(c.from)
	temp.dir, temp.name = to.Dir, confine.TempName()
	err := c.copy(top(c.from), temp.dir, temp.name)
	if err == nil && c.approve != nil {
		err = c.approve()
	}
	if err == nil {
		err = to.Dir.Rename(temp.name, to.Dir, to.Name, overwrite)
	}
	if err != nil {
		_ = remove(context.WithoutCancel(c.ctx), temp, anything) // the first error is the one to report
		return err
	}
	return synced(to.Dir)
}

func (c copier) copy(e entry, into *confine.Dir, name string) error {
	if err := c.ok(e); err != nil {
		return err
	}
	switch e.mode {
	case fs.ModeSymlink:
		target, err := e.dir.Readlink(e.name)
		if err != nil {
			return err
		}
		return into.Symlink(target, name)
	case fs.ModeDir:
		return c.copyFolder(e, into, name)
	}
	source := confine.Node{Tree: c.from.Tree, Dir: e.dir, Name: e.name, Exists: true, Info: confine.Info{Mode: e.mode}}
	f, err := source.Open()
	if err != nil {
		return confine.Explain(err, c.from.Tree.Show(path.Join(c.from.Path, e.rel)))
	}
	defer f.Close()
	if !c.moving {
		return create(c.ctx, into, name, Content(f), f.Info.Mode.Perm(), nil)
	}
	if err := create(c.ctx, into, name, Content(f), 0, f); err != nil {
		return err
	}
	return into.SetModTime(name, f.Info.ModTime)
}

func (c copier) copyFolder(e entry, into *confine.Dir, name string) error {
	info, err := e.dir.Lstat(e.name)
	if err != nil {
		return err
	}
	if err := into.Mkdir(name, info.Mode.Perm()|0o700); err != nil {
		return err
	}
	dir, err := into.OpenDir(name)
	if err != nil {
		return err
	}
	defer dir.Close()
	if err := e.children(c.ctx, func(child entry) error { return c.copy(child, dir, child.name) }); err != nil {
		return err
	}
	if c.moving {
		if err := into.SetModTime(name, info.ModTime); err != nil {
			return err
		}
		if err := e.dir.Bequeath(e.name, dir); err != nil {
			return err
		}
	}
	return dir.Sync()
}
