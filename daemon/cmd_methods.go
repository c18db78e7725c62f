package daemon

import "github.com/spf13/cobra"

func (a *app) methodsCommand() *cobra.Command { return &cobra.Command{Use: "methods"} }
