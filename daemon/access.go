package daemon

import (
	"net"
	"slices"

	"github.com/rpcd/rpcd/auth"
	"github.com/rpcd/rpcd/internal/certs"
	"github.com/rpcd/rpcd/internal/sock"
	"github.com/rpcd/rpcd/server"
)

// configureAccess adds tokens, TLS and allow_from to opts, and refuses to go on
// if one of d.cfg.Listeners() would be open to the network without a token.
// It runs before the server exists, also for `config check`, and creates nothing.
func (d *Daemon) configureAccess(opts *server.Options) error {
	// The store is consulted even while it is empty, so that the first token
	// works at once and the loss of the last one opens nothing.
	store := auth.NewStore(d.cfg.Auth.TokensFile)
	opts.Authenticator = store
	opts.RequireToken = d.cfg.Auth.Required
	opts.AllowFrom = d.cfg.Listen.AllowFrom
	if err := d.checkTokens(store); err != nil {
		return err
	}
	if d.cfg.Listen.SocketMode&0o002 != 0 && len(socketListeners(d.cfg)) > 0 {
		d.log.Warn("listen.socket_mode lets every user on this machine in, with every scope and no token")
	}

	files := certs.Files{Cert: d.cfg.TLS.Cert, Key: d.cfg.TLS.Key, CA: d.cfg.TLS.ClientCA}
	if files == (certs.Files{}) {
		return nil
	}
	var err error
	if opts.TLS, err = certs.Server(files, d.log); err != nil {
		return d.cfg.Errorf("tls", "%w", err)
	}
	return nil
}

// checkTokens stops a start that would face the network with nobody able to
// log in. Where only this machine is concerned it warns, since the owner's
// socket still works.
func (d *Daemon) checkTokens(store *auth.Store) error {
	const remedy = "rpcd token create NAME --scope 'workspace/*'"
	tokens, err := store.List()
	if slices.ContainsFunc(tokens, func(t auth.TokenInfo) bool { return !t.Expired() }) {
		return nil
	}
	lack := "no token exists"
	if len(tokens) > 0 {
		lack = "every token has expired"
	}
	for _, l := range d.cfg.Listeners() {
		switch {
		case !facesNetwork(l.Address):
		case err != nil:
			return d.cfg.Errorf(l.Key, "%s needs tokens, but %w", l.Address, err)
		default:
			return d.cfg.Errorf(l.Key, "other machines can reach %s, so it needs a token, and %s in %s\ncreate one first: %s",
				l.Address, lack, d.cfg.Auth.TokensFile, remedy)
		}
	}
	switch {
	case err != nil:
		d.log.Error("no token will work", "error", err)
	case d.cfg.Auth.Required:
		d.log.Warn("a token is required, and "+lack, "create_one", remedy)
	}
	return nil
}

// facesNetwork reports whether address is one beyond loopback. It need not be
// the last word on a name: the server decides again from what it has bound.
func facesNetwork(address string) bool {
	addr, err := sock.Parse(address)
	if err != nil || addr.Network == "unix" {
		return false
	}
	resolved, err := net.ResolveTCPAddr("tcp", addr.Address)
	return err != nil || !resolved.IP.IsLoopback()
}
