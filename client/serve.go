package client

import (
	"bytes"
	"context"
	"encoding/json"
	"errors"
	"runtime/debug"
	"time"

	"github.com/sourcegraph/jsonrpc2"

	"github.com/rpcd/rpcd/ack"
	"github.com/rpcd/rpcd/internal/codec"
	"github.com/rpcd/rpcd/internal/jsonrpc"
	"github.com/rpcd/rpcd/internal/rpcerr"
)

const (
	// maxServing bounds the incoming calls under way on one connection.
	maxServing = 4096
	// noticeQueue is how many incoming notifications may wait for their handler.
	noticeQueue = 1024
	// noticeWait is how long reading pauses for room among them. It must end:
	// the handler may be waiting for an answer that is still to be read.
	noticeWait = time.Second
	// maxTimeoutMS keeps a timeout within a time.Duration.
	maxTimeoutMS = 1 << 40
)

// incoming is what a handler's context knows of its call.
type incoming struct {
	meta meta
	flow *flow // nil for a notification
}

type incomingKey struct{}

// Caller returns the name of the principal whose call a Method is serving, as
// the server vouches for it. It is empty if the server itself is calling.
func Caller(ctx context.Context) string {
	in, _ := ctx.Value(incomingKey{}).(incoming)
	return in.meta.Caller
}

// Report tells the caller of a Method how far it has come. It does nothing
// unless the caller asked for progress.
func Report(ctx context.Context, p Progress) {
	in, _ := ctx.Value(incomingKey{}).(incoming)
	if in.flow == nil || !in.meta.Progress || in.flow.ctx.Err() != nil {
		return
	}
	params, err := codec.Marshal(struct {
		ID json.RawMessage `json:"id"`
		Progress
	}{in.flow.id, p})
	if err == nil { // else a number is NaN or infinite
		_ = in.flow.write(jsonrpc.AppendRequest(nil, nil, "$/progress", params, nil)) // fails only once the call is over
	}
}

// Handle implements jsonrpc2.Handler. It runs on the reading goroutine.
func (l *link) Handle(_ context.Context, _ *jsonrpc2.Conn, req *jsonrpc2.Request) {
	var in incoming
	if req.Meta != nil {
		_ = codec.Unmarshal(*req.Meta, &in.meta) // every member is optional
	}
	req.Params = new(json.RawMessage(bytes.Clone(l.params)))
	m := l.client.method(req.Method)
	if req.Notif {
		if m != nil && m.spec.Kind == kindCall {
			l.queueNotice(m, in, req)
		}
		return
	}
	id, _ := req.ID.MarshalJSON() // a number or a string
	if m == nil {
		l.out.append(jsonrpc.AppendError(nil, id, rpcerr.MethodNotFound.New("this client has no method %.100q", req.Method)))
		return
	}
	if l.serving.Load() >= maxServing {
		l.out.append(jsonrpc.AppendError(nil, id, rpcerr.Busy.New("this client is already serving %d calls", maxServing)))
		return
	}
	ctx, cancel := l.ctx, context.CancelFunc(func() {})
	if ms := in.meta.TimeoutMS; ms > 0 && ms < maxTimeoutMS {
		ctx, cancel = context.WithTimeout(ctx, time.Duration(ms)*time.Millisecond)
	}
	in.flow = l.newFlow(ctx, id)
	if m.spec.Kind != kindCall {
		in.flow.setWindow(min(max(in.meta.Window, 0), maxWindow))
	}
	in.flow.open()
	l.serving.Add(1)
	go func() {
		defer l.serving.Add(-1)
		defer cancel()
		l.serve(m, in, req)
	}()
}

func (l *link) serve(m *Method, in incoming, req *jsonrpc2.Request) {
	f := in.flow
	data, err := l.run(f.ctx, m, in, req)
	// A stream that broke must fail even if the function overlooked it.
	fault, broken := errors.AsType[*jsonrpc2.Error](context.Cause(f.ctx))
	protocol, isProtocol := errors.AsType[*jsonrpc2.Error](err)
	_, isFailure := errors.AsType[*ack.Error](err)
	resp := &jsonrpc2.Response{ID: req.ID}
	switch {
	case broken:
		resp.Error = fault
	case err == nil:
		resp.Result = new(ack.Success(data))
	case errors.Is(f.ctx.Err(), context.DeadlineExceeded):
		resp.Error = rpcerr.Timeout.New("%s did not finish within %d ms", req.Method, in.meta.TimeoutMS)
	case f.ctx.Err() != nil:
		resp.Error = rpcerr.Cancelled.New("%s was cancelled", req.Method)
	case isProtocol && protocol != nil && !isFailure:
		resp.Error = rpcerr.Normalize(protocol)
	default:
		resp.Result = new(ack.Failure(err))
	}
	f.close(errSendClosed)
	f.closeSend() // waits out a send that the function left running
	// This fails only if the connection is gone, and with it the caller.
	_ = l.out.withRoom(l.ctx, func() error { return l.rpc.SendResponse(l.ctx, resp) })
}

// run calls the function and encodes its result.
func (l *link) run(ctx context.Context, m *Method, in incoming, req *jsonrpc2.Request) (data []byte, err error) {
	internal := func(what string, detail ...any) error {
		l.client.opts.Logger.Error("rpcd client: "+what, append([]any{"method", req.Method}, detail...)...)
		return rpcerr.Internal.New("internal error in %s; its provider's log has the details", req.Method)
	}
	defer func() {
		if v := recover(); v != nil {
			err = internal("a method panicked", "panic", v, "stack", string(debug.Stack()))
		}
	}()
	result, err := m.run(context.WithValue(ctx, incomingKey{}, in), in.flow, *req.Params)
	if err != nil {
		return nil, err
	}
	if data, err = codec.Marshal(result); err != nil {
		return nil, internal("a result cannot be encoded", "error", err)
	}
	return data, nil
}

func (l *link) queueNotice(m *Method, in incoming, req *jsonrpc2.Request) {
	logger := l.client.opts.Logger
	notice := func() {
		// A notification that has arrived is handled even if its link is lost.
		if _, err := l.run(l.client.ctx, m, in, req); err != nil {
			logger.Warn("rpcd client: a notification failed", "method", req.Method, "error", err)
		}
	}
	if l.notices == nil {
		l.notices = make(chan func(), noticeQueue)
		go l.runNotices(l.notices)
	}
	select {
	case l.notices <- notice:
		l.shedding = false
		return
	default:
	}
	if l.shedding {
		return
	}
	select {
	case l.notices <- notice:
	case <-l.ctx.Done():
	case <-time.After(noticeWait):
		l.shedding = true
		logger.Warn("rpcd client: dropping notifications until their handler catches up", "method", req.Method, "queued", noticeQueue)
	}
}

// runNotices ends when the reader closes the queue.
func (l *link) runNotices(notices <-chan func()) {
	for notice := range notices {
		if l.client.ctx.Err() == nil {
			notice()
		}
	}
}
