// Package irpc serves clients of the Rust crate irpc, over QUIC.
//
// The client's protocol enum has a variant for each of [Options.Methods], in
// that order. A call is one bidirectional stream of length-prefixed postcard
// frames, laid out as the method's Go types are: first the variant and its
// params, then any items. A reply, and each item of a streamed one, is a
// Result<T, String>, or the T alone for a [Method.Bare] method. A method that
// streams items out sends those and not its final result.
//
// A notify looks on the wire like a call whose reply nobody waits for. So a
// client that stops listening cancels only streamed replies and read-only
// methods; any other call runs to its end, unless it takes items and the
// connection closes.
//
// Data sent in 0-RTT can be replayed. Read-only methods run on it at once, and
// others wait for the handshake, which a replay cannot finish. A listener that
// asks for a token or a client certificate takes no 0-RTT at all.
package irpc

import (
	"crypto/tls"
	"errors"
	"fmt"
	"net"
	"time"

	"github.com/quic-go/quic-go"

	"github.com/rpcd/rpcd/internal/sock"
	"github.com/rpcd/rpcd/server"
)

// keepAlive is well inside QUIC's idle timeout of 30 s, which would otherwise
// end a quiet stream, or a login, of a client that sends no pings of its own.
const keepAlive = 10 * time.Second

// Options says what a listener serves.
type Options struct {
	// Methods are the variants of the client's protocol enum, in order. Where a
	// token is required, auth/login must be one; it logs in the connection.
	Methods []Method
	// TLS holds the certificate, and defaults to the server's. The crate's
	// helpers expect one for the name localhost that is not a CA, and no ALPN.
	TLS *tls.Config
	// Spans is for a service compiled with span_propagation, whose requests
	// start with trace headers. They are read and dropped.
	Spans bool
}

// A Method is one variant of the protocol.
type Method struct {
	Name string // of a registered method, such as "calc/add"
	// Bare replies with T and not Result<T, String>, to match an existing
	// protocol. A failure can then only reset the stream.
	Bare bool
}

// A Listener is a UDP port that serves irpc.
type Listener struct {
	srv      *server.Server
	opts     server.Options
	variants []variant
	spans    bool
	port     *port
}

// Listen opens addr, which is host:port, or a port on 127.0.0.1. The methods
// must be registered already. It fails if postcard cannot carry one of their
// types, and where [server.Server.Listen] would.
func Listen(srv *server.Server, addr string, opts Options) (*Listener, error) {
	l, err := listen(srv, addr, opts)
	if err != nil {
		return nil, fmt.Errorf("irpc: %w", err)
	}
	return l, nil
}

func listen(srv *server.Server, addr string, opts Options) (_ *Listener, err error) {
	l := &Listener{srv: srv, opts: srv.Options(), spans: opts.Spans}
	if l.variants, err = compile(srv, opts.Methods); err != nil {
		return nil, err
	}
	conf := opts.TLS
	if conf == nil {
		if conf = l.opts.TLS.Clone(); conf == nil {
			return nil, errors.New("QUIC needs a certificate; set Options.TLS")
		}
		// The crate's client offers no ALPN. Having none also keeps browsers out,
		// since HTTP/3 cannot do without it.
		conf.NextProtos = nil
	}

	parsed, err := sock.Parse(addr)
	if err != nil || parsed.Network != "tcp" {
		return nil, fmt.Errorf("%q is not a UDP address such as 127.0.0.1:7443", addr)
	}
	udp, err := net.ResolveUDPAddr("udp", parsed.Address)
	if err != nil {
		return nil, err
	}
	if err := srv.CheckListener(udp, true); err != nil {
		return nil, err
	}
	needsToken := srv.RequiresToken(server.Origin{Listener: udp})
	if needsToken && !hasLogin(l.variants) {
		return nil, fmt.Errorf("%s requires a token, so auth/login must be one of its methods", udp)
	}
	l.port, err = openPort(udp, conf, &quic.Config{
		Allow0RTT:             !needsToken && conf.ClientAuth == tls.NoClientCert,
		MaxIncomingStreams:    int64(l.maxStreams()),
		MaxIncomingUniStreams: -1,
		KeepAlivePeriod:       keepAlive,
	})
	return l, err
}

// maxStreams leaves room past max_in_flight, so that a client whose calls are
// all stuck is told so by the server, and does not wait on QUIC for ever.
func (l *Listener) maxStreams() int { return l.opts.Limits.MaxInFlight + 8 }

// Serve serves connections, and returns what [server.Server.Serve] would.
func (l *Listener) Serve() error {
	return l.srv.ServeFunc(l.port, func(c net.Conn) { l.serveConn(c.(accepted).Conn) })
}

// Addr returns the address that l listens on.
func (l *Listener) Addr() net.Addr { return l.port.Addr() }

// Close stops accepting connections. The port is freed when the last one ends.
func (l *Listener) Close() error { return l.port.Close() }
