// Package events is a server's event bus, and the methods events/subscribe,
// events/unsubscribe and events/publish.
//
// Topics are dotted, as in "build.done". A pattern is a topic, "prefix.*" or
// "*". Each subscriber gets a publisher's events in order. A publisher never
// waits: a subscriber's queue is bounded in events and in bytes, and what does
// not fit is dropped and counted in the next event that is delivered.
package events

import (
	"encoding/json"
	"fmt"
	"slices"
	"strconv"
	"strings"
	"sync"
	"sync/atomic"
	"time"
	"unicode"
	"unicode/utf8"

	"github.com/rpcd/rpcd/internal/codec"
	"github.com/rpcd/rpcd/internal/jsonscan"
)

// An Event is something that happened. The bus sets ID, TS and Dropped.
type Event struct {
	ID      string          `json:"id"`
	Topic   string          `json:"topic"`
	TS      int64           `json:"ts"`                // Unix milliseconds
	Source  string          `json:"source"`            // for a client, its principal's name
	Payload json.RawMessage `json:"payload"`           // shared by all subscribers: do not change it
	Version int             `json:"version,omitempty"` // of the payload's format, if the publisher gave one
	Dropped int             `json:"dropped,omitempty"` // events lost since the last one delivered
}

// A Bus carries events from publishers to subscribers. It is safe for concurrent use.
type Bus struct {
	maxEvent int   // the largest event that fits in a message
	maxHeld  int64 // past this, no subscriber may fall far behind
	held     atomic.Int64
	lastID   atomic.Int64

	mu   sync.RWMutex
	subs map[string][]*Subscription // by pattern
}

// A record is an event that is queued for one or more subscribers.
type record struct {
	Event
	members []byte // its JSON, without braces
	holders atomic.Int32
}

// Publish sends payload, which is encoded as JSON, to the subscribers of topic.
func (b *Bus) Publish(source, topic string, payload any) (id string, err error) {
	raw, err := codec.Marshal(payload)
	if err != nil {
		return "", fmt.Errorf("cannot encode the payload for %s: %w", topic, err)
	}
	return b.Post(Event{Source: source, Topic: topic, Payload: raw})
}

// Post is [Bus.Publish] for a whole event. If principals are named, only their
// connections get it, and no subscriber in this process does.
func (b *Bus) Post(e Event, to ...string) (id string, err error) {
	if err := checkTopic(e.Topic); err != nil {
		return "", err
	}
	e.ID, e.TS, e.Dropped = "e"+strconv.FormatInt(b.lastID.Add(1), 10), time.Now().UnixMilli(), 0
	r, err := newRecord(e)
	if err != nil {
		return "", err
	}
	if len(r.members) > b.maxEvent {
		return "", fmt.Errorf("the event is %d bytes, and at most %d fit in a message (limits.max_message)", len(r.members), b.maxEvent)
	}

	// The publisher holds the record many times over while it hands it out, so
	// that the count is adjusted once, and not for each subscriber.
	const many = 1 << 30
	r.holders.Store(many)
	crowded := b.held.Add(int64(len(r.members))) > b.maxHeld
	taken := 0
	offer := func(pattern []byte) {
		for _, s := range b.subs[string(pattern)] {
			if (len(to) == 0 || s.principal != "" && slices.Contains(to, s.principal)) && s.offer(r, crowded) {
				taken++
			}
		}
	}
	var space [maxTopic + 1]byte
	b.mu.RLock()
	offer(append(space[:0], e.Topic...))
	offer(append(space[:0], '*'))
	for i := range len(e.Topic) {
		if e.Topic[i] == '.' {
			offer(append(append(space[:0], e.Topic[:i+1]...), '*'))
		}
	}
	b.mu.RUnlock()
	b.release(r, many-taken)
	return e.ID, nil
}

func newRecord(e Event) (*record, error) {
	m := make([]byte, 0, 96+len(e.Topic)+len(e.Source)+len(e.Payload))
	m = jsonscan.AppendString(append(m, `"id":`...), e.ID)
	m = jsonscan.AppendString(append(m, `,"topic":`...), e.Topic)
	m = strconv.AppendInt(append(m, `,"ts":`...), e.TS, 10)
	m = jsonscan.AppendString(append(m, `,"source":`...), e.Source)
	if e.Version != 0 {
		m = strconv.AppendInt(append(m, `,"version":`...), int64(e.Version), 10)
	}
	if m = append(m, `,"payload":`...); len(e.Payload) == 0 {
		e.Payload = json.RawMessage("null")
	}
	start := len(m)
	m, err := jsonscan.AppendLine(m, e.Payload)
	if err != nil {
		return nil, fmt.Errorf("the payload is not valid JSON: %w", err)
	}
	e.Payload = slices.Clip(m[start:])
	return &record{Event: e, members: m}, nil
}

func (b *Bus) release(r *record, holds int) {
	if r.holders.Add(int32(-holds)) == 0 {
		b.held.Add(-int64(len(r.members)))
	}
}

// Reserved reports whether a topic is one that clients cannot publish on.
func Reserved(topic string) bool {
	return strings.HasPrefix(topic, "rpcd.") || strings.HasPrefix(topic, "workspace.") || strings.HasPrefix(topic, "runtime.")
}

const maxTopic = 256

func checkTopic(topic string) error {
	if len(topic) > maxTopic {
		return fmt.Errorf("the topic is %d bytes long, and the limit is %d", len(topic), maxTopic)
	}
	for part := range strings.SplitSeq(topic, ".") {
		if part == "" || strings.ContainsFunc(part, func(r rune) bool {
			return r == '*' || r == ' ' || r == utf8.RuneError || !unicode.IsPrint(r)
		}) {
			return fmt.Errorf(`%q is not a topic: join words with dots, as in "build.done", with no spaces and no "*"`, topic)
		}
	}
	return nil
}

func checkPattern(pattern string) error {
	if pattern == "*" || checkTopic(strings.TrimSuffix(pattern, ".*")) == nil {
		return nil
	}
	return fmt.Errorf(`%.80q is not a pattern: use a topic of up to %d bytes like "build.done", or "build.*", or "*"`, pattern, maxTopic)
}
