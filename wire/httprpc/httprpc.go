// Package httprpc serves a [server.Server] over HTTP, for curl and fetch.
//
// POST /rpc takes one JSON-RPC message or batch, as application/json, and
// gives it to the server as a connection of its own. So tokens, scopes and
// limits are the server's, and a token travels as "Authorization: Bearer".
// The response is one of:
//
//   - 200 with the answer, a failure ACK or a batch's answers included;
//   - the status that stands for a protocol error, with that error;
//   - 204, if there was nothing but notifications;
//   - 200 as application/x-ndjson, if stream items or progress come first.
//     Each message is a line, sent when it is ready, and the answer is last.
//
// GET /healthz answers "ok", and needs no token.
//
// Every route, those added with [Server.Handle] too, refuses a Host or an
// Origin that shows the request to come from a stranger's web page.
package httprpc

import (
	"context"
	"errors"
	"io"
	"log"
	"log/slog"
	"net"
	"net/http"
	"slices"
	"strings"
	"time"

	"golang.org/x/time/rate"

	"github.com/rpcd/rpcd/internal/httpguard"
	"github.com/rpcd/rpcd/internal/secret"
	"github.com/rpcd/rpcd/server"
)

const (
	maxHeaderBytes = 16 << 10
	headerTimeout  = 10 * time.Second // the TLS handshake has as long again
	idleTimeout    = 2 * time.Minute
	maxWaiting     = 4096
)

// Options widen what a [Server] accepts from browsers.
type Options struct {
	// AllowHosts are names to accept in the Host header, on any port. IP
	// addresses, localhost and the name asked for in TLS always are.
	AllowHosts []string

	// AllowOrigins are origins, such as "https://app.example.org", whose pages
	// may call. There is no wildcard.
	AllowOrigins []string
}

// A Server is the HTTP side of a [server.Server]. It serves listeners itself,
// with limits on headers and idle connections, and is also an [http.Handler]
// for a server of your own.
type Server struct {
	rpc     *server.Server
	limits  server.Limits
	mux     *http.ServeMux
	guarded http.Handler
	http    *http.Server
	waiting *waitingRoom
}

// New returns the HTTP side of srv. opts may be nil.
func New(srv *server.Server, opts *Options) (*Server, error) {
	var policy httpguard.Policy
	if opts != nil {
		policy = httpguard.Policy{Hosts: slices.Clone(opts.AllowHosts), Origins: slices.Clone(opts.AllowOrigins)}
	}
	if err := policy.Check(); err != nil {
		return nil, err
	}
	logger := srv.Options().Logger
	s := &Server{rpc: srv, limits: srv.Options().Limits, mux: http.NewServeMux(), waiting: newWaitingRoom(maxWaiting)}
	s.mux.HandleFunc("POST /rpc", s.serveRPC)
	s.mux.HandleFunc("GET /healthz", func(w http.ResponseWriter, _ *http.Request) { _, _ = io.WriteString(w, "ok\n") })
	s.guarded = policy.Wrap(s.mux, logger)
	s.http = &http.Server{
		Handler:           http.HandlerFunc(s.serveOwn),
		MaxHeaderBytes:    maxHeaderBytes,
		ReadHeaderTimeout: min(headerTimeout, s.limits.ReadTimeout),
		ReadTimeout:       s.limits.ReadTimeout, // ends with the body, so a long response is safe
		IdleTimeout:       idleTimeout,
		ErrorLog:          log.New(errorLog{logger, rate.NewLimiter(10, 200)}, "", 0),
		BaseContext: func(l net.Listener) context.Context {
			return context.WithValue(context.Background(), listenerKey{}, l.Addr())
		},
		ConnContext: func(ctx context.Context, c net.Conn) context.Context {
			ctx = httpguard.WithConn(ctx, ctx.Value(listenerKey{}).(net.Addr), c)
			return context.WithValue(ctx, connKey{}, c)
		},
		ConnState: s.waiting.observe,
	}
	s.http.RegisterOnShutdown(s.waiting.closeUnused)
	return s, nil
}

type (
	listenerKey struct{}
	connKey     struct{}
)

// Handle adds a route, with a pattern as for [http.ServeMux]. Host and Origin
// are checked for it; checking tokens is up to h.
func (s *Server) Handle(pattern string, h http.Handler) { s.mux.Handle(pattern, h) }

// ServeHTTP serves the routes under another [http.Server]. A request that
// arrives there on a loopback address counts as coming from this machine, so
// behind a proxy set server.Options.RequireToken.
func (s *Server) ServeHTTP(w http.ResponseWriter, r *http.Request) { s.guarded.ServeHTTP(w, r) }

func (s *Server) serveOwn(w http.ResponseWriter, r *http.Request) {
	c := r.Context().Value(connKey{}).(net.Conn)
	s.waiting.leave(c)
	s.guarded.ServeHTTP(w, r)
	// net/http has yet to send what is buffered, and to skip an unread body.
	if s.waiting.reenter(c) {
		_ = http.NewResponseController(w).SetWriteDeadline(time.Now().Add(s.limits.WriteTimeout))
	}
}

// Serve serves HTTP on l, which usually comes from [server.Server.Listen] and
// then brings TLS and AllowFrom with it. It closes l, and always returns an
// error: [server.ErrServerClosed] after Shutdown or Close.
func (s *Server) Serve(l net.Listener) error {
	err := s.http.Serve(l)
	if errors.Is(err, http.ErrServerClosed) {
		return server.ErrServerClosed
	}
	return err
}

// Shutdown stops listening and waits for the responses in progress. Run it
// alongside [server.Server.Shutdown], which is what ends the calls. If ctx
// ends first, it closes every connection and returns the context's error.
func (s *Server) Shutdown(ctx context.Context) error {
	if err := s.http.Shutdown(ctx); err != nil {
		return errors.Join(err, s.Close())
	}
	return nil
}

// Close stops listening and closes every connection, which cancels its call.
func (s *Server) Close() error { return s.http.Close() }

// errorLog takes net/http's complaints, mostly of failed TLS handshakes. They
// can quote a client, so they go into an attribute, and at a bounded rate.
type errorLog struct {
	log   *slog.Logger
	quota *rate.Limiter
}

func (l errorLog) Write(line []byte) (int, error) {
	if l.quota.Allow() {
		l.log.Warn("HTTP connection failed", "error", secret.Redact(strings.TrimSpace(string(line))))
	}
	return len(line), nil
}
