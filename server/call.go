package server

import (
	"bytes"
	"cmp"
	"context"
	"encoding/json"
	"errors"
	"fmt"
	"time"

	"github.com/rpcd/rpcd/auth"
	"github.com/rpcd/rpcd/internal/bufpool"
	"github.com/rpcd/rpcd/internal/rpcerr"
	"github.com/rpcd/rpcd/internal/schema"
)

// A Request is a call or a notification that is yet to be made: to the server
// with [Conn.Start], or to a client with [Conn.Deliver].
type Request struct {
	Method       string
	Params       json.RawMessage
	Notification bool

	// ID is what [Call.ID] returns. It is not used towards a client.
	ID json.RawMessage

	// Timeout, if positive, shortens the method's.
	Timeout time.Duration

	// Lenient converts params that a model typed wrongly, such as "5" for a
	// number, where the schema leaves no doubt.
	Lenient bool

	// Caller tells a client on whose behalf it is called.
	Caller string

	// Send takes each item that a streaming method sends, and may block. The item
	// is only valid until it returns. Recv gives each item that the method
	// reads, and then io.EOF. A stream is refused if one that it needs is nil.
	Send func(item json.RawMessage) error
	Recv func(ctx context.Context) (json.RawMessage, error)

	// Progress, if set, takes the method's reports.
	Progress func(Progress)
}

// Progress is a report of how far a call has come.
type Progress struct {
	Done    float64 `json:"done"`
	Total   float64 `json:"total,omitempty"` // 0 if unknown
	Message string  `json:"message,omitempty"`
}

// A Call is a request that is being handled. Its methods are safe for concurrent use.
type Call struct {
	// Method is the full name that was called.
	Method string
	// Params is an object, {} if none were sent; positional params have been given
	// their names if the method has a schema. Middleware may replace it. A typed
	// handler, which has them decoded, may find it empty.
	Params json.RawMessage

	task    *task
	entry   *entry
	ctx     context.Context
	traffic *traffic // nil for a call that only has a result
	lenient bool
	private bool // no middleware stands around its typed handler
}

// traffic is how a call's items and progress travel.
type traffic struct {
	send     func(json.RawMessage) error
	recv     func(context.Context) (json.RawMessage, error)
	progress func(Progress)
}

func trafficOf(req *Request) *traffic {
	if req.Send == nil && req.Recv == nil && req.Progress == nil {
		return nil
	}
	return &traffic{req.Send, req.Recv, req.Progress}
}

type callKey struct{}

// CallFrom returns the call that a handler's context belongs to, or nil.
func CallFrom(ctx context.Context) *Call {
	call, _ := ctx.Value(callKey{}).(*Call)
	return call
}

// ID returns the request's id as it came.
func (c *Call) ID() json.RawMessage { return c.task.id }

// Notification reports whether the caller expects no answer.
func (c *Call) Notification() bool { return c.task.notification }

// Conn returns the connection that the call came on.
func (c *Call) Conn() *Conn { return c.task.conn }

// Principal returns the caller.
func (c *Call) Principal() auth.Principal {
	if c.task.who == nil {
		return auth.Principal{}
	}
	return c.task.who.Principal
}

// Authorize returns a PERMISSION_DENIED error unless one of the caller's scopes
// covers method with arg, or with any argument if arg is empty. It is for a
// handler that does what another method would.
func (c *Call) Authorize(method, arg string) error {
	p := c.Principal()
	if p.AllowsArg(method, cmp.Or(arg, "*")) {
		return nil
	}
	scope := clip(method)
	if arg != "" {
		scope += ":" + clip(arg)
	}
	return rpcerr.With(rpcerr.PermissionDenied.New("%s lacks the scope %q; use a token that has it", p.Name, scope), "scope", scope)
}

// Send sends an item of a stream. It waits while the caller has no room.
func (c *Call) Send(item any) error {
	if !c.entry.Kind.Sends() {
		return fmt.Errorf("%s is a %s and cannot send items", c.Method, c.entry.Kind)
	}
	if err := c.ctx.Err(); err != nil {
		return err
	}
	buf := bufpool.Get()
	defer buf.Free()
	if err := c.encode(buf, item, c.entry.output); err != nil {
		return err
	}
	return c.traffic.send(buf.B)
}

// Recv returns the caller's next item of a stream, or io.EOF once it has ended its side.
func (c *Call) Recv() (json.RawMessage, error) {
	if !c.entry.Kind.Receives() {
		return nil, fmt.Errorf("%s is a %s and cannot receive items", c.Method, c.entry.Kind)
	}
	item, err := c.traffic.recv(c.ctx)
	if err != nil || c.entry.input == nil {
		return item, err
	}
	item, err = c.entry.input.Check(item)
	return item, schema.Invalid("item", err)
}

// Progress tells the caller how far the call has come, if it asked to be told.
// A caller that is not reading may miss reports.
func (c *Call) Progress(p Progress) {
	if c.traffic != nil && c.traffic.progress != nil && c.ctx.Err() == nil {
		c.traffic.progress(p)
	}
}

// Forward has the client of another connection answer the call, and returns
// that client's bare result. The caller's name, the time that is left,
// cancellation, progress and the items of a stream are carried through.
func (c *Call) Forward(ctx context.Context, to *Conn, method string, params json.RawMessage) (json.RawMessage, error) {
	req := Request{Method: method, Params: params, Notification: c.Notification(), Caller: c.Principal().Name}
	if deadline, ok := ctx.Deadline(); ok {
		req.Timeout = max(time.Until(deadline), time.Millisecond)
	}
	if c.traffic != nil && c.traffic.progress != nil {
		req.Progress = c.Progress
	}
	if c.entry.Kind.Sends() {
		req.Send = func(item json.RawMessage) error { return c.Send(item) }
	}
	if c.entry.Kind.Receives() {
		req.Recv = func(context.Context) (json.RawMessage, error) { return c.Recv() }
	}
	return to.Deliver(ctx, req)
}

// AfterReply runs fn once the call's answer, whatever it is, is on its way, so
// that what fn sends arrives after it. fn must not block.
func (c *Call) AfterReply(fn func()) { c.task.afterReply(fn) }

// PauseTimeout stops the call's clock until resume, for waiting on a person.
func (c *Call) PauseTimeout() (resume func()) { return c.task.pause() }

// Dispatch runs another method as the same caller, with all its checks, and
// returns the ACK's data or the error. It runs on this goroutine and in this
// call's slot. ctx is the handler's context, or one derived from it.
//
// From one of MCP's methods the other method's timeout replaces this call's;
// from any other it can only shorten it.
func (c *Call) Dispatch(ctx context.Context, req Request) (json.RawMessage, error) {
	t, s := c.task, c.task.conn.srv
	n := &nested{Context: ctx}
	n.call = Call{Method: req.Method, Params: req.Params, task: t, ctx: n, traffic: trafficOf(&req), lenient: req.Lenient}
	if err := s.checkParams(req.Params); err != nil {
		return nil, err
	}
	began, took := s.now(), time.Duration(0)
	if e := t.conn.route([]byte(req.Method)); e != nil {
		n.call.entry = e
		limit := shorter(n.call.policy().timeout, req.Timeout)
		if c.entry.role == mcpMethod {
			t.setLimit(began, limit)
			defer func() { t.setLimit(began+took, c.entry.policy.timeout) }()
		} else if limit > 0 {
			var cancel context.CancelFunc
			n.Context, cancel = context.WithTimeout(ctx, limit)
			defer cancel()
		}
		defer t.inner.Store(t.enter(e))
	}
	buf := bufpool.Get()
	defer buf.Free()
	took, err := n.call.run(buf, began)
	t.delegated.Add(int64(took))
	if err != nil {
		if errors.Is(n.Err(), context.DeadlineExceeded) {
			err = errTimeout(req.Method)
		}
		return nil, err
	}
	return bytes.Clone(buf.B), nil
}

// nested is the context of a call that another call dispatched.
type nested struct {
	context.Context
	call Call
}

func (n *nested) Value(key any) any {
	if key == (callKey{}) {
		return &n.call
	}
	return n.Context.Value(key)
}

// shorter returns the shorter of two limits, where 0 is none.
func shorter(a, b time.Duration) time.Duration {
	if a <= 0 || b > 0 && b < a {
		return max(b, 0)
	}
	return a
}
