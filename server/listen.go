package server

import (
	"context"
	"crypto/tls"
	"errors"
	"fmt"
	"io"
	"log/slog"
	"net"
	"os"
	"syscall"
	"time"

	"github.com/rpcd/rpcd/auth"
	"github.com/rpcd/rpcd/internal/sock"
)

// ListenAndServe is [Server.Listen] followed by [Server.Serve].
func (s *Server) ListenAndServe(addr string) error {
	l, err := s.Listen(addr)
	if err != nil {
		return err
	}
	return s.Serve(l)
}

// Listen opens a socket path, a host:port, or a unix://, tcp:// or tls://
// address. No host means 127.0.0.1, and "" means the default socket, where
// clients look first.
//
// A Unix socket left by a killed process is replaced; that of a live one is an
// error. A TCP listener passes [Server.CheckListener], drops connections from
// outside Options.AllowFrom, and speaks TLS if Options.TLS is set.
func (s *Server) Listen(addr string) (net.Listener, error) {
	if addr == "" {
		addr = "unix://" + sock.DefaultSocket()
	}
	a, err := sock.Parse(addr)
	if err != nil {
		return nil, err
	}
	if a.Network == "unix" {
		return sock.ListenUnix(a.Address, s.opts.SocketMode)
	}
	if a.TLS && s.opts.TLS == nil {
		return nil, fmt.Errorf("cannot listen on %s without a certificate: configure TLS, or use tcp://", a)
	}
	// Resolved first, so that a refused address is never bound, even for a moment.
	tcpAddr, err := net.ResolveTCPAddr("tcp", a.Address)
	if err != nil {
		return nil, fmt.Errorf("cannot listen on %s: %w", a, err)
	}
	if err := s.checkExposure(tcpAddr); err != nil {
		return nil, err
	}
	network := "tcp"
	if tcpAddr.IP.To4() != nil {
		network = "tcp4" // or 0.0.0.0 would open IPv6 too, past an IPv4 firewall rule
	}
	l, err := net.ListenTCP(network, tcpAddr)
	if errors.Is(err, syscall.EADDRINUSE) {
		return nil, fmt.Errorf("%w; stop the program that uses it, or choose another port", err)
	} else if err != nil {
		return nil, err
	}
	s.warnOfExposure(l.Addr(), s.opts.TLS != nil)
	if s.opts.TLS == nil {
		return &allowList{l, s}, nil
	}
	conf := s.opts.TLS.Clone()
	if conf.MinVersion == 0 {
		conf.MinVersion = tls.VersionTLS13
	}
	return tls.NewListener(&allowList{l, s}, conf), nil
}

// CheckListener is for listeners that [Server.Listen] did not open. It returns
// an error if addr needs tokens and the server cannot check any, and otherwise
// logs a warning if others can get in or read along.
func (s *Server) CheckListener(addr net.Addr, encrypted bool) error {
	if err := s.checkExposure(addr); err != nil {
		return err
	}
	s.warnOfExposure(addr, encrypted)
	return nil
}

func (s *Server) checkExposure(addr net.Addr) error {
	switch {
	case s.opts.Authenticator != nil || isUnix(addr):
		return nil
	case !isLoopback(addr):
		return fmt.Errorf("refusing to listen on %s: other machines could reach it, and no tokens are set up; use 127.0.0.1, or give the server an Authenticator", addr)
	case s.opts.RequireToken:
		return fmt.Errorf("nobody could log in on %s: RequireToken is set, and there is no Authenticator", addr)
	}
	return nil
}

func (s *Server) warnOfExposure(addr net.Addr, encrypted bool) {
	switch {
	case isUnix(addr):
	case !isLoopback(addr) && !encrypted:
		s.opts.Logger.Warn("listening without TLS: anyone on the network path can read along, tokens included", "addr", addr.String())
	case isLoopback(addr) && !s.opts.RequireToken:
		s.opts.Logger.Warn("listening without tokens: every user and program on this machine can get in", "addr", addr.String())
	}
}

// An allowList drops connections from outside Options.AllowFrom before anything is read from them.
type allowList struct {
	net.Listener
	srv *Server
}

func (l *allowList) Accept() (net.Conn, error) {
	for {
		c, err := l.Listener.Accept()
		if err != nil || l.srv.admits(c.RemoteAddr()) {
			return c, err
		}
		_ = c.Close()
	}
}

// Serve speaks newline-delimited JSON-RPC on each connection of l. It closes l,
// and always returns an error: [ErrServerClosed] after a shutdown.
func (s *Server) Serve(l net.Listener) error {
	addr := l.Addr()
	return s.accept(l, func(c net.Conn) {
		origin := Origin{Wire: "ndjson", Listener: addr, Remote: c.RemoteAddr(), Socket: c}
		if link, err := s.newLink(context.Background(), c, origin); err == nil {
			link.read()
		}
	})
}

// ServeFunc is [Server.Serve] for another wire. It calls serve on a goroutine
// for each connection, and closes the connection when serve returns or at the
// end of a shutdown.
func (s *Server) ServeFunc(l net.Listener, serve func(net.Conn)) error {
	return s.accept(l, func(c net.Conn) {
		defer c.Close()
		if key := (&struct{ io.Closer }{c}); s.track(s.sockets, key) {
			defer s.untrack(s.sockets, key)
			serve(c)
		}
	})
}

func (s *Server) accept(l net.Listener, serve func(net.Conn)) error {
	l = &allowList{l, s}
	defer l.Close()
	if err := s.checkExposure(l.Addr()); err != nil {
		return err
	}
	if !s.track(s.listeners, l) {
		return ErrServerClosed
	}
	defer s.untrack(s.listeners, l)

	var pause time.Duration
	for {
		c, err := l.Accept()
		switch {
		case err == nil:
			pause = 0
			go serve(c)
		case s.closing.Load():
			return ErrServerClosed
		case passes(err):
			pause = min(max(2*pause, 5*time.Millisecond), 500*time.Millisecond)
			s.log.write(slog.LevelWarn, "cannot accept a connection; trying again", "error", err, "in", pause)
			time.Sleep(pause)
		default:
			return err
		}
	}
}

// passes reports whether an accept error is of the kind that goes away, such as running out of descriptors.
func passes(err error) bool {
	var t interface{ Temporary() bool }
	return errors.As(err, &t) && t.Temporary() || errors.Is(err, syscall.ENOBUFS) || errors.Is(err, syscall.ENOMEM)
}

// ServeConn speaks newline-delimited JSON-RPC on rw, closes it and returns when
// the connection is over. The end of rw's input is a half-close, after which
// the calls received are still answered; the end of ctx means that the peer is
// gone. Handlers see ctx's values. A line may be split over several writes.
//
// If the connection is refused, the protocol error is written to rw and returned.
func (s *Server) ServeConn(ctx context.Context, rw io.ReadWriteCloser, o Origin) error {
	l, err := s.newLink(ctx, rw, o)
	if err != nil {
		return err
	}
	defer context.AfterFunc(ctx, func() { _ = l.conn.Close() })()
	go l.read() // not here: a reader may be left behind in a handler
	<-l.done
	return nil
}

// ServeStdio serves standard input and output as the owner, until input ends
// and what was received is answered. Nothing else may write to standard output.
func (s *Server) ServeStdio(ctx context.Context) error {
	return s.ServeConn(ctx, stdio{os.Stdin, os.Stdout}, Origin{Wire: "stdio", Principal: unrestricted(auth.Owner)})
}

type stdio struct {
	io.Reader
	io.Writer
}

func (stdio) Close() error { return nil }

// Pipe returns an in-process connection to the server, as the owner. It is what client.Local uses.
func (s *Server) Pipe() net.Conn {
	near, far := net.Pipe()
	go func() {
		origin := Origin{Wire: "local", Principal: unrestricted(auth.Owner)}
		if l, err := s.newLink(context.Background(), far, origin); err == nil {
			l.noHalfClose = true
			l.read()
		}
	}()
	return near
}
