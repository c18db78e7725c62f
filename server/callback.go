package server

import (
	"bytes"
	"context"
	"crypto/rand"
	"encoding/json"
	"errors"
	"fmt"
	"io"
	"strconv"
	"sync/atomic"
	"time"

	"github.com/sourcegraph/jsonrpc2"

	"github.com/rpcd/rpcd/internal/bufpool"
	"github.com/rpcd/rpcd/internal/jsonrpc"
	"github.com/rpcd/rpcd/internal/jsonscan"
	"github.com/rpcd/rpcd/internal/rpcerr"
)

// maxCallsToClient bounds the calls that await one client's answer.
const maxCallsToClient = 16_384

// The ids of calls to clients differ between runs, so that a late answer to a
// server that has since restarted matches nothing.
var (
	idPrefix = `"` + jsonrpc.IDPrefix + rand.Text()[:6] + "-"
	lastID   atomic.Int64
)

// Deliver implements [Client].
func (l *link) Deliver(ctx context.Context, req Request) (json.RawMessage, error) {
	if req.Notification {
		return nil, l.putRequest(ctx, nil, &req, 0)
	}
	window := 0
	if req.Send != nil || req.Recv != nil {
		window = forwardWindow
	}
	id := append(strconv.AppendInt([]byte(idPrefix), lastID.Add(1), 10), '"')
	s := l.newStream(id, window, req.Send != nil)
	if err := l.addCall(s); err != nil {
		return nil, err
	}
	defer l.dropStream(s)
	if err := l.putRequest(ctx, id, &req, window); err != nil {
		return nil, err
	}
	if req.Recv != nil {
		ctx, cancel := context.WithCancel(ctx)
		defer cancel()
		go s.feed(ctx, req.Recv)
	}
	result, err := s.collect(ctx, &req)
	if !s.over.Load() {
		s.withdraw(req.Method)
	}
	return result, err
}

func (l *link) addCall(s *stream) error {
	l.mu.Lock()
	defer l.mu.Unlock()
	switch {
	case l.deaf:
		return errClientGone()
	case l.calls >= maxCallsToClient:
		return rpcerr.Busy.New("%d calls are already waiting for that client; try again later", l.calls)
	}
	l.calls++
	l.addStream(s)
	return nil
}

func errClientGone() error {
	return rpcerr.Unavailable.New("the client that was to answer is gone; the call may have run")
}

// putRequest sends a request, or with a nil id a notification.
func (l *link) putRequest(ctx context.Context, id []byte, req *Request, window int) error {
	// A forwarded notification holds up its sender's connection while it waits.
	var patience time.Duration
	if req.Notification && req.Caller != "" {
		patience = stuckAfter
	}
	if err := l.out.Wait(ctx, patience); err != nil {
		return l.explain(err)
	}
	buf := bufpool.Get()
	defer buf.Free()
	if len(req.Params) > 0 {
		var err error
		if buf.B, err = jsonscan.AppendLine(buf.B, req.Params); err != nil {
			return fmt.Errorf("the params for %s are not valid JSON: %w", req.Method, err)
		}
	}
	meta := metaOf(req, window)
	size := len(`{"jsonrpc":"2.0","id":,"method":"","params":,"meta":}`) + len(id) + len(req.Method) + len(buf.B) + len(meta)
	if limit := l.conn.srv.limits.MaxMessage; size > limit {
		return rpcerr.MessageTooLarge.Limit("max_message", limit, "the message for the client would be %d bytes", size)
	}
	var late error
	if err := l.out.Put(size, func(dst []byte) []byte {
		if late = ctx.Err(); late != nil {
			return dst
		}
		return append(jsonrpc.AppendRequest(dst, id, req.Method, buf.B, meta), '\n')
	}); err != nil {
		return l.explain(err)
	}
	if id == nil {
		l.out.Kick()
	} else {
		l.out.Flush()
	}
	return late
}

func metaOf(req *Request, window int) []byte {
	var meta []byte
	if req.Caller != "" {
		meta = jsonscan.AppendString(append(meta, `,"caller":`...), req.Caller)
	}
	if req.Timeout > 0 && !req.Notification {
		meta = strconv.AppendInt(append(meta, `,"timeout_ms":`...), (req.Timeout + time.Millisecond - 1).Milliseconds(), 10)
	}
	if window > 0 {
		meta = strconv.AppendInt(append(meta, `,"window":`...), int64(window), 10)
	}
	if req.Progress != nil {
		meta = append(meta, `,"progress":true`...)
	}
	if meta == nil {
		return nil
	}
	meta[0] = '{'
	return append(meta, '}')
}

// feed sends the client the items of a stream that it reads.
func (s *stream) feed(ctx context.Context, recv func(context.Context) (json.RawMessage, error)) {
	var line []byte
	for {
		item, err := recv(ctx)
		if err == io.EOF { //nolint:errorlint // the end is never wrapped
			s.control("$/end", "")
			return
		}
		if err == nil {
			line, err = jsonscan.AppendLine(line[:0], item)
		}
		if err == nil {
			err = s.send(ctx, line)
		}
		if err != nil {
			s.finish(nil, err)
			return
		}
	}
}

// collect passes on what the client sends until its answer. That happens on the
// calling goroutine, so that a slow caller never holds up the client's reader.
func (s *stream) collect(ctx context.Context, req *Request) (json.RawMessage, error) {
	for {
		p, err := s.next(ctx)
		switch {
		case err == io.EOF: //nolint:errorlint // the end is never wrapped
			return s.result, nil
		case err != nil:
			return nil, err
		case p.report == nil:
			if err := req.Send(p.item); err != nil {
				return nil, err
			}
		case req.Progress != nil:
			req.Progress(*p.report)
		}
	}
}

// withdraw cancels a call to the client, in the words of the method's protocol.
func (s *stream) withdraw(method string) {
	if !isMCP(method) || s.link.conn.origin.NoMCP {
		s.control("$/cancelRequest", "")
		return
	}
	params := append(append([]byte(`{"requestId":`), s.id...), '}')
	_ = s.link.out.Put(0, func(dst []byte) []byte {
		return append(jsonrpc.AppendRequest(dst, nil, "notifications/cancelled", params, nil), '\n')
	})
	s.link.out.Flush()
}

// callTo returns the stream of the call to the client with that id, or nil.
func (l *link) callTo(id []byte) *stream {
	if s := l.stream(id); s != nil && s.task == nil {
		return s
	}
	return nil
}

func (l *link) receiveResponse(m *jsonrpc.Message) {
	s := l.callTo(m.ID)
	if s == nil {
		return
	}
	switch s.over.Store(true); {
	case m.Result != nil && jsonscan.IsNull(m.Error):
		s.finish(bytes.Clone(m.Result), nil)
	default:
		var e jsonrpc2.Error
		if err := json.Unmarshal(m.Error, &e); err != nil || e.Code == 0 {
			s.finish(nil, blameAnswer(errors.New("its error is not an object with a code and a message")))
		} else if e.Code == 401 { // the caller would take it to be about its own token
			s.finish(nil, blameAnswer(fmt.Errorf("only the server may answer 401: %s", clip(e.Message))))
		} else {
			s.finish(nil, rpcerr.Normalize(&e))
		}
	}
}

// blameAnswer rewords a client's fault for the caller who was waiting for that client.
func blameAnswer(err error) error {
	switch rpcerr.ReasonOf(err) {
	case rpcerr.Busy:
		return err
	case rpcerr.MessageTooLarge:
		e := rpcerr.With(protocolError(err), "reason", rpcerr.ResponseTooLarge)
		e.Message = "the answer was refused: " + e.Message
		return e
	}
	return rpcerr.AckViolation.New("the client that was called broke the protocol: %s", messageOf(err))
}
