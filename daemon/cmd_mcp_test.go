package daemon

import (
	"encoding/json"
	"fmt"
	"io"
	"os"
	"strings"
	"testing"
)

const mcpHandshake = `{"jsonrpc":"2.0","id":"init","method":"initialize","params":{"protocolVersion":"2025-11-25","capabilities":{}}}` + "\n" +
	`{"jsonrpc":"2.0","method":"notifications/initialized"}` + "\n"

func mcpToolCall(id, name, arguments string) string {
	return fmt.Sprintf(`{"jsonrpc":"2.0","id":%q,"method":"tools/call","params":{"name":%q,"arguments":%s}}`+"\n", id, name, arguments)
}

// mcpAnswers runs `rpcd mcp args...` on the whole of input, and returns its answers by id.
func (h *home) mcpAnswers(input string, args ...string) map[string]string {
	h.t.Helper()
	cmd := h.command("rpcd", append([]string{"mcp"}, args...)...)
	cmd.Stdin = strings.NewReader(mcpHandshake + input)
	p := h.start(cmd)
	if status := p.wait(); status != 0 {
		h.t.Fatalf("status %d: %s", status, &p.stderr)
	}
	answers := map[string]string{}
	for line := range strings.Lines(p.stdout.String()) {
		var m struct{ JSONRPC, ID string }
		if err := json.Unmarshal([]byte(line), &m); err != nil || m.JSONRPC != "2.0" {
			h.t.Fatalf("standard output has more than protocol: %q", line)
		}
		answers[m.ID] = line
	}
	return answers
}

func TestMCPWithRootNeedsNoDaemon(t *testing.T) {
	h := newHome(t)
	h.write("root/here.txt", "in the working directory")
	h.write("project/a.txt", "in the project")
	h.configure("log: {level: debug}\nmcp: {include: [system/ping], exclude: [workspace/search]}")
	answers := h.mcpAnswers(`{"jsonrpc":"2.0","id":"list","method":"tools/list"}`+"\n"+
		mcpToolCall("a", "workspace_read", `{"path":"a.txt"}`)+mcpToolCall("here", "workspace_read", `{"path":"here.txt"}`),
		"--root", "../project", "--read-only")

	if !strings.Contains(answers["a"], "in the project") || !strings.Contains(answers["here"], `"isError":true`) {
		t.Errorf("the reads gave %s%s", answers["a"], answers["here"])
	}
	for tool, want := range map[string]bool{"workspace_read": true, "system_ping": true, "workspace_write": false, "workspace_search": false} {
		if strings.Contains(answers["list"], `"name":"`+tool+`"`) != want {
			t.Errorf("%s is listed: %t, want %t", tool, !want, want)
		}
	}
	for _, dir := range []string{"/run", "/data"} {
		if _, err := os.Stat(h.dir + dir); err == nil {
			t.Errorf("it made %s", dir)
		}
	}
}

func TestMCPRefusals(t *testing.T) {
	h := newHome(t)
	for _, c := range []struct {
		args   string
		status int
		says   string
	}{
		{"mcp", exitConnection, "mcp --root DIR"},
		{"mcp --read-only", exitUsage, "--read-only needs --root"},
		{"mcp --root . --addr 7000", exitUsage, "one or the other"},
		{"mcp --root missing", exitUsage, "missing"},
		{"mcp --root=", exitUsage, "--root"},
	} {
		stdout, stderr, status := h.run(strings.Fields(c.args)...)
		if status != c.status || stdout != "" || !strings.Contains(stderr, c.says) {
			t.Errorf("rpcd %s: status %d, output %q, error %q", c.args, status, stdout, stderr)
		}
	}
}

func TestMCPBridgeLogsIn(t *testing.T) {
	h := newHome(t)
	h.write("root/a.txt", "hello")
	token := h.write("token", h.must("token", "create", "reader", "--scope", "workspace/read"))
	addr := h.serve("--tcp", "127.0.0.1:0", "--auth").url(wireRPC)

	if _, stderr, status := h.run("mcp", "--addr", addr); status != exitConnection || !strings.Contains(stderr, "--token-file") {
		t.Errorf("with no token: status %d, %s", status, stderr)
	}
	answers := h.mcpAnswers(mcpToolCall("read", "workspace_read", `{"path":"a.txt"}`)+mcpToolCall("list", "workspace_list", "{}"),
		"--addr", addr, "--token-file", token)
	if !strings.Contains(answers["read"], "hello") || !strings.Contains(answers["list"], "PERMISSION_DENIED") {
		t.Errorf("got %q", answers)
	}
}

func TestMCPBridgeOutlivesTheDaemon(t *testing.T) {
	h := newHome(t)
	h.write("root/a.txt", "hello")
	daemon := h.serve()
	cmd := h.command("rpcd", "mcp")
	stdin, err := cmd.StdinPipe()
	if err != nil {
		t.Fatal(err)
	}
	bridge := h.start(cmd)
	say := func(text, answer string) {
		t.Helper()
		if _, err := io.WriteString(stdin, text); err != nil {
			t.Fatal(err)
		}
		bridge.await(answer, &bridge.stdout)
	}
	say(mcpHandshake, `"id":"init"`)
	for i, stop := range []os.Signal{os.Interrupt, os.Kill} {
		daemon.signal(stop)
		daemon.wait()
		daemon = h.serve()
		id := fmt.Sprint("after", i)
		say(mcpToolCall(id, "workspace_read", `{"path":"a.txt"}`), `"id":"`+id+`","result":{"structuredContent":{"success":true`)
	}
	stdin.Close()
	if status := bridge.wait(); status != 0 || strings.Count(bridge.stdout.String(), "serverInfo") != 1 {
		t.Errorf("status %d, output:\n%s", status, &bridge.stdout)
	}
}
