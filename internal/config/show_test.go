package config

import (
	"encoding/json"
	"strings"
	"testing"

	"github.com/rpcd/rpcd/internal/secret"
)

func shown(t *testing.T, c *Config) map[string]string {
	t.Helper()
	asYAML, err := c.YAML()
	if err != nil {
		t.Fatal(err)
	}
	asJSON, err := c.JSON()
	if err != nil || !json.Valid(asJSON) {
		t.Fatalf("%v: %s", err, asJSON)
	}
	return map[string]string{"YAML": string(asYAML), "JSON": string(asJSON)}
}

func TestWhatIsShownReadsBack(t *testing.T) {
	isolate(t)
	for _, text := range []string{"", `
listen: {socket: off, socket_mode: 660, tcp: "[::1]:7000", allow_from: [10.0.0.0/8]}
limits:
  max_message: 1234567
  call_timeout: 1h
  read_timeout: 1m10s
  rate: off
  methods: [{match: "*", rate: 10/m, burst: 3}, {match: a/b, timeout: 250ms}]
workspace: {roots: [], deny: ["*.pem", "#x"]}
mcp: {upstreams: [{name: a, url: "https://a.example/mcp"}, {name: b, command: [b, "null", "", "1e3"]}]}
log: {level: error}
`} {
		c := load(t, file(t, text))
		for format, text := range shown(t, c) {
			again := load(t, file(t, text))
			if keys := differing(c, again); keys != nil || (c.Workspace.Roots == nil) != (again.Workspace.Roots == nil) {
				t.Errorf("%s changes %v:\n%s", format, keys, text)
			}
		}
	}
}

func TestYAMLSaysWhereSettingsCameFrom(t *testing.T) {
	isolate(t)
	t.Setenv("RPCD_LIMITS_RATE", "5")
	path := file(t, "\nmcp: {include: [a/*]}")
	text := shown(t, load(t, path, Flag{"tcp", "listen.tcp", []string{"7000"}}))["YAML"]
	for _, want := range []string{"  rate: 5 # RPCD_LIMITS_RATE\n", "  tcp: 127.0.0.1:7000 # --tcp\n", "  include: [a/*] # " + path + ":2\n", "  burst: 2000\n"} {
		if !strings.Contains(text, want) {
			t.Errorf("no %q in\n%s", want, text)
		}
	}
}

func TestATokenIsNeverShown(t *testing.T) {
	isolate(t)
	token := secret.New()
	c := load(t, file(t, strings.ReplaceAll(`
auth: {tokens_file: TOKEN}
mcp: {include: [TOKEN], upstreams: [{name: a, command: [a, TOKEN, -t=TOKEN]}]}
`, "TOKEN", token)))
	for format, text := range shown(t, c) {
		if strings.Contains(text, token) || strings.Count(text, "[token]") != 4 {
			t.Errorf("%s:\n%s", format, text)
		}
	}
}

func TestSecretsAreNeverShown(t *testing.T) {
	isolate(t)
	c := load(t, file(t, `
mcp:
  upstreams:
    - {name: a, url: "https://s3cret:s3cret@a.example/s3cret0123456789abcdef/mcp?key=s3cret#s3cret"}
    - name: b
      env: [ApiKey=s3cret]
      command: [b, --token, s3cret, --api-key=s3cret, -H, "Authorization: Bearer s3cret", "postgres://me:s3cret@db/x", DB_PASSWORD=s3cret, visible]
`))
	for format, text := range shown(t, c) {
		if strings.Contains(text, "s3cret") {
			t.Errorf("%s shows a secret:\n%s", format, text)
		}
		for _, want := range []string{"ApiKey=REDACTED", "a.example", "--token", "visible"} {
			if !strings.Contains(text, want) {
				t.Errorf("%s hides %q too:\n%s", format, want, text)
			}
		}
	}
	for _, upstream := range []string{
		"{name: a, command: a, env: [s3cret]}",
		"{name: a, command: a, env: [KEY: s3cret]}",
		"{name: a, url: 'ftp://me:s3cret@a'}",
		"{name: a, url: 'http://me:s3cret%@a'}",
		"{name: a, command: a --token 's3cret'}",
	} {
		if _, err := Load(file(t, "mcp: {upstreams: ["+upstream+"]}")); err == nil || strings.Contains(err.Error(), "s3cret") {
			t.Errorf("%s: %v", upstream, err)
		}
	}
}
