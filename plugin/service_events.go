package plugin

import (
	"context"
	"encoding/json"
	"errors"
	"slices"
	"strings"

	"github.com/rpcd/rpcd/ack"
	"github.com/rpcd/rpcd/handlers/events"
)

const (
	maxSubscriptions = 256
	maxRecipients    = 100
	maxBroadcast     = 1 << 20
)

type publishArgs struct {
	Topic   string          `json:"topic"`
	Payload json.RawMessage `json:"payload"`
	Version int             `json:"version"`
}

func (s *session) publish(_ context.Context, a publishArgs) (any, error) {
	return s.post(events.Event{Topic: a.Topic, Payload: a.Payload, Version: a.Version}, "INVALID_PARAMS")
}

// post publishes in the plugin's name; code is for a topic that the bus refuses.
func (s *session) post(e events.Event, code string, to ...string) (string, error) {
	if events.Reserved(e.Topic) {
		return "", ack.Errorf("RUNTIME_NAMESPACE_RESERVED", "only the daemon publishes on %.200q", e.Topic)
	}
	e.Source = principalPrefix + s.name
	id, err := s.host.bus.Post(e, to...)
	if err != nil {
		return "", ack.Errorf(code, "%w", err)
	}
	return id, nil
}

type subscribeArgs struct {
	Topic    string `json:"topic"`
	Overflow string `json:"overflow_policy"`
	Queue    int    `json:"queue_size"`
}

func (s *session) subscribe(_ context.Context, a subscribeArgs) (any, error) {
	opts := &events.Options{Queue: a.Queue}
	switch a.Overflow {
	case "drop_oldest":
		opts.Overflow = events.DropOldest
	case "drop_newest", "mark_unhealthy", "":
		opts.Overflow = events.DropNewest
	default:
		return nil, invalid("overflow_policy must be mark_unhealthy, drop_oldest or drop_newest")
	}
	if s.subscriptions[a.Topic] != nil {
		return nil, ack.Errorf("ALREADY_SUBSCRIBED", "there is a subscription to %q already", a.Topic)
	}
	if len(s.subscriptions) >= maxSubscriptions {
		return nil, ack.Errorf("LIMIT_EXCEEDED", "a plugin has at most %d subscriptions: use a pattern, as in prefix.*", maxSubscriptions)
	}
	sub, err := s.host.bus.Subscribe(a.Topic, opts)
	if err != nil {
		return nil, invalid("%w", err)
	}
	ctx, cancel := context.WithCancel(s.ctx)
	s.subscriptions[a.Topic] = cancel
	return startAfterAck(func() { s.deliver(ctx, sub) }), nil
}

func (s *session) unsubscribe(_ context.Context, a subscribeArgs) (any, error) {
	withdraw(s.subscriptions, a.Topic)
	return nil, nil
}

// withdraw ends the subscription or the schedule with a name, if there is one.
func withdraw(running map[string]func(), name string) {
	if stop := running[name]; stop != nil {
		stop()
		delete(running, name)
	}
}

type delivery struct {
	envelope
	ID      string          `json:"id"`
	Topic   string          `json:"topic"`
	Version int             `json:"version"`
	TS      int64           `json:"ts"`
	Source  string          `json:"source_plugin"`
	Payload json.RawMessage `json:"payload"`
	Dropped int             `json:"dropped,omitempty"`
}

func (s *session) deliver(ctx context.Context, sub *events.Subscription) {
	defer sub.Close()
	for dropped := 0; ; {
		e, err := sub.Next(ctx)
		if err != nil || ctx.Err() != nil {
			return
		}
		if dropped += e.Dropped; e.Dropped > 0 {
			s.log.Warnf("lost %d events around one on %s: the plugin is not keeping up", e.Dropped, e.Topic)
		}
		source := strings.TrimPrefix(e.Source, principalPrefix)
		switch err := s.send(ctx, delivery{envelope{"event.deliver"}, e.ID, e.Topic, max(e.Version, 1), e.TS, source, e.Payload, dropped}); {
		case err == nil:
			dropped = 0
		case errors.Is(err, errTooLarge):
			dropped++
			s.log.Warnf("lost an event on %s: %v", e.Topic, err)
		default:
			return
		}
	}
}

type broadcastArgs struct {
	Event   string          `json:"event"`
	Payload json.RawMessage `json:"payload"`
	UserIDs []string        `json:"userIds"`
}

func (s *session) broadcastToAll(_ context.Context, a broadcastArgs) (any, error) {
	return nil, s.broadcast(a)
}

func (s *session) broadcastToUsers(_ context.Context, a broadcastArgs) (any, error) {
	switch {
	case a.UserIDs == nil || slices.Contains(a.UserIDs, ""):
		return nil, ack.Errorf("INVALID_USER_IDS", "userIds must be an array of names")
	case len(a.UserIDs) > maxRecipients:
		return nil, ack.Errorf("TOO_MANY_USER_IDS", "a broadcast goes to at most %d users", maxRecipients)
	case len(a.UserIDs) == 0:
		return nil, nil // to the bus, no names means everybody
	}
	return nil, s.broadcast(a, a.UserIDs...)
}

func (s *session) broadcast(a broadcastArgs, to ...string) error {
	if a.Event == "" {
		return ack.Errorf("INVALID_EVENT", "event must be a string that is not empty")
	}
	if len(a.Payload) > maxBroadcast {
		return ack.Errorf("PAYLOAD_TOO_LARGE", "the payload has %d bytes, and a broadcast at most %d", len(a.Payload), maxBroadcast)
	}
	_, err := s.post(events.Event{Topic: s.name + "." + a.Event, Payload: a.Payload}, "INVALID_EVENT", to...)
	return err
}
