package lsp_test

import (
	"context"
	"fmt"
	"io"
	"log"
	"net"

	"github.com/rpcd/rpcd/server"
	"github.com/rpcd/rpcd/wire/lsp"
)

func Example() {
	srv := server.New(nil)
	defer srv.Close()
	server.Handle(srv.Namespace("calc"), "pi", func(context.Context, struct{}) (int, error) { return 3, nil })

	l, err := srv.Listen("127.0.0.1:0")
	if err != nil {
		log.Fatal(err)
	}
	go func() { _ = lsp.Serve(srv, l) }()

	c, err := net.Dial("tcp", l.Addr().String())
	if err != nil {
		log.Fatal(err)
	}
	defer c.Close()
	body := `{"jsonrpc":"2.0","id":1,"method":"calc/pi"}`
	fmt.Fprintf(c, "Content-Length: %d\r\n\r\n%s", len(body), body)
	_ = c.(*net.TCPConn).CloseWrite()
	reply, _ := io.ReadAll(c)
	fmt.Printf("%s\n%s\n", reply[:18], reply[22:])
	// Output:
	// Content-Length: 59
	// {"jsonrpc":"2.0","id":1,"result":{"success":true,"data":3}}
}
