package mcp_test

import (
	"bufio"
	"context"
	"fmt"
	"log"

	"github.com/rpcd/rpcd/mcp"
	"github.com/rpcd/rpcd/server"
)

func Example() {
	type Person struct {
		Name string `json:"name"`
	}
	srv := server.New(nil)
	defer srv.Close()
	server.Handle(srv.Namespace("hello"), "greet", func(_ context.Context, p Person) (string, error) {
		return "Hello, " + p.Name, nil
	}, server.Doc("Greet somebody."), server.Tool(), server.ReadOnly())

	service, err := mcp.Register(srv, nil)
	if err == nil {
		err = service.AddResource(mcp.Resource{URI: "greeting://{name}", Method: "hello/greet"})
	}
	if err != nil {
		log.Fatal(err)
	}

	// A real program calls srv.ServeStdio, or serves service over HTTP.
	conn := srv.Pipe()
	answers := bufio.NewScanner(conn)
	call := func(method, params string) string {
		fmt.Fprintf(conn, `{"jsonrpc":"2.0","id":1,"method":%q,"params":%s}`+"\n", method, params)
		answers.Scan()
		return answers.Text()
	}
	call("initialize", `{"protocolVersion":"2025-11-25","capabilities":{}}`)
	fmt.Println(call("tools/call", `{"name":"hello_greet","arguments":{"name":"Ada"}}`))
	fmt.Println(call("resources/read", `{"uri":"greeting://Ada"}`))
	// Output:
	// {"jsonrpc":"2.0","id":1,"result":{"structuredContent":{"success":true,"data":"Hello, Ada"},"content":[{"type":"text","text":"{\"success\":true,\"data\":\"Hello, Ada\"}"}],"isError":false}}
	// {"jsonrpc":"2.0","id":1,"result":{"contents":[{"uri":"greeting://Ada","text":"Hello, Ada"}]}}
}

func ExampleElicit() {
	type Confirmation struct {
		Sure bool `json:"sure" jsonschema:"title=Drop it for good"`
	}
	srv := server.New(nil)
	defer srv.Close()
	server.Handle(srv.Namespace("cache"), "drop", func(ctx context.Context, _ struct{}) (bool, error) {
		// Ask first, and return the error: this function may run again.
		answer, err := mcp.Elicit[Confirmation](ctx, "confirm", "Drop the cache?")
		if err != nil || !answer.Sure {
			return false, err
		}
		log.Print("dropping the cache")
		return true, nil
	}, server.Tool(), server.Destructive())
}
