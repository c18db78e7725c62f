package server

import (
	"encoding/json"
	"errors"
	"fmt"
	"log/slog"
	"math"
	"runtime/debug"
	"time"

	"github.com/sourcegraph/jsonrpc2"

	"github.com/rpcd/rpcd/ack"
	"github.com/rpcd/rpcd/internal/bufpool"
	"github.com/rpcd/rpcd/internal/codec"
	"github.com/rpcd/rpcd/internal/jsonscan"
	"github.com/rpcd/rpcd/internal/rpcerr"
	"github.com/rpcd/rpcd/internal/schema"
	"github.com/rpcd/rpcd/internal/suggest"
)

// run is the one path that every call takes. It leaves the result's data in
// buf, or returns an *ack.Error or a *jsonrpc2.Error.
func (c *Call) run(buf *bufpool.Buffer, began time.Duration) (took time.Duration, err error) {
	s := c.task.conn.srv
	size := len(c.Params)
	defer func() {
		if p := recover(); p != nil {
			err = c.internal("panic", p, "stack", string(debug.Stack()))
		}
		took = s.now() - began
		c.account(took, size, err)
	}()
	if err := c.check(); err != nil {
		return 0, err
	}
	chain := c.entry.chain.Load()
	c.private = chain.private
	result, err := chain.handler(c.ctx, c)
	if err != nil {
		return 0, classify(err) // here, since an error's methods may panic too
	}
	return 0, c.encode(buf, result, c.entry.result)
}

// check is everything that comes before the middleware.
func (c *Call) check() error {
	t, e := c.task, c.entry
	conn := t.conn
	if conn.network && c == &t.call {
		if wait := conn.srv.rate.Take(conn.rateKey(t.who)); wait > 0 {
			return errRateLimited("calls", wait)
		}
	}
	if t.who == nil && (e == nil || e.role != login) {
		return rpcerr.Unauthenticated.New("this listener requires a token: call auth/login first")
	}
	if e == nil {
		return c.errNotFound()
	}
	// A narrowed scope gets this far only if there is an argument to hold it to, below.
	if !e.Unscoped && (e.ScopeArg == "" || !t.who.Allows(c.Method)) {
		if err := c.Authorize(c.Method, ""); err != nil {
			return err
		}
	}
	for _, r := range c.policy().rates {
		if wait := r.table.Take(conn.rateKey(t.who)); wait > 0 {
			return errRateLimited("calls of "+r.Match, wait)
		}
	}
	if e.Kind != KindCall && (c.traffic == nil || e.Kind.Sends() && c.traffic.send == nil || e.Kind.Receives() && c.traffic.recv == nil) {
		return rpcerr.InvalidRequest.New("%s is a %s: call it alone, not in a batch, with an id that is not null, on a wire that carries its items", c.Method, e.Kind)
	}
	if err := c.nameParams(); err != nil {
		return err
	}
	if e.ScopeArg != "" && !e.Unscoped {
		arg, _ := jsonscan.String(jsonscan.Member(c.Params, e.ScopeArg))
		return c.Authorize(c.Method, arg) // if it is absent, its default could be anything
	}
	return nil
}

func (c *Call) nameParams() (err error) {
	switch {
	case jsonscan.IsNull(c.Params):
		c.Params = json.RawMessage("{}")
	case c.Params[0] != '{' && c.entry.params != nil:
		c.Params, err = c.entry.params.Object(c.Params)
	}
	return schema.Invalid("params", err)
}

// validate runs a method's check of its params, and again on converted ones if
// the call is lenient and they failed.
func (c *Call) validate(check func(params []byte) error) error {
	err := check(c.Params)
	if err != nil && c.lenient {
		if converted, ok := c.entry.params.Coerce(c.Params); ok {
			err = check(converted)
		}
	}
	if c.private {
		c.Params = nil // they may be in the read buffer, which the handler must not keep
	}
	return schema.Invalid("params", err)
}

// checkParams holds params that no envelope parser has seen to the same rules.
func (s *Server) checkParams(params []byte) error {
	if len(params) == 0 {
		return nil
	}
	if err := jsonscan.Check(params, s.limits.MaxDepth); err != nil {
		return rpcerr.InvalidRequest.New("invalid params: %v", err)
	}
	return nil
}

// encode appends a result or an item to buf, and checks it against the schema of an untyped method.
func (c *Call) encode(buf *bufpool.Buffer, v any, against *schema.Schema) (err error) {
	if raw, ok := v.(json.RawMessage); v == nil || ok && len(raw) == 0 {
		buf.B = append(buf.B, "null"...)
	} else if ok {
		buf.B, err = jsonscan.AppendLine(buf.B, raw)
	} else {
		buf.B, err = codec.Append(buf.B, v)
	}
	if err != nil {
		return c.internal("error", fmt.Errorf("cannot encode a %T: %w", v, err))
	}
	if limit := c.task.conn.srv.limits.MaxMessage; len(buf.B) > limit {
		return errResponseTooLarge(len(buf.B), limit)
	}
	if against != nil {
		if _, err := against.Check(buf.B); err != nil {
			return rpcerr.AckViolation.New("%s gave data that breaks its own schema: %v", c.Method, err)
		}
	}
	return nil
}

// classify turns a handler's error into a failure ACK or a protocol error.
func classify(err error) error {
	if _, failure := errors.AsType[*ack.Error](err); !failure {
		if e, ok := errors.AsType[*jsonrpc2.Error](err); ok && e != nil {
			return rpcerr.Normalize(e)
		}
	}
	return ack.From(err)
}

// account records a call's outcome in the statistics and the log.
func (c *Call) account(took time.Duration, size int, err error) {
	t := c.task
	if o := t.outcome.Load(); o != nil && o.answer != nil {
		err = o.answer
	}
	if e := c.entry; e != nil {
		e.stats.add(took, err)
		if c == &t.call {
			took -= time.Duration(t.delegated.Load())
		}
		e.pace.observe(took, size, err == nil)
	}
	if err != nil {
		t.conn.srv.log.outcome(c, err)
	}
}

// internal logs the details of a fault of the server's own, and returns the error that leaves them out.
func (c *Call) internal(details ...any) error {
	c.task.conn.log(slog.LevelError, "internal error", append([]any{"method", clip(c.Method)}, details...)...)
	return rpcerr.Internal.New("%s failed inside the server; the log has the details", clip(c.Method))
}

func (c *Call) errNotFound() error {
	const text = "there is no method %q"
	if near := suggest.Nearest(c.Method, c.task.conn.srv.registry.namesFor(c.Principal())); near != "" {
		return rpcerr.With(rpcerr.MethodNotFound.New(text+"; did you mean %q?", clip(c.Method), near), "suggestion", near)
	}
	return rpcerr.MethodNotFound.New(text+"; rpc.discover lists them", clip(c.Method))
}

func errRateLimited(what string, wait time.Duration) error {
	ms := int64(math.Ceil(wait.Seconds() * 1000))
	return rpcerr.With(rpcerr.RateLimited.New("too many %s; try again in %d ms", what, ms), "retry_after_ms", ms)
}

func errResponseTooLarge(size, limit int) *jsonrpc2.Error {
	return rpcerr.ResponseTooLarge.Limit("max_message", limit, "the answer is %d bytes; ask for less at a time", size)
}
