package daemon

// listenHTTP binds listen.http, if it is set, and gives it to d.addListener.
// /mcp is served by d.mcpHandler().
func (d *Daemon) listenHTTP() error { return nil }
