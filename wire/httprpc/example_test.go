package httprpc_test

import (
	"context"
	"fmt"
	"io"
	"log"
	"net/http"
	"strings"

	"github.com/rpcd/rpcd/server"
	"github.com/rpcd/rpcd/wire/httprpc"
)

func Example() {
	type terms struct {
		A int `json:"a"`
		B int `json:"b"`
	}
	srv := server.New(nil)
	defer srv.Close()
	server.Handle(srv.Namespace("calc"), "add", func(_ context.Context, p terms) (int, error) { return p.A + p.B, nil })

	web, err := httprpc.New(srv, nil)
	if err != nil {
		log.Fatal(err)
	}
	defer web.Close()
	l, err := srv.Listen("127.0.0.1:0")
	if err != nil {
		log.Fatal(err)
	}
	go func() { _ = web.Serve(l) }()

	resp, err := http.Post("http://"+l.Addr().String()+"/rpc", "application/json",
		strings.NewReader(`{"jsonrpc":"2.0","id":1,"method":"calc/add","params":{"a":2,"b":3}}`))
	if err != nil {
		log.Fatal(err)
	}
	defer resp.Body.Close()
	body, _ := io.ReadAll(resp.Body)
	fmt.Printf("%d %s", resp.StatusCode, body)
	// Output: 200 {"jsonrpc":"2.0","id":1,"result":{"success":true,"data":5}}
}
