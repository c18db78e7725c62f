// Package plugins_test runs the example plugins in the real daemon.
package plugins_test

import (
	"context"
	"fmt"
	"net/http"
	"net/http/httptest"
	"os"
	"path/filepath"
	"regexp"
	"strings"
	"sync/atomic"
	"testing"

	"github.com/rpcd/rpcd/client"
	"github.com/rpcd/rpcd/interop/internal/harness"
)

// install copies an example into the default plugins folder, and returns the copy.
func install(t *testing.T, d *harness.Daemon, name string) string {
	t.Helper()
	dir := filepath.Join(d.Dir, "config", "rpcd", "plugins", name)
	if err := os.CopyFS(dir, os.DirFS(harness.Path("examples", "plugins", name))); err != nil {
		t.Fatal(err)
	}
	return dir
}

// expect runs `rpcd call args...`, which may fail, and matches what it prints.
func expect(t *testing.T, d *harness.Daemon, pattern string, args ...string) {
	t.Helper()
	out, _ := d.Command(append([]string{"call"}, args...)...).CombinedOutput()
	if !regexp.MustCompile(pattern).Match(out) {
		t.Errorf("call %q\n got %s\nwant %s", args, out, pattern)
	}
}

func TestNotesInPython(t *testing.T) {
	d := harness.New(t)
	install(t, d, "notes")
	d.Serve()
	expect(t, d, `^{"success":true,"data":{"id":1}}`, "notes/add", "text=Buy café beans ☕")
	expect(t, d, `"id":2`, "notes/add", "text=The deploys run on Fridays")
	expect(t, d, `INVALID_PARAMS`, "notes/add", "text=")

	d.Kill()
	d.Serve()
	expect(t, d, `"data":\[{"id":2,"text":"The deploys run on Fridays","author":"owner","created_at":"[-\d]+ [:\d]+"}\]`, "notes/search", "words=deploy friday")
	expect(t, d, `café beans ☕`, "notes/search", "words=cafe")
	expect(t, d, `"data":\[\]`, "notes/search", `words=" OR NEAR( *`)
	d.Run("plugin", "configure", "notes", "page_size=1")
	expect(t, d, `"data":\[{"id":2,[^}]*}\]`, "notes/search")

	expect(t, d, `"name":"notes_search"`, "tools/list")
	expect(t, d, `"data":null`, "tools/call", "name=notes_remove", `arguments:={"id":2}`)
	expect(t, d, `"error":"NOT_FOUND: you have no note 2"`, "notes/remove", "id:=2")
	expect(t, d, `"data":\[\]`, "notes/search", "words=deploy")
}

func TestUptimeInNode(t *testing.T) {
	d := harness.New(t)
	install(t, d, "uptime")
	uptime(t, d)
}

// The same source, as a backend.entry under the default runner.
func TestUptimeInBun(t *testing.T) {
	d := harness.New(t)
	path := filepath.Join(install(t, d, "uptime"), "manifest.json")
	text, err := os.ReadFile(path)
	entry := strings.Replace(string(text), `"command": ["node", "main.mjs"]`, `"entry": "main.mjs"`, 1)
	if err != nil || entry == string(text) {
		t.Fatalf("the manifest has another command: %v", err)
	}
	harness.WriteFile(t, path, entry)
	d.Env = append(d.Env, fmt.Sprintf("PATH=%s/node_modules/.bin:%s", harness.Npm(t, "."), os.Getenv("PATH")))
	uptime(t, d)
}

func uptime(t *testing.T, d *harness.Daemon) {
	var failing atomic.Bool
	site := httptest.NewServer(http.HandlerFunc(func(w http.ResponseWriter, _ *http.Request) {
		if failing.Load() {
			w.WriteHeader(http.StatusBadGateway)
		}
	}))
	defer site.Close()
	d.Serve()
	c := client.New(d.Socket, nil)
	defer c.Close()
	down, err := c.Subscribe(t.Context(), "uptime.down", nil)
	if err != nil {
		t.Fatal(err)
	}

	expect(t, d, `"up":true,"detail":"HTTP 200"`, "uptime/watch", "url="+site.URL)
	expect(t, d, `"error":"INVALID_URL: `, "uptime/watch", "url=nonsense")
	d.Run("plugin", "configure", "uptime", "interval_seconds=1")
	failing.Store(true)
	ctx, cancel := context.WithTimeout(t.Context(), harness.Patience/2) // less than the default interval
	defer cancel()
	if e, err := down.Next(ctx); err != nil || e.Source != "plugin:uptime" || !strings.Contains(string(e.Payload), "HTTP 502") {
		t.Fatalf("got %+v, %v", e, err)
	}
	expect(t, d, `"up":false`, "uptime/status")
	expect(t, d, `"data":null`, "uptime/forget", "url="+site.URL)
	expect(t, d, `"data":\[\]`, "uptime/status")
}
