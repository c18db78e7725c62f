package events

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"sync"
)

// Overflow says what happens to an event that finds a subscriber's queue full.
type Overflow string

// The overflow policies.
const (
	DropOldest Overflow = "drop_oldest"
	DropNewest Overflow = "drop_newest"
	Disconnect Overflow = "disconnect" // ends the subscription, and a client's connection
)

// Options configure a subscription. The zero value is a queue of 1,024 and [DropOldest].
type Options struct {
	Queue    int // events that may wait, up to 65,536
	Overflow Overflow
}

const (
	defaultQueue = 1024
	maxQueue     = 65_536
	queueBytes   = 16 << 20 // a queue takes one event of any size, and then no more than this
	crowdedBytes = 64 << 10 // the same, while the bus as a whole holds too much
)

// The errors with which a subscription ends.
var (
	ErrClosed   = errors.New("the subscription is closed")
	ErrOverflow = errors.New("the subscriber fell too far behind")
)

// A Subscription is a queue of events. It is safe for concurrent use.
type Subscription struct {
	bus       *Bus
	pattern   string
	principal string // set for a client's
	opts      Options
	index     int           // in the bus's list for its pattern, or -1; guarded by bus.mu
	ready     chan struct{} // has a value when the queue may no longer be empty
	ctx       context.Context
	end       context.CancelCauseFunc

	mu      sync.Mutex
	ring    []*record // grows as needed; its length is a power of two
	head, n int
	bytes   int
	dropped int
	ended   bool
}

// Subscribe starts to queue the events that match pattern. opts may be nil. The
// subscription must be closed.
func (b *Bus) Subscribe(pattern string, opts *Options) (*Subscription, error) {
	return b.subscribe(pattern, *cmp.Or(opts, &Options{}), "")
}

func (b *Bus) subscribe(pattern string, opts Options, principal string) (*Subscription, error) {
	opts = Options{cmp.Or(opts.Queue, defaultQueue), cmp.Or(opts.Overflow, DropOldest)}
	switch err := checkPattern(pattern); {
	case err != nil:
		return nil, err
	case opts.Queue < 1 || opts.Queue > maxQueue:
		return nil, fmt.Errorf("the queue must be from 1 to %d events, not %d", maxQueue, opts.Queue)
	case opts.Overflow != DropOldest && opts.Overflow != DropNewest && opts.Overflow != Disconnect:
		return nil, fmt.Errorf("overflow must be drop_oldest, drop_newest or disconnect, not %q", opts.Overflow)
	}
	s := &Subscription{bus: b, pattern: pattern, principal: principal, opts: opts, ready: make(chan struct{}, 1)}
	s.ctx, s.end = context.WithCancelCause(context.Background())
	b.mu.Lock()
	defer b.mu.Unlock()
	s.index = len(b.subs[pattern])
	b.subs[pattern] = append(b.subs[pattern], s)
	return s, nil
}

// Next returns the next event. It fails with ctx's error, [ErrClosed] or [ErrOverflow].
func (s *Subscription) Next(ctx context.Context) (Event, error) {
	r, dropped, err := s.next(ctx)
	if err != nil {
		return Event{}, err
	}
	e := r.Event
	e.Dropped = dropped
	return e, nil
}

func (s *Subscription) next(ctx context.Context) (r *record, dropped int, err error) {
	for woken := false; ; woken = true {
		s.mu.Lock()
		if s.n > 0 {
			r, dropped, s.dropped = s.pop(), s.dropped, 0
			if woken && s.n > 0 {
				s.wake() // another goroutine may be waiting too
			}
			s.mu.Unlock()
			return r, dropped, nil
		}
		s.mu.Unlock()
		select {
		case <-s.ready:
		case <-s.ctx.Done():
			return nil, 0, context.Cause(s.ctx)
		case <-ctx.Done():
			return nil, 0, ctx.Err()
		}
	}
}

// Close ends the subscription and discards what is queued.
func (s *Subscription) Close() {
	b := s.bus
	b.mu.Lock()
	if list := b.subs[s.pattern]; s.index >= 0 {
		last := len(list) - 1
		list[s.index], list[last].index = list[last], s.index
		list[last], s.index = nil, -1
		if b.subs[s.pattern] = list[:last]; last == 0 {
			delete(b.subs, s.pattern)
		}
	}
	b.mu.Unlock()
	s.mu.Lock()
	defer s.mu.Unlock()
	s.stop(ErrClosed)
}

func (s *Subscription) stop(why error) {
	for s.ended = true; s.n > 0; {
		s.pop()
	}
	s.end(why)
}

// offer queues r, and reports whether it did. A drop always leaves an event in
// the queue, so there is always a delivery to report it with.
func (s *Subscription) offer(r *record, crowded bool) bool {
	limit := queueBytes
	if crowded {
		limit = crowdedBytes
	}
	s.mu.Lock()
	defer s.mu.Unlock()
	for s.n > 0 && (s.n >= s.opts.Queue || s.bytes+len(r.members) > limit) {
		switch s.dropped++; s.opts.Overflow {
		case DropOldest:
			s.pop()
		case DropNewest:
			return false
		case Disconnect:
			s.stop(ErrOverflow)
		}
	}
	if s.ended {
		return false
	}
	if s.n == len(s.ring) {
		ring := make([]*record, max(2*s.n, 8))
		copy(ring[copy(ring, s.ring[s.head:]):], s.ring[:s.head])
		s.ring, s.head = ring, 0
	}
	s.ring[(s.head+s.n)&(len(s.ring)-1)] = r
	s.bytes += len(r.members)
	if s.n++; s.n == 1 {
		s.wake()
	}
	return true
}

func (s *Subscription) pop() *record {
	r := s.ring[s.head]
	s.ring[s.head] = nil
	s.head, s.n, s.bytes = (s.head+1)&(len(s.ring)-1), s.n-1, s.bytes-len(r.members)
	s.bus.release(r, 1)
	return r
}

func (s *Subscription) wake() {
	select {
	case s.ready <- struct{}{}:
	default:
	}
}
