package client

import (
	"context"
	"encoding/json"
	"errors"
	"fmt"
	"iter"
	"sync/atomic"
)

// Stream is a call that takes items of type I, gives items of type O and ends
// with a result of type R. One goroutine may send while another reads.
//
// A stream is released when its call ends: by the server's answer, the end of
// its context, the loss of the connection, or Close.
type Stream[I, O, R any] struct {
	method  string
	ctx     context.Context
	call    *pending
	claimed atomic.Bool // the items have a reader

	done chan struct{} // closed once data and err are set
	data json.RawMessage
	err  error
}

// ServerStream calls a method that sends items of type O.
func ServerStream[O, R any](ctx context.Context, c *Client, method string, params any, opts ...CallOption) (*Stream[struct{}, O, R], error) {
	s, err := BidiStream[struct{}, O, R](ctx, c, method, params, opts...)
	if err == nil {
		s.call.closeSend()
	}
	return s, err
}

// ClientStream calls a method that reads items of type I.
func ClientStream[I, R any](ctx context.Context, c *Client, method string, params any, opts ...CallOption) (*Stream[I, struct{}, R], error) {
	return BidiStream[I, struct{}, R](ctx, c, method, params, opts...)
}

// BidiStream calls a method that reads items of type I and sends items of type
// O. Like the other two it returns once the call is sent, so that a refusal
// comes from the stream's methods, and ctx governs the whole stream.
func BidiStream[I, O, R any](ctx context.Context, c *Client, method string, params any, opts ...CallOption) (*Stream[I, O, R], error) {
	l, err := c.connection(ctx)
	if err != nil {
		return nil, err
	}
	req := newRequest(method, params, opts)
	req.window = c.opts.Window
	call, err := l.start(ctx, req)
	if err != nil {
		return nil, err
	}
	s := &Stream[I, O, R]{method: method, ctx: ctx, call: call, done: make(chan struct{})}
	go func() {
		defer close(s.done)
		s.data, s.err = call.wait(ctx, true)
	}()
	return s, nil
}

// Send sends an item, waiting while the method is a whole window behind. Once
// the call has ended it returns the call's error, or io.EOF if that succeeded.
func (s *Stream[I, O, R]) Send(item I) error {
	return s.call.link.explain(s.ctx, s.call.send(&item))
}

// CloseSend tells the method that there are no more items.
func (s *Stream[I, O, R]) CloseSend() {
	if s.call.closeSend() && s.call.ctx.Err() == nil {
		s.call.link.signal("$/end", `{"id":%s}`, s.call.id)
	}
}

// Items yields the method's items in order until the call ends. If it fails,
// the error comes last. Leaving the loop early closes the stream. The items can
// be read only once.
func (s *Stream[I, O, R]) Items() iter.Seq2[O, error] {
	return func(yield func(O, error) bool) {
		var zero O
		if s.claimed.Swap(true) {
			yield(zero, fmt.Errorf("the items of %s were already read, or discarded by Result", s.method))
			return
		}
		defer s.Close()
		for s.ctx.Err() == nil && !errors.Is(context.Cause(s.call.ctx), ErrClosed) {
			raw, err := s.call.recv()
			if err != nil {
				break
			}
			item, err := decode[O](raw, "an item", s.method)
			if err != nil {
				s.call.cancel(err)
			}
			if !yield(item, err) || err != nil {
				return
			}
		}
		<-s.done
		err := s.err
		if err == nil && len(s.call.items) > 0 { // the call succeeded, but the reading was cut short
			err = s.ctx.Err()
		}
		if err != nil {
			yield(zero, err)
		}
	}
}

// Result waits for the call to end and returns the data of its ACK. Call
// CloseSend first if the method reads to the end of its items. If Items has not
// been started, the method's items are discarded.
func (s *Stream[I, O, R]) Result() (R, error) {
	if !s.claimed.Swap(true) {
		for err := error(nil); err == nil; {
			_, err = s.call.recv()
		}
	}
	if <-s.done; s.err != nil {
		return *new(R), s.err
	}
	return decode[R](s.data, "the result", s.method)
}

// Close cancels the call, unless it has ended.
func (s *Stream[I, O, R]) Close() { s.call.cancel(ErrClosed) }
