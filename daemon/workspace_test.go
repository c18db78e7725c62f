package daemon

import (
	"path/filepath"
	"strings"
	"testing"
)

func TestWorkspaceWithholdsTheDaemonsOwnFiles(t *testing.T) {
	h := newHome(t)
	own := []string{"config/rpcd/config.yaml", "config/rpcd/plugins/p/main.js", "data/rpcd/kv", "keys/tokens", "keys/key.pem", "keys/cert.pem"}
	h.write("root/.env", "served")
	h.write("keys/notes", "served")
	h.write("data/rpcd/kv", "served by mistake")
	h.configure("workspace: {deny: []}\nauth: {tokens_file: ../../keys/tokens}\ntls: {cert: ../../keys/cert.pem, key: ../../keys/key.pem}\n")
	h.must("cert", "localhost", "--out", filepath.Join(h.dir, "keys"))
	h.must("token", "create", "ci", "--scope", "*")
	h.serve("--root", h.dir)

	for _, path := range own {
		for _, args := range [][]string{{"workspace/read"}, {"workspace/write", "content=x"}, {"workspace/delete"}} {
			if out, _, status := h.run(append(append([]string{"call"}, args...), "path="+path)...); status != 1 || !strings.Contains(out, "DENIED") {
				t.Errorf("%s %s: status %d, %s", args[0], path, status, out)
			}
		}
	}
	out := h.must("call", "workspace/search", "query=served")
	if !strings.Contains(out, "root/.env") || !strings.Contains(out, "keys/notes") || strings.Contains(out, "mistake") {
		t.Errorf("search found:\n%s", out)
	}
}

func TestWorkspaceSettings(t *testing.T) {
	h := newHome(t)
	h.write("root/.env", "secret")
	h.write("root/a", "text")
	if _, stderr, status := h.run("serve", "--root", "absent"); status != 2 || !strings.Contains(stderr, "workspace.roots") || !strings.Contains(stderr, "does not exist") {
		t.Errorf("a missing root: status %d, %s", status, stderr)
	}
	h.serve("--read-only")
	if out := h.must("call", "workspace/list"); !strings.Contains(out, `"a"`) || strings.Contains(out, ".env") {
		t.Errorf("list gave %s", out)
	}
	if out := h.must("methods"); !strings.Contains(out, "workspace/read") || strings.Contains(out, "workspace/write") {
		t.Errorf("with --read-only, the methods are %s", out)
	}
}
