package server

import (
	"context"
	"encoding/json"
	"errors"
	"io"
	"log/slog"
	"strconv"
	"sync"

	"github.com/sourcegraph/jsonrpc2"

	"github.com/rpcd/rpcd/ack"
	"github.com/rpcd/rpcd/internal/jsonrpc"
	"github.com/rpcd/rpcd/internal/jsonscan"
	"github.com/rpcd/rpcd/internal/rpcerr"
)

// Mount is [Namespace.Fallback] for a handler written for sourcegraph/jsonrpc2.
//
// h sees method names without the namespace, and a *jsonrpc2.Conn for each
// client through which it replies, notifies and calls back. A result that is
// not an ACK becomes ACK_VIOLATION. An error with code 0, which is what
// jsonrpc2.HandlerWithError makes of a plain Go error, becomes a failure ACK.
func (ns *Namespace) Mount(h jsonrpc2.Handler) error {
	key := new(byte) // identifies this mount among a connection's values
	return ns.Fallback(func(ctx context.Context, call *Call) (any, error) {
		conn := call.Conn()
		b := conn.Value(key, func() any { return newBridge(conn) }).(*bridge)
		params := call.Params
		req := &jsonrpc2.Request{Method: call.Method[len(ns.name)+1:], Params: &params, Notif: call.Notification()}
		if req.Notif {
			h.Handle(ctx, b.rpc, req)
			return nil, nil
		}
		answer, forget := b.expect(&req.ID)
		defer forget()
		h.Handle(ctx, b.rpc, req)
		select {
		case resp := <-answer:
			return unwrapResponse(call.Method, resp)
		case <-ctx.Done():
			return nil, ctx.Err()
		}
	})
}

func unwrapResponse(method string, resp *jsonrpc2.Response) (any, error) {
	switch {
	case resp.Error != nil && resp.Error.Code == 0:
		_, err := ack.Parse(append(jsonscan.AppendString([]byte(`{"success":false,"error":`), resp.Error.Message), '}'))
		return nil, err
	case resp.Error != nil:
		return nil, resp.Error
	}
	data, err := ack.Parse(*resp.Result)
	if errors.Is(err, ack.ErrViolation) {
		return nil, rpcerr.AckViolation.New("%s: %v", method, err)
	}
	return data, err
}

// A bridge is the jsonrpc2.ObjectStream between a mounted handler and one client.
type bridge struct {
	conn    *Conn
	rpc     *jsonrpc2.Conn
	ctx     context.Context
	close   context.CancelFunc
	answers chan []byte // the client's, to the handler's calls

	mu      sync.Mutex
	lastID  uint64
	waiting map[jsonrpc2.ID]chan *jsonrpc2.Response
}

func newBridge(conn *Conn) *bridge {
	b := &bridge{conn: conn, answers: make(chan []byte), waiting: map[jsonrpc2.ID]chan *jsonrpc2.Response{}}
	b.ctx, b.close = context.WithCancel(context.Background())
	logger := slog.NewLogLogger(conn.srv.opts.Logger.Handler(), slog.LevelDebug)
	b.rpc = jsonrpc2.NewConn(b.ctx, b, nil, jsonrpc2.SetLogger(logger)) // only responses are ever read
	context.AfterFunc(conn.Context(), func() {
		conn.awaitAnswers(nil) // after a half-close the handler can still reply
		b.close()
	})
	return b
}

// expect gives a request an id of the bridge's own, since a client's may repeat
// or be of a kind that jsonrpc2 cannot hold.
func (b *bridge) expect(id *jsonrpc2.ID) (answer <-chan *jsonrpc2.Response, forget func()) {
	b.mu.Lock()
	defer b.mu.Unlock()
	b.lastID++
	key, ch := jsonrpc2.ID{Num: b.lastID}, make(chan *jsonrpc2.Response, 1)
	*id, b.waiting[key] = key, ch
	return ch, func() { b.take(key) }
}

func (b *bridge) take(id jsonrpc2.ID) chan<- *jsonrpc2.Response {
	b.mu.Lock()
	defer b.mu.Unlock()
	ch := b.waiting[id]
	delete(b.waiting, id)
	return ch
}

// WriteObject takes what the handler sends.
func (b *bridge) WriteObject(obj any) error {
	text, err := json.Marshal(obj)
	if err != nil {
		return err
	}
	method, isRequest := jsonscan.String(jsonscan.Member(text, "method"))
	if !isRequest {
		var resp jsonrpc2.Response
		if err := json.Unmarshal(text, &resp); err != nil {
			return err
		}
		if ch := b.take(resp.ID); ch != nil {
			ch <- &resp
		}
		return nil
	}
	id := jsonscan.Member(text, "id")
	req := Request{Method: method, Params: jsonscan.Member(text, "params"), Notification: id == nil}
	if req.Notification {
		_, err := b.conn.Deliver(b.ctx, req)
		return err
	}
	go b.callBack(id, req)
	return nil
}

func (b *bridge) callBack(id []byte, req Request) {
	// jsonrpc2 does not say when its caller gives up, so the call timeout stands in.
	ctx, cancel := context.WithTimeout(b.ctx, b.conn.srv.limits.CallTimeout)
	defer cancel()
	result, err := b.conn.Deliver(ctx, req)
	answer := jsonrpc.AppendResult(nil, id, result)
	if errors.Is(err, context.DeadlineExceeded) {
		err = errTimeout(strconv.Quote(req.Method))
	}
	if err != nil {
		answer = jsonrpc.AppendError(nil, id, protocolError(err))
	}
	select {
	case b.answers <- answer:
	case <-b.ctx.Done():
	}
}

// ReadObject gives the handler the answer to one of its calls.
func (b *bridge) ReadObject(v any) error {
	select {
	case answer := <-b.answers:
		return json.Unmarshal(answer, v)
	case <-b.ctx.Done():
		return io.EOF
	}
}

// Close closes the client's connection if it is the handler that asks.
func (b *bridge) Close() error {
	if b.conn.Context().Err() == nil {
		return b.conn.Close()
	}
	return nil
}
