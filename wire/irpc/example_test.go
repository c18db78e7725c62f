package irpc_test

import (
	"context"
	"crypto/tls"
	"fmt"
	"log"

	"github.com/rpcd/rpcd/server"
	"github.com/rpcd/rpcd/wire/irpc"
)

type AddParams struct {
	A int64 `json:"a"`
	B int64 `json:"b"`
}

// The Rust client of this server declares:
//
//	enum Calc {
//	    #[rpc(tx = oneshot::Sender<Result<i64, String>>)]
//	    #[wrap(Add)]
//	    Add { a: i64, b: i64 },
//	}
func Example() {
	srv := server.New(nil)
	server.Handle(srv.Namespace("calc"), "add", func(_ context.Context, p AddParams) (int64, error) { return p.A + p.B, nil })

	cert, err := tls.LoadX509KeyPair("cert.pem", "key.pem")
	if err != nil {
		log.Fatal(err)
	}
	l, err := irpc.Listen(srv, "127.0.0.1:7443", irpc.Options{
		Methods: []irpc.Method{{Name: "calc/add"}},
		TLS:     &tls.Config{Certificates: []tls.Certificate{cert}},
	})
	if err != nil {
		log.Fatal(err)
	}
	log.Fatal(l.Serve())
}

// A type that postcard cannot carry is refused before the port is opened.
func ExampleListen() {
	srv := server.New(nil)
	server.Handle(srv.Namespace("store"), "dump", func(context.Context, struct{}) (map[string]any, error) { return nil, nil })

	_, err := irpc.Listen(srv, "127.0.0.1:0", irpc.Options{Methods: []irpc.Method{{Name: "store/dump"}}})
	fmt.Println(err)
	// Output: irpc: postcard cannot carry store/dump: its result: interface {} has no fixed shape; use a concrete type, or a string that holds JSON
}
