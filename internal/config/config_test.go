package config

import (
	"cmp"
	"log/slog"
	"net/netip"
	"os"
	"path/filepath"
	"reflect"
	"regexp"
	"slices"
	"strings"
	"testing"
	"time"
)

// isolate gives the test a home folder of its own, and returns it.
func isolate(t *testing.T) string {
	t.Helper()
	for _, entry := range os.Environ() {
		if name, _, _ := strings.Cut(entry, "="); strings.HasPrefix(name, "RPCD_") {
			t.Setenv(name, "")
		}
	}
	home := t.TempDir()
	t.Setenv("HOME", home)
	for _, name := range []string{"XDG_CONFIG_HOME", "XDG_DATA_HOME", "XDG_RUNTIME_DIR"} {
		t.Setenv(name, filepath.Join(home, name))
	}
	return home
}

func write(t *testing.T, path, text string) string {
	t.Helper()
	if err := os.MkdirAll(filepath.Dir(path), 0o700); err != nil {
		t.Fatal(err)
	}
	if err := os.WriteFile(path, []byte(text), 0o600); err != nil {
		t.Fatal(err)
	}
	return path
}

func file(t *testing.T, text string) string {
	return write(t, filepath.Join(t.TempDir(), "c.yaml"), text)
}

func load(t *testing.T, path string, flags ...Flag) *Config {
	t.Helper()
	c, err := Load(path, flags...)
	if err != nil {
		t.Fatal(err)
	}
	return c
}

func (c *Config) settings() []setting { return settings(reflect.ValueOf(c).Elem(), "") }

func (c *Config) get(key string) any {
	all := c.settings()
	return all[slices.IndexFunc(all, func(s setting) bool { return s.key == key })].field.Interface()
}

// differing returns the keys whose values are not alike in a and b.
func differing(a, b *Config) (keys []string) {
	for _, s := range a.settings() {
		other := reflect.ValueOf(b.get(s.key))
		empty := s.field.Kind() == reflect.Slice && s.field.Len() == 0 && other.Len() == 0
		if !empty && !reflect.DeepEqual(s.field.Interface(), other.Interface()) {
			keys = append(keys, s.key)
		}
	}
	return keys
}

func TestReferenceFileIsTrue(t *testing.T) {
	isolate(t)
	usual := load(t, "")
	if keys := differing(usual, load(t, "../../config.yaml")); keys != nil {
		t.Errorf("config.yaml is not the default for %v", keys)
	}

	text, err := os.ReadFile("../../config.yaml")
	if err != nil {
		t.Fatal(err)
	}
	full := load(t, file(t, regexp.MustCompile(`(?m)^( *)#(\S|  )`).ReplaceAllString(string(text), "$1$2")))
	for _, s := range full.settings() {
		if full.Source(s.key) == "" {
			t.Errorf("config.yaml lacks %s", s.key)
		}
	}
	examples := []string{"tls.cert", "tls.key", "tls.client_ca", "limits.methods", "workspace.roots", "mcp.upstreams"}
	if keys := differing(usual, full); !slices.Equal(keys, examples) {
		t.Errorf("uncommented, config.yaml changes %v, want only the examples %v", keys, examples)
	}
}

func TestDocumentationNamesEverySetting(t *testing.T) {
	page, err := os.ReadFile("../../docs/configuration.md")
	if err != nil {
		t.Fatal(err)
	}
	for _, s := range defaults().settings() {
		if !strings.Contains(string(page), "`"+s.key+"`") {
			t.Errorf("docs/configuration.md lacks %s", s.key)
		}
	}
}

func TestEverySettingFromTheEnvironment(t *testing.T) {
	isolate(t)
	usual := load(t, "")
	samples := map[string]string{
		"version": "1", "bool": "yes", "count": "7", "duration": "7s", "rate": "7", "size": "7MiB", "mode": "660",
		"cidr": "10.0.0.0/8,::1", "host": "a.example", "origin": "https://a.example", "glob": "*.{pem,key},.env",
		"pattern": "*", "text": "a/b", "command": "node --no-warnings", "level": "debug", "format": "json",
		"host:port": "0", "http": "0", "limits.max_buffered": "70MiB",
		"limits.methods": `[{match: "a/*", rate: 5}]`,
		"mcp.upstreams":  `[{"name": "up", "command": ["up"], "env": ["MixedCase=a,b"]}]`,
	}
	for _, s := range usual.settings() {
		text := cmp.Or(samples[s.key], samples[s.form], "/somewhere/"+s.key)
		t.Setenv(variable(s.key), text)
	}
	c := load(t, "")
	changed := differing(usual, c)
	for _, s := range usual.settings()[1:] {
		if !slices.Contains(changed, s.key) || c.Source(s.key) != variable(s.key) {
			t.Errorf("%s had no effect", variable(s.key))
		}
	}
	if want := []string{"*.{pem,key}", ".env"}; !slices.Equal(c.Workspace.Deny, want) {
		t.Errorf("deny = %q, want %q", c.Workspace.Deny, want)
	}
	if want := []string{"MixedCase=a,b"}; !slices.Equal(c.MCP.Upstreams[0].Env, want) {
		t.Errorf("env = %q, want %q", c.MCP.Upstreams[0].Env, want)
	}
}

func TestFlagsThenVariablesThenFile(t *testing.T) {
	isolate(t)
	path := write(t, DefaultFile(), "listen:\n  tcp: 1001\n  http: 1002\nwires:\n  lsp: 1003\n  sofi: 1004\n")
	t.Setenv("RPCD_LISTEN_TCP", "2001")
	t.Setenv("RPCD_LISTEN_HTTP", "2002")
	t.Setenv("RPCD_WIRES_LSP", "")
	t.Setenv("RPCD_WIRES_SOFI", "off")
	t.Setenv("RPCD_PORT", "not ours")
	c := load(t, "", Flag{"tcp", "listen.tcp", []string{"3001"}}, Flag{"root", "workspace.roots", []string{"/a,b", "/c"}})
	for key, want := range map[string][2]string{
		"listen.tcp":  {"127.0.0.1:3001", "--tcp"},
		"listen.http": {"127.0.0.1:2002", "RPCD_LISTEN_HTTP"},
		"wires.lsp":   {"127.0.0.1:1003", path + ":5"},
		"wires.sofi":  {"", "RPCD_WIRES_SOFI"},
		"wires.acton": {"", ""},
	} {
		if got := [2]string{c.get(key).(string), c.Source(key)}; got != want {
			t.Errorf("%s: got %q, want %q", key, got, want)
		}
	}
	if want := []string{"/a,b", "/c"}; !slices.Equal(c.Workspace.Roots, want) {
		t.Errorf("roots = %q, want %q", c.Workspace.Roots, want)
	}
}

func TestWhichFileIsRead(t *testing.T) {
	home := isolate(t)
	t.Chdir(home)
	write(t, "config.yaml", "not: ours")
	write(t, "rpcd/config.yaml", "not: ours")
	t.Setenv("XDG_CONFIG_HOME", ".")
	if c := load(t, ""); c.File != "" {
		t.Errorf("read %s from the working directory", c.File)
	}
	usual, named := write(t, filepath.Join(home, ".config/rpcd/config.yaml"), ""), file(t, "")
	if c := load(t, ""); c.File != usual {
		t.Errorf("read %q, want %q", c.File, usual)
	}
	t.Setenv("RPCD_CONFIG", named)
	if c := load(t, ""); c.File != named {
		t.Errorf("read %q, want %q", c.File, named)
	}
	for _, path := range []string{"missing.yaml", home} {
		if _, err := Load(path); err == nil || !strings.Contains(err.Error(), path) {
			t.Errorf("Load(%q): %v", path, err)
		}
	}
}

func TestValuesAsPeopleWriteThem(t *testing.T) {
	home := isolate(t)
	dir := t.TempDir()
	for _, tc := range []struct {
		key  string
		want any
		text []string
	}{
		{"limits.max_message", 16 << 20, []string{"16MiB", "16 MiB", "16mib", "16Mi", "16M", "16777216", "16,777,216", `"16_777_216"`}},
		{"limits.max_message", 16_000_000, []string{"16 MB", "16MB", "16mb", "16\u00a0MB", "0.016 GB", "1.6e7"}},
		{"limits.max_batch", 2000, []string{"2000", "2,000", "2 000", "2_000", `"2000"`, "2000.0", "02000", "+2000"}},
		{"limits.call_timeout", 90 * time.Second, []string{"90s", "1m30s", "1m 30s", "90 s", "90S", "1.5 min", "90 seconds", "90000ms"}},
		{"limits.rate", 0.5, []string{"0.5", "0.5/s", "30/m", "30 / min"}},
		{"limits.rate", unlimited, []string{"off", "unlimited"}},
		{"listen.socket_mode", os.FileMode(0o660), []string{"660", "0660", "0o660", `"0660"`}},
		{"listen.tcp", "127.0.0.1:7000", []string{"7000", ":7000", `"7000"`, "127.0.0.1:7000", "tcp://:7000"}},
		{"listen.tcp", "[::1]:7000", []string{`"[::1]:7000"`}},
		{"listen.tcp", "", []string{"", `""`, "off", "false", "null", "~"}},
		{"listen.http", "localhost:80", []string{"http://localhost:80/"}},
		{"listen.socket", filepath.Join(dir, "r.sock"), []string{"r.sock", "./r.sock", "unix://r.sock"}},
		{"listen.allow_from", []netip.Prefix{netip.MustParsePrefix("10.0.0.0/8")}, []string{"10.0.0.0/8", "[10.1.2.3/8]", `"::ffff:10.0.0.0/104"`}},
		{"listen.allow_from", []netip.Prefix{netip.MustParsePrefix("10.0.0.1/32")}, []string{"10.0.0.1", `"::ffff:10.0.0.1"`}},
		{"listen.allow_origins", []string{"https://a.example:8443"}, []string{"https://A.example:8443/"}},
		{"auth.required", true, []string{"true", "True", "yes", "on", `"true"`, "1"}},
		{"data_dir", filepath.Join(home, "d"), []string{"~/d", "$HOME/d", "${HOME}/d", home + "/d/"}},
		{"workspace.roots", []string{home}, []string{`"~"`, "[~]", "~/"}},
		{"workspace.roots", []string{dir, filepath.Dir(dir)}, []string{"[., ..]"}},
		{"workspace.roots", []string{}, []string{"[]"}},
		{"workspace.roots", []string(nil), []string{""}},
		{"plugins.runner", []string{"node", "-r", "x/y"}, []string{"node -r x/y", "[node, -r, x/y]"}},
		{"plugins.runner", []string{filepath.Join(dir, "bin/run"), filepath.Join(home, "a"), " b "}, []string{`[bin/run, ~/a, " b "]`}},
		{"mcp.upstreams", []Upstream{{Name: "a", Command: []string{"a"}, Env: []string{"http_Proxy=007"}}}, []string{
			"[{name: a, command: a, env: [http_Proxy=007]}]", "{name: a, command: [a], env: {http_Proxy: 007}}",
		}},
		{"log.level", slog.LevelWarn, []string{"warn", "WARN", "warning"}},
	} {
		for _, text := range tc.text {
			c, err := Load(write(t, filepath.Join(dir, "c.yaml"), tc.key+": "+text))
			if err != nil {
				t.Errorf("%s: %s: %v", tc.key, text, err)
			} else if got := c.get(tc.key); !reflect.DeepEqual(got, tc.want) {
				t.Errorf("%s: %s = %#v, want %#v", tc.key, text, got, tc.want)
			}
		}
	}
}

func TestDefaultsThatFollowOtherSettings(t *testing.T) {
	isolate(t)
	c := load(t, file(t, "data_dir: /var/lib/x\nlimits: {max_message: 256MiB}"))
	if c.Auth.TokensFile != "/var/lib/x/tokens.json" || c.Limits.MaxBuffered != 1<<30 {
		t.Errorf("tokens_file = %s, max_buffered = %d", c.Auth.TokensFile, c.Limits.MaxBuffered)
	}
	for limits, want := range map[string]int{
		"{max_message: 1MiB}":                       256 << 20,
		"{max_message: 65MiB}":                      260 << 20,
		"{max_message: 15MiB, max_buffered: 32MiB}": 32 << 20,
	} {
		if got := load(t, file(t, "limits: "+limits)).Limits.MaxBuffered; got != want {
			t.Errorf("%s: max_buffered = %d, want %d", limits, got, want)
		}
	}
}

func TestPrivatePaths(t *testing.T) {
	isolate(t)
	path := file(t, "tls: {cert: /c, key: /k, client_ca: /ca}\nauth: {tokens_file: /t}\ndata_dir: /d\nplugins: {dir: /p}")
	got := load(t, path).PrivatePaths()
	for _, want := range []string{path, "/c", "/k", "/ca", "/t", "/d", "/p", DefaultFile(), defaults().DataDir, defaults().Plugins.Dir} {
		if !slices.Contains(got, want) {
			t.Errorf("%s is not among %q", want, got)
		}
	}
	if got := load(t, "").PrivatePaths(); slices.Contains(got, "") {
		t.Errorf("an empty path is among %q", got)
	}
}

func TestWorkingRoot(t *testing.T) {
	home := isolate(t)
	project, link := filepath.Dir(write(t, filepath.Join(home, "project", "a"), "")), filepath.Join(t.TempDir(), "link")
	if err := os.Symlink(home, link); err != nil {
		t.Fatal(err)
	}
	for dir, want := range map[string]string{project: project, home: "", link: "", filepath.Dir(home): "", "/": ""} {
		t.Chdir(dir)
		if got := WorkingRoot(); got != want {
			t.Errorf("in %s: got %q, want %q", dir, got, want)
		}
	}
}
