package daemon

import (
	"net"
	"os"
	"slices"
	"strings"

	"github.com/rpcd/rpcd/wire/httprpc"
	"github.com/rpcd/rpcd/wire/httprpc/metrics"
)

// listenHTTP binds listen.http, if it is set, and gives it to d.addListener.
func (d *Daemon) listenHTTP() error {
	address := d.cfg.Listen.HTTP
	if address == "" {
		return nil
	}
	web, err := httprpc.New(d.srv, &httprpc.Options{
		AllowHosts:   slices.Concat(d.cfg.Listen.AllowHosts, ownNames(address)),
		AllowOrigins: d.cfg.Listen.AllowOrigins,
	})
	if err != nil {
		return d.cfg.Errorf("listen", "%w", err)
	}
	web.Handle("GET /metrics", metrics.Handler(d.srv))
	web.Handle("/mcp", d.mcpHandler())
	web.Handle("/files/", d.filesHandler()) // a signature in the link stands in for a token

	l, err := d.srv.Listen(address)
	if err != nil {
		return d.cfg.Errorf("listen.http", "%w", err)
	}
	scheme := "http://"
	if d.srv.Options().TLS != nil {
		scheme = "https://"
	}
	d.addListener(listener{
		wire: "http", url: scheme + l.Addr().String(),
		serve: func() error { return web.Serve(l) }, drain: web.Shutdown, Closer: l,
	})
	return nil
}

// ownNames returns the names by which a team would reach address. The machine's
// own are left out on loopback, where no token may stand behind the check and
// anyone on the LAN can answer for a .local name.
func ownNames(address string) []string {
	host, _, _ := net.SplitHostPort(address)
	var names []string
	if host != "" && !strings.Contains(host, ":") {
		names = append(names, host)
	}
	if machine, err := os.Hostname(); err == nil && machine != "" && facesNetwork(address) {
		short, _, _ := strings.Cut(machine, ".")
		names = append(names, machine, short, short+".local")
	}
	return names
}
