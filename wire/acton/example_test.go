package acton_test

import (
	"context"
	"encoding/binary"
	"fmt"
	"io"
	"log"
	"net"

	"github.com/rpcd/rpcd/server"
	"github.com/rpcd/rpcd/wire/acton"
)

func Example() {
	srv := server.New(nil)
	defer srv.Close()
	server.Handle(srv.Namespace("calc"), "pi", func(context.Context, struct{}) (int, error) { return 3, nil })

	l, err := srv.Listen("127.0.0.1:0")
	if err != nil {
		log.Fatal(err)
	}
	go func() { _ = acton.Serve(srv, l) }()

	c, err := net.Dial("tcp", l.Addr().String())
	if err != nil {
		log.Fatal(err)
	}
	defer c.Close()
	body := `{"target":"calc","message_type":"pi","payload":{},"request_id":"1","expects_reply":true}`
	_, _ = c.Write(append(binary.BigEndian.AppendUint32(nil, uint32(len(body))), body...))
	_ = c.(*net.TCPConn).CloseWrite()
	reply, _ := io.ReadAll(c)
	fmt.Printf("%s\n", reply[4:])
	// Output: {"error":null,"payload":3,"request_id":"1","success":true}
}
