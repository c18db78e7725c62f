package client

import (
	"context"
	"encoding/json"
	"errors"
	"fmt"
	"maps"
	"slices"
	"sync"

	"github.com/rpcd/rpcd/ack"
	"github.com/rpcd/rpcd/internal/codec"
	"github.com/rpcd/rpcd/internal/jsonscan"
)

var (
	// ErrGap marks the place in a subscription where the connection was lost
	// and an unknown number of events were missed. The subscription has been
	// restored and goes on.
	ErrGap = errors.New("the connection was lost for a while, and events may have been missed")
	// ErrOverflow ends a subscription with the policy Disconnect whose reader
	// fell behind.
	ErrOverflow = errors.New("the subscription's queue overflowed")
)

const (
	defaultQueue = 1024
	// queueBytes bounds a queue's payloads; one event always fits.
	queueBytes = 16 << 20
)

// Event is one delivery to a subscription.
type Event struct {
	ID      string          `json:"id"`
	Topic   string          `json:"topic"`
	TS      int64           `json:"ts"`     // Unix milliseconds
	Source  string          `json:"source"` // set by the server
	Payload json.RawMessage `json:"payload"`
	Version int             `json:"version,omitempty"` // of the payload's format, if the publisher gave one
	// Dropped counts the events that the server's queue or the client's has
	// lost to overflow since the last delivery.
	Dropped int `json:"dropped,omitempty"`
}

// Overflow says what happens to an event that finds a queue full.
type Overflow string

// The policies for a full queue.
const (
	DropOldest Overflow = "drop_oldest" // the default
	DropNewest Overflow = "drop_newest"
	Disconnect Overflow = "disconnect"
)

// SubscribeOptions size a subscription's queue, on the server and again in the
// client. The zero value, like nil, gives the defaults.
type SubscribeOptions struct {
	Queue    int      `json:"queue,omitempty"` // in events; 1,024 by default
	Overflow Overflow `json:"overflow,omitempty"`
}

// Subscription is a queue of the events on some topics. It lasts across
// reconnects, until it or its client is closed.
type Subscription struct {
	client *Client
	params struct {
		Topic string `json:"topic"`
		SubscribeOptions
	}
	ready chan struct{} // there may be something for Next

	mu      sync.Mutex // guards the rest; taken before a link's
	link    *link
	id      string // the server's, on link
	queue   []queued
	bytes   int
	dropped int
	gap     bool // between the queue and the next event to arrive
	err     error
}

type queued struct {
	Event
	afterGap bool
}

// Subscribe subscribes to a topic, "prefix.*" or "*". It gets every event that
// is published after it returns. ctx governs only the request.
func (c *Client) Subscribe(ctx context.Context, pattern string, opts *SubscribeOptions) (*Subscription, error) {
	s := &Subscription{client: c, ready: make(chan struct{}, 1)}
	if s.params.Topic = pattern; opts != nil {
		s.params.SubscribeOptions = *opts
	}
	l, err := c.connection(ctx)
	if err != nil {
		return nil, err
	}
	// The call outlives ctx, since only its answer says what to unsubscribe.
	answer := make(chan error, 1)
	go func() {
		_, err := l.callACK(context.Background(), s.request(l))
		answer <- err
	}()
	select {
	case err = <-answer:
	case <-ctx.Done():
		err = ctx.Err()
	}
	c.mu.Lock()
	if err == nil && l.ctx.Err() != nil {
		err = l.err() // too late for the link that replaces it
	}
	s.mu.Lock()
	if err == nil && s.err == nil { // it may have overflowed already
		c.subs[s] = struct{}{}
	}
	s.mu.Unlock()
	c.mu.Unlock()
	if err != nil {
		s.Close()
		return nil, err
	}
	return s, nil
}

// request subscribes on l. The reader itself acts on the answer, because the
// first event may be the very next message.
func (s *Subscription) request(l *link) request {
	return request{method: "events/subscribe", params: &s.params, onResult: func(result []byte) {
		data, _ := ack.Parse(result) // the caller sees a failure
		if id, ok := jsonscan.String(jsonscan.Member(data, "subscription")); ok {
			s.bind(l, id)
		}
	}}
}

func (s *Subscription) bind(l *link, id string) {
	s.mu.Lock()
	defer s.mu.Unlock()
	if s.err != nil {
		l.unsubscribe(id)
		return
	}
	s.gap = s.link != nil
	s.link, s.id = l, id
	l.mu.Lock()
	l.subs[id] = s
	l.mu.Unlock()
	wake(s.ready)
}

func (l *link) unsubscribe(id string) {
	l.mu.Lock()
	delete(l.subs, id)
	l.mu.Unlock()
	// Nobody waits for this, but it may have to be repeated past a rate limit.
	go func() {
		_ = l.step(request{method: "events/unsubscribe", params: map[string]string{"subscription": id}})
	}()
}

// event queues an event, and reports whether a Subscription was found for it.
func (l *link) event(params []byte) bool {
	var delivery struct {
		Subscription string `json:"subscription"`
		Event
	}
	if err := codec.Unmarshal(params, &delivery); err != nil {
		l.fail(fmt.Errorf("the server sent an event that cannot be read: %w", err))
		return true
	}
	l.mu.Lock()
	s := l.subs[delivery.Subscription]
	l.mu.Unlock()
	if s != nil && !s.push(delivery.Event) {
		s.end(ErrOverflow)
	}
	return s != nil
}

// push reports false if the overflow should end the subscription.
func (s *Subscription) push(e Event) bool {
	s.mu.Lock()
	defer s.mu.Unlock()
	if s.err != nil {
		return true
	}
	// Whatever is dropped, the queue keeps an event to carry the count.
	for len(s.queue) > 0 && (len(s.queue) >= positiveOr(s.params.Queue, defaultQueue) || s.bytes+len(e.Payload) > queueBytes) {
		switch s.params.Overflow {
		case Disconnect:
			return false
		case DropNewest:
			s.dropped += 1 + e.Dropped
			return true
		}
		oldest := s.pop()
		s.dropped += 1 + oldest.Dropped
		if oldest.afterGap && len(s.queue) > 0 {
			s.queue[0].afterGap = true
		} else if oldest.afterGap {
			s.gap = true
		}
	}
	s.queue, s.gap = append(s.queue, queued{e, s.gap}), false
	s.bytes += len(e.Payload)
	wake(s.ready)
	return true
}

func (s *Subscription) pop() queued {
	head := s.queue[0]
	s.queue[0] = queued{}
	s.queue = s.queue[1:]
	s.bytes -= len(head.Payload)
	return head
}

// Next waits for the next event. After [ErrGap] or the error of ctx it may be
// called again. Any other error is final, and follows the events that were
// already queued: [ErrClosed], [ErrOverflow], or the server's refusal to
// restore the subscription.
func (s *Subscription) Next(ctx context.Context) (Event, error) {
	for ctx.Err() == nil {
		if e, ok, err := s.take(); ok {
			wake(s.ready) // for another goroutine in Next
			return e, err
		}
		select {
		case <-s.ready:
		case <-ctx.Done():
		}
	}
	wake(s.ready)
	return Event{}, ctx.Err()
}

func (s *Subscription) take() (e Event, ok bool, err error) {
	s.mu.Lock()
	defer s.mu.Unlock()
	switch {
	case len(s.queue) > 0 && s.queue[0].afterGap:
		s.queue[0].afterGap = false
		return e, true, ErrGap
	case len(s.queue) > 0:
		e = s.pop().Event
		e.Dropped, s.dropped = e.Dropped+s.dropped, 0
		return e, true, nil
	case s.gap && s.err == nil:
		s.gap = false
		return e, true, ErrGap
	}
	return e, s.err != nil, s.err
}

// Close unsubscribes.
func (s *Subscription) Close() { s.end(ErrClosed) }

func (s *Subscription) end(cause error) {
	s.client.mu.Lock()
	defer s.client.mu.Unlock()
	delete(s.client.subs, s)
	s.mu.Lock()
	defer s.mu.Unlock()
	if s.err != nil {
		return
	}
	if s.err = cause; s.link != nil {
		s.link.unsubscribe(s.id)
	}
	wake(s.ready)
}

func (c *Client) endSubscriptions(cause error) {
	c.mu.Lock()
	subs := slices.Collect(maps.Keys(c.subs))
	c.mu.Unlock()
	for _, s := range subs {
		s.end(cause)
	}
}
