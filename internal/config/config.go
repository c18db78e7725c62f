// Package config reads the daemon's settings: flags over RPCD_* variables over
// the YAML file over the defaults.
//
// [Config] is the one list of settings. A field's "key" tag names it in the
// file and the environment, and its "as" tag names the form of its value (see
// forms). In a loaded Config every path is absolute, every network address is
// host:port, and an empty address means that the listener is off.
package config

import (
	"io/fs"
	"log/slog"
	"net/netip"
	"os"
	"path/filepath"
	"slices"
	"time"

	"github.com/rpcd/rpcd/handlers/workspace"
	"github.com/rpcd/rpcd/internal/sock"
)

// Config holds every setting.
type Config struct {
	Version   int       `key:"version" as:"version"`
	Listen    Listen    `key:"listen"`
	TLS       TLS       `key:"tls"`
	Auth      Auth      `key:"auth"`
	Limits    Limits    `key:"limits"`
	Workspace Workspace `key:"workspace"`
	MCP       MCP       `key:"mcp"`
	Plugins   Plugins   `key:"plugins"`
	Wires     Wires     `key:"wires"`
	DataDir   string    `key:"data_dir" as:"path"`
	Log       Log       `key:"log"`

	File string // the file that was read, or ""

	sources map[string]string // by key: where each setting that is not a default came from
}

// Listen says where JSON-RPC is served, and to whom.
type Listen struct {
	Socket       string         `key:"socket" as:"socket"`
	SocketMode   fs.FileMode    `key:"socket_mode" as:"mode"`
	TCP          string         `key:"tcp" as:"host:port"`
	HTTP         string         `key:"http" as:"http"`
	AllowFrom    []netip.Prefix `key:"allow_from" as:"cidr"`
	AllowHosts   []string       `key:"allow_hosts" as:"host"`     // Host headers, beyond the listener's own
	AllowOrigins []string       `key:"allow_origins" as:"origin"` // scheme://host[:port] in lower case
}

// TLS names PEM files. Cert and Key are both set or both empty.
type TLS struct {
	Cert     string `key:"cert" as:"path"`
	Key      string `key:"key" as:"path"`
	ClientCA string `key:"client_ca" as:"path"`
}

// Auth configures tokens.
type Auth struct {
	Required   bool   `key:"required" as:"bool"`
	TokensFile string `key:"tokens_file" as:"path"`
}

// Limits mirrors server.Limits. A rate that is off is rate.Inf.
type Limits struct {
	MaxMessage      int           `key:"max_message" as:"size"`
	MaxBatch        int           `key:"max_batch" as:"count"`
	MaxDepth        int           `key:"max_depth" as:"count"`
	MaxInFlight     int           `key:"max_in_flight" as:"count"`
	MaxConnections  int           `key:"max_connections" as:"count"`
	MaxBuffered     int           `key:"max_buffered" as:"size"`
	CallTimeout     time.Duration `key:"call_timeout" as:"duration"`
	ReadTimeout     time.Duration `key:"read_timeout" as:"duration"`
	WriteTimeout    time.Duration `key:"write_timeout" as:"duration"`
	ShutdownTimeout time.Duration `key:"shutdown_timeout" as:"duration"`
	Rate            float64       `key:"rate" as:"rate"`
	Burst           int           `key:"burst" as:"count"`
	Methods         []MethodLimit `key:"methods"`
}

// MethodLimit mirrors server.MethodLimit.
type MethodLimit struct {
	Match   string        `key:"match" as:"pattern"`
	Rate    float64       `key:"rate" as:"rate"`
	Burst   int           `key:"burst" as:"count"`
	Timeout time.Duration `key:"timeout" as:"duration"`
}

// Workspace configures the workspace namespace. Roots is nil if it was not set,
// which differs from empty.
type Workspace struct {
	Roots    []string `key:"roots" as:"path"`
	ReadOnly bool     `key:"read_only" as:"bool"`
	Deny     []string `key:"deny" as:"glob"`
}

// MCP configures tools and upstream servers.
type MCP struct {
	Include   []string   `key:"include" as:"pattern"`
	Exclude   []string   `key:"exclude" as:"pattern"`
	MaxResult int        `key:"max_result" as:"size"`
	Upstreams []Upstream `key:"upstreams"`
}

// An Upstream is another MCP server. It has a Command or a URL, never both.
type Upstream struct {
	Name    string   `key:"name" as:"text"`
	Command []string `key:"command" as:"command"`
	URL     string   `key:"url" as:"url"`
	Env     []string `key:"env" as:"env"`     // KEY=value
	Headers []string `key:"headers" as:"env"` // Name=value
}

// Plugins configures subprocess plugins. Dir need not exist.
type Plugins struct {
	Dir    string   `key:"dir" as:"path"`
	Runner []string `key:"runner" as:"command"` // runs a backend.entry, which is appended to it
}

// Wires holds the listeners of other framings: each a socket path or host:port.
type Wires struct {
	LSP   string `key:"lsp" as:"address"`
	Acton string `key:"acton" as:"address"`
	Sofi  string `key:"sofi" as:"address"`
	IRPC  IRPC   `key:"irpc"`
}

// IRPC configures irpc over QUIC.
type IRPC struct {
	Addr    string   `key:"addr" as:"host:port"`
	Methods []string `key:"methods" as:"text"` // in the order of the protocol's variants
	Bare    []string `key:"bare" as:"pattern"` // the methods whose replies are T, not Result<T, String>
	Spans   bool     `key:"spans" as:"bool"`   // requests start with a span context
}

// Log configures the log, which goes to standard error.
type Log struct {
	Level  slog.Level `key:"level" as:"level"`
	Format string     `key:"format" as:"format"` // "text" or "json"
}

// defaults leaves out auth.tokens_file, which follows data_dir.
func defaults() *Config {
	return &Config{
		Version: 1,
		Listen:  Listen{Socket: sock.DefaultSocket(), SocketMode: 0o600},
		Limits: Limits{
			MaxMessage:      16 << 20,
			MaxBatch:        1000,
			MaxDepth:        512,
			MaxInFlight:     256,
			MaxConnections:  16384,
			MaxBuffered:     256 << 20,
			CallTimeout:     30 * time.Second,
			ReadTimeout:     60 * time.Second,
			WriteTimeout:    30 * time.Second,
			ShutdownTimeout: 10 * time.Second,
			Rate:            1000,
			Burst:           2000,
		},
		Workspace: Workspace{Deny: workspace.DefaultDeny()},
		MCP:       MCP{MaxResult: 4 << 20},
		Plugins:   Plugins{Dir: xdg("XDG_CONFIG_HOME", ".config", "plugins"), Runner: []string{"bun", "--smol", "run"}},
		DataDir:   xdg("XDG_DATA_HOME", ".local/share", ""),
		Log:       Log{Level: slog.LevelInfo, Format: "text"},
	}
}

// DefaultFile returns the file that is read when none is named, or "" if there
// is no home folder to look in.
func DefaultFile() string { return xdg("XDG_CONFIG_HOME", ".config", "config.yaml") }

// xdg returns rpcd/name under an XDG base directory. It ignores a relative
// one, as the specification says to: a file found from the working directory
// could start programs.
func xdg(variable, inHome, name string) string {
	base := os.Getenv(variable)
	if !filepath.IsAbs(base) {
		home := homeDir()
		if home == "" {
			return ""
		}
		base = filepath.Join(home, inHome)
	}
	return filepath.Join(base, "rpcd", name)
}

// Source says where a setting came from, for messages: "--tcp",
// "RPCD_LISTEN_TCP" or "/etc/rpcd.yaml:3". It is "" for a default.
func (c *Config) Source(key string) string { return c.sources[key] }

// A Listener is a setting that opens a listener.
type Listener struct {
	Key     string // such as "listen.tcp"
	Address string // a socket path or host:port
}

// Listeners returns the listeners that are switched on.
func (c *Config) Listeners() []Listener {
	var on []Listener
	for _, a := range c.addresses() {
		if *a.value != "" {
			on = append(on, Listener{a.key, *a.value})
		}
	}
	return on
}

// KeepListeners switches off every listener whose key keep refuses.
func (c *Config) KeepListeners(keep func(key string) bool) {
	for _, a := range c.addresses() {
		if !keep(a.key) {
			*a.value = ""
		}
	}
}

type addressField struct {
	key   string
	value *string
}

func (c *Config) addresses() []addressField {
	return []addressField{
		{"listen.socket", &c.Listen.Socket},
		{"listen.tcp", &c.Listen.TCP},
		{"listen.http", &c.Listen.HTTP},
		{"wires.lsp", &c.Wires.LSP},
		{"wires.acton", &c.Wires.Acton},
		{"wires.sofi", &c.Wires.Sofi},
		{"wires.irpc.addr", &c.Wires.IRPC.Addr},
	}
}

// PrivatePaths returns the daemon's own files and folders, which no client may
// read or write. They need not exist: whoever could create the default
// configuration file could start programs.
func (c *Config) PrivatePaths() []string {
	usual := defaults()
	paths := []string{
		c.File, c.Auth.TokensFile, c.TLS.Cert, c.TLS.Key, c.TLS.ClientCA, c.DataDir, c.Plugins.Dir,
		DefaultFile(), usual.DataDir, usual.Plugins.Dir,
	}
	slices.Sort(paths)
	return slices.DeleteFunc(slices.Compact(paths), func(p string) bool { return p == "" })
}
