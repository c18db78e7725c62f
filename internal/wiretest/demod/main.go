// Demod is rpcd with the methods that the clients in interop/wires call.
package main

import (
	"github.com/rpcd/rpcd/daemon"
	"github.com/rpcd/rpcd/internal/wiretest"
)

func main() {
	daemon.Main(func(d *daemon.Daemon) error {
		wiretest.Register(d.Server())
		return nil
	})
}
