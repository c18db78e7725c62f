package sofi_test

import (
	"context"
	"fmt"
	"io"
	"log"
	"net"

	"github.com/rpcd/rpcd/server"
	"github.com/rpcd/rpcd/wire/sofi"
)

func Example() {
	srv := server.New(nil)
	defer srv.Close()
	server.Handle(srv.Namespace("calc"), "pi", func(context.Context, struct{}) (int, error) { return 3, nil })

	l, err := srv.Listen("127.0.0.1:0")
	if err != nil {
		log.Fatal(err)
	}
	go func() { _ = sofi.Serve(srv, l) }()

	c, err := net.Dial("tcp", l.Addr().String())
	if err != nil {
		log.Fatal(err)
	}
	defer c.Close()
	receive := func() []byte {
		header := make([]byte, 11)
		_, _ = io.ReadFull(c, header)
		body := make([]byte, header[10])
		_, _ = io.ReadFull(c, body)
		return body
	}
	receive() // the name of the server
	fmt.Fprint(c, "id0001\x00\x00\x00\x00\x03", "\xa2me")
	fmt.Fprint(c, "id0002\x01\x00\x00\x00\x10", "\x81\xa6method\xa7calc/pi")
	fmt.Printf("% x\n", receive()) // {success: true, data: 3}
	// Output: 82 a7 73 75 63 63 65 73 73 c3 a4 64 61 74 61 03
}
