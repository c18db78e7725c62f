// Command calc is the README's service: one typed function, served as a
// JSON-RPC method and as an MCP tool.
package main

import (
	"context"
	"log"

	"github.com/rpcd/rpcd/mcp"
	"github.com/rpcd/rpcd/server"
)

type AddParams struct {
	A int `json:"a" jsonschema:"description=First term"`
	B int `json:"b"`
}

func add(_ context.Context, p AddParams) (int, error) { return p.A + p.B, nil }

func main() {
	srv := server.New(nil)
	server.Handle(srv.Namespace("calc"), "add", add, server.Doc("Add two numbers."), server.Tool())
	if _, err := mcp.Register(srv, nil); err != nil {
		log.Fatal(err)
	}
	log.Fatal(srv.ListenAndServe("./calc.sock"))
}
