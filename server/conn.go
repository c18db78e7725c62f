package server

import (
	"bytes"
	"context"
	"encoding/json"
	"errors"
	"log/slog"
	"sync"
	"sync/atomic"
	"time"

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

	mu sync.Mutex // guards what follows; never held while taking another lock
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

// Reserve is for a wire that knows a message's size before it reads it. It
// returns the protocol error if the size is past a limit, and otherwise counts
// it against Limits.MaxBuffered until release.
func (c *Conn) Reserve(size int) (release func(), err error) {
	if size < 0 || size > c.maxMessage() {
		return nil, c.errTooLarge()
	}
	if !c.srv.buffered.Take(size) {
		return nil, c.srv.errNoMemory()
	}
	return sync.OnceFunc(func() { c.srv.buffered.Release(size) }), nil
}

func (c *Conn) maxMessage() int {
	if c.who.Load() == nil {
		return min(lobbyMessage, c.srv.limits.MaxMessage)
	}
	return c.srv.limits.MaxMessage
}

func (c *Conn) errTooLarge() error {
	limit := c.maxMessage()
	if limit < c.srv.limits.MaxMessage {
		return rpcerr.With(rpcerr.MessageTooLarge.New("the message is over %d bytes, the limit until auth/login", limit), "limit", limit)
	}
	return rpcerr.MessageTooLarge.Limit("max_message", limit, "the message is too large; send less at a time")
}

func (s *Server) errNoMemory() error {
	return rpcerr.Busy.Limit("max_buffered", s.limits.MaxBuffered, "the server holds too much for its connections to take this message; try again later")
}

// Start sends a request from the client down the one call path. It only waits
// if Limits.MaxInFlight calls are unfinished, and keeps the order that the
// package describes for requests that are started in order. ctx cancels the
// call, and lends it its values.
//
// reply is called exactly once, for notifications too, and never during or
// before a req.Send. It gets the ACK's data, an *ack.Error or a
// *jsonrpc2.Error. It may block, and may be called before Start returns.
func (c *Conn) Start(ctx context.Context, req Request, reply func(data json.RawMessage, err error)) {
	w := &wireReplier{deliver: reply}
	t := &task{conn: c, values: ctx, out: w, id: bytes.Clone(req.ID), notification: req.Notification, ceiling: max(req.Timeout, 0)}
	t.call = Call{Method: req.Method, Params: bytes.TrimSpace(req.Params), traffic: w.guard(t, &req), lenient: req.Lenient}
	t.call.entry = c.route([]byte(req.Method))
	if deadline, ok := ctx.Deadline(); ok {
		t.ceiling = shorter(t.ceiling, max(time.Until(deadline), 1))
	}
	var err error
	switch {
	case len(req.Params) > c.maxMessage():
		err = c.errTooLarge()
	case ctx.Err() != nil:
		err = errCancelled()
	default:
		err = c.srv.checkParams(t.call.Params)
	}
	t.borrowed = true // the caller may reuse its buffer
	var now bool
	if err == nil {
		now, err = c.admit(t, false)
	}
	if err != nil {
		reply(nil, err)
		return
	}
	if ctx.Done() != nil {
		stop := context.AfterFunc(ctx, func() { t.abortWith(ctx.Err(), req.Method) })
		t.afterReply(func() { stop() })
	}
	if now {
		go t.runAlone()
	}
}

// Dispatch is [Conn.Start], waiting for the reply.
func (c *Conn) Dispatch(ctx context.Context, req Request) (data json.RawMessage, err error) {
	done := make(chan struct{})
	c.Start(ctx, req, func(d json.RawMessage, e error) {
		data, err = d, e
		close(done)
	})
	<-done
	return data, err
}

func (c *Conn) route(name []byte) *entry {
	e := c.srv.registry.route(name)
	if e != nil && e.role == mcpMethod && c.origin.NoMCP {
		return nil
	}
	return e
}

// A wireReplier answers through the function given to Start.
type wireReplier struct {
	mu      sync.Mutex // held while the wire is given an item, a report or the reply
	deliver func(json.RawMessage, error)
}

func (w *wireReplier) reply(t *task, data []byte, err error) {
	if err != nil {
		data = nil
	}
	w.mu.Lock()
	w.deliver(bytes.Clone(data), err)
	w.mu.Unlock()
	t.wasReplied()
}

// guard wraps a request's functions so that nothing follows the reply, and so
// that items get the checks that the JSON-RPC reader would make.
func (w *wireReplier) guard(t *task, req *Request) *traffic {
	tr := trafficOf(req)
	if send := req.Send; send != nil {
		tr.send = func(item json.RawMessage) error {
			w.mu.Lock()
			defer w.mu.Unlock()
			if err := t.Err(); err != nil {
				return err
			}
			return send(item)
		}
	}
	if progress := req.Progress; progress != nil {
		tr.progress = func(p Progress) {
			w.mu.Lock()
			defer w.mu.Unlock()
			if t.Err() == nil {
				progress(p)
			}
		}
	}
	if recv := req.Recv; recv != nil {
		tr.recv = func(ctx context.Context) (json.RawMessage, error) {
			item, err := recv(ctx)
			if err == nil {
				err = t.conn.srv.checkParams(item)
			}
			return item, err
		}
	}
	return tr
}

// Drain is for the end of the client's input. It waits until the requests that
// were started have been answered, and then closes the connection.
func (c *Conn) Drain() {
	c.endInput(nil)
	c.awaitAnswers(nil)
	c.end(ending{patient: true})
}

// Close ends the connection and cancels its calls. Its notifications still run.
func (c *Conn) Close() error {
	c.end(ending{})
	return nil
}

// lastWords is how long answers get to leave a connection that is closed for cause.
const lastWords = 500 * time.Millisecond

// An ending is a way to close a connection.
type ending struct {
	cause         error // what unfinished calls are answered
	announce      bool  // also tell the client the cause, with a null id
	notifications bool  // cancel those too
	patient       bool  // write all output, for as long as the client reads
}

func (c *Conn) end(how ending) {
	c.mu.Lock()
	first := !c.closed.Swap(true)
	tasks := c.tasks(func(t *task) bool { return how.notifications || !t.notification })
	c.signal()
	c.mu.Unlock()

	if how.cause == nil {
		how.cause = rpcerr.Cancelled.New("the connection was closed")
	}
	for _, t := range tasks {
		t.fail(how.cause)
	}
	if !first {
		return
	}
	c.endInput(nil)
	c.srv.leaveLobby(c)
	switch {
	case c.link != nil:
		c.link.close(how)
	case len(tasks) > 0:
		go func() {
			c.awaitAnswers(time.After(lastWords))
			c.closeClient()
		}()
	default:
		c.closeClient()
	}
}

// expel closes the connection for a reason that the client and the log are told.
func (c *Conn) expel(cause error, details ...any) {
	if !c.closed.Load() {
		c.log(slog.LevelWarn, "closing a connection", append([]any{"reason", messageOf(cause)}, details...)...)
	}
	c.end(ending{cause: cause, announce: true, notifications: true})
}

func (c *Conn) closeClient() {
	if c.client != nil {
		_ = c.client.Close()
	}
	c.mu.Lock()
	c.attached = false
	idle := c.inFlight == 0
	c.mu.Unlock()
	if idle {
		c.srv.forget(c)
	}
}
