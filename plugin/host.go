// Package plugin hosts plugins: programs in any language that each serve one
// namespace over their standard input and output, in JSON lines.
//
// A plugin is a folder with a manifest.json. Its methods are validated, scoped,
// limited and offered as MCP tools like any others. It is restarted when it
// crashes or hangs, and quarantined when that keeps happening; while it is
// down its calls fail with 503. One that is broken affects no other, and none
// outlives this process.
//
// A plugin may ask the host for services (a database, settings, events, timers,
// files, HTTP), each only if its manifest declares the capability. That guards
// the services and nothing else: a plugin is a process of the same user, not
// one in a sandbox.
package plugin

import (
	"context"
	"errors"
	"fmt"
	"io/fs"
	"net/http"
	"os"
	"path/filepath"
	"slices"
	"strings"
	"sync"

	"github.com/rpcd/rpcd/ack"
	"github.com/rpcd/rpcd/handlers/events"
	"github.com/rpcd/rpcd/internal/manifest"
	"github.com/rpcd/rpcd/internal/suggest"
	"github.com/rpcd/rpcd/internal/supervise"
	"github.com/rpcd/rpcd/server"
)

// Options say where the plugins are and how to run them.
type Options struct {
	// Dir holds a folder for each plugin. It need not exist.
	Dir string
	// DataDir gets a folder for each plugin, with its database and files.
	DataDir string
	// Runner runs a manifest's backend.entry, which is appended to it. The
	// default is "bun --smol run".
	Runner []string

	policy *supervise.Policy // tests shorten the timings
}

// A Host runs the plugins of one folder and serves the plugin namespace, which
// manages them.
type Host struct {
	srv    *server.Server
	bus    *events.Bus
	opts   Options
	policy supervise.Policy
	client *http.Client // for http.fetch

	maxDepth int // of a frame

	loading sync.Mutex // held while plugins are loaded or unloaded; taken before mu
	closed  bool

	mu      sync.Mutex
	plugins []*plugin // in the order of their folders
	others  map[string]Process
}

// Start starts every plugin in opts.Dir and returns without waiting for them.
// Their methods exist at once, and an early call waits for its plugin. A plugin
// that cannot be loaded is logged and listed as failed, and is not an error.
func Start(srv *server.Server, bus *events.Bus, opts Options) (*Host, error) {
	if opts.DataDir == "" {
		return nil, errors.New("plugin: Options.DataDir is required")
	}
	if len(opts.Runner) == 0 {
		opts.Runner = []string{"bun", "--smol", "run"}
	}
	var err error
	if opts.DataDir, err = filepath.Abs(opts.DataDir); err != nil {
		return nil, err
	}
	h := &Host{
		srv: srv, bus: bus, opts: opts,
		policy: supervise.DefaultPolicy(), client: newFetchClient(), others: map[string]Process{},
		maxDepth: srv.Options().Limits.MaxDepth,
	}
	if opts.policy != nil {
		h.policy = *opts.policy
	}
	folders, err := h.folders()
	if err != nil {
		return nil, err
	}
	h.register()
	for _, dir := range folders {
		h.plugins = append(h.plugins, h.load(dir, nil))
	}
	for _, p := range h.plugins { // only now, since they may read each other's tables
		p.start()
	}
	return h, nil
}

// Close stops the plugins, all at once: SIGTERM, then SIGKILL after five
// seconds. Shut the server down first, so that their calls can finish.
func (h *Host) Close() error {
	h.loading.Lock()
	defer h.loading.Unlock()
	if h.closed {
		return nil
	}
	h.closed = true
	plugins := h.all()
	errs := make([]error, len(plugins))
	var stopping sync.WaitGroup
	for i, p := range plugins {
		stopping.Go(func() { errs[i] = p.close() })
	}
	stopping.Wait()
	h.client.CloseIdleConnections()
	return errors.Join(errs...)
}

// folders returns the folders in Dir, but for hidden ones and the node_modules
// that plugins may share.
func (h *Host) folders() ([]string, error) {
	entries, err := os.ReadDir(h.opts.Dir)
	if err != nil && !errors.Is(err, fs.ErrNotExist) {
		return nil, fmt.Errorf("reading the plugins' folder: %w", err)
	}
	var folders []string
	for _, entry := range entries {
		name := entry.Name()
		dir, err := filepath.Abs(filepath.Join(h.opts.Dir, name))
		if err != nil {
			return nil, err
		}
		if name == manifest.File {
			h.srv.Options().Logger.Warn("the plugins' folder is itself a plugin; it should hold one folder for each", "dir", h.opts.Dir)
		}
		if info, err := os.Stat(dir); err == nil && info.IsDir() && !strings.HasPrefix(name, ".") && name != "node_modules" {
			folders = append(folders, dir)
		}
	}
	return folders, nil
}

func (h *Host) all() []*plugin {
	h.mu.Lock()
	defer h.mu.Unlock()
	return slices.Clone(h.plugins)
}

// find returns the plugin with a name. Of two with the same name, that is the
// one that got the namespace.
func (h *Host) find(name string) (*plugin, error) {
	var found *plugin
	var names []string
	for _, p := range h.all() {
		if names = append(names, p.name); p.name == name && (found == nil || p.ns != nil) {
			found = p
		}
	}
	if found != nil {
		return found, nil
	}
	if meant := suggest.Nearest(name, names); meant != "" {
		return nil, ack.Errorf("PLUGIN_NOT_FOUND", "there is no plugin %q; did you mean %q?", name, meant)
	}
	return nil, ack.Errorf("PLUGIN_NOT_FOUND", "there is no plugin %q", name)
}

// loaded is find for a plugin whose manifest and database are there to be used.
func (h *Host) loaded(name string) (*plugin, error) {
	p, err := h.find(name)
	if err == nil && p.fault != nil {
		return nil, ack.Errorf("PLUGIN_FAILED", "%s could not be loaded: %v", name, p.fault)
	}
	return p, err
}

// reload stops a plugin and starts what its folder holds now. A name that is
// not known yet may be that of a new folder, or of the plugin in one.
func (h *Host) reload(ctx context.Context, name string) (*plugin, error) {
	h.loading.Lock()
	defer h.loading.Unlock()
	if h.closed || ctx.Err() != nil {
		return nil, unavailable(name, errors.New("was not restarted"))
	}
	old, err := h.find(name)
	var dir string
	if old != nil {
		dir = old.dir
	} else if dir = h.folderOf(name); dir == "" {
		return nil, err
	}

	plugins := h.all()
	at, known := slices.BinarySearchFunc(plugins, dir, func(p *plugin, dir string) int { return strings.Compare(p.dir, dir) })
	if known {
		old = plugins[at]
		if err := old.close(); err != nil {
			old.log.Warnf("closing the database: %v", err)
		}
		plugins = slices.Delete(plugins, at, at+1)
	}
	var p *plugin
	if _, err = os.Stat(dir); err != nil {
		err = ack.Errorf("PLUGIN_NOT_FOUND", "%s was stopped and unloaded: %w", name, err)
	} else {
		p = h.load(dir, old)
		plugins = slices.Insert(plugins, at, p)
		defer p.start()
	}
	h.mu.Lock()
	defer h.mu.Unlock()
	h.plugins = plugins
	return p, err
}

func (h *Host) folderOf(name string) string {
	folders, _ := h.folders() // with none, the caller says that there is no such plugin
	for _, dir := range folders {
		m, err := manifest.Load(dir)
		if err == nil && m.Name == name || filepath.Base(dir) == name {
			return dir
		}
	}
	return ""
}
