package daemon

import "net/http"

// mcpState is what registerMCP leaves for the HTTP listener, upstreams and the
// exported accessor, MCP, through which setup functions add resources.
type mcpState struct{}

// registerMCP serves MCP on d.srv as d.cfg.MCP says. It runs before the
// workspace and the user's handlers are registered.
func (d *Daemon) registerMCP() error { return nil }

// mcpHandler returns the Streamable HTTP endpoint, for /mcp.
func (d *Daemon) mcpHandler() http.Handler { return http.NotFoundHandler() }
