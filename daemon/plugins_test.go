package daemon

import (
	"encoding/json"
	"fmt"
	"os"
	"path/filepath"
	"slices"
	"strings"
	"testing"
)

// recorder is a plugin that logs its environment and every frame that it gets.
const recorder = `env >&2; echo 'IPC:{"type":"ready"}'; while read -r frame; do printf '%s\n' "$frame"; done`

func TestPluginCommands(t *testing.T) {
	h := newHome(t)
	h.write("config/rpcd/plugins/demo/run.sh", recorder)
	h.write("config/rpcd/plugins/demo/manifest.json", `{"name": "demo", "backend": {"entry": "run.sh"}, "permissions": ["storage.file:self"],
		"settings": [{"key": "size", "type": "number"}, {"key": "zip", "type": "string"}, {"key": "key", "type": "secret"}]}`)
	h.write("config/rpcd/plugins/broken/manifest.json", `{"name": "broken"}`)
	h.configure("plugins: {runner: [sh]}\nmcp: {upstreams: [{name: gone, command: [rpcd-no-such-program]}]}\n")
	serve := h.command("rpcd", "serve")
	serve.Env = append(slices.Clone(serve.Env), "RPCD_TOKEN=not-for-children")
	daemon := h.start(serve).ready()
	has := func(got string, wants ...string) {
		t.Helper()
		for _, want := range wants {
			if !strings.Contains(got, want) {
				t.Errorf("no %s in %s", want, got)
			}
		}
	}

	has(h.must("plugin", "restart", "demo"), `"state":"running"`)
	var list []struct{ Name, Kind, State string }
	if err := json.Unmarshal([]byte(h.must("plugin", "list")), &list); err != nil {
		t.Fatal(err)
	}
	has(fmt.Sprint(list), "[{broken plugin failed} {demo plugin running} {gone upstream failed}]")
	has(h.must("plugin", "logs", "gone"), "is not in PATH")

	has(h.must("plugin", "configure", "demo", "size=5", "zip=01234"), `"value":5`, `"value":"01234"`)
	secret := h.command("rpcd", "plugin", "configure", "demo", "--stdin", "key", "--reset", "size")
	secret.Stdin = strings.NewReader("hunter2\n")
	p := h.start(secret)
	p.wait()
	has(p.stdout.String(), `"value":"********"`, `"value":0`)

	has(h.must("plugin", "upload", "demo", h.write("a b.txt", "hello"), "--as", "a.txt"), `"size":5`)
	if stored, _ := os.ReadFile(filepath.Join(h.dir, "data/rpcd/plugins/demo/uploads/a.txt")); string(stored) != "hello" {
		t.Errorf("stored %q", stored)
	}
	daemon.awaitLog("file.uploaded")
	logs := h.must("plugin", "logs", "demo")
	if has(logs, "PLUGIN_SLUG=demo", `\"value\":\"hunter2\"`); strings.Contains(logs, "not-for-children") {
		t.Errorf("the token reached the plugin: %s", logs)
	}
	has(daemon.stderr.String(), "plugin=demo stream=stdout")

	for args, want := range map[string]string{
		"configure demo size=many": "1 INVALID_SETTING", "configure demo size": "2 KEY=VALUE",
		"restart broken": "1 nothing to run", "restart gone": "1 not in PATH", "logs dmeo": "1 did you mean",
	} {
		_, stderr, status := h.run(append([]string{"plugin"}, strings.Fields(args)...)...)
		if fmt.Sprint(status) != want[:1] || !strings.Contains(stderr, want[2:]) {
			t.Errorf("%s: status %d, %s", args, status, stderr)
		}
	}
	if daemon.signal(os.Interrupt); daemon.wait() != 0 {
		t.Errorf("the daemon did not stop cleanly:\n%s", &daemon.stderr)
	}
}

func TestAnUpstreamCannotTakeAReservedName(t *testing.T) {
	h := newHome(t)
	h.configure("mcp: {upstreams: [{name: system, command: [x]}]}\n")
	if _, stderr, status := h.run("serve"); status != 2 || !strings.Contains(stderr, "mcp.upstreams") || !strings.Contains(stderr, "reserved") {
		t.Errorf("status %d: %s", status, stderr)
	}
}
