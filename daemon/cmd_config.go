package daemon

import (
	"errors"
	"fmt"
	"strings"

	"github.com/spf13/cobra"

	"github.com/rpcd/rpcd/internal/config"
	"github.com/rpcd/rpcd/internal/console"
)

func (a *app) configCommand() *cobra.Command {
	check := &cobra.Command{
		Use:   "check",
		Short: "Check the configuration without starting anything",
		Long: `Check the configuration as serve would with the same flags, including the
certificates, tokens and workspace roots that it names. Nothing is bound or started.`,
		Args: cobra.NoArgs,
		RunE: func(cmd *cobra.Command, _ []string) error { return a.checkConfig(cmd) },
	}
	show := &cobra.Command{
		Use:   "show",
		Short: "Print every setting in force, with secrets hidden",
		Long: `Print every setting that serve would use with the same flags, with secrets hidden:
at a terminal as YAML that says where each came from, in a pipe as JSON.
Either can be read back as a configuration file.`,
		Args: cobra.NoArgs,
		RunE: func(cmd *cobra.Command, _ []string) error { return a.showConfig(cmd) },
	}
	addServeFlags(check)
	addServeFlags(show)
	cmd := &cobra.Command{Use: "config", Short: "Check or show the configuration"}
	cmd.AddCommand(check, show)
	return cmd
}

func (a *app) checkConfig(cmd *cobra.Command) error {
	cfg, err := a.serveConfig(cmd)
	if err != nil {
		return err
	}
	if err := checkListeners(cfg); err != nil {
		return err
	}
	d, err := a.assemble(cfg, false)
	if err != nil {
		return err
	}
	if err := errors.Join(d.srv.Close(), d.stop()); err != nil {
		return err
	}
	if !a.stdout.Terminal {
		return a.stdout.JSON(struct {
			Valid bool   `json:"valid"`
			File  string `json:"file,omitempty"`
		}{true, cfg.File})
	}
	subject := cfg.File
	if subject == "" {
		subject = "the defaults apply, as there is no " + config.DefaultFile()
	}
	_, err = fmt.Fprintln(a.stdout, a.stdout.Paint(console.Green, "ok:"), console.Clean(subject))
	return err
}

func (a *app) showConfig(cmd *cobra.Command) error {
	cfg, err := a.serveConfig(cmd)
	if err != nil {
		return err
	}
	if !a.stdout.Terminal {
		data, err := cfg.JSON()
		if err != nil {
			return err
		}
		return a.stdout.JSON(data)
	}
	data, err := cfg.YAML()
	if err != nil {
		return err
	}
	for line := range strings.Lines(string(data)) {
		setting, source, set := strings.Cut(console.Clean(strings.TrimSuffix(line, "\n")), " # ")
		if set {
			setting = a.stdout.Paint(console.Bold, setting) + a.stdout.Paint(console.Dim, " # "+source)
		}
		if _, err := fmt.Fprintln(a.stdout, setting); err != nil {
			return err
		}
	}
	return nil
}
