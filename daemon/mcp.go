package daemon

import (
	"net/http"

	"github.com/rpcd/rpcd/mcp"
)

type mcpState struct{ service *mcp.Service }

// MCP returns the MCP side of the server, to add resources and prompts to.
// A tool needs only [server.Tool].
func (d *Daemon) MCP() *mcp.Service { return d.mcp.service }

// registerMCP serves MCP on d.srv as d.cfg.MCP says. It runs before the
// workspace and the user's handlers are registered.
func (d *Daemon) registerMCP() (err error) {
	d.mcp.service, err = mcp.Register(d.srv, &mcp.Options{
		Include:   d.cfg.MCP.Include,
		Exclude:   d.cfg.MCP.Exclude,
		MaxResult: d.cfg.MCP.MaxResult,
	})
	return err
}

// mcpHandler returns the Streamable HTTP endpoint, for /mcp.
func (d *Daemon) mcpHandler() http.Handler { return d.mcp.service }
