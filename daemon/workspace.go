package daemon

import (
	"errors"
	"io/fs"

	"github.com/rpcd/rpcd/handlers/workspace"
)

// registerWorkspace serves the configured roots, if any, and withholds the
// daemon's own files.
func (d *Daemon) registerWorkspace() error {
	w := d.cfg.Workspace
	err := workspace.Register(d.srv, workspace.Options{Roots: w.Roots, ReadOnly: w.ReadOnly, Deny: w.Deny, Private: d.cfg.PrivatePaths()})
	if err == nil {
		return nil
	}
	if _, ok := errors.AsType[*fs.PathError](err); ok {
		return d.cfg.Errorf("workspace.roots", "%w", err)
	}
	return d.cfg.Errorf("workspace.deny", "%w", err)
}
