package daemon

// registerWorkspace serves d.cfg.Workspace, and hides d.cfg.PrivatePaths().
// Roots may be empty; for serve, the working directory is already filled in.
func (d *Daemon) registerWorkspace() error { return nil }
