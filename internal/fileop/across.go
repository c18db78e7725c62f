package fileop

import (
	"context"
	"fmt"
	"path"

	"github.com/rpcd/rpcd/ack"
	"github.com/rpcd/rpcd/internal/confine"
)

// moveAcross moves from to another file system, by copying it and removing
// the original. That takes time in which anyone may write to the original, so
// only what is still as it was copied is removed.
func moveAcross(ctx context.Context, from, to *confine.Node, ok rule, overwrite bool) error {
	copied := map[string]confine.Stamp{}
	record := func(e entry) (err error) {
		if err := e.dir.Writable("."); err != nil {
			return err // it could be copied, but not removed
		}
		copied[e.rel], err = contentStamp(e)
		return err
	}
	unchanged := func(e entry) error {
		now, err := contentStamp(e)
		if was, known := copied[e.rel]; err == nil && (!known || now != was) {
			return ack.Errorf("CONFLICT", "%s was written to during the move to another file system", from.Tree.Show(path.Join(from.Path, e.rel)))
		}
		return err
	}
	c := copier{ctx: ctx, from: from, ok: ok.and(record), moving: true}
	c.approve = func() error {
		if err := survey(ctx, top(from), unchanged); err != nil {
			return fmt.Errorf("%w; nothing was moved, so try again", confine.Explain(err, from.String()))
		}
		return nil
	}
	if err := c.into(to, overwrite); err != nil {
		return err
	}
	if err := remove(context.WithoutCancel(ctx), top(from), ok.and(unchanged)); err != nil {
		return fmt.Errorf("%w (%s was made, but some or all of %s is still there)", confine.Explain(err, from.String()), to, from)
	}
	return nil
}

// contentStamp is zero for a folder, whose entries speak for it. It leaves out
// the change time, which removing another hard link to the file advances.
func contentStamp(e entry) (confine.Stamp, error) {
	info, err := e.dir.Lstat(e.name)
	if err != nil || info.Mode.IsDir() {
		return confine.Stamp{}, err
	}
	stamp := info.Stamp()
	stamp.Changed = 0
	return stamp, nil
}
