package mcp_test

import (
	"encoding/json"
	"path/filepath"
	"reflect"
	"slices"
	"strings"
	"testing"

	"github.com/rpcd/rpcd/interop/internal/harness"
)

const handshake, stateless = "2025-11-25", "2026-07-28"

// each plays p with every client, in each era that the client has.
func each(t *testing.T, home *harness.Daemon, p plan, check func(*testing.T, report)) {
	for _, c := range clients {
		t.Run(c.name, func(t *testing.T) {
			p.Stateless = c.stateless
			r := c.play(t, home, p)
			if want := map[bool]string{false: handshake, true: stateless}[c.stateless]; r.Version != want {
				t.Errorf("the client settled on revision %q, want %s", r.Version, want)
			}
			if len(r.Errors) > 0 || len(r.Results) != len(p.Calls) {
				t.Fatalf("the client saw %+v", r)
			}
			check(t, r)
		})
	}
}

func TestClientsOnTheRealBinary(t *testing.T) {
	home := harness.New(t)
	harness.WriteFile(t, filepath.Join(home.Root, "a.txt"), "héllo\n")
	token, addr := home.Run("token", "create", "host", "--scope", "workspace/*"), harness.FreeAddr(t)
	home.Serve("--http", addr, "--auth")

	calls := []call{
		{"workspace_read", map[string]any{"path": "a.txt"}},
		{"workspace_read", map[string]any{"path": "missing.txt"}},
		{"workspace_read", map[string]any{"pth": "a.txt"}},
	}
	check := func(t *testing.T, r report) {
		if !slices.Contains(r.Tools, "workspace_read") {
			t.Errorf("the tools are %q", r.Tools)
		}
		for i, want := range []string{"héllo", `"NOT_FOUND: `, `"INVALID_PARAMS: `} {
			got := r.Results[i]
			var text, structured map[string]any
			must(t, json.Unmarshal(got.Structured, &structured))
			must(t, json.Unmarshal([]byte(got.Text), &text))
			if got.IsError != (i > 0) || text["success"] != (i == 0) || !strings.Contains(got.Text, want) || !reflect.DeepEqual(structured, text) {
				t.Errorf("call %d gave %+v, want one ACK with %s as text and as structure", i, got, want)
			}
		}
	}
	rpcd := harness.Binary(t)
	for name, p := range map[string]plan{
		"standalone": {Command: []string{rpcd, "mcp", "--root", home.Root}},
		"bridge":     {Command: []string{rpcd, "mcp"}},
		"http":       {URL: "http://" + addr + "/mcp", Token: token},
	} {
		p.Calls = calls
		t.Run(name, func(t *testing.T) { each(t, home, p, check) })
	}
}

// One handler, which asks twice, serves every client in both eras.
func TestClientsAnswerQuestions(t *testing.T) {
	for name, p := range map[string]plan{"stdio": {Command: []string{fixture(t)}}, "http": {URL: serveFixture(t)}} {
		p.Calls = []call{{"test_input_required_result_multi_round", map[string]any{}}}
		p.Answer = map[string]any{"name": "Ada", "color": "green"}
		t.Run(name, func(t *testing.T) {
			each(t, harness.New(t), p, func(t *testing.T, r report) {
				if got := r.Results[0]; got.IsError || got.Text != "Ada likes green" {
					t.Errorf("the client saw %+v", got)
				}
			})
		})
	}
}
