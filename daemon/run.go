package daemon

import (
	"context"
	"errors"
	"fmt"
	"io"
	"net"
	"net/http"
	"os"
	"os/signal"
	"sync"
	"syscall"

	"github.com/rpcd/rpcd/internal/config"
	"github.com/rpcd/rpcd/server"
)

// A listener is an address that is bound, and not yet served.
type listener struct {
	wire      string                      // for the start-up message: "json-rpc", "http", "lsp", ...
	url       string                      // likewise, with the port that was really bound
	serve     func() error                // runs until shutdown; an error before then stops the daemon
	drain     func(context.Context) error // optional; runs alongside the server's Shutdown
	io.Closer                             // frees the address, after the drain or a failed start
}

func (d *Daemon) addListener(l listener) { d.listeners = append(d.listeners, l) }

// listen binds the address of the setting key, unless it is off, with the
// server's TLS and access rules, and has serve run on it once all is ready.
func (d *Daemon) listen(wire, key, address string, serve func(net.Listener) error) error {
	if address == "" {
		return nil
	}
	l, err := d.srv.Listen(address)
	if err != nil {
		return d.cfg.Errorf(key, "%w", err)
	}
	scheme := l.Addr().Network()
	if scheme == "tcp" && d.srv.Options().TLS != nil {
		scheme = "tls"
	}
	d.addListener(listener{wire: wire, url: scheme + "://" + l.Addr().String(), serve: func() error { return serve(l) }, Closer: l})
	return nil
}

func (d *Daemon) listenRPC() error {
	if err := d.listen(wireRPC, "listen.socket", d.cfg.Listen.Socket, d.srv.Serve); err != nil {
		return err
	}
	return d.listen(wireRPC, "listen.tcp", d.cfg.Listen.TCP, d.srv.Serve)
}

const wireRPC = "json-rpc"

// start binds every address before it starts any plugin, so that a second
// daemon gives up before it has touched the first one's data.
func (d *Daemon) start(ctx context.Context) error {
	for _, step := range []func() error{d.listenRPC, d.listenHTTP, d.listenWires} {
		if err := step(); err != nil {
			return err
		}
	}
	spaceOutCollections()
	return d.startPlugins(ctx)
}

// serveStandalone serves one client on standard input and output until it
// closes them, with no listener, token store, plugin or start-up message.
func (a *app) serveStandalone(ctx context.Context, cfg *config.Config) error {
	ctx, release := a.untilSignal(ctx)
	defer release()
	d, err := a.assemble(cfg, true)
	if err != nil {
		return err
	}
	return d.run(ctx, true)
}

// run serves until ctx ends, a listener fails or, with stdio, the input ends.
// Then it shuts down.
func (d *Daemon) run(ctx context.Context, stdio bool) error {
	ended := make(chan error, len(d.listeners)+1)
	for _, l := range d.listeners {
		go func() {
			if err := l.serve(); err != nil {
				ended <- fmt.Errorf("serving %s: %w", l.url, err)
			}
		}()
	}
	if stdio {
		// Not under ctx: a signal drains this client's calls too.
		go func() { ended <- d.srv.ServeStdio(context.WithoutCancel(ctx)) }()
	}
	var err error
	select {
	case <-ctx.Done():
		d.log.Info("shutting down; a second signal exits at once")
	case err = <-ended:
		if errors.Is(err, server.ErrServerClosed) || errors.Is(err, http.ErrServerClosed) {
			err = nil // a handler shut the server down
		}
	}
	return connectionError(errors.Join(err, d.shutdown()))
}

// shutdown lets calls finish, for limits.shutdown_timeout at most, and then
// releases everything.
func (d *Daemon) shutdown() error {
	ctx, cancel := context.WithTimeout(context.Background(), d.cfg.Limits.ShutdownTimeout)
	defer cancel()
	var drains sync.WaitGroup
	for _, l := range d.listeners {
		if l.drain != nil {
			drains.Go(func() {
				if err := l.drain(ctx); err != nil {
					d.log.Warn("a listener did not drain", "url", l.url, "error", err)
				}
			})
		}
	}
	if err := d.srv.Shutdown(ctx); err != nil {
		d.log.Warn("cancelled the calls still running after limits.shutdown_timeout", "error", err)
	}
	drains.Wait()
	_ = d.srv.Close()
	for _, l := range d.listeners {
		_ = l.Close() // most are closed by now
	}
	return d.stop()
}

// untilSignal returns a context that the first SIGINT or SIGTERM ends. The
// second one ends the process.
func (a *app) untilSignal(parent context.Context) (ctx context.Context, release func()) {
	ctx, cancel := context.WithCancelCause(parent)
	signals, released := make(chan os.Signal, 2), make(chan struct{})
	signal.Notify(signals, os.Interrupt, syscall.SIGTERM)
	go func() {
		for {
			select {
			case <-released:
				return
			case s := <-signals:
				cause := interrupted{s.(syscall.Signal)}
				if ctx.Err() != nil {
					os.Exit(exitStatus(cause))
				}
				cancel(cause)
			}
		}
	}()
	return ctx, func() {
		signal.Stop(signals)
		close(released)
		cancel(nil)
	}
}
