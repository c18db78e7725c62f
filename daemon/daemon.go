// Package daemon is the rpcd program: its configuration, the assembly of the
// server with every built-in namespace and listener, and the command line.
//
// A program that calls [Main] is all of rpcd, plus the handlers that it adds.
// They are served on every listener and wire, as MCP tools if they say so, and
// under the configured tokens and limits.
package daemon

import (
	"context"
	"errors"
	"fmt"
	"log/slog"
	"slices"

	"github.com/rpcd/rpcd/handlers/events"
	"github.com/rpcd/rpcd/handlers/peer"
	"github.com/rpcd/rpcd/handlers/system"
	"github.com/rpcd/rpcd/handlers/telemetry"
	"github.com/rpcd/rpcd/internal/config"
	"github.com/rpcd/rpcd/plugin"
	"github.com/rpcd/rpcd/server"
)

// A Daemon is the assembled server, as a setup function of [Main] sees it:
// the built-in namespaces are registered, and nothing is listening yet.
type Daemon struct {
	cfg *config.Config
	log *slog.Logger
	srv *server.Server
	bus *events.Bus

	// standalone is set for a server that has one client, on standard input
	// and output, and no tokens, listeners, plugins or upstreams.
	standalone bool

	mcp     mcpState
	plugins *plugin.Host // nil until startPlugins

	listeners []listener
	stops     []func(context.Context) error
}

// Server returns the server, to register namespaces and middleware on.
func (d *Daemon) Server() *server.Server { return d.srv }

// Bus returns the event bus that the events namespace serves.
func (d *Daemon) Bus() *events.Bus { return d.bus }

// Logger returns the daemon's log.
func (d *Daemon) Logger() *slog.Logger { return d.log }

// DataDir returns the folder for the daemon's own data, which no workspace can
// reach. It may not exist yet.
func (d *Daemon) DataDir() string { return d.cfg.DataDir }

// OnShutdown adds a step that runs once calls have drained, or when the start
// fails. Steps run last added first, and ctx ends after limits.shutdown_timeout.
// It must be called before the setup function returns.
func (d *Daemon) OnShutdown(step func(ctx context.Context) error) {
	d.stops = append(d.stops, step)
}

// assemble builds a server with every handler that lives in this process. It
// opens no listener and starts no other process.
func (a *app) assemble(cfg *config.Config, standalone bool) (*Daemon, error) {
	d := &Daemon{cfg: cfg, log: newLogger(a.stderr, cfg.Log), standalone: standalone}
	opts := &server.Options{
		Name:       "rpcd",
		Version:    version(),
		Logger:     d.log,
		Limits:     serverLimits(cfg.Limits),
		SocketMode: cfg.Listen.SocketMode,
	}
	if !standalone {
		if err := d.configureAccess(opts); err != nil {
			return nil, errors.Join(err, d.stop())
		}
	}
	d.srv = server.New(opts)
	d.bus = events.Register(d.srv)
	peer.Register(d.srv, d.bus)
	system.Register(d.srv)
	telemetry.Register(d.srv, d.bus)

	builtin := []func(*Daemon) error{(*Daemon).registerMCP, (*Daemon).registerWorkspace}
	for _, step := range slices.Concat(builtin, a.setup) {
		if err := step(d); err != nil {
			return nil, errors.Join(err, d.srv.Close(), d.stop())
		}
	}
	return d, nil
}

// stop runs the steps given to OnShutdown.
func (d *Daemon) stop() error {
	ctx, cancel := context.WithTimeout(context.Background(), d.cfg.Limits.ShutdownTimeout)
	defer cancel()
	var problems []error
	for _, step := range slices.Backward(d.stops) {
		if err := step(ctx); err != nil {
			problems = append(problems, fmt.Errorf("shutting down: %w", err))
		}
	}
	return errors.Join(problems...)
}

func serverLimits(l config.Limits) server.Limits {
	limits := server.Limits{
		MaxMessage:      l.MaxMessage,
		MaxBatch:        l.MaxBatch,
		MaxDepth:        l.MaxDepth,
		MaxInFlight:     l.MaxInFlight,
		MaxConnections:  l.MaxConnections,
		MaxBuffered:     l.MaxBuffered,
		CallTimeout:     l.CallTimeout,
		ReadTimeout:     l.ReadTimeout,
		WriteTimeout:    l.WriteTimeout,
		ShutdownTimeout: l.ShutdownTimeout,
		Rate:            l.Rate,
		Burst:           l.Burst,
	}
	for _, m := range l.Methods {
		limits.Methods = append(limits.Methods, server.MethodLimit{Match: m.Match, Rate: m.Rate, Burst: m.Burst, Timeout: m.Timeout})
	}
	return limits
}
