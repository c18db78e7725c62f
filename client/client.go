package client

import (
	"cmp"
	"context"
	"crypto/tls"
	"errors"
	"fmt"
	"log/slog"
	"net"
	"sync"
	"time"

	"github.com/rpcd/rpcd/internal/sock"
)

var (
	// ErrUnreachable is wrapped, with its cause, by the error of a call that
	// was not sent because no connection could be made. Retrying is safe.
	ErrUnreachable = errors.New("cannot connect")
	// ErrDisconnected is wrapped by the error of a call whose connection ended
	// before the answer came. The call may have run.
	ErrDisconnected = errors.New("the connection was lost")
	// ErrClosed is the error of anything used after, or ended by, its Close.
	ErrClosed = errors.New("closed by the caller")
)

const (
	defaultWindow     = 256
	maxWindow         = 1024 // the server grants no more
	defaultMaxMessage = 64 << 20
	// closeWait is how long Close waits for notifications to be handled.
	closeWait = 5 * time.Second
)

// Options configure a Client. The zero value, like nil, gives the defaults.
type Options struct {
	// Token logs in each connection.
	Token string
	// TLS makes a TCP connection use TLS. A tls:// address does so even if this
	// is nil, trusting the system's authorities.
	TLS *tls.Config
	// Name is the name by which other peers reach this client.
	Name string
	// Wait makes a call wait, until its context ends, for a server that is not
	// there. Otherwise it fails with ErrUnreachable after one attempt.
	Wait bool

	// Window is how many items of one stream may be on their way, in each
	// direction: 256 by default and at most 1,024.
	Window int
	// MaxMessage is the longest message accepted, in bytes; 64 MiB by default.
	MaxMessage int

	// OnDisconnect is called when a connection is lost. It is called again if
	// the server then refuses the token, after which the client stops
	// reconnecting by itself.
	OnDisconnect func(cause error)
	// OnReconnect is called once a lost connection has been replaced. The two
	// callbacks run one at a time, in order.
	OnReconnect func(Gap)

	// Logger takes what has no caller to be returned to, such as a handler's
	// panic. The default is slog.Default().
	Logger *slog.Logger
}

// Gap is a time without a connection, in which events and calls were missed.
type Gap struct {
	From, To time.Time
	Cause    error // why the connection was lost
	// Err says which subscriptions and namespaces the server would not take
	// back. It is nil if all were restored.
	Err error
}

// Client is a connection to a server that is made when needed, and remade when
// lost. It must be closed.
type Client struct {
	opts  Options
	where string // the server, for messages
	dial  func(context.Context) (net.Conn, error)
	fault error // why it can never connect

	ctx    context.Context // ends at Close
	cancel context.CancelCauseFunc

	providing chan struct{} // held while a namespace is being offered

	mu        sync.Mutex    // guards the rest; taken before a link's or a subscription's
	link      *link         // the latest connection, perhaps lost
	attempt   *attempt      // the one under way
	failures  int           // attempts in a row that gave no lasting connection
	notBefore time.Time     // of the next attempt
	madeAt    time.Time     // of link
	lostAt    time.Time     // of link, once its loss has been noted
	stranded  error         // why an earlier link ended with notifications unconfirmed
	reported  chan struct{} // closed once the callbacks so far have returned
	subs      map[*Subscription]struct{}
	handlers  methodSet
	provided  map[string]*namespace
	offered   *namespace
}

// New returns a client of the server at addr: a socket path, host:port, or a
// unix://, tcp:// or tls:// URL. The empty string is the daemon's default
// socket. New does not connect; a malformed address fails the first call.
func New(addr string, opts *Options) *Client {
	c := newClient(opts)
	a, err := sock.Parse(cmp.Or(addr, sock.DefaultSocket()))
	if err != nil {
		c.fault = fmt.Errorf("%w: %w", ErrUnreachable, err)
	}
	c.where = a.String()
	c.dial = func(ctx context.Context) (net.Conn, error) { return sock.Dial(ctx, a, c.opts.TLS) }
	return c
}

// Local returns a client of a *server.Server in this process. Its calls take
// the same path as any other, as the principal "owner", with no socket. It
// takes at most one Options.
func Local(srv interface{ Pipe() net.Conn }, opts ...*Options) *Client {
	c := newClient(cmp.Or(opts...))
	c.where = "the server in this process"
	c.dial = func(context.Context) (net.Conn, error) { return srv.Pipe(), nil }
	return c
}

func newClient(opts *Options) *Client {
	c := &Client{
		providing: make(chan struct{}, 1),
		reported:  make(chan struct{}),
		subs:      make(map[*Subscription]struct{}),
		handlers:  make(methodSet),
		provided:  make(map[string]*namespace),
	}
	close(c.reported)
	if opts != nil {
		c.opts = *opts
	}
	c.opts.Window = min(positiveOr(c.opts.Window, defaultWindow), maxWindow)
	c.opts.MaxMessage = positiveOr(c.opts.MaxMessage, defaultMaxMessage)
	c.opts.Logger = cmp.Or(c.opts.Logger, slog.Default())
	c.ctx, c.cancel = context.WithCancelCause(context.Background())
	return c
}

func positiveOr(n, fallback int) int { return cmp.Or(max(n, 0), fallback) }

// Connect connects now, unless the client is connected already. Only a client
// that waits to be called by name needs it: everything else connects by itself.
func (c *Client) Connect(ctx context.Context) error {
	_, err := c.connection(ctx)
	return err
}

// Close ends the connection and with it every call, stream, subscription and
// provided namespace. It first waits, for up to five seconds, until the server
// has handled the notifications sent so far, and returns an error if that
// cannot be confirmed. It does not wait for handlers or callbacks.
func (c *Client) Close() error {
	c.mu.Lock()
	l, err := c.link, c.stranded
	c.mu.Unlock()
	if c.ctx.Err() != nil { // closed before
		return nil
	}
	if l != nil && l.unconfirmed() {
		ctx, cancel := context.WithTimeout(c.ctx, closeWait)
		defer cancel()
		if _, failure := l.call(ctx, request{method: "system/ping"}); !answered(failure) {
			err = failure
		}
	}
	if err != nil {
		err = fmt.Errorf("notifications may not have arrived: %w", err)
	}
	c.cancel(ErrClosed)
	c.endSubscriptions(ErrClosed)
	if l != nil {
		l.Close() // ending c.ctx would do so too, but not before we return
	}
	return err
}
