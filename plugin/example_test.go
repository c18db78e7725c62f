package plugin_test

import (
	"context"
	"fmt"
	"log"
	"os"

	"github.com/rpcd/rpcd/client"
	"github.com/rpcd/rpcd/handlers/events"
	"github.com/rpcd/rpcd/plugin"
	"github.com/rpcd/rpcd/server"
)

// The folder testdata/hello holds a manifest and a shell script.
func Example() {
	data, err := os.MkdirTemp("", "plugins")
	if err != nil {
		log.Fatal(err)
	}
	defer os.RemoveAll(data)

	srv := server.New(nil)
	host, err := plugin.Start(srv, events.Register(srv), plugin.Options{Dir: "testdata", DataDir: data})
	if err != nil {
		log.Fatal(err)
	}
	defer host.Close()
	defer srv.Close()

	c := client.Local(srv)
	defer c.Close()
	fmt.Println(client.Call[string](context.Background(), c, "hello/greet", nil))
	// Output: hello <nil>
}
