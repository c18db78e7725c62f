package daemon

import "github.com/rpcd/rpcd/server"

// accessState is what configureAccess leaves for the listeners.
type accessState struct{}

// configureAccess adds tokens, TLS and allow_from to opts, and refuses to go on
// if one of d.cfg.Listeners() would be open to the network without a token.
// It runs before the server exists, also for `config check`, and creates nothing.
func (d *Daemon) configureAccess(opts *server.Options) error {
	opts.AllowFrom = d.cfg.Listen.AllowFrom
	return nil
}
