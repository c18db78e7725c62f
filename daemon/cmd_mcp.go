package daemon

import (
	"context"
	"errors"
	"fmt"
	"io/fs"
	"net"
	"syscall"
	"time"

	"github.com/spf13/cobra"

	"github.com/rpcd/rpcd/internal/config"
	"github.com/rpcd/rpcd/internal/mcpbridge"
	"github.com/rpcd/rpcd/internal/sock"
)

// restartPatience is how long a request waits for a daemon that has just gone.
const restartPatience = 10 * time.Second

func (a *app) mcpCommand() *cobra.Command {
	cmd := &cobra.Command{
		Use:   "mcp",
		Short: "Serve MCP on standard input and output, for an MCP host's settings",
		Long: `Serve MCP on standard input and output, for an MCP host's settings.

With --root it serves those folders by itself and needs no daemon. Without, it
offers the tools of the running daemon, and carries on across its restarts.
It exits when its input closes, after answering what it received.`,
		Example: fmt.Sprintf("  %[1]s mcp --root ~/src/project --read-only\n  %[1]s mcp --addr tls://build.example.org:7000 --token-file ~/.build-token", a.name),
		Args:    cobra.NoArgs,
	}
	addWorkspaceFlags(cmd)
	r := a.addClientFlags(cmd)
	cmd.RunE = func(cmd *cobra.Command, _ []string) error {
		if err := checkMCPFlags(cmd); err != nil {
			return err
		}
		cfg, err := a.loadConfig(cmd)
		if err != nil {
			return err
		}
		if cmd.Flags().Changed("root") {
			return a.serveStandalone(cmd.Context(), cfg)
		}
		return a.bridge(cmd.Context(), cfg, r)
	}
	return cmd
}

// checkMCPFlags refuses a flag that would be ignored: whoever wrote
// --read-only must not be left believing in it.
func checkMCPFlags(cmd *cobra.Command) error {
	flags := cmd.Flags()
	if !flags.Changed("root") {
		if readOnly, _ := flags.GetBool("read-only"); readOnly {
			return errors.New("--read-only needs --root; to limit what a daemon offers, start it with --read-only or use a token with narrower scopes")
		}
		return nil
	}
	for _, name := range []string{"addr", "token-file", "ca", "cert", "key"} {
		if flags.Changed(name) {
			return fmt.Errorf("--root serves folders without a daemon, and --%s is for reaching one; give one or the other", name)
		}
	}
	return nil
}

func (a *app) bridge(ctx context.Context, cfg *config.Config, r *remote) error {
	if err := r.resolve(); err != nil {
		return err
	}
	err := mcpbridge.Run(ctx, a.stdin, a.stdout, mcpbridge.Options{
		Dial: func(ctx context.Context) (net.Conn, error) {
			return sock.Dial(ctx, r.addr, r.tls)
		},
		Token:      r.token,
		MaxMessage: cfg.Limits.MaxMessage,
		Patience:   restartPatience,
		Logger:     newLogger(a.stderr, cfg.Log),
	})
	if errors.Is(err, fs.ErrNotExist) || errors.Is(err, syscall.ECONNREFUSED) {
		return connectionError(fmt.Errorf("%w\nor serve folders without one: %s mcp --root DIR", r.explain(err), a.invocation()))
	}
	return r.explain(err)
}
