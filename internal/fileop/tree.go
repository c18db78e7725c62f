package fileop

import (
	"context"
	"errors"
	"fmt"
	"io/fs"
	"path"

	"github.com/rpcd/rpcd/ack"
	"github.com/rpcd/rpcd/internal/confine"
)

// maxDepth bounds recursion, and with it the number of open folders.
const maxDepth = 512

// An entry is a name in an open folder, and where it lies below the top of a
// traversal.
type entry struct {
	dir   *confine.Dir
	name  string
	rel   string // "." for the top
	mode  fs.FileMode
	depth int
}

func top(n *confine.Node) entry { return entry{n.Dir, n.Name, ".", n.Info.Mode.Type(), 0} }

// children calls visit for what is directly in the folder e.
func (e entry) children(ctx context.Context, visit func(entry) error) error {
	if e.depth == maxDepth {
		return ack.Errorf("TOO_LARGE", "the folders are nested more than %d deep", maxDepth)
	}
	dir, err := e.dir.OpenDir(e.name)
	if err != nil {
		return err
	}
	defer dir.Close()
	entries, err := dir.Entries()
	if err != nil {
		return err
	}
	for _, child := range entries {
		if err := ctx.Err(); err != nil {
			return err
		}
		if err := visit(entry{dir, child.Name(), path.Join(e.rel, child.Name()), child.Type(), e.depth + 1}); err != nil {
			return err
		}
	}
	return nil
}

// A rule says whether an entry may take part in an operation.
type rule func(entry) error

func anything(entry) error { return nil }

// allowed applies the policy to entries as if they lay below n.
func allowed(n *confine.Node, intent confine.Intent) rule {
	subject := "something in " + n.String()
	return func(e entry) error {
		if e.rel == "." {
			return n.Tree.Check(n.Path, e.mode.IsDir(), intent, n.String())
		}
		return n.Tree.Check(path.Join(n.Path, e.rel), e.mode.IsDir(), intent, subject)
	}
}

func (r rule) and(other rule) rule {
	return func(e entry) error {
		if err := r(e); err != nil {
			return err
		}
		return other(e)
	}
}

// survey applies ok to e and all below it, so that an operation can refuse
// before it has changed anything.
func survey(ctx context.Context, e entry, ok rule) error {
	if err := ok(e); err != nil || !e.mode.IsDir() {
		return err
	}
	return e.children(ctx, func(child entry) error { return survey(ctx, child, ok) })
}

// remove deletes e and all below it. It asks ok again because files may have
// appeared since the survey.
func remove(ctx context.Context, e entry, ok rule) error {
	err := ok(e)
	if err == nil && e.mode.IsDir() {
		err = e.children(ctx, func(child entry) error { return remove(ctx, child, ok) })
	}
	if err == nil {
		err = e.dir.Remove(e.name, e.mode.IsDir())
	}
	if errors.Is(err, fs.ErrNotExist) {
		return nil
	}
	return err
}

// Delete removes n, which was found for rebinding. A folder must be empty
// unless recursive is set, and must hold nothing that the policy protects.
func Delete(ctx context.Context, n *confine.Node, recursive bool) (err error) {
	defer func() { err = confine.Explain(err, n.String()) }()
	unlock, err := lock(ctx, n)
	if err != nil {
		return err
	}
	defer unlock()
	if recursive {
		ok := allowed(n, confine.Rebind)
		if err := survey(ctx, top(n), ok); err != nil {
			return err
		}
		if err := remove(ctx, top(n), ok); err != nil {
			return fmt.Errorf("%w (the deletion stopped there, and part of the folder may be gone)", confine.Explain(err, n.String()))
		}
	} else if err := n.Dir.Remove(n.Name, n.Info.Mode.IsDir()); errors.Is(err, fs.ErrExist) {
		return ack.Errorf("NOT_EMPTY", "%s is a folder that is not empty: set recursive to delete it with all that it holds", n)
	} else if err != nil {
		return err
	}
	return synced(n.Dir)
}

// Mkdir makes the folder n, which was resolved for writing, and its parents.
// It is no error if the folder exists.
func Mkdir(n *confine.Node) (err error) {
	defer func() { err = confine.Explain(err, n.String()) }()
	if err := n.Tree.Check(n.Path, true, confine.Write, n.String()); err != nil {
		return err
	}
	if err := n.MakeParents(); err != nil {
		return err
	}
	if err = n.Dir.Mkdir(n.Name, 0o777); err == nil {
		return synced(n.Dir)
	}
	if info, statErr := n.Dir.Lstat(n.Name); statErr == nil && info.Mode.IsDir() {
		return nil
	}
	return err
}
