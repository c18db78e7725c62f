package server

import (
	"bytes"
	"context"
	"encoding/json"
	"sync"
	"time"

	"github.com/rpcd/rpcd/internal/rpcerr"
)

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
	t := &task{conn: c, values: ctx, out: w, id: bytes.Clone(req.ID), notification: req.Notification}
	t.call = Call{Method: req.Method, Params: bytes.TrimSpace(req.Params), traffic: w.guard(t, &req), lenient: req.Lenient}
	t.call.entry = c.route([]byte(req.Method))
	t.limitTo(req.Timeout)
	if deadline, ok := ctx.Deadline(); ok {
		t.limitTo(max(time.Until(deadline), 1))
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
		t.start()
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
