package events

import (
	"context"
	"encoding/json"
	"errors"
	"strconv"
	"sync"
	"time"

	"github.com/rpcd/rpcd/ack"
	"github.com/rpcd/rpcd/internal/rpcerr"
	"github.com/rpcd/rpcd/server"
)

const (
	maxSubscriptions = 256 // for each connection
	largeEvent       = 4 << 10
	envelopeBytes    = 256 // around an event in its notification
)

// Register adds events/* to srv, and returns the bus behind them.
func Register(srv *server.Server) *Bus {
	opts := srv.Options()
	b := &Bus{
		subs:     map[string][]*Subscription{},
		maxEvent: opts.Limits.MaxMessage - envelopeBytes,
		maxHeld:  int64(opts.Limits.MaxBuffered / 4),
	}
	m, ns := &methods{b}, srv.Namespace("events")
	server.Handle(ns, "subscribe", m.subscribe, server.Ordered(), server.ScopeArg("topic"),
		server.Doc("Receive the events of a topic as events/event notifications, for as long as this connection lasts."))
	// Whoever could subscribe can undo it, so this needs no scope of its own.
	server.Handle(ns, "unsubscribe", m.unsubscribe, server.Ordered(), server.Unscoped(),
		server.Doc("End one of this connection's subscriptions."))
	server.Handle(ns, "publish", m.publish, server.Ordered(), server.ScopeArg("topic"),
		server.Doc("Send an event to a topic's subscribers."))
	return b
}

type methods struct{ bus *Bus }

type subscribeParams struct {
	Topic    string   `json:"topic" jsonschema:"description=A topic like build.done or a pattern: build.* or *"`
	Queue    int      `json:"queue,omitempty" jsonschema:"minimum=1,maximum=65536,default=1024,description=How many events may wait"`
	Overflow Overflow `json:"overflow,omitempty" jsonschema:"enum=drop_oldest,enum=drop_newest,enum=disconnect,default=drop_oldest,description=What happens when the queue is full"`
}

type subscriptionID struct {
	Subscription string `json:"subscription"`
}

type publishParams struct {
	Topic   string          `json:"topic" jsonschema:"description=A dotted topic like build.done"`
	Payload json.RawMessage `json:"payload,omitempty" jsonschema:"description=Any JSON"`
}

type published struct {
	ID string `json:"id"`
}

// A subscriber is the subscriptions of one connection.
type subscriber struct {
	turn chan struct{} // held to send a large event, so that a stalled client costs one copy and not one for each subscription

	mu     sync.Mutex
	lastID int
	subs   map[string]*Subscription
}

func (m *methods) subscriber(conn *server.Conn) *subscriber {
	return conn.Value(m, func() any { return &subscriber{turn: make(chan struct{}, 1), subs: map[string]*Subscription{}} }).(*subscriber)
}

func (m *methods) subscribe(ctx context.Context, p subscribeParams) (subscriptionID, error) {
	call := server.CallFrom(ctx)
	conn := call.Conn()
	c := m.subscriber(conn)
	c.mu.Lock()
	defer c.mu.Unlock()
	if len(c.subs) >= maxSubscriptions {
		return subscriptionID{}, ack.Errorf("LIMIT_EXCEEDED", "this connection has %d subscriptions; end one, or cover several topics with a pattern", len(c.subs))
	}
	sub, err := m.bus.subscribe(p.Topic, Options{p.Queue, p.Overflow}, call.Principal().Name)
	if err != nil {
		return subscriptionID{}, rpcerr.BadParam("topic", err)
	}
	c.lastID++
	id := "s" + strconv.Itoa(c.lastID)
	c.subs[id] = sub
	stop := context.AfterFunc(conn.Context(), sub.Close)
	call.AfterReply(func() {
		go func() {
			defer stop()
			c.deliver(conn, id, sub)
			c.remove(id)
		}()
	})
	return subscriptionID{id}, nil
}

func (c *subscriber) remove(id string) bool {
	c.mu.Lock()
	defer c.mu.Unlock()
	sub := c.subs[id]
	if sub != nil {
		sub.Close()
		delete(c.subs, id)
	}
	return sub != nil
}

// deliver sends a subscription's events to its client until either ends.
func (c *subscriber) deliver(conn *server.Conn, id string, sub *Subscription) {
	head := `{"subscription":"` + id + `",`
	var small []byte
	for {
		r, dropped, err := sub.next(context.Background())
		if err == nil && len(r.members) <= largeEvent {
			small = appendParams(small[:0], head, r, dropped)
			err = notify(sub.ctx, conn, small)
		} else if err == nil {
			select {
			case c.turn <- struct{}{}:
				err = notify(sub.ctx, conn, appendParams(nil, head, r, dropped))
				<-c.turn
			case <-sub.ctx.Done():
			}
		}
		if err != nil {
			break
		}
	}
	if errors.Is(context.Cause(sub.ctx), ErrOverflow) {
		conn.CloseWithError(rpcerr.Busy.New("events on %s were lost: %v, and asked to be disconnected then", sub.pattern, ErrOverflow))
	}
}

func appendParams(dst []byte, head string, r *record, dropped int) []byte {
	if dst = append(append(dst, head...), r.members...); dropped > 0 {
		dst = strconv.AppendInt(append(dst, `,"dropped":`...), int64(dropped), 10)
	}
	return append(dst, '}')
}

// notify tries again while the server has no memory for the event; meanwhile the queue does the dropping.
func notify(ctx context.Context, conn *server.Conn, params []byte) error {
	for {
		_, err := conn.Deliver(ctx, server.Request{Method: "events/event", Params: params, Notification: true})
		if err == nil || rpcerr.ReasonOf(err) != rpcerr.Busy {
			return err
		}
		select {
		case <-ctx.Done():
			return ctx.Err()
		case <-time.After(50 * time.Millisecond):
		}
	}
}

func (m *methods) unsubscribe(ctx context.Context, p subscriptionID) (struct{}, error) {
	if !m.subscriber(server.CallFrom(ctx).Conn()).remove(p.Subscription) {
		return struct{}{}, ack.Errorf("NOT_FOUND", "this connection has no subscription %.64q", p.Subscription)
	}
	return struct{}{}, nil
}

func (m *methods) publish(ctx context.Context, p publishParams) (published, error) {
	if err := checkTopic(p.Topic); err != nil {
		return published{}, rpcerr.BadParam("topic", err)
	}
	if Reserved(p.Topic) {
		return published{}, rpcerr.PermissionDenied.New("topics under rpcd., workspace. and runtime. are the server's; choose another")
	}
	id, err := m.bus.Post(Event{Source: server.CallFrom(ctx).Principal().Name, Topic: p.Topic, Payload: p.Payload})
	if err != nil {
		return published{}, rpcerr.BadParam("payload", err)
	}
	return published{id}, nil
}
