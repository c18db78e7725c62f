package server

import (
	"bytes"
	"context"
	"encoding/json"
	"errors"
	"io"
	"strconv"
	"sync"
	"sync/atomic"
	"time"

	"github.com/rpcd/rpcd/internal/jsonrpc"
	"github.com/rpcd/rpcd/internal/jsonscan"
	"github.com/rpcd/rpcd/internal/outbox"
	"github.com/rpcd/rpcd/internal/rpcerr"
)

const (
	maxWindow     = 1024    // the most items held for a stream, or sent ahead on one
	forwardWindow = 256     // the window of the server's own calls
	maxUnasked    = 1 << 20 // the bytes held for a stream whose sender has no window
	maxReports    = 64      // progress reports held for a call to the client
)

// A stream is the traffic under one id, in both directions. It serves a call
// from the client, whose task it then has, and equally a call to the client.
type stream struct {
	link    *link
	id      []byte
	task    *task
	window  int  // as the caller set it; 0 for none
	accepts bool // the other side may send items
	closed  atomic.Bool
	over    atomic.Bool // a call to the client needs no cancelling: it has answered, or never will

	sendMu sync.Mutex // held for a whole send, so that items leave in order
	sent   int64

	mu       sync.Mutex // guards what follows
	credit   int        // items that may be sent
	received int64
	owed     int // items received and not yet credited
	consumed int // those of them that have been read
	queue    []parcel
	head     int // the first unread parcel
	bytes    int
	reports  int
	end      error           // why no more items will come; io.EOF if all is well
	result   json.RawMessage // the client's, for a call to it
	deaf     bool            // no more credit will come
	changed  chan struct{}   // closed when any of this changes; nil if nobody waits
}

// A parcel is an item, or else a progress report.
type parcel struct {
	item   json.RawMessage
	report *Progress
}

func (l *link) newStream(id []byte, window int, accepts bool) *stream {
	return &stream{link: l, id: id, window: window, accepts: accepts, credit: min(window, maxWindow)}
}

// openStream gives a task from the client its stream, which ends with the task's answer.
func (l *link) openStream(t *task, window int) *stream {
	s := l.newStream(t.id, window, t.call.entry.Kind.Receives())
	s.task, t.out = t, s
	if t.call.traffic == nil {
		t.call.traffic = &traffic{}
	}
	t.call.traffic.send = func(item json.RawMessage) error { return s.send(t, item) }
	t.call.traffic.recv = func(ctx context.Context) (json.RawMessage, error) {
		p, err := s.next(ctx)
		return p.item, err
	}
	l.mu.Lock()
	defer l.mu.Unlock()
	l.addStream(s)
	return s
}

// reply implements [replier].
func (s *stream) reply(t *task, data []byte, err error) {
	s.link.dropStream(s)
	s.link.reply(t, data, err)
}

// addStream is called with l.mu held.
func (l *link) addStream(s *stream) {
	if l.streams == nil {
		l.streams = map[string]*stream{}
	}
	l.streams[string(jsonrpc.Key(s.id))] = s
}

func (l *link) stream(id []byte) *stream {
	l.mu.Lock()
	defer l.mu.Unlock()
	if len(l.streams) == 0 {
		return nil
	}
	return l.streams[string(jsonrpc.Key(id))]
}

// dropStream closes s, which may be nil: nothing more is sent on it, and what it holds is freed.
func (l *link) dropStream(s *stream) {
	if s == nil || s.closed.Swap(true) {
		return
	}
	l.mu.Lock()
	if delete(l.streams, string(jsonrpc.Key(s.id))); s.task == nil {
		l.calls--
	}
	l.mu.Unlock()

	s.mu.Lock()
	defer s.mu.Unlock()
	l.conn.srv.buffered.Release(s.bytes)
	s.queue, s.head, s.bytes, s.end = nil, 0, 0, context.Canceled
	s.signal()
}

// endStreams is called when the client will send nothing more.
func (l *link) endStreams() {
	l.mu.Lock()
	defer l.mu.Unlock()
	l.deaf = true
	for _, s := range l.streams {
		s.mu.Lock()
		switch s.deaf = true; {
		case s.end != nil:
		case s.task == nil:
			s.end = errClientGone()
			s.over.Store(true)
		default: // a stream cut short must not pass for a whole one
			s.end = rpcerr.InvalidRequest.New("the input ended before $/end for this stream")
		}
		s.signal()
		s.mu.Unlock()
	}
}

func (s *stream) signal() {
	if s.changed != nil {
		close(s.changed)
		s.changed = nil
	}
}

// wait is called with s.mu held, and lets go of it until the stream changes or stop fires.
func wait[T any](s *stream, stop <-chan T) (changed bool) {
	if s.changed == nil {
		s.changed = make(chan struct{})
	}
	ch := s.changed
	s.mu.Unlock()
	defer s.mu.Lock()
	select {
	case <-ch:
		return true
	case <-stop:
		return false
	}
}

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

// push queues an item from the other side. Only a sender without a window, or
// with one above the cap, can make it wait.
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
	if s.crowded() {
		s.mu.Unlock()
		l.out.Flush()
		s.mu.Lock()
		limit := l.conn.srv.limits.WriteTimeout
		for giveUp := time.After(limit); s.crowded(); {
			if !wait(s, giveUp) {
				return rpcerr.Busy.New("the handler read no item for %v; set meta.window so that a slow stream holds up nothing else", limit)
			}
		}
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
	s.owed++
	s.signal()
	return nil
}

func (s *stream) crowded() bool {
	return len(s.queue)-s.head-s.reports >= maxWindow || s.window == 0 && s.bytes >= maxUnasked
}

func orNull(raw []byte) []byte {
	if raw == nil {
		return []byte("null")
	}
	return raw
}

// finish ends the other side's items, after those that are queued.
func (s *stream) finish(result []byte, err error) {
	s.mu.Lock()
	defer s.mu.Unlock()
	if s.end == nil {
		if s.result, s.end = result, err; err == nil {
			s.end = io.EOF
		}
		s.signal()
	}
}

// fail ends the stream, and only the stream, for a fault of the other side.
func (s *stream) fail(err error) {
	if s.task != nil {
		s.task.fail(err)
	} else {
		s.finish(nil, blameAnswer(err))
	}
}
