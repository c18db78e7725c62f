// Package upstream_test mounts real MCP servers in the real daemon.
package upstream_test

import (
	"encoding/json"
	"fmt"
	"path/filepath"
	"slices"
	"strings"
	"testing"

	"github.com/rpcd/rpcd/client"
	"github.com/rpcd/rpcd/interop/internal/harness"
)

// everything starts a daemon that runs server-everything through npx, as a user would.
func everything(t *testing.T) (d *harness.Daemon, dir string, pid int) {
	dir = harness.Npm(t, ".")
	d = harness.New(t)
	d.Configure(fmt.Sprintf(`
mcp:
  upstreams:
    - name: everything
      command: [npx, --offline, --prefix, %q, mcp-server-everything]
      env: [Mixed_Case=kept]
`, dir))
	d.Env = append(d.Env, "SOME_API_KEY=not-for-children")
	d.Serve()
	d.Await("the upstream runs", func() bool {
		var list []struct {
			State string
			PID   int
		}
		if err := json.Unmarshal([]byte(d.Run("plugin", "list")), &list); err != nil {
			t.Fatal(err)
		}
		pid = list[0].PID
		return list[0].State == "running"
	})
	return d, dir, pid
}

func has(t *testing.T, got, want string) {
	t.Helper()
	if !strings.Contains(got, want) {
		t.Errorf("\n got %s\nwant %s", got, want)
	}
}

func TestServerEverything(t *testing.T) {
	d, dir, pid := everything(t)

	t.Run("rpcd call", func(t *testing.T) {
		has(t, d.Run("call", "everything/echo", "message=hi"), `{"success":true,"data":{"content":[{"type":"text","text":"Echo: hi"}]}}`)
		has(t, d.Run("call", "everything/get-sum", "a:=2", "b:=3"), "is 5")
		has(t, d.Run("call", "everything/get-structured-content", "location=Chicago"), `"temperature":`)
		env := d.Run("call", "everything/get-env")
		if has(t, env, "Mixed_Case"); strings.Contains(env, "not-for-children") {
			t.Error("the daemon's environment reached the upstream")
		}
		out, _ := d.Command("call", "everything/get-sum", "a:=2").CombinedOutput()
		has(t, string(out), "INVALID_PARAMS")
	})

	t.Run("every report of progress", func(t *testing.T) {
		c := client.New(d.Socket, nil)
		defer c.Close()
		reports := make(chan float64, 3)
		_, err := client.Call[any](t.Context(), c, "everything/trigger-long-running-operation", map[string]any{"duration": 0.3, "steps": 3},
			client.OnProgress(func(p client.Progress) { reports <- p.Done }))
		if err != nil {
			t.Fatal(err)
		}
		var got []float64
		harness.Eventually(t, "the last report", func() bool {
			for len(reports) > 0 {
				got = append(got, <-reports)
			}
			return slices.Contains(got, 3)
		})
	})

	t.Run("an MCP client", func(t *testing.T) {
		server := filepath.Join(dir, "node_modules", ".bin", "mcp-server-everything")
		has(t, harness.Run(t, d.Program("node", filepath.Join(dir, "client.mjs"), harness.Binary(t), server)), "ok")
	})

	t.Run("nothing outlives kill -9", func(t *testing.T) {
		// With this timer running, the end of its input does not end the server.
		d.Run("call", "everything/toggle-simulated-logging")
		if len(running(t, pid)) < 2 {
			t.Fatalf("npx should have a child: %q", running(t, pid))
		}
		d.Kill()
		harness.Eventually(t, "the group to end", func() bool { return len(running(t, pid)) == 0 })
	})
}

// running lists the processes of a group, but for the dead that nobody has reaped.
func running(t *testing.T, group int) (processes []string) {
	for line := range strings.Lines(harness.Run(t, harness.Command("", "ps", "-A", "-o", "pgid=,stat=,args="))) {
		if f := strings.Fields(line); f[0] == fmt.Sprint(group) && f[1][0] != 'Z' {
			processes = append(processes, line)
		}
	}
	return processes
}

func TestAnotherDaemonByURL(t *testing.T) {
	addr := harness.FreeAddr(t)
	far := harness.New(t)
	token := strings.TrimSpace(far.Run("token", "create", "near", "--scope", "workspace/*"))
	far.Serve("--http", addr, "--auth")
	harness.WriteFile(t, filepath.Join(far.Root, "a.txt"), "from afar")

	near := harness.New(t)
	near.Configure("mcp: {upstreams: [{name: far, url: 'http://" + addr + "/mcp', headers: {Authorization: Bearer " + token + "}}]}")
	near.Serve()
	read := func() string {
		out, _ := near.Command("call", "far/workspace_read", "path=a.txt").CombinedOutput()
		return string(out)
	}
	has(t, read(), "from afar")
	far.Kill()
	has(t, read(), "UNAVAILABLE")
	far.Serve("--http", addr, "--auth")
	near.Await("the upstream is back", func() bool { return strings.Contains(read(), "from afar") })
}
