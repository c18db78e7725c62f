package daemon

import (
	"errors"
	"os"
	"os/signal"
	"path/filepath"
	"slices"
	"strings"
	"syscall"

	"github.com/spf13/cobra"

	"github.com/rpcd/rpcd/internal/config"
	"github.com/rpcd/rpcd/internal/sock"
)

func (a *app) serveCommand() *cobra.Command {
	var stdio bool
	cmd := &cobra.Command{
		Use:   "serve",
		Short: "Run the daemon",
		Long: `Run the daemon, by default on a Unix socket and for the current directory.

With --stdio it opens only the listeners that are given as flags.
SIGINT or SIGTERM lets running calls finish; a second one exits at once.`,
		Args: cobra.NoArgs,
		RunE: func(cmd *cobra.Command, _ []string) error { return a.serve(cmd, stdio) },
	}
	addServeFlags(cmd)
	cmd.Flags().BoolVar(&stdio, "stdio", false, "serve standard input and output, until they close")
	return cmd
}

func (a *app) serve(cmd *cobra.Command, stdio bool) error {
	cfg, err := a.serveConfig(cmd)
	if err != nil {
		return err
	}
	if stdio {
		// An editor starts one of these for each window, perhaps beside a
		// daemon: they cannot all have the configured addresses.
		cfg.KeepListeners(func(key string) bool { return strings.HasPrefix(cfg.Source(key), "--") })
	} else if err := checkListeners(cfg); err != nil {
		return err
	}
	ctx, release := a.untilSignal(cmd.Context())
	defer release()
	surviveBrokenPipes()

	d, err := a.assemble(cfg, false)
	if err != nil {
		return err
	}
	if err := d.start(ctx); err != nil {
		return errors.Join(err, d.shutdown())
	}
	a.announce(d, stdio)
	return d.run(ctx, stdio)
}

// checkListeners finds what can be known of the addresses without binding them.
func checkListeners(cfg *config.Config) error {
	if len(cfg.Listeners()) == 0 {
		return cfg.Errorf("listen.socket", "is off, and there is nothing else to listen on; add --tcp, --http or --stdio")
	}
	for _, l := range socketListeners(cfg) {
		if err := sock.CheckPath(l.Address); err != nil {
			return cfg.Errorf(l.Key, "%w", err)
		}
	}
	return nil
}

func socketListeners(cfg *config.Config) []config.Listener {
	return slices.DeleteFunc(cfg.Listeners(), func(l config.Listener) bool { return !filepath.IsAbs(l.Address) })
}

// serveConfig loads the configuration as serve uses it.
func (a *app) serveConfig(cmd *cobra.Command) (*config.Config, error) {
	cfg, err := a.loadConfig(cmd)
	if err == nil && cfg.Workspace.Roots == nil {
		if dir := config.WorkingRoot(); dir != "" {
			cfg.Workspace.Roots = []string{dir}
		}
	}
	return cfg, err
}

// surviveBrokenPipes keeps the daemon alive when the reader of its log goes
// away. Unlike signal.Ignore, it is not inherited by child processes.
func surviveBrokenPipes() { signal.Notify(make(chan os.Signal, 1), syscall.SIGPIPE) }
