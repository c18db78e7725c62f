// Command peers serves a typed echo with an ACK result on one of the libraries
// that rpcd is compared with, each set up in the fastest way that it documents.
//
//	peers NAME --socket PATH
package main

import (
	"context"
	"encoding/json"
	"log"
	"net"
	"os"

	"github.com/creachadair/jrpc2"
	"github.com/creachadair/jrpc2/channel"
	"github.com/creachadair/jrpc2/handler"
	geth "github.com/ethereum/go-ethereum/rpc"
	mark3 "github.com/mark3labs/mcp-go/mcp"
	mark3server "github.com/mark3labs/mcp-go/server"
	"github.com/modelcontextprotocol/go-sdk/mcp"
	sourcegraph "github.com/sourcegraph/jsonrpc2"
	lsp "go.lsp.dev/jsonrpc2"
)

// Text and ACK are exported because go-ethereum requires it.
type (
	Text struct {
		Text string `json:"text"`
	}
	ACK struct {
		Success bool `json:"success"`
		Data    Text `json:"data"`
	}
)

func echo(_ context.Context, p Text) (ACK, error) { return ACK{true, p}, nil }

type gethService struct{}

func (gethService) Echo(ctx context.Context, p Text) (ACK, error) { return echo(ctx, p) }

var peers = map[string]func(context.Context, net.Conn){
	// The floor parses nothing: it sends back the bytes that it gets.
	"floor": func(_ context.Context, c net.Conn) {
		for buf := make([]byte, 128<<10); ; {
			n, err := c.Read(buf)
			if _, werr := c.Write(buf[:n]); err != nil || werr != nil {
				return
			}
		}
	},
	"go.lsp.dev": func(ctx context.Context, c net.Conn) {
		conn := lsp.NewConn(lsp.NewNDJSONStream(c))
		conn.Go(ctx, func(ctx context.Context, r *lsp.Request) (any, error) {
			if r.Method() != "system/echo" {
				return lsp.MethodNotFoundHandler(ctx, r)
			}
			var p Text
			if err := lsp.DefaultCodec.Unmarshal(r.Params(), &p); err != nil {
				return nil, err
			}
			return echo(ctx, p)
		})
		<-conn.Done()
	},
	"sourcegraph": func(ctx context.Context, c net.Conn) {
		h := sourcegraph.HandlerWithError(func(ctx context.Context, _ *sourcegraph.Conn, r *sourcegraph.Request) (any, error) {
			if r.Method != "system/echo" || r.Params == nil {
				return nil, &sourcegraph.Error{Code: sourcegraph.CodeMethodNotFound}
			}
			var p Text
			if err := json.Unmarshal(*r.Params, &p); err != nil {
				return nil, err
			}
			return echo(ctx, p)
		})
		<-sourcegraph.NewConn(ctx, sourcegraph.NewPlainObjectStream(c), h).DisconnectNotify()
	},
	"jrpc2": func(_ context.Context, c net.Conn) {
		_ = jrpc2.NewServer(handler.Map{"system/echo": handler.New(echo)}, nil).Start(channel.Line(c, c)).Wait()
	},
	"geth": func(_ context.Context, c net.Conn) {
		srv := geth.NewServer()
		if err := srv.RegisterName("system", gethService{}); err != nil {
			log.Fatal(err)
		}
		srv.ServeCodec(geth.NewCodec(c), 0)
	},
	"go-sdk": func(ctx context.Context, c net.Conn) {
		srv := mcp.NewServer(&mcp.Implementation{Name: "peer", Version: "1"}, nil)
		mcp.AddTool(srv, &mcp.Tool{Name: "system_echo"}, func(ctx context.Context, _ *mcp.CallToolRequest, p Text) (*mcp.CallToolResult, ACK, error) {
			result, err := echo(ctx, p)
			return nil, result, err
		})
		_ = srv.Run(ctx, &mcp.IOTransport{Reader: c, Writer: c})
	},
	"mcp-go": func(ctx context.Context, c net.Conn) {
		srv := mark3server.NewMCPServer("peer", "1")
		srv.AddTool(mark3.NewTool("system_echo", mark3.WithInputSchema[Text](), mark3.WithOutputSchema[ACK]()),
			mark3.NewStructuredToolHandler(func(ctx context.Context, _ mark3.CallToolRequest, p Text) (ACK, error) { return echo(ctx, p) }))
		_ = mark3server.NewStdioServer(srv).Listen(ctx, c, c)
	},
}

func main() {
	if len(os.Args) != 4 || peers[os.Args[1]] == nil {
		log.Fatal("usage: peers NAME --socket PATH")
	}
	l, err := net.Listen("unix", os.Args[3])
	for err == nil {
		var c net.Conn
		if c, err = l.Accept(); err == nil {
			go func() {
				defer c.Close()
				peers[os.Args[1]](context.Background(), c)
			}()
		}
	}
	log.Fatal(err)
}
