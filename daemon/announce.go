package daemon

import (
	"fmt"
	"os"
	"os/exec"
	"path/filepath"
	"runtime/debug"
	"slices"
	"strings"

	"github.com/rpcd/rpcd/internal/console"
	"github.com/rpcd/rpcd/internal/sock"
)

// announce says on standard error where the daemon listens, and gives a
// command to try: as a short table for a person, else as log records.
func (a *app) announce(d *Daemon, stdio bool) {
	listeners, roots, try := d.listeners, d.cfg.Workspace.Roots, a.tryCommand(d)
	if stdio {
		listeners = append(slices.Clip(listeners), listener{wire: wireRPC, url: "stdio"})
	}
	if roots == nil {
		d.log.Warn("no workspace: / and the home folder are served only if --root or workspace.roots names them")
	}
	if !a.stderr.Terminal || d.cfg.Log.Format == "json" {
		for _, l := range listeners {
			d.log.Info("listening", "wire", l.wire, "url", l.url)
		}
		attrs := []any{"version", version(), "pid", os.Getpid(), "roots", roots}
		if try != "" {
			attrs = append(attrs, "try", try)
		}
		d.log.Info("ready", attrs...)
		return
	}

	var rows [][]string
	for _, l := range listeners {
		rows = append(rows, []string{"  " + l.wire, l.url})
	}
	for _, root := range roots {
		if d.cfg.Workspace.ReadOnly {
			root += " (read-only)"
		}
		rows = append(rows, []string{"  workspace", root})
	}
	if d.cfg.File != "" {
		rows = append(rows, []string{"  config", d.cfg.File})
	}
	fmt.Fprintf(a.stderr, "%s %s is ready\n", a.stderr.Paint(console.Bold, a.name), version())
	_ = a.stderr.Table(nil, rows)
	if try != "" {
		fmt.Fprintf(a.stderr, "\nIn another terminal, try: %s\n", a.stderr.Paint(console.Bold, console.Clean(try)))
	}
}

// tryCommand returns a call that reaches d, or "" if the command line cannot.
func (a *app) tryCommand(d *Daemon) string {
	i := slices.IndexFunc(d.listeners, func(l listener) bool { return l.wire == wireRPC })
	if i < 0 {
		return ""
	}
	command := a.invocation() + " call"
	if url := d.listeners[i].url; url != "unix://"+sock.DefaultSocket() || os.Getenv("RPCD_ADDR") != "" || d.cfg.Source("listen.socket") != "" {
		command += " --addr " + shellWord(strings.TrimPrefix(url, "unix://"))
	}
	if _, ok := d.srv.Method("workspace/list"); ok && len(d.cfg.Workspace.Roots) > 0 {
		return command + " workspace/list"
	}
	return command + " system/ping"
}

// invocation returns what the user types to run this program again.
func (a *app) invocation() string {
	program := os.Args[0]
	if found, err := exec.LookPath(a.name); err == nil && found == program {
		return a.name
	}
	if info, ok := debug.ReadBuildInfo(); ok && filepath.IsAbs(program) && strings.Contains(program, "go-build") {
		if _, err := os.Stat("go.mod"); err == nil && info.Main.Path != "" {
			return "go run ." + strings.TrimPrefix(info.Path, info.Main.Path)
		}
	}
	return shellWord(program)
}

func shellWord(s string) string {
	if strings.ContainsAny(s, " \t\n'\"$`&;|<>()[]{}*?!#~") {
		return "'" + strings.ReplaceAll(s, "'", `'\''`) + "'"
	}
	return s
}
