package plugin

import (
	"cmp"
	"context"
	"maps"
	"net/http"
	"os"
	"path/filepath"
	"slices"
	"time"

	"github.com/rpcd/rpcd/ack"
	"github.com/rpcd/rpcd/auth"
	"github.com/rpcd/rpcd/internal/atomicfile"
	"github.com/rpcd/rpcd/internal/rpcerr"
	"github.com/rpcd/rpcd/internal/supervise"
	"github.com/rpcd/rpcd/server"
)

// Status is the state of a supervised process: State (starting, running,
// restarting, quarantined, failed or stopped), PID, Restarts and the last Error.
type Status = supervise.Status

// LogLine is a line by or about a supervised process: its Time in Unix
// milliseconds, its Stream (stdout, stderr or host) and its Text.
type LogLine = supervise.Line

// A Process is something besides a plugin that is supervised in the same way,
// as an upstream MCP server is.
type Process interface {
	Status() Status
	Logs() []LogLine
	Restart(ctx context.Context) // returns once it is running, or is known not to be
}

// Manage makes plugin/list, plugin/logs and plugin/restart cover p too.
func (h *Host) Manage(name string, p Process) {
	h.mu.Lock()
	defer h.mu.Unlock()
	h.others[name] = p
}

func (h *Host) managed() map[string]Process {
	h.mu.Lock()
	defer h.mu.Unlock()
	return maps.Clone(h.others)
}

// Info is an entry of plugin/list.
type Info struct {
	Name string `json:"name"`
	Kind string `json:"kind" jsonschema:"enum=plugin,enum=upstream"`
	Status
	Version     string   `json:"version,omitempty"`
	Description string   `json:"description,omitempty"`
	Dir         string   `json:"dir,omitempty"`
	Permissions []string `json:"permissions,omitempty"`
}

func (p *plugin) info() Info {
	info := Info{Name: p.name, Kind: "plugin", Status: p.sup.Status(), Dir: p.dir}
	if m := p.manifest; m != nil {
		info.Version, info.Description, info.Permissions = m.Version, m.Description, m.Permissions
	}
	return info
}

func (h *Host) register() {
	ns, byName := h.srv.Namespace("plugin"), server.ScopeArg("name")
	ns.Use(refuseAnonymous)
	server.Handle(ns, "list", h.list, server.ReadOnly(),
		server.Doc("List the plugins and upstream MCP servers, with their states."))
	server.Handle(ns, "logs", h.logs, byName, server.ReadOnly(),
		server.Doc("Show the latest lines by and about a plugin or upstream, oldest first."))
	server.Handle(ns, "restart", h.restart, byName,
		server.Doc("Restart a plugin from what its folder holds now, or an upstream. Also lifts a quarantine and loads a new folder."))
	server.Handle(ns, "configure", h.configure, byName, server.Idempotent(),
		server.Doc("Change a plugin's settings, all or none, and show them. Secrets are never shown."))
	server.Handle(ns, "upload", h.upload, byName,
		server.Doc("Store a file for a plugin, and tell the plugin."))
}

func refuseAnonymous(next server.Handler) server.Handler {
	return func(ctx context.Context, call *server.Call) (any, error) {
		if call.Principal().Name == auth.Anonymous {
			err := rpcerr.PermissionDenied.New("%s cannot manage plugins: use the Unix socket, or a token with the scope %s", auth.Anonymous, call.Method)
			return nil, rpcerr.With(err, "scope", call.Method)
		}
		return next(ctx, call)
	}
}

func (h *Host) list(context.Context, struct{}) ([]Info, error) {
	var all []Info
	for _, p := range h.all() {
		all = append(all, p.info())
	}
	for name, p := range h.managed() {
		all = append(all, Info{Name: name, Kind: "upstream", Status: p.Status()})
	}
	slices.SortStableFunc(all, func(a, b Info) int { return cmp.Compare(a.Name, b.Name) })
	return all, nil
}

type logsParams struct {
	Name  string `json:"name"`
	Lines int    `json:"lines,omitempty" jsonschema:"minimum=1,description=How many at most; 500 are kept"`
}

func (h *Host) logs(_ context.Context, params logsParams) ([]LogLine, error) {
	var lines []LogLine
	if other := h.managed()[params.Name]; other != nil {
		lines = other.Logs()
	} else if p, err := h.find(params.Name); err == nil {
		lines = p.log.Lines()
	} else {
		return nil, err
	}
	if params.Lines > 0 {
		lines = lines[max(0, len(lines)-params.Lines):]
	}
	return lines, nil
}

type restartParams struct {
	Name string `json:"name"`
}

func (h *Host) restart(ctx context.Context, params restartParams) (Info, error) {
	var info Info
	if other := h.managed()[params.Name]; other != nil {
		other.Restart(ctx)
		info = Info{Name: params.Name, Kind: "upstream", Status: other.Status()}
	} else if p, err := h.reload(ctx, params.Name); err == nil {
		_, _ = p.sup.Await(ctx) // the status says how it went
		info = p.info()
	} else {
		return info, err
	}
	if info.State != supervise.Running && info.State != supervise.Starting {
		return info, ack.Errorf("PLUGIN_FAILED", "%s did not start: %s", info.Name, cmp.Or(info.Error, "it was stopped"))
	}
	return info, nil
}

type configureParams struct {
	Name     string         `json:"name"`
	Settings map[string]any `json:"settings,omitempty" jsonschema:"description=New values by key; null restores a default"`
}

// Setting is an entry of the result of plugin/configure.
type Setting struct {
	Key         string `json:"key"`
	Type        string `json:"type" jsonschema:"enum=string,enum=secret,enum=number,enum=boolean"`
	Value       any    `json:"value" jsonschema:"description=For a secret: ******** if it is set"`
	Description string `json:"description,omitempty"`
}

type configChanged struct {
	envelope
	Key   string `json:"key"`
	Value any    `json:"value"`
	By    string `json:"changed_by_user_id"`
	TS    int64  `json:"ts"`
}

func (h *Host) configure(ctx context.Context, params configureParams) ([]Setting, error) {
	p, err := h.loaded(params.Name)
	if err != nil {
		return nil, err
	}
	keys := slices.Sorted(maps.Keys(params.Settings))
	for _, key := range keys {
		setting, ok := p.manifest.Setting(key)
		if !ok {
			return nil, p.unknownSetting(key)
		}
		if err := setting.Check(params.Settings[key]); err != nil && params.Settings[key] != nil {
			return nil, ack.Errorf("INVALID_SETTING", "%w", err)
		}
	}

	p.configuring.Lock()
	defer p.configuring.Unlock()
	if err := p.db.Configure(ctx, params.Settings); err != nil {
		return nil, err
	}
	values, err := p.settings(ctx)
	if err != nil {
		return nil, err
	}
	// A process that is starting may have read the old values; the next one
	// after a process that is down will read the new.
	if s := p.latest.Load(); s != nil {
		by := server.CallFrom(ctx).Principal().Name
		for _, key := range keys {
			_ = s.send(ctx, configChanged{envelope{"core.plugin.config_changed"}, key, values[key], by, time.Now().UnixMilli()})
		}
	}
	var shown []Setting
	for _, s := range p.manifest.Settings {
		value := values[s.Key]
		if s.Secret() && value != "" {
			value = "********"
		}
		shown = append(shown, Setting{s.Key, s.Type, value, cmp.Or(s.Description, s.Label)})
	}
	return shown, nil
}

type uploadParams struct {
	Name      string `json:"name"`
	Filename  string `json:"filename"`
	Content   []byte `json:"content" jsonschema:"description=The file in base64"`
	MIMEType  string `json:"mime_type,omitempty" jsonschema:"maxLength=255,description=By default it is told from the content"`
	Overwrite bool   `json:"overwrite,omitempty"`
}

type uploaded struct {
	Filename string `json:"filename"`
	Size     int    `json:"size"`
	MIMEType string `json:"mime_type"`
}

type fileUploaded struct {
	envelope
	Filename string `json:"filename"`
	Path     string `json:"path"`
	Size     int    `json:"size"`
	MIMEType string `json:"mimeType"`
	By       string `json:"uploadedBy"`
	At       int64  `json:"uploadedAt"`
}

func (h *Host) upload(ctx context.Context, params uploadParams) (result uploaded, err error) {
	p, err := h.loaded(params.Name)
	if err != nil {
		return result, err
	}
	if !p.manifest.Permissions.Allows("storage.file:self") {
		return result, denied("%s takes no files: its manifest does not declare storage.file:self", p.name)
	}
	if err := checkFilename(params.Filename); err != nil {
		return result, err
	}
	s, err := p.running(ctx) // first, so that there is nothing stored that it never hears of
	if err != nil {
		return result, err
	}
	path := filepath.Join(p.filesDir(), params.Filename)
	p.uploading.Lock()
	defer p.uploading.Unlock()
	if _, err := os.Lstat(path); err == nil && !params.Overwrite {
		return result, ack.Errorf("ALREADY_EXISTS", "%s has a file %s already: choose another name, or overwrite it", p.name, params.Filename)
	}
	if err := atomicfile.Write(path, params.Content, 0o600); err != nil {
		return result, err
	}
	result = uploaded{params.Filename, len(params.Content), cmp.Or(params.MIMEType, http.DetectContentType(params.Content))}
	by := server.CallFrom(ctx).Principal().Name
	return result, s.send(ctx, fileUploaded{envelope{"file.uploaded"}, result.Filename, path, result.Size, result.MIMEType, by, time.Now().UnixMilli()})
}
