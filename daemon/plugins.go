package daemon

import (
	"context"
	"net/http"
	"path/filepath"
	"strings"
	"sync"
	"time"

	"github.com/rpcd/rpcd/mcp/upstream"
	"github.com/rpcd/rpcd/plugin"
)

// upstreamWait is how long the start waits for upstreams, so that the first
// client to list tools normally finds theirs. A slower one joins later.
const upstreamWait = 5 * time.Second

// startPlugins starts the plugins and upstream MCP servers, and has
// d.OnShutdown stop them. Listeners are bound by now, and are served once it
// returns. ctx ends at the first signal, so it is for the start only: children
// must live on while calls drain.
func (d *Daemon) startPlugins(ctx context.Context) (err error) {
	upstreams := map[string]*upstream.Upstream{}
	d.OnShutdown(func(context.Context) error {
		var stopping sync.WaitGroup
		defer stopping.Wait()
		for _, u := range upstreams {
			stopping.Go(u.Close)
		}
		if d.plugins == nil {
			return nil
		}
		return d.plugins.Close()
	})

	// Upstreams claim their names first: a clash then fails one plugin, not the start.
	for _, c := range d.cfg.MCP.Upstreams {
		header := http.Header{}
		for _, pair := range c.Headers {
			name, value, _ := strings.Cut(pair, "=")
			header.Add(name, value)
		}
		u, err := upstream.Mount(d.srv, upstream.Config{Name: c.Name, Command: c.Command, Env: c.Env, URL: c.URL, Header: header})
		if err != nil {
			return d.cfg.Errorf("mcp.upstreams", "%w", err)
		}
		upstreams[c.Name] = u
	}
	d.plugins, err = plugin.Start(d.srv, d.bus, plugin.Options{
		Dir:     d.cfg.Plugins.Dir,
		DataDir: filepath.Join(d.cfg.DataDir, "plugins"),
		Runner:  d.cfg.Plugins.Runner,
	})
	if err != nil {
		return d.cfg.Errorf("plugins.dir", "%w", err)
	}

	ctx, cancel := context.WithTimeout(ctx, upstreamWait)
	defer cancel()
	for name, u := range upstreams {
		d.plugins.Manage(name, u)
		_ = u.Wait(ctx) // it logs its own troubles, and keeps trying
	}
	return nil
}

// filesHandler serves the links that plugins sign, for /files/. It is made
// before the plugins start, and used only after.
func (d *Daemon) filesHandler() http.Handler {
	return http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) { d.plugins.ServeHTTP(w, r) })
}
