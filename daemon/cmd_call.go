package daemon

import "github.com/spf13/cobra"

func (a *app) callCommand() *cobra.Command { return &cobra.Command{Use: "call"} }
