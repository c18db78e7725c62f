package client

import (
	"context"
	"encoding/json"
	"errors"
	"fmt"
	"io"
	"strconv"
	"time"

	"github.com/sourcegraph/jsonrpc2"

	"github.com/rpcd/rpcd/ack"
	"github.com/rpcd/rpcd/internal/codec"
)

// Progress is a report on a call that is under way.
type Progress struct {
	Done    float64 `json:"done"`
	Total   float64 `json:"total,omitempty"` // 0 if unknown
	Message string  `json:"message,omitempty"`
}

// A CallOption changes one call or stream.
type CallOption func(*request)

// OnProgress asks the method for reports, and passes them to fn: in order, on
// one goroutine, and all before the result is returned. If fn is slow, older
// reports are skipped.
func OnProgress(fn func(Progress)) CallOption {
	return func(r *request) { r.onProgress = fn }
}

// Call calls a method and returns the data of its ACK. The params are a struct,
// a map, a slice of values by position, or nil. An R of struct{} ignores the
// data. The package comment lists the errors.
func Call[R any](ctx context.Context, c *Client, method string, params any, opts ...CallOption) (R, error) {
	l, err := c.connection(ctx)
	if err != nil {
		return *new(R), err
	}
	data, err := l.callACK(ctx, newRequest(method, params, opts))
	if err != nil {
		return *new(R), err
	}
	return decode[R](data, "the result", method)
}

// Notify sends a notification. It returns once that is queued, behind everything
// sent before; the server never says what became of it.
func (c *Client) Notify(ctx context.Context, method string, params any) error {
	encoded, err := encodeParams(method, params)
	if err != nil {
		return err
	}
	l, err := c.connection(ctx)
	if err != nil {
		return err
	}
	return l.explain(ctx, l.out.withRoom(ctx, func() error {
		l.confirming.Store(l.lastID.Load() + 1) // a call with a later id waits its turn behind this
		return l.rpc.Notify(ctx, method, encoded)
	}))
}

// Discover returns the server's OpenRPC document, the one result that is not
// an ACK.
func (c *Client) Discover(ctx context.Context) (json.RawMessage, error) {
	l, err := c.connection(ctx)
	if err != nil {
		return nil, err
	}
	return l.call(ctx, request{method: "rpc.discover"})
}

// request is a call to be made.
type request struct {
	method     string
	params     any
	window     int
	onProgress func(Progress)
	onResult   func(result []byte)
}

func newRequest(method string, params any, opts []CallOption) request {
	req := request{method: method, params: params}
	for _, opt := range opts {
		opt(&req)
	}
	return req
}

// meta is the member of that name in a request, in either direction.
type meta struct {
	TimeoutMS int64  `json:"timeout_ms,omitempty"`
	Window    int    `json:"window,omitempty"`
	Progress  bool   `json:"progress,omitempty"`
	Caller    string `json:"caller,omitempty"`
}

// encodeParams encodes in the server's dialect, not in that of jsonrpc2.
func encodeParams(method string, params any) (any, error) {
	raw, err := codec.Marshal(params)
	if err != nil {
		return nil, fmt.Errorf("encoding the params of %s: %w", method, err)
	}
	if string(raw) == "null" {
		return nil, nil
	}
	return json.RawMessage(raw), nil
}

// decode keeps data if T is json.RawMessage.
func decode[T any](data json.RawMessage, what, method string) (T, error) {
	var v T
	switch p := any(&v).(type) {
	case *struct{}:
	case *json.RawMessage:
		*p = data
	default:
		if err := codec.Unmarshal(data, p); err != nil {
			return *new(T), fmt.Errorf("decoding %s of %s: %w", what, method, err)
		}
	}
	return v, nil
}

// pending is a call that has been sent. Its wait must be called.
type pending struct {
	*flow
	waiter   jsonrpc2.Waiter
	reported chan struct{} // closed after the last report of progress
}

func (l *link) start(ctx context.Context, req request) (*pending, error) {
	params, err := encodeParams(req.method, req.params)
	if err != nil {
		return nil, err
	}
	id := l.lastID.Add(1)
	p := &pending{flow: l.newFlow(ctx, strconv.AppendUint(nil, id, 10))}
	p.onResult = req.onResult
	if req.window > 0 {
		p.setWindow(req.window)
	}
	if req.onProgress != nil {
		p.progress = make(chan Progress, progressQueue)
	}
	p.open()
	err = l.out.withRoom(ctx, func() (err error) {
		m := meta{Window: req.window, Progress: req.onProgress != nil}
		if deadline, ok := ctx.Deadline(); ok {
			m.TimeoutMS = max(time.Until(deadline).Milliseconds(), 0) + 1
		}
		opts := []jsonrpc2.CallOption{jsonrpc2.PickID(jsonrpc2.ID{Num: id}), nil}
		if m != (meta{}) {
			opts[1] = jsonrpc2.Meta(m)
		}
		p.waiter, err = l.rpc.DispatchCall(ctx, req.method, params, opts...)
		return err
	})
	if err != nil {
		p.close(err)
		return nil, l.explain(ctx, err)
	}
	if req.onProgress != nil {
		p.reported = make(chan struct{})
		go p.relayProgress(req.onProgress)
	}
	return p, nil
}

func (p *pending) relayProgress(fn func(Progress)) {
	defer close(p.reported)
	for {
		select {
		case report := <-p.progress:
			fn(report)
		case <-p.ctx.Done():
			if len(p.progress) == 0 {
				return
			}
		}
	}
}

// wait returns the bare result, or with unwrap the data of its ACK. The flow
// ends with the same error, or with io.EOF on success. ctx is that of start.
func (p *pending) wait(ctx context.Context, unwrap bool) (json.RawMessage, error) {
	var result json.RawMessage
	err := p.waiter.Wait(p.ctx, nil)
	if a := p.answer.Load(); err == nil && a != nil {
		result, err = a.result, a.err
	}
	if p.ctx.Err() != nil {
		// Even a success does not count now: items may have been turned away.
		p.link.signal("$/cancelRequest", `{"id":%s}`, p.id)
		err = context.Cause(p.ctx)
	}
	if err = p.link.explain(ctx, err); err == nil && unwrap {
		result, err = ack.Parse(result)
	}
	if err != nil {
		p.close(err)
	} else {
		p.close(io.EOF)
	}
	if p.reported != nil {
		<-p.reported
	}
	return result, err
}

// explain replaces an error with its cause, if that is the end of ctx or of the link.
func (l *link) explain(ctx context.Context, err error) error {
	switch {
	case err == nil:
		return nil
	case ctx.Err() != nil:
		return ctx.Err()
	case errors.Is(err, jsonrpc2.ErrClosed):
		<-l.ctx.Done() // at once: the Conn is closing the link
		return l.err()
	}
	// The server, which has the same deadline, may notice it before our timer does.
	if deadline, ok := ctx.Deadline(); ok && !time.Now().Before(deadline) {
		return context.DeadlineExceeded
	}
	return err
}

func (l *link) call(ctx context.Context, req request) (json.RawMessage, error) {
	p, err := l.start(ctx, req)
	if err != nil {
		return nil, err
	}
	return p.wait(ctx, false)
}

func (l *link) callACK(ctx context.Context, req request) (json.RawMessage, error) {
	p, err := l.start(ctx, req)
	if err != nil {
		return nil, err
	}
	return p.wait(ctx, true)
}
