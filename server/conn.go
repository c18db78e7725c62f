package server

import (
	"context"
	"encoding/json"
	"errors"
	"sync"
	"sync/atomic"

	"github.com/rpcd/rpcd/ack"
	"github.com/rpcd/rpcd/auth"
	"github.com/rpcd/rpcd/internal/codec"
	"github.com/rpcd/rpcd/internal/rpcerr"
)

// A Client is how the server reaches the other end of a connection that a wire attached.
type Client interface {
	// Deliver sends a notification, or makes a call and returns its bare result.
	// It is called concurrently, with the context given to [Conn.Deliver].
	Deliver(ctx context.Context, req Request) (json.RawMessage, error)
	// Close is called once, when the connection ends for any reason.
	Close() error
}

// A Conn is one client's connection, on any wire. Its methods are safe for concurrent use.
type Conn struct {
	srv     *Server
	origin  Origin
	client  Client
	link    *link  // the client, if it speaks JSON-RPC on a byte stream
	address string // what rate limits and logs know the client's machine by
	network bool
	seated  bool // it has a connection slot; guarded by srv.mu

	ctx      context.Context
	endInput context.CancelCauseFunc

	who     atomic.Pointer[identity] // nil until a required login
	closed  atomic.Bool              // set under mu
	calling atomic.Int32             // calls to the client that await its answer

	mu sync.Mutex // guards what follows; only a task's lock is taken inside it
	schedule
	attached bool // the client has yet to be closed

	valuesMu sync.Mutex
	values   map[any]any
}

// Attach opens a connection for a wire that is not newline-delimited JSON-RPC.
// It takes a connection slot and applies the access rules, or returns the
// protocol error that refuses it. client may be nil if it cannot be reached.
//
// The wire must end the connection with [Conn.Drain] or [Conn.Close]. The
// server may do so first: at shutdown, or if a login is late or is revoked.
func (s *Server) Attach(o Origin, client Client) (*Conn, error) {
	c := s.newConn(o, client)
	if err := s.open(context.Background(), c); err != nil {
		return nil, err
	}
	return c, nil
}

func (s *Server) newConn(o Origin, client Client) *Conn {
	c := &Conn{srv: s, origin: o, client: client, attached: true}
	c.address, c.network = addressOf(o)
	c.ctx, c.endInput = context.WithCancelCause(context.Background())
	return c
}

// Origin returns where the connection comes from, without its token.
func (c *Conn) Origin() Origin { return c.origin }

// Principal returns who the client is, or false if it has yet to log in.
func (c *Conn) Principal() (p auth.Principal, loggedIn bool) {
	if who := c.who.Load(); who != nil {
		return who.Principal, true
	}
	return auth.Principal{}, false
}

// Context is done when the client has finished sending or is gone, or the server
// starts to shut down, in which case its cause is [ErrServerClosed].
// If the server closed it for a reason, the cause is that protocol error.
// Subscriptions and watches end on it, so that the connection can close.
func (c *Conn) Context() context.Context { return c.ctx }

// Value returns the connection's value for key, which create makes if there is
// none yet and it is not nil. create must not call Value.
func (c *Conn) Value(key any, create func() any) any {
	c.valuesMu.Lock()
	defer c.valuesMu.Unlock()
	v, ok := c.values[key]
	if !ok && create != nil {
		if v = create(); c.values == nil {
			c.values = map[any]any{}
		}
		c.values[key] = v
	}
	return v
}

// Notify sends a notification to the client. It waits while the client is not
// reading, and sends nothing once ctx is done.
func (c *Conn) Notify(ctx context.Context, method string, params any) error {
	raw, err := encodeParams(params)
	if err == nil {
		_, err = c.Deliver(ctx, Request{Method: method, Params: raw, Notification: true})
	}
	return err
}

// Call calls the client and decodes the answer into result, unless that is nil.
// An ACK is unwrapped, a failure into an *ack.Error; any other result, such as
// an editor's or an MCP host's, is taken as it is. A protocol error is a *jsonrpc2.Error.
func (c *Conn) Call(ctx context.Context, method string, params, result any) error {
	raw, err := encodeParams(params)
	if err == nil {
		raw, err = c.Deliver(ctx, Request{Method: method, Params: raw})
	}
	if err != nil {
		return err
	}
	data, err := ack.Parse(raw)
	if errors.Is(err, ack.ErrViolation) {
		data, err = raw, nil
	}
	if err != nil || result == nil {
		return err
	}
	return codec.Unmarshal(data, result)
}

func encodeParams(params any) (json.RawMessage, error) {
	if raw, ok := params.(json.RawMessage); ok || params == nil {
		return raw, nil
	}
	return codec.Marshal(params)
}

// Deliver is the untyped form of [Conn.Notify] and [Conn.Call]. The error is
// UNAVAILABLE if the client is gone, or goes before it answers.
func (c *Conn) Deliver(ctx context.Context, req Request) (json.RawMessage, error) {
	if c.client == nil {
		return nil, rpcerr.Unavailable.New("a client on the %s wire cannot be called or notified", c.origin.Wire)
	}
	if !req.Notification {
		c.calling.Add(1)
		defer c.calling.Add(-1)
		// The client may need to make a call of its own before it can answer.
		if call := CallFrom(ctx); call != nil {
			call.task.conn.lift(call.task)
			call.task.leaveReader()
		} else {
			c.lift(nil)
		}
	}
	return c.client.Deliver(ctx, req)
}

func (c *Conn) route(name []byte) *entry {
	e := c.srv.registry.route(name)
	if e != nil && e.role == mcpMethod && c.origin.NoMCP {
		return nil
	}
	return e
}
