package daemon

import (
	"cmp"
	"fmt"
	"os"
	"path/filepath"
	"time"

	"github.com/spf13/cobra"

	"github.com/rpcd/rpcd/internal/atomicfile"
	"github.com/rpcd/rpcd/internal/certs"
	"github.com/rpcd/rpcd/internal/config"
)

// certLifetime is the longest that Apple's systems accept of a server.
const certLifetime = lifetime(825 * day)

func (a *app) certCommand() *cobra.Command {
	var out string
	var force bool
	ttl := certLifetime
	cmd := &cobra.Command{
		Use:   "cert HOST...",
		Short: "Write a self-signed certificate and its key",
		Long: `Write a self-signed certificate and its key, for the names and IP addresses that
clients connect to. Clients trust it with --ca.

The files go to tls.cert and tls.key if those are set, and a running daemon
picks them up. Otherwise they go to the folder tls in data_dir, which no
workspace can reach.`,
		Example:           "  " + a.name + " cert devbox.lan 192.168.1.20",
		Args:              cobra.MinimumNArgs(1),
		ValidArgsFunction: cobra.NoFileCompletions,
		RunE: func(cmd *cobra.Command, hosts []string) error {
			cfg, err := a.loadConfig(cmd)
			if err != nil {
				return err
			}
			files, err := certFiles(cfg, out)
			if err != nil {
				return err
			}
			if err := writeCert(files, hosts, time.Duration(ttl), force); err != nil {
				return err
			}
			// Standard output is the configuration that uses the pair.
			if _, err := fmt.Fprintf(a.stdout, "tls:\n  cert: %q\n  key: %q\n", files.Cert, files.Key); err != nil {
				return err
			}
			if files.Cert != cfg.TLS.Cert {
				fmt.Fprintf(a.stderr, "To serve with this pair, add those lines to %s, or set RPCD_TLS_CERT and RPCD_TLS_KEY.\n", cmp.Or(cfg.File, config.DefaultFile()))
			}
			fmt.Fprintf(a.stderr, "Give clients a copy of %s for --ca, and keep the key to yourself. It expires on %s.\n",
				filepath.Base(files.Cert), time.Now().Add(time.Duration(ttl)).Format(time.DateOnly))
			return nil
		},
	}
	cmd.Flags().StringVar(&out, "out", "", "write cert.pem and key.pem to this `folder` instead")
	cmd.Flags().Var(&ttl, "ttl", "expire after this long")
	cmd.Flags().BoolVar(&force, "force", false, "replace an existing pair")
	_ = cmd.MarkFlagDirname("out") // fails only for a flag that does not exist
	return cmd
}

func certFiles(cfg *config.Config, out string) (certs.Files, error) {
	if out == "" && cfg.TLS.Cert != "" {
		return certs.Files{Cert: cfg.TLS.Cert, Key: cfg.TLS.Key}, nil
	}
	dir, err := filepath.Abs(cmp.Or(out, filepath.Join(cfg.DataDir, "tls")))
	return certs.Files{Cert: filepath.Join(dir, "cert.pem"), Key: filepath.Join(dir, "key.pem")}, err
}

func writeCert(files certs.Files, hosts []string, ttl time.Duration, force bool) error {
	if files.Cert == files.Key {
		return fmt.Errorf("tls.cert and tls.key are both %s, but clients get the one and must not get the other; name two files", files.Key)
	}
	cert, key, err := certs.SelfSigned(hosts, ttl)
	if err != nil {
		return err
	}
	for _, path := range []string{files.Cert, files.Key} {
		if _, err := os.Lstat(path); err == nil && !force {
			return fmt.Errorf("%s exists; --force replaces it, and then every client needs the new certificate", path)
		}
		if err := atomicfile.MakeDirs(filepath.Dir(path)); err != nil {
			return err
		}
	}
	if err := atomicfile.Write(files.Key, key, 0o600); err != nil {
		return err
	}
	return atomicfile.Write(files.Cert, cert, 0o644)
}
