package daemon

import "github.com/spf13/cobra"

func (a *app) mcpCommand() *cobra.Command {
	return &cobra.Command{Use: "mcp", Short: "Serve MCP on standard input and output"}
}
