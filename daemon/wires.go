package daemon

import (
	"crypto/tls"
	"errors"
	"fmt"
	"io/fs"
	"log"
	"log/slog"
	"net"
	"os"
	"path/filepath"
	"slices"
	"sync"
	"time"

	"github.com/rpcd/rpcd/internal/atomicfile"
	"github.com/rpcd/rpcd/internal/certs"
	"github.com/rpcd/rpcd/internal/pattern"
	"github.com/rpcd/rpcd/server"
	"github.com/rpcd/rpcd/wire/acton"
	"github.com/rpcd/rpcd/wire/irpc"
	"github.com/rpcd/rpcd/wire/lsp"
	"github.com/rpcd/rpcd/wire/sofi"
)

// listenWires binds the addresses of d.cfg.Wires. Every Go handler is
// registered by now.
func (d *Daemon) listenWires() error {
	for _, w := range []struct {
		name, address string
		serve         func(*server.Server, net.Listener) error
	}{
		{"lsp", d.cfg.Wires.LSP, lsp.Serve},
		{"acton", d.cfg.Wires.Acton, acton.Serve},
		{"sofi", d.cfg.Wires.Sofi, sofi.Serve},
	} {
		if err := d.listen(w.name, "wires."+w.name, w.address, func(l net.Listener) error { return w.serve(d.srv, l) }); err != nil {
			return err
		}
	}
	return d.listenIRPC()
}

func (d *Daemon) listenIRPC() (err error) {
	cfg := d.cfg.Wires.IRPC
	if cfg.Addr == "" {
		return nil
	}
	opts := irpc.Options{Spans: cfg.Spans}
	for _, name := range cfg.Methods {
		bare := slices.ContainsFunc(cfg.Bare, func(p string) bool { return pattern.Match(p, name) })
		opts.Methods = append(opts.Methods, irpc.Method{Name: name, Bare: bare})
	}
	// A slip here would have the client misread every reply of that method.
	for _, p := range cfg.Bare {
		if !slices.ContainsFunc(cfg.Methods, func(name string) bool { return pattern.Match(p, name) }) {
			return d.cfg.Errorf("wires.irpc.bare", "%q matches none of wires.irpc.methods", p)
		}
	}
	if d.srv.Options().TLS == nil {
		if opts.TLS, err = d.irpcCertificate(); err != nil {
			return d.cfg.Errorf("wires.irpc.addr", "%w", err)
		}
	}
	restore := d.captureStandardLog()
	l, err := irpc.Listen(d.srv, cfg.Addr, opts)
	restore()
	if err != nil {
		return d.cfg.Errorf("wires.irpc.addr", "%w", err)
	}
	d.addListener(listener{wire: "irpc", url: "quic://" + l.Addr().String(), serve: l.Serve, Closer: l})
	return nil
}

// standardLog is held during a capture: two that overlapped would each put back
// the other's writer.
var standardLog sync.Mutex

// captureStandardLog makes what package log prints a warning in the daemon's
// log. That is where quic-go reports UDP buffers that are smaller than it wants.
func (d *Daemon) captureStandardLog() (restore func()) {
	standardLog.Lock()
	out, flags := log.Writer(), log.Flags()
	log.SetOutput(slog.NewLogLogger(d.log.With("wire", "irpc").Handler(), slog.LevelWarn).Writer())
	log.SetFlags(0)
	return func() {
		log.SetOutput(out)
		log.SetFlags(flags)
		standardLog.Unlock()
	}
}

// irpcCertificate stands in for tls.cert, since QUIC cannot do without one. It
// is made once and kept, because clients pin it.
func (d *Daemon) irpcCertificate() (*tls.Config, error) {
	const lifetime = 10 * 365 * 24 * time.Hour
	files := certs.Files{Cert: filepath.Join(d.cfg.DataDir, "irpc-cert.pem"), Key: filepath.Join(d.cfg.DataDir, "irpc-key.pem")}
	if _, err := os.Stat(files.Cert); errors.Is(err, fs.ErrNotExist) {
		cert, key, err := certs.SelfSigned([]string{"localhost", "127.0.0.1", "::1"}, lifetime)
		if err == nil {
			err = os.MkdirAll(d.cfg.DataDir, 0o700)
		}
		if err == nil {
			err = atomicfile.Write(files.Key, key, 0o600)
		}
		if err == nil { // last, as it marks the pair complete
			err = atomicfile.Write(files.Cert, cert, 0o644)
		}
		if err != nil {
			return nil, fmt.Errorf("making a certificate: %w", err)
		}
		d.log.Info("made a certificate for irpc clients to trust", "cert", files.Cert)
	}
	conf, err := certs.Server(files, d.log)
	if err != nil {
		return nil, fmt.Errorf("%w; remove %s to have a new pair made", err, files.Cert)
	}
	return conf, nil
}
