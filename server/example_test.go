package server_test

import (
	"context"
	"fmt"

	"github.com/rpcd/rpcd/ack"
	"github.com/rpcd/rpcd/client"
	"github.com/rpcd/rpcd/server"
)

func Example() {
	type DivideParams struct {
		A int `json:"a"`
		B int `json:"b"`
	}
	srv := server.New(nil)
	defer srv.Close()
	server.Handle(srv.Namespace("calc"), "divide", func(_ context.Context, p DivideParams) (int, error) {
		if p.B == 0 {
			return 0, ack.Errorf("DIVISION_BY_ZERO", "b must not be 0")
		}
		return p.A / p.B, nil
	})

	// A program would call srv.ListenAndServe here. A test needs no socket.
	c := client.Local(srv)
	defer c.Close()
	fmt.Println(client.Call[int](context.Background(), c, "calc/divide", DivideParams{6, 3}))
	fmt.Println(client.Call[int](context.Background(), c, "calc/divide", DivideParams{6, 0}))
	// Output:
	// 2 <nil>
	// 0 DIVISION_BY_ZERO: b must not be 0
}

func ExampleServer_Use() {
	srv := server.New(nil)
	defer srv.Close()
	srv.Use(func(next server.Handler) server.Handler {
		return func(ctx context.Context, call *server.Call) (any, error) {
			fmt.Println(call.Principal().Name, "calls", call.Method)
			return next(ctx, call)
		}
	})

	c := client.Local(srv)
	defer c.Close()
	_, _ = client.Call[any](context.Background(), c, "auth/whoami", nil)
	// Output: owner calls auth/whoami
}
