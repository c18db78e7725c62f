package daemon

import (
	"cmp"
	"context"
	"encoding/json"
	"fmt"
	"io"
	"os"
	"path/filepath"
	"slices"
	"strconv"
	"strings"
	"time"

	"github.com/spf13/cobra"

	"github.com/rpcd/rpcd/internal/console"
	"github.com/rpcd/rpcd/plugin"
)

// pluginCommands are the clients of the plugin namespace.
type pluginCommands struct {
	*app
	remote *remote
}

func (a *app) pluginCommand() *cobra.Command {
	cmd := &cobra.Command{Use: "plugin", Short: "Manage the daemon's plugins and upstream MCP servers"}
	c := pluginCommands{a, a.addClientFlags(cmd)}
	cmd.AddCommand(c.list(), c.restart(), c.logs(), c.configure(), c.upload())
	return cmd
}

func (c pluginCommands) list() *cobra.Command {
	return &cobra.Command{
		Use:   "list",
		Short: "List the plugins and upstreams, with their states",
		Args:  cobra.NoArgs,
		RunE: func(cmd *cobra.Command, _ []string) error {
			var all []plugin.Info
			if err := c.remote.call(cmd.Context(), "plugin/list", nil, &all); err != nil {
				return err
			}
			return c.showPlugins(all, all...)
		},
	}
}

func (c pluginCommands) restart() *cobra.Command {
	return &cobra.Command{
		Use:   "restart NAME",
		Short: "Restart a plugin or upstream, lift its quarantine, or load a new folder",
		Args:  cobra.ExactArgs(1),
		RunE: func(cmd *cobra.Command, args []string) error {
			var info plugin.Info
			if err := c.remote.call(cmd.Context(), "plugin/restart", map[string]any{"name": args[0]}, &info); err != nil {
				return err
			}
			return c.showPlugins(info, info)
		},
	}
}

// showPlugins prints data in a pipe, and a table of infos at a terminal.
func (c pluginCommands) showPlugins(data any, infos ...plugin.Info) error {
	if !c.stdout.Terminal {
		return c.stdout.JSON(data)
	}
	var rows [][]string
	for _, p := range infos {
		pid := "-"
		if p.PID != 0 {
			pid = strconv.Itoa(p.PID)
		}
		rows = append(rows, []string{p.Name, p.Kind, p.State, pid, strconv.Itoa(p.Restarts), cmp.Or(p.Error, p.Description)})
	}
	return c.stdout.Table([]string{"NAME", "KIND", "STATE", "PID", "RESTARTS", "NOTE"}, rows)
}

func (c pluginCommands) logs() *cobra.Command {
	var count int
	cmd := &cobra.Command{
		Use:   "logs NAME",
		Short: "Show the latest output of a plugin or upstream",
		Args:  cobra.ExactArgs(1),
		RunE: func(cmd *cobra.Command, args []string) error {
			var lines []plugin.LogLine
			if err := c.remote.call(cmd.Context(), "plugin/logs", map[string]any{"name": args[0], "lines": count}, &lines); err != nil {
				return err
			}
			if !c.stdout.Terminal {
				return c.stdout.JSON(lines)
			}
			for _, line := range lines {
				label := fmt.Sprintf("%s %-6s", time.UnixMilli(line.Time).Format(time.TimeOnly), console.Clean(line.Stream))
				fmt.Fprintln(c.stdout, c.stdout.Paint(console.Dim, label), console.Clean(line.Text))
			}
			return nil
		},
	}
	cmd.Flags().IntVarP(&count, "lines", "n", 500, "show at most this `number` of lines")
	return cmd
}

func (c pluginCommands) configure() *cobra.Command {
	var reset []string
	var fromStdin string
	cmd := &cobra.Command{
		Use:     "configure NAME [KEY=VALUE]...",
		Short:   "Show or change a plugin's settings",
		Example: "  rpcd plugin configure notes page_size=50\n  rpcd plugin configure mail --stdin api_key < key.txt",
		Args:    cobra.MinimumNArgs(1),
		RunE: func(cmd *cobra.Command, args []string) error {
			pairs := args[1:]
			if fromStdin != "" {
				value, err := io.ReadAll(io.LimitReader(c.stdin, 1<<20))
				if err != nil {
					return err
				}
				pairs = append(pairs, fromStdin+"="+strings.TrimRight(string(value), "\r\n"))
			}
			settings, err := c.changeSettings(cmd.Context(), args[0], pairs, reset)
			if err != nil {
				return err
			}
			if !c.stdout.Terminal {
				return c.stdout.JSON(settings)
			}
			var rows [][]string
			for _, s := range settings {
				value, _ := json.Marshal(s.Value) // it came as JSON
				rows = append(rows, []string{s.Key, s.Type, string(value), s.Description})
			}
			return c.stdout.Table([]string{"KEY", "TYPE", "VALUE", "DESCRIPTION"}, rows)
		},
	}
	cmd.Flags().StringArrayVar(&reset, "reset", nil, "give this `key` its default again")
	cmd.Flags().StringVar(&fromStdin, "stdin", "", "read the value of this `key`, such as a secret, from standard input")
	return cmd
}

// changeSettings asks for the settings first, to read each value as its type.
func (c pluginCommands) changeSettings(ctx context.Context, name string, pairs, reset []string) (settings []plugin.Setting, err error) {
	if err := c.remote.call(ctx, "plugin/configure", map[string]any{"name": name}, &settings); err != nil {
		return nil, err
	}
	changes := map[string]any{}
	for _, key := range reset {
		changes[key] = nil
	}
	for _, pair := range pairs {
		key, text, ok := strings.Cut(pair, "=")
		if !ok {
			return nil, fmt.Errorf("%q is not KEY=VALUE", pair)
		}
		changes[key] = text
		literal := slices.ContainsFunc(settings, func(s plugin.Setting) bool {
			return s.Key == key && (s.Type == "number" || s.Type == "boolean")
		})
		if literal && json.Valid([]byte(text)) {
			changes[key] = json.RawMessage(text)
		}
	}
	if len(changes) > 0 {
		err = c.remote.call(ctx, "plugin/configure", map[string]any{"name": name, "settings": changes}, &settings)
	}
	return settings, err
}

func (c pluginCommands) upload() *cobra.Command {
	var filename, mimeType string
	var overwrite bool
	cmd := &cobra.Command{
		Use:   "upload NAME FILE",
		Short: "Give a plugin a file",
		Args:  cobra.ExactArgs(2),
		RunE: func(cmd *cobra.Command, args []string) error {
			content, err := os.ReadFile(args[1])
			if err != nil {
				return err
			}
			var stored json.RawMessage
			err = c.remote.call(cmd.Context(), "plugin/upload", map[string]any{
				"name": args[0], "filename": cmp.Or(filename, filepath.Base(args[1])),
				"content": content, "mime_type": mimeType, "overwrite": overwrite,
			}, &stored)
			if err != nil {
				return err
			}
			return c.stdout.JSON(stored)
		},
	}
	cmd.Flags().StringVar(&filename, "as", "", "store it under this `name`")
	cmd.Flags().StringVar(&mimeType, "type", "", "its media `type` (default: told from the content)")
	cmd.Flags().BoolVar(&overwrite, "overwrite", false, "replace a file of the same name")
	return cmd
}
