// Mcpfixture is the server that the official MCP conformance suite expects,
// written only with rpcd's public API.
//
//	go run ./mcpfixture -http 127.0.0.1:3001
//
// Without -http it serves standard input and output.
package main

import (
	"context"
	"errors"
	"flag"
	"log"
	"net/http"
	"time"

	"github.com/rpcd/rpcd/mcp"
	"github.com/rpcd/rpcd/server"
)

// A fixture keeps its methods in the namespace "test", so that the method
// test/simple_text is the suite's tool test_simple_text.
type fixture struct {
	ns  *server.Namespace
	mcp *mcp.Service
}

type none = struct{}

func main() {
	addr := flag.String("http", "", "serve Streamable HTTP at /mcp on this `address`")
	flag.Parse()
	if err := run(*addr); err != nil {
		log.Fatal(err)
	}
}

func run(addr string) error {
	srv := server.New(&server.Options{Name: "mcpfixture", Version: "1.0.0"})
	service, err := mcp.Register(srv, nil)
	if err != nil {
		return err
	}
	f := &fixture{srv.Namespace("test"), service}
	f.contentTools()
	f.noticeTools()
	f.askingTools()
	f.roundTools()
	if err := errors.Join(f.changeTools(), f.resources(), f.prompts()); err != nil {
		return err
	}
	if addr == "" {
		return srv.ServeStdio(context.Background())
	}
	l, err := srv.Listen(addr)
	if err != nil {
		return err
	}
	log.Printf("serving http://%s/mcp", l.Addr())
	mux := http.NewServeMux()
	mux.Handle("/mcp", service)
	return (&http.Server{Handler: mux, ReadHeaderTimeout: 10 * time.Second}).Serve(l)
}

// tool registers a tool that takes no arguments and answers with text.
func (f *fixture) tool(name, doc string, fn func(context.Context) (string, error)) {
	textTool(f, name, doc, func(ctx context.Context, _ none) (string, error) { return fn(ctx) })
}

func textTool[P any](f *fixture, name, doc string, fn func(context.Context, P) (string, error)) {
	server.Handle(f.ns, name, func(ctx context.Context, p P) (string, error) {
		text, err := fn(ctx, p)
		if err == nil {
			mcp.AddContent(ctx, mcp.Text(text))
		}
		return text, err
	}, server.Doc(doc), server.Tool())
}
