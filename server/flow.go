package server

import (
	"bytes"
	"context"
	"errors"
	"strconv"
	"time"

	"github.com/rpcd/rpcd/internal/jsonrpc"
	"github.com/rpcd/rpcd/internal/jsonscan"
	"github.com/rpcd/rpcd/internal/outbox"
	"github.com/rpcd/rpcd/internal/rawio"
	"github.com/rpcd/rpcd/internal/rpcerr"
)

// send sends an item that is safe on one line.
func (s *stream) send(ctx context.Context, item []byte) error {
	l := s.link
	const head = `{"jsonrpc":"2.0","method":"$/stream","params":{"id":`
	size := len(head) + len(s.id) + len(`,"seq":1234567890,"data":}}`) + len(item)
	if limit := l.conn.srv.limits.MaxMessage; size > limit {
		return errResponseTooLarge(size, limit)
	}
	s.sendMu.Lock()
	defer s.sendMu.Unlock()
	if err := s.takeCredit(ctx); err != nil {
		return err
	}
	if err := l.out.Wait(ctx, 0); err != nil {
		return err
	}
	over := false
	err := l.out.Put(size, func(dst []byte) []byte {
		if over = s.closed.Load(); over {
			return dst
		}
		dst = append(append(append(dst, head...), s.id...), `,"seq":`...)
		dst = append(strconv.AppendInt(dst, s.sent, 10), `,"data":`...)
		return append(append(dst, item...), "}}\n"...)
	})
	if over {
		return context.Canceled
	}
	if err != nil {
		return l.explain(err)
	}
	s.sent++
	l.out.Kick()
	return nil
}

// explain turns an error of the outbox into a protocol error.
func (l *link) explain(err error) error {
	switch {
	case errors.Is(err, outbox.ErrNoMemory):
		return l.conn.srv.errNoMemory()
	case errors.Is(err, outbox.ErrStalled):
		return rpcerr.Busy.New("the client is not reading")
	case errors.Is(err, outbox.ErrClosed):
		return errClientGone()
	}
	return err
}

func (s *stream) takeCredit(ctx context.Context) error {
	if s.window == 0 {
		return nil
	}
	s.mu.Lock()
	defer s.mu.Unlock()
	for s.credit == 0 {
		switch {
		case s.closed.Load():
			return context.Canceled
		case s.deaf:
			return rpcerr.InvalidRequest.New("the input ended with the window used up; leave out meta.window to read a stream after a half-close")
		case !wait(s, ctx.Done()):
			return ctx.Err()
		}
	}
	s.credit--
	return nil
}

// next returns the next parcel, or why there will be none.
func (s *stream) next(ctx context.Context) (parcel, error) {
	s.mu.Lock()
	for s.head == len(s.queue) {
		err := s.end
		if err == nil && !wait(s, ctx.Done()) {
			err = ctx.Err()
		}
		if err != nil {
			s.mu.Unlock()
			return parcel{}, err
		}
	}
	p := s.queue[s.head]
	s.queue[s.head] = parcel{}
	if s.head++; s.head == len(s.queue) || s.head >= maxWindow {
		n := copy(s.queue, s.queue[s.head:])
		clear(s.queue[n:])
		s.queue, s.head = s.queue[:n], 0
	}
	s.bytes -= len(p.item)
	s.link.conn.srv.buffered.Release(len(p.item))
	grant := 0
	if p.report != nil {
		s.reports--
	} else if s.consumed++; s.window > 0 && s.end == nil && s.consumed >= (min(s.window, maxWindow)+1)/2 {
		grant, s.consumed, s.owed = s.consumed, 0, s.owed-s.consumed
	}
	s.signal()
	s.mu.Unlock()

	if grant > 0 {
		s.control("$/credit", `,"n":`+strconv.Itoa(grant))
	}
	return p, nil
}

// control sends a notification about the stream, unless it is closed.
func (s *stream) control(method, members string) {
	params := append(append(append([]byte(`{"id":`), s.id...), members...), '}')
	_ = s.link.out.Put(0, func(dst []byte) []byte {
		if s.closed.Load() {
			return dst
		}
		return append(jsonrpc.AppendRequest(dst, nil, method, params, nil), '\n')
	})
	s.link.out.Flush()
}

// push queues an item from the other side. It only waits for a sender without a
// window or with one above the cap, or when memory is short.
func (s *stream) push(seq, data []byte) error {
	l := s.link
	s.mu.Lock()
	defer s.mu.Unlock()
	n, ok := jsonscan.Count(seq)
	switch {
	case !s.accepts:
		return rpcerr.InvalidRequest.New("this method takes no items from this side")
	case s.end != nil:
		return rpcerr.InvalidRequest.New("an item came after $/end")
	case !ok || n != s.received:
		return rpcerr.With(rpcerr.InvalidRequest.New("an item is out of order: its seq is %.32s where %d is due", orNull(seq), s.received), "field", "seq")
	case s.window > 0 && s.owed >= s.window:
		return rpcerr.InvalidRequest.New("an item overran the window of %d; wait for $/credit", s.window)
	}
	if err := s.awaitRoom(); err != nil {
		return err
	}
	if s.closed.Load() {
		return nil
	}
	if data = orNull(data); !l.conn.srv.buffered.Take(len(data)) {
		return l.conn.srv.errNoMemory()
	}
	s.queue = append(s.queue, parcel{item: bytes.Clone(data)})
	s.bytes += len(data)
	s.received++
	s.doubt = nil
	s.owed++
	s.signal()
	return nil
}

// awaitRoom holds up the reader while the stream holds too much and is still being read.
func (s *stream) awaitRoom() error {
	l, limits := s.link, s.link.conn.srv.limits
	for waited := time.Duration(0); ; {
		patience, remedy := limits.WriteTimeout, "set meta.window, to at most 1024, so that a slow stream holds up nothing else"
		switch {
		case len(s.queue)-s.head-s.reports >= maxWindow || s.window == 0 && s.bytes >= maxUnasked:
		case s.bytes >= maxPressed && l.conn.srv.buffered.Used() > limits.MaxBuffered/2:
			patience, remedy = stuckAfter, "use a smaller meta.window, or raise limits.max_buffered"
		default:
			return nil
		}
		if socket := l.conn.origin.Socket; waited >= patience || waited > 0 && socket != nil && rawio.HungUp(socket) {
			return rpcerr.Busy.New("no item of the stream was read for %v; %s", waited, remedy)
		}
		l.out.Kick()
		if step := min(patience, lastWords); !wait(s, time.After(step)) {
			waited += step
		}
	}
}
