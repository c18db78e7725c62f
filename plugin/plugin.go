package plugin

import (
	"context"
	"fmt"
	"os"
	"path/filepath"
	"slices"
	"sync"
	"sync/atomic"
	"time"

	"github.com/rpcd/rpcd/internal/manifest"
	"github.com/rpcd/rpcd/internal/plugindb"
	"github.com/rpcd/rpcd/internal/rpcerr"
	"github.com/rpcd/rpcd/internal/supervise"
	"github.com/rpcd/rpcd/server"
)

const migrationTimeout = 10 * time.Minute

// principalPrefix and its name are who a plugin is to the rest of the server.
const principalPrefix = "plugin:"

// A plugin is a folder as it was when loaded. It outlasts its processes, and is
// replaced as a whole by plugin/restart.
type plugin struct {
	host *Host
	dir  string
	name string // the folder's, if the manifest cannot be read
	log  *supervise.Log
	sup  *supervise.Supervisor[*session]

	// If fault is not nil, loading got only part of the way through the rest.
	fault    error
	manifest *manifest.Manifest
	ns       *server.Namespace
	db       *plugindb.DB

	migrated    chan struct{} // closed when the migrations have been tried
	migrateOnce sync.Once
	configuring sync.Mutex // so that the plugin hears of changes in the order of their storing
	uploading   sync.Mutex // so that a name is still free when it is taken

	latest atomic.Pointer[session] // whether it is serving yet, or still, or not
}

// load prepares the plugin in dir, which takes over the log of its predecessor.
func (h *Host) load(dir string, predecessor *plugin) *plugin {
	p := &plugin{host: h, dir: dir, name: filepath.Base(dir), migrated: make(chan struct{})}
	if p.manifest, p.fault = manifest.Load(dir); p.fault == nil {
		p.name = p.manifest.Name
	}
	if predecessor != nil && predecessor.name == p.name {
		p.log = predecessor.log
	} else {
		p.log = supervise.NewLog(h.srv.Options().Logger.With("plugin", p.name))
	}
	p.sup = supervise.New[*session](h.policy, p.log)
	if p.fault == nil {
		p.fault = p.mount()
	}
	if p.fault == nil {
		p.fault = p.openData()
	}
	return p
}

func (p *plugin) mount() error {
	for _, warning := range p.manifest.Warnings {
		p.log.Warnf("%s", warning)
	}
	ns, err := p.host.srv.Claim(p.name)
	if err != nil {
		return err
	}
	if err := p.addMethods(ns); err != nil {
		ns.Close()
		return err
	}
	p.ns = ns
	return nil
}

func (p *plugin) addMethods(ns *server.Namespace) error {
	if p.manifest.Methods == nil {
		return ns.Fallback(p.forward)
	}
	for _, m := range p.manifest.Methods {
		err := ns.Add(server.Method{
			Name: m.Name, Title: m.Title, Description: m.Description, Kind: server.KindCall,
			Params: m.Params, Result: m.Result,
			Tool: m.Tool, ReadOnly: m.ReadOnly, Destructive: m.Destructive, Idempotent: m.Idempotent,
		}, p.forward)
		if err != nil {
			return fmt.Errorf("%s: %w", manifest.File, err)
		}
	}
	return nil
}

func (p *plugin) dataDir() string  { return filepath.Join(p.host.opts.DataDir, p.name) }
func (p *plugin) filesDir() string { return filepath.Join(p.dataDir(), "uploads") }

func (p *plugin) openData() (err error) {
	if err = os.MkdirAll(p.filesDir(), 0o700); err == nil {
		p.db, err = plugindb.Open(context.Background(), filepath.Join(p.dataDir(), "plugin.db"))
	}
	return err
}

func (p *plugin) start() {
	if p.fault != nil {
		p.sup.Fail(p.fault)
		return
	}
	p.sup.Start(p.live)
}

func (p *plugin) close() error {
	p.sup.Stop()
	if p.ns != nil {
		p.ns.Close()
	}
	if p.db == nil {
		return nil
	}
	return p.db.Close()
}

// live is the life of one process.
func (p *plugin) live(ctx context.Context, report supervise.Report[*session]) (err error) {
	if p.migrateOnce.Do(func() { err = p.migrate(ctx) }); err != nil {
		return supervise.Fatal(err)
	}
	process, err := supervise.Start(p.command(), p.log)
	if err != nil {
		return err
	}
	report.Started(process.PID())
	s := newSession(p, process)
	defer s.end()
	p.latest.Store(s)
	return s.watch(ctx, func() { report.Serving(s) })
}

func (p *plugin) migrate(ctx context.Context) error {
	defer close(p.migrated)
	migrations, err := manifest.Migrations(p.dir)
	if err != nil {
		return err
	}
	ctx, cancel := context.WithTimeout(ctx, migrationTimeout)
	defer cancel()
	applied, err := p.db.Migrate(ctx, migrations)
	for _, name := range applied {
		p.log.Infof("applied the migration %s", name)
	}
	return err
}

func (p *plugin) command() supervise.Command {
	argv := p.manifest.Backend.Command
	if entry := p.manifest.Backend.Entry; entry != "" {
		// As "./entry", a runner can take it for neither an option nor a script's name.
		argv = append(slices.Clone(p.host.opts.Runner), "."+string(filepath.Separator)+filepath.Clean(entry))
	}
	return supervise.Command{Argv: argv, Dir: p.dir, Env: []string{
		"PLUGIN_SLUG=" + p.name,
		"PLUGIN_API_VERSION=" + manifest.APIVersion,
		"PLUGIN_DATA_DIR=" + p.dataDir(),
		"NODE_OPTIONS=--max-old-space-size=256",
	}}
}

// running returns the plugin's session, or a 503.
func (p *plugin) running(ctx context.Context) (*session, error) {
	s, err := p.sup.Await(ctx)
	if err != nil {
		return nil, unavailable(p.name, err)
	}
	return s, nil
}

func unavailable(name string, state error) error {
	return rpcerr.Unavailable.New("the plugin %s %v", name, state)
}
