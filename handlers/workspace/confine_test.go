package workspace_test

import (
	"os"
	"sync"
	"sync/atomic"
	"testing"

	"github.com/rpcd/rpcd/handlers/workspace"
)

// unwritable tries every way to change what path leads to. The root holds "ok".
func (f *fixture) unwritable(path, code string) {
	f.Helper()
	f.fails("write", obj{"path": path, "content": "x"}, code)
	f.fails("write", obj{"path": path, "content": "x", "append": true}, code)
	f.fails("edit", obj{"path": path, "edits": swap("secret", "x")}, code)
	f.fails("mkdir", obj{"path": path}, code)
	f.fails("copy", obj{"from": "ok", "to": path, "overwrite": true}, code)
}

// unreachable also tries every way to look at it.
func (f *fixture) unreachable(path, code string) {
	f.Helper()
	f.unwritable(path, code)
	for _, method := range []string{"open", "read", "stat", "list", "watch"} {
		f.fails(method, obj{"path": path}, code)
	}
	f.fails("search", obj{"path": path, "query": "secret"}, code)
	f.fails("copy", obj{"from": path, "to": "taken"}, code)
}

// fixed tries every way to remove or replace the entry itself.
func (f *fixture) fixed(path, code string) {
	f.Helper()
	f.fails("delete", obj{"path": path, "recursive": true}, code)
	f.fails("move", obj{"from": path, "to": "taken"}, code)
	f.fails("move", obj{"from": "ok", "to": path, "overwrite": true}, code)
}

func (f *fixture) shows(paths ...string) {
	f.Helper()
	f.equal(f.list(obj{"depth": 9, "include_ignored": true}), paths...)
	f.equal(f.search(obj{"query": "secret", "include_ignored": true}))
}

func TestNothingOutsideIsReachable(t *testing.T) {
	content := files{
		"ok": "fine", "../out/file": "secret", "../root-sibling/file": "secret",
		"dir": "-> ../out", "file": "-> ../out/file", "abs": "-> $ROOT/../out/file", "chain": "-> file",
		"dangling": "-> ../out/new", "sibling": "-> $ROOT-sibling/file", "loop": "-> loop",
	}
	f := serve(t, content)
	for _, path := range []string{
		"..", "../out/file", "../out/new", "absent/../../out/file", "../root-sibling/file", f.root + "-sibling/file",
		f.root + "/../out/file", "file://" + f.root + "/%2e%2e/out/file", "dir/file", "dir/new/deeper",
	} {
		f.unreachable(path, "OUTSIDE_WORKSPACE")
		f.fixed(path, "OUTSIDE_WORKSPACE")
	}
	for _, link := range []string{"dir", "file", "abs", "chain", "dangling", "sibling"} {
		f.unreachable(link, "OUTSIDE_WORKSPACE")
	}
	f.unreachable("loop", "INVALID")
	f.shows("abs", "chain", "dangling", "dir", "file", "loop", "ok", "sibling")
	f.holds(content)

	f.call("delete", obj{"path": "dir", "recursive": true})
	delete(content, "dir")
	f.holds(content)
}

func TestLinkSwappedInDuringACall(t *testing.T) {
	f := newRoot(t, files{
		"d/file": "fine", "d.link": "-> ../out", "../out/file": "secret",
		"e/file": "fine", "e.link": "-> denied", "denied/file": "secret",
		"f": "fine", "f.link": "-> denied/file",
	}).start(workspace.Options{Deny: []string{"denied/"}})
	var stop atomic.Bool
	var swapping sync.WaitGroup
	swapping.Go(func() {
		for !stop.Load() {
			for _, name := range []string{"d", "e", "f"} {
				for _, step := range [][2]string{{"", ".real"}, {".link", ""}, {"", ".link"}, {".real", ""}} {
					_ = os.Rename(f.abs(name+step[0]), f.abs(name+step[1]))
				}
			}
		}
	})
	defer swapping.Wait()
	defer stop.Store(true)
	for i, served := 0, 0; i < 200 || served == 0 && i < 100_000; i++ {
		for _, path := range []string{"d/file", "e/file", "f"} {
			if data, err := f.try("read", obj{"path": path}); err == nil {
				if served++; data["content"] != "fine" {
					t.Fatalf("read %s gave %v", path, data)
				}
			}
			if _, err := f.try("edit", obj{"path": path, "edits": swap("secret", "damaged")}); err == nil {
				t.Fatalf("edit %s reached the secret", path)
			}
		}
		f.equal(f.search(obj{"query": "secret"}))
	}
}

func TestDenyHoldsEverywhere(t *testing.T) {
	content := files{
		"ok": "fine", ".env": "secret", "app/.env.local": "secret", "app/tls.KEY": "secret", "id_ed25519": "secret", ".ssh/config": "secret",
		".env.example": "fine", "id_ed25519.pub": "fine", "link": "-> .env", "dirlink": "-> .ssh", "app/abs": "-> $ROOT/id_ed25519",
	}
	f := serve(t, content)
	for _, path := range []string{".env", ".ENV", "app/../.env", f.abs(".env"), "app/.env.local", "app/tls.KEY", "id_ed25519", ".ssh/config", "dirlink/config", "new/.env"} {
		f.unreachable(path, "DENIED")
		f.fixed(path, "DENIED")
	}
	for _, link := range []string{"link", "dirlink", "app/abs"} {
		f.unreachable(link, "DENIED")
	}
	f.shows(".env.example", "app", "app/abs", "dirlink", "id_ed25519.pub", "link", "ok")
	f.fails("delete", obj{"path": "app", "recursive": true}, "DENIED", "something in app")
	f.fails("move", obj{"from": "app", "to": "taken"}, "DENIED")
	f.fails("copy", obj{"from": "app", "to": "taken"}, "DENIED")
	f.holds(content)

	f.start(workspace.Options{Deny: []string{}}).gives("read", obj{"path": ".env"}, obj{"content": "secret"})
}

func TestDenyByPathCannotBeDodged(t *testing.T) {
	content := files{"ok": "fine", "conf/prod/db": "secret", "vault/a": "secret", "staging/prod/new": "fine"}
	f := newRoot(t, content)
	f = f.start(workspace.Options{Roots: []string{f.abs("conf")}, Deny: []string{"conf/prod/**", "next/prod/**", f.abs("vault")}})
	f.unreachable("vault/a", "DENIED")
	f.fails("read", obj{"path": "prod/db", "workspace_id": "w2"}, "DENIED", "conf/prod/**")
	f.fails("read", obj{"path": "db", "workspace_id": f.call("open", obj{"path": "conf/prod"})["workspace_id"]}, "DENIED")
	f.fails("move", obj{"from": "conf/prod", "to": "taken"}, "DENIED")
	f.fails("move", obj{"from": "staging", "to": "next"}, "DENIED")
	f.fails("copy", obj{"from": "staging", "to": "next"}, "DENIED")
	f.holds(content)
}

func TestGitIsNotWritable(t *testing.T) {
	content := files{"ok": "fine", ".git/config": "secret", "module/.git": "secret", "link": "-> .git"}
	f := serve(t, content)
	for _, path := range []string{".git", ".git/config", ".git/hooks/pre-commit", ".GIT/config", "link/config", "module/.git", "new/.git/config"} {
		f.unwritable(path, "DENIED")
		f.fixed(path, "DENIED")
	}
	f.fails("delete", obj{"path": "module", "recursive": true}, "DENIED", ".git")
	f.fails("write", obj{"path": "config", "content": "x", "workspace_id": f.call("open", obj{"path": ".git"})["workspace_id"]}, "DENIED")
	f.gives("read", obj{"path": ".git/config"}, obj{"content": "secret"})
	f.shows("link", "module", "ok")
	f.holds(content)
}

func TestPrivateFilesAreNeverReachable(t *testing.T) {
	content := files{
		"ok": "fine", "etc/tokens.json": "secret", "etc/notes": "fine", "plugins/a/main.js": "secret",
		"plugins/dev": "-> ../src/dev", "src/dev/main.js": "secret", "live": "-> v1", "v1/tls": "secret", "v2/tls": "fine",
		"staged/rpcd/config.yaml": "fine",
	}
	f := newRoot(t, content)
	f.check(os.Link(f.abs("etc/tokens.json"), f.abs("hard")))
	content["hard"] = "secret"
	f = f.start(workspace.Options{Deny: []string{}, Private: []string{
		f.abs("etc/tokens.json"), f.abs("plugins"), f.abs("live/tls"), f.abs("config/rpcd/config.yaml"),
	}})
	for _, path := range []string{"etc/tokens.json", "plugins", "plugins/new/main.js", "src/dev/main.js", "live/tls", "v1/tls", "config/rpcd/config.yaml", "hard"} {
		f.unreachable(path, "DENIED")
		f.fixed(path, "DENIED")
	}
	for _, path := range []string{"etc", "live", "v1", "src"} {
		f.fixed(path, "DENIED")
	}
	f.fails("copy", obj{"from": "etc", "to": "taken"}, "DENIED")
	f.fails("move", obj{"from": "staged", "to": "config"}, "DENIED")
	f.fails("copy", obj{"from": "staged", "to": "config"}, "DENIED")
	f.shows("etc", "etc/notes", "hard", "live", "ok", "src", "staged", "staged/rpcd", "staged/rpcd/config.yaml", "v1", "v2", "v2/tls")
	f.holds(content)

	// A key is renewed by pointing its link elsewhere.
	f.check(os.Remove(f.abs("live")))
	f.put(files{"live": "-> v2"})
	f.unreachable("v2/tls", "DENIED")
}

func TestARootCannotBeDeleted(t *testing.T) {
	content := files{"ok": "fine", "a/inner/file": "fine", "sub/file": "fine"}
	f := newRoot(t, content)
	f = f.start(workspace.Options{Roots: []string{f.abs("a/inner")}})
	for _, path := range []string{"", ".", "./.", "sub/..", f.root, "../root", "a/inner", "a"} {
		f.fixed(path, "DENIED")
	}
	f.fails("delete", obj{"path": ".", "recursive": true, "workspace_id": f.call("open", obj{"path": "sub"})["workspace_id"]}, "DENIED")
	f.holds(content)
}

func TestDenyUnderstandsTheHomeFolder(t *testing.T) {
	f := newRoot(t, files{"secrets/a": "secret", "ok": "fine"})
	t.Setenv("HOME", f.abs(".."))
	t.Setenv("USERPROFILE", f.abs(".."))
	f = f.start(workspace.Options{Deny: []string{"~/root/secrets"}})
	f.fails("read", obj{"path": "secrets/a"}, "DENIED", "~/root/secrets")
	f.equal(f.list(nil), "ok")
}
