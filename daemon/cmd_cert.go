package daemon

import "github.com/spf13/cobra"

func (a *app) certCommand() *cobra.Command {
	return &cobra.Command{Use: "cert", Short: "Write a self-signed certificate and its key"}
}
