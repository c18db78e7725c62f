package client_test

import (
	"context"
	"fmt"
	"log"

	"github.com/rpcd/rpcd/ack"
	"github.com/rpcd/rpcd/client"
	"github.com/rpcd/rpcd/handlers/events"
	"github.com/rpcd/rpcd/handlers/peer"
	"github.com/rpcd/rpcd/server"
)

func Example() {
	type division struct {
		A int `json:"a"`
		B int `json:"b"`
	}
	srv := server.New(nil)
	defer srv.Close()
	server.Handle(srv.Namespace("calc"), "divide", func(_ context.Context, p division) (int, error) {
		if p.B == 0 {
			return 0, ack.Errorf("BY_ZERO", "cannot divide %d by zero", p.A)
		}
		return p.A / p.B, nil
	})

	c := client.Local(srv) // or client.New(address, nil)
	defer c.Close()
	ctx := context.Background()

	fmt.Println(client.Call[int](ctx, c, "calc/divide", division{A: 6, B: 3}))
	_, err := client.Call[int](ctx, c, "calc/divide", division{A: 6})
	fmt.Println(ack.Code(err))
	// Output:
	// 2 <nil>
	// BY_ZERO
}

func ExampleServerStream() {
	srv := server.New(nil)
	defer srv.Close()
	server.HandleServerStream(srv.Namespace("rocket"), "launch", func(_ context.Context, _ struct{}, send func(int) error) (string, error) {
		for n := 3; n > 0; n-- {
			if err := send(n); err != nil {
				return "", err
			}
		}
		return "lift-off", nil
	})
	c := client.Local(srv)
	defer c.Close()

	stream, err := client.ServerStream[int, string](context.Background(), c, "rocket/launch", nil)
	if err != nil {
		log.Fatal(err)
	}
	for n, err := range stream.Items() {
		if err != nil {
			log.Fatal(err)
		}
		fmt.Println(n)
	}
	fmt.Println(stream.Result())
	// Output:
	// 3
	// 2
	// 1
	// lift-off <nil>
}

func ExampleClient_Subscribe() {
	srv := server.New(nil)
	defer srv.Close()
	events.Register(srv)
	c := client.Local(srv)
	defer c.Close()
	ctx := context.Background()

	sub, err := c.Subscribe(ctx, "build.*", nil)
	if err != nil {
		log.Fatal(err)
	}
	defer sub.Close()
	if err := c.Notify(ctx, "events/publish", map[string]any{"topic": "build.done", "payload": 7}); err != nil {
		log.Fatal(err)
	}
	event, err := sub.Next(ctx)
	fmt.Println(event.Topic, string(event.Payload), err)
	// Output: build.done 7 <nil>
}

func ExampleClient_Provide() {
	srv := server.New(nil)
	defer srv.Close()
	peer.Register(srv, events.Register(srv))
	provider, c := client.Local(srv), client.Local(srv)
	defer provider.Close()
	defer c.Close()
	ctx := context.Background()

	type greeting struct {
		Word string `json:"word" jsonschema:"default=Hello"`
	}
	greet := func(ctx context.Context, p greeting) (string, error) {
		return p.Word + ", " + client.Caller(ctx), nil
	}
	if err := provider.Provide(ctx, "door", client.Func("greet", greet, client.Doc("Greet the caller."), client.Tool())); err != nil {
		log.Fatal(err)
	}
	fmt.Println(client.Call[string](ctx, c, "door/greet", nil))
	// Output: Hello, owner <nil>
}
