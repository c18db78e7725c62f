package server

import (
	"context"
	"errors"
	"io"
	"maps"
	"slices"
	"sync"
	"sync/atomic"
	"time"

	"github.com/rpcd/rpcd/internal/budget"
	"github.com/rpcd/rpcd/internal/ratelimit"
	"github.com/rpcd/rpcd/internal/rpcerr"
)

// ErrServerClosed is returned by the Serve methods after [Server.Shutdown] or [Server.Close].
var ErrServerClosed = errors.New("the server is closed")

// A Server routes calls to handlers. All its methods are safe for concurrent use.
type Server struct {
	opts    Options
	limits  *Limits
	log     *accessLog
	started time.Time

	registry registry
	logins   logins
	watchdog watchdog
	buffered *budget.Budget
	rate     *ratelimit.Table
	rules    []rule

	closing atomic.Bool

	mu        sync.Mutex // guards what follows; never held while taking another lock
	listeners map[io.Closer]struct{}
	sockets   map[io.Closer]struct{} // handed to the function of a ServeFunc
	conns     map[*Conn]struct{}     // open, or with a handler still running
	seated    int                    // those of conns that count against MaxConnections
	lobby     lobby                  // those of conns that have yet to log in
}

// New returns a server with auth/login, auth/whoami and rpc.discover. opts may be nil.
func New(opts *Options) *Server {
	s := &Server{
		opts:      opts.withDefaults(),
		started:   time.Now(),
		listeners: map[io.Closer]struct{}{},
		sockets:   map[io.Closer]struct{}{},
		conns:     map[*Conn]struct{}{},
	}
	s.limits = &s.opts.Limits
	s.log = newAccessLog(s.opts.Logger)
	s.buffered = budget.New(s.limits.MaxBuffered)
	s.rate = ratelimit.New(s.limits.Rate, s.limits.Burst)
	s.rules = newRules(s.limits.Methods)
	s.registry.init()
	s.registerAuth()
	s.registerDiscover()
	return s
}

// Options returns the server's options, with the defaults filled in.
func (s *Server) Options() Options { return s.opts }

// Shutdown stops listening, answers new calls with SHUTTING_DOWN, waits until
// the accepted ones have finished and their answers are written, and closes
// every connection. If ctx or the shutdown timeout ends first, it does what
// [Server.Close] does and returns the context's error.
func (s *Server) Shutdown(ctx context.Context) error {
	ctx, cancel := context.WithTimeout(ctx, s.limits.ShutdownTimeout)
	defer cancel()
	defer s.Close()

	s.stopAccepting()
	// No connection is closed until all are idle: one may be serving another's call.
	if err := poll(ctx, func() bool { return !slices.ContainsFunc(s.connections(), (*Conn).busy) }); err != nil {
		return err
	}
	for _, c := range s.connections() {
		c.end(ending{cause: errShuttingDown(), patient: true})
	}
	return poll(ctx, s.empty)
}

// Close stops listening, cancels every call with SHUTTING_DOWN and closes every
// connection. It gives those answers a moment to be written, and does not wait
// for handlers that ignore their context.
func (s *Server) Close() error {
	s.stopAccepting()
	for _, c := range s.connections() {
		c.end(ending{cause: errShuttingDown(), notifications: true})
	}
	ctx, cancel := context.WithTimeout(context.Background(), lastWords)
	defer cancel()
	_ = poll(ctx, s.empty) // what remains is cut off below

	for _, c := range s.connections() {
		if c.link != nil {
			c.link.cut()
		}
	}
	s.closeAll(s.sockets)
	return nil
}

func (s *Server) stopAccepting() {
	s.closing.Store(true)
	s.closeAll(s.listeners)
	for _, c := range s.connections() {
		c.endInput(ErrServerClosed)
	}
}

func (s *Server) connections() []*Conn {
	s.mu.Lock()
	defer s.mu.Unlock()
	return slices.Collect(maps.Keys(s.conns))
}

func (s *Server) empty() bool {
	s.mu.Lock()
	defer s.mu.Unlock()
	return len(s.conns) == 0
}

// track adds c to one of the server's sets, unless the server is closing.
func (s *Server) track(set map[io.Closer]struct{}, c io.Closer) bool {
	s.mu.Lock()
	defer s.mu.Unlock()
	if s.closing.Load() {
		return false
	}
	set[c] = struct{}{}
	return true
}

func (s *Server) untrack(set map[io.Closer]struct{}, c io.Closer) {
	s.mu.Lock()
	defer s.mu.Unlock()
	delete(set, c)
}

func (s *Server) closeAll(set map[io.Closer]struct{}) {
	s.mu.Lock()
	all := slices.Collect(maps.Keys(set))
	s.mu.Unlock()
	for _, c := range all {
		_ = c.Close()
	}
}

func errShuttingDown() error {
	return rpcerr.ShuttingDown.New("the server is shutting down; try again when it is back")
}

// poll waits for a condition that many goroutines contribute to, so that none
// of them has to signal on its hot path.
func poll(ctx context.Context, done func() bool) error {
	for pause := time.Millisecond; !done(); pause = min(2*pause, 25*time.Millisecond) {
		select {
		case <-ctx.Done():
			return ctx.Err()
		case <-time.After(pause):
		}
	}
	return nil
}

// now is the time since the server started: half the cost of [time.Now].
func (s *Server) now() time.Duration { return time.Since(s.started) }
