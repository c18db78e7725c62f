package server

import (
	"cmp"
	"context"
	"encoding/json"
	"io"
	"sync"
	"sync/atomic"

	"github.com/rpcd/rpcd/internal/jsonrpc"
	"github.com/rpcd/rpcd/internal/rpcerr"
)

const (
	maxWindow     = 1024     // the most items held for a stream, or sent ahead on one
	forwardWindow = 64       // the window of the server's own calls
	maxUnasked    = 1 << 20  // the bytes held for a stream whose sender has no window
	maxPressed    = 64 << 10 // the bytes held for any stream once half of max_buffered is in use
	maxReports    = 64       // progress reports held for a call to the client
)

// A stream is the traffic under one id, in both directions. It serves a call
// from the client, whose task it then has, and equally a call to the client.
type stream struct {
	link      *link
	id        []byte
	task      *task
	window    int  // as the caller set it; 0 for none
	accepts   bool // the other side may send items
	tentative bool // its method is unknown, but may be added before its turn comes
	closed    atomic.Bool
	over      atomic.Bool // a call to the client needs no cancelling: it has answered, or never will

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
	doubt    error           // why an item that may have been this stream's was refused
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
	e := t.call.entry
	s := l.newStream(t.id, window, e == nil || e.Kind.Receives())
	s.task, s.tentative, t.out = t, e == nil, s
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
	l.hasStreams.Store(true)
}

func (l *link) stream(id []byte) *stream {
	if !l.hasStreams.Load() {
		return nil
	}
	l.mu.Lock()
	defer l.mu.Unlock()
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
	l.hasStreams.Store(len(l.streams) > 0)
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
	if s.end != nil {
		return
	}
	if s.doubt != nil && s.task == nil {
		s.doubt = blameAnswer(s.doubt)
	}
	s.result, s.end = result, cmp.Or(err, s.doubt, io.EOF)
	s.signal()
}

// fail ends the stream, and only the stream, for a fault of the other side.
func (s *stream) fail(err error) {
	if s.task != nil {
		s.task.fail(err)
	} else {
		s.finish(nil, blameAnswer(err))
	}
}
