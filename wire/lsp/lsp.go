// Package lsp serves JSON-RPC behind Content-Length headers, as the libraries
// of editors speak it.
//
// Only the framing differs from the server's own: batches, cancellation,
// streams, events and calls back to the client work as they do there, under
// the same limits and access rules. MCP is off, since LSP has an initialize of
// its own. A bad header closes the connection.
package lsp

import (
	"context"
	"errors"
	"io"
	"net"

	"github.com/rpcd/rpcd/internal/frames"
	"github.com/rpcd/rpcd/server"
)

// Serve serves the connections that l accepts, and returns what
// [server.Server.Serve] would. Make l with [server.Server.Listen].
func Serve(srv *server.Server, l net.Listener) error {
	return srv.ServeFunc(l, func(c net.Conn) {
		// The client and the log have been told of any error.
		_ = ServeConn(context.Background(), srv, c, server.Origin{Listener: l.Addr(), Remote: c.RemoteAddr(), Socket: c})
	})
}

// ServeConn is [server.Server.ServeConn] with this framing, for one stream,
// such as the standard input and output of a process that an editor started.
func ServeConn(ctx context.Context, srv *server.Server, rw io.ReadWriteCloser, o server.Origin) error {
	o.Wire, o.NoMCP = "lsp", true
	opts := srv.Options()
	in := &unframer{
		in:      frames.NewReader(rw, opts.Limits.ReadTimeout),
		maxSize: int64(opts.Limits.MaxMessage) + maxSkipped,
		log:     func(err error) { frames.Log(opts.Logger, "connection", o, err) },
	}
	return srv.ServeConn(ctx, lineStream{in, &framer{out: rw}, rw}, o)
}

// A lineStream is a stream of frames as the server sees it.
type lineStream struct {
	io.Reader
	io.Writer
	io.Closer
}

// CloseWrite lets the server close a socket without losing its last words.
func (s lineStream) CloseWrite() error {
	if half, ok := s.Closer.(interface{ CloseWrite() error }); ok {
		return half.CloseWrite()
	}
	return errors.ErrUnsupported
}
