package acton

import (
	"context"
	"crypto/rand"
	"encoding/json"
	"maps"
	"slices"
	"sync"
	"time"

	"github.com/rpcd/rpcd/internal/codec"
	"github.com/rpcd/rpcd/internal/jsonscan"
	"github.com/rpcd/rpcd/internal/rpcerr"
	"github.com/rpcd/rpcd/server"
)

const (
	maxSubscriptions = 128  // of each sort, as the crate allows for patterns
	recentEvents     = 1024 // a subscription's default queue, and so how far it can lag another
)

// subscriptions is what a client asked for in subscribe frames.
type subscriptions struct {
	// Each maps a topic to its subscription on the bus. The crate keeps the two
	// sorts apart. Only the reading goroutine uses them.
	types, patterns map[string]string

	// mu guards the rest. It is held from a subscribe frame to its reply, so
	// that no push comes between them.
	mu sync.Mutex
	// The crate pushes a message once however many subscriptions match it, and
	// the bus once for each. These are the ids of the latest events pushed.
	recent, older map[string]bool
}

func (s *session) changeSubscriptions(typ frameType, m *message) {
	set, topics, member := &s.subs.types, m.MessageTypes, "subscribed_types"
	if typ == typeSubscribePatterns || typ == typeUnsubscribePatterns {
		set, topics, member = &s.subs.patterns, m.Patterns, "subscribed_patterns"
	}
	if *set == nil {
		*set = map[string]string{}
	}
	var err error
	switch {
	case typ == typeSubscribe || typ == typeSubscribePatterns:
		s.subs.mu.Lock()
		defer s.subs.mu.Unlock()
		err = s.subscribe(*set, topics)
	case len(topics) > 0:
		err = s.unsubscribe(*set, topics)
	default:
		err = s.unsubscribe(*set, slices.Collect(maps.Keys(*set)))
		if err == nil && typ == typeUnsubscribe { // it removes everything, patterns too
			err = s.unsubscribe(s.subs.patterns, slices.Collect(maps.Keys(s.subs.patterns)))
		}
	}
	s.respond(m, nil, err, members{member: slices.Sorted(maps.Keys(*set))})
}

// subscribe adds topics up to the first that is refused.
func (s *session) subscribe(set map[string]string, topics []string) error {
	for _, topic := range topics {
		if set[topic] != "" {
			continue
		}
		if len(set) == maxSubscriptions {
			return rpcerr.Busy.New("a connection can subscribe to %d topics; use a pattern such as build.*", maxSubscriptions)
		}
		data, err := s.call("events/subscribe", members{"topic": topic})
		if err != nil {
			return err
		}
		set[topic], _ = jsonscan.String(jsonscan.Member(data, "subscription"))
	}
	return nil
}

func (s *session) unsubscribe(set map[string]string, topics []string) error {
	for _, topic := range topics {
		if id := set[topic]; id != "" {
			if _, err := s.call("events/unsubscribe", members{"subscription": id}); err != nil {
				return err
			}
			delete(set, topic)
		}
	}
	return nil
}

// repeated reports whether the event was pushed lately, and notes that it was.
func (subs *subscriptions) repeated(id string) bool {
	subs.mu.Lock()
	defer subs.mu.Unlock()
	if subs.recent[id] || subs.older[id] {
		return true
	}
	if subs.recent == nil || len(subs.recent) == recentEvents {
		subs.recent, subs.older = map[string]bool{}, subs.recent
	}
	subs.recent[id] = true
	return false
}

type event struct {
	ID      string          `json:"id"`
	Topic   string          `json:"topic"`
	TS      int64           `json:"ts"`
	Source  string          `json:"source"`
	Payload json.RawMessage `json:"payload"`
	Dropped int             `json:"dropped"`
}

// Deliver implements server.Client. An event is pushed under its topic, and
// any other notification under its method.
func (s *session) Deliver(ctx context.Context, req server.Request) (json.RawMessage, error) {
	if !req.Notification {
		return nil, rpcerr.Unavailable.New("a client on the acton wire cannot be called")
	}
	var e event
	if req.Method != "events/event" {
		e = event{ID: rand.Text(), Topic: req.Method, TS: time.Now().UnixMilli(), Source: req.Caller, Payload: req.Params}
	} else if err := codec.Unmarshal(req.Params, &e); err != nil {
		return nil, err
	} else if s.subs.repeated(e.ID) && e.Dropped == 0 { // news of a loss is worth a repeat
		return nil, nil
	}
	frame, err := s.latest.Load().push(e)
	if err != nil {
		return nil, err
	}
	return nil, s.link.Write(ctx, frame)
}

func (d dialect) push(e event) ([]byte, error) {
	body := members{"message_type": e.Topic, "payload": e.Payload}
	if e.Dropped > 0 {
		body["dropped"] = e.Dropped
	}
	if d.plain {
		body["notification_type"], body["timestamp"] = "subscription", e.TS
		return d.encode(typePush, body)
	}
	body["notification_id"], body["timestamp_ms"] = e.ID, e.TS
	if e.Source != "" {
		body["source_actor"] = e.Source
	}
	return dialect{}.encode(typePush, body) // the crate always pushes JSON
}
