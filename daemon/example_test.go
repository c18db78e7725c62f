package daemon_test

import (
	"context"

	"github.com/rpcd/rpcd/daemon"
	"github.com/rpcd/rpcd/server"
)

// A program with every command of rpcd, whose daemon also serves greet/hello,
// as a method and as an MCP tool.
func ExampleMain() {
	type params struct {
		Name string `json:"name"`
	}
	daemon.Main(func(d *daemon.Daemon) error {
		server.Handle(d.Server().Namespace("greet"), "hello", func(_ context.Context, p params) (string, error) {
			_, err := d.Bus().Publish("greet", "greet.hello", p)
			return "Hello, " + p.Name, err
		}, server.Tool())
		return nil
	})
}
