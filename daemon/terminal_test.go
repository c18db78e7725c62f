//go:build unix

package daemon

import (
	"context"
	"regexp"
	"strings"
	"testing"

	"github.com/rpcd/rpcd/client"
	"github.com/rpcd/rpcd/internal/console"
	"github.com/rpcd/rpcd/internal/rpcerr"
	"github.com/rpcd/rpcd/server"
)

// atTerminal runs a command in this process, as if at a colour terminal, and
// returns what it wrote there without our own colours.
func (h *home) atTerminal(args ...string) (screen string, status int) {
	h.t.Helper()
	var out syncBuffer
	a := newApp(strings.NewReader(""), nil, nil)
	a.name = "rpcd"
	a.stdout = &console.Console{Writer: &out, Terminal: true, Colour: true}
	a.stderr = a.stdout
	status = a.execute(h.t.Context(), args)
	if screen = regexp.MustCompile(`\x1b\[\d+m`).ReplaceAllString(out.String(), ""); screen == out.String() {
		h.t.Errorf("%v: no colour in %q", args, screen)
	}
	return screen, status
}

func TestOutputForAPerson(t *testing.T) {
	t.Parallel()
	h := newHome(t)
	h.serveDemo()
	for _, tc := range []struct{ command, want string }{
		{"call demo/count to=2", `^1\n2\n\{\n  "success": true,\n  "data": "counted"\n\}\n$`},
		{"call demo/hostile", `^\r█{12}░{12}  50% .*\r +\r\{\n  "success": false`},
		{"methods demo", `^METHOD +KIND +DESCRIPTION\ndemo/count +server-stream\n(?s:.*)demo/types +call +Return the params\n`},
		{"methods demo/types", `\n  text +string +optional +Some words\n  limit +integer +default 10\n(?s:.*)  mode +fast\|slow +optional\n  tags +\[string\]`},
		{"status", `\nyou +owner \(\*\)\n(?s:.*)\nMETHOD +CALLS +FAILED +ERRORS +MEAN +P99\n(?s:.*)demo/hostile +1 +1 +0 +[\d.]+\S+ +≤`},
	} {
		if screen, _ := h.atTerminal(append(strings.Fields(tc.command), "--addr", h.socket)...); !regexp.MustCompile(tc.want).MatchString(screen) {
			t.Errorf("%s:\n%s\nwant %s", tc.command, screen, tc.want)
		}
	}
}

// The server here is not ours, and answers everything with escape codes.
func TestAServersTextCannotControlTheTerminal(t *testing.T) {
	t.Parallel()
	h := newHome(t)
	srv := h.serveBare()
	type object = map[string]any
	schema := object{"type": hostile, "properties": object{hostile: object{"description": hostile, "enum": []string{hostile}, "default": hostile}}}
	for name, data := range map[string]any{
		"system/info":    object{"name": hostile, "version": hostile, "uptime_ms": 1},
		"system/stats":   object{"methods": []object{{"name": hostile}}},
		"system/methods": []object{{"name": "x/y", "kind": hostile, "description": hostile, "params": schema}, {"name": "x/" + hostile}},
		"peer/list":      []object{{"name": hostile, "namespaces": []string{hostile}}},
		"x/y":            object{hostile: hostile},
		"x/refuse":       rpcerr.Busy.New("%s", hostile),
	} {
		namespace, name, _ := strings.Cut(name, "/")
		server.Handle(srv.Namespace(namespace), name, func(context.Context, object) (any, error) {
			if err, ok := data.(error); ok {
				return nil, err
			}
			return data, nil
		})
	}
	check := func(what, screen string) {
		t.Helper()
		if strings.ContainsAny(screen, "\x1b\a\u009b") || !strings.Contains(screen, "owned") {
			t.Errorf("%s: %q", what, screen)
		}
	}
	for _, command := range []string{"status", "methods", "methods x/y", "call x/y", "call x/refuse", "call demo/hostile"} {
		screen, _ := h.atTerminal(append(strings.Fields(command), "--addr", h.socket)...)
		check(command, screen)
	}

	var screen strings.Builder
	a := &app{stdout: &console.Console{Writer: &screen, Terminal: true}}
	if err := a.printEvent(client.Event{Topic: hostile, Source: hostile, Payload: []byte("\"\u009b\"")}); err != nil {
		t.Fatal(err)
	}
	check("watch", screen.String())
}
