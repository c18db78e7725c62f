package client_test

import (
	"context"
	"fmt"
	"slices"
	"strconv"
	"testing"

	"github.com/rpcd/rpcd/client"
)

func publish(t *testing.T, h *hub, topic string, payload any) {
	t.Helper()
	_, err := h.bus.Publish("test", topic, payload)
	check(t, err)
}

func subscribe(t *testing.T, c *client.Client, pattern string, opts *client.SubscribeOptions) *client.Subscription {
	t.Helper()
	s, err := c.Subscribe(bounded(t), pattern, opts)
	check(t, err)
	return s
}

func wantEvent(t *testing.T, s *client.Subscription, payload string) client.Event {
	t.Helper()
	e, err := s.Next(bounded(t))
	if err != nil || string(e.Payload) != payload {
		t.Fatalf("got the event %s, %v; want %s", e.Payload, err, payload)
	}
	return e
}

func nextError(t *testing.T, s *client.Subscription) error {
	_, err := s.Next(bounded(t))
	return err
}

func TestSubscribe(t *testing.T) {
	h := newHub(t)
	c := h.client(t)
	s := subscribe(t, c, "build.*", nil)
	publish(t, h, "deploy.done", 1)
	publish(t, h, "build.done", map[string]int{"n": 2})
	if e := wantEvent(t, s, `{"n":2}`); e.Topic != "build.done" || e.Source != "test" || e.ID == "" || e.TS == 0 || e.Dropped != 0 {
		t.Errorf("got %+v", e)
	}
	ended, cancel := context.WithCancel(t.Context())
	cancel()
	_, err := s.Next(ended)
	wantError(t, err, context.Canceled)

	if _, err := c.Subscribe(bounded(t), "a..b*", nil); err == nil {
		t.Error("a bad pattern was accepted")
	}
	waiting := async(func() error { return nextError(t, s) })
	s.Close()
	wantError(t, receive(t, waiting), client.ErrClosed)

	// Far more than the server lets one connection hold at a time.
	for range 600 {
		subscribe(t, c, "x", nil).Close()
	}
	s = subscribe(t, c, "x", nil)
	check(t, c.Close())
	wantError(t, nextError(t, s), client.ErrClosed)
}

func TestStalledSubscriptionBesideALiveOne(t *testing.T) {
	const published, queue = 500, 64
	h := newHub(t)
	c := h.client(t)
	stalled := map[client.Overflow]*client.Subscription{}
	for _, policy := range []client.Overflow{client.DropOldest, client.DropNewest} {
		stalled[policy] = subscribe(t, c, "tick", &client.SubscribeOptions{Queue: queue, Overflow: policy})
	}
	live := subscribe(t, c, "tick", nil)
	for n := range published {
		publish(t, h, "tick", n)
		wantEvent(t, live, strconv.Itoa(n))
	}

	for policy := range stalled {
		var seen []int
		dropped := 0
		for len(seen)+dropped < published {
			e, err := stalled[policy].Next(bounded(t))
			check(t, err)
			n, _ := strconv.Atoi(string(e.Payload))
			seen, dropped = append(seen, n), dropped+e.Dropped
		}
		if len(seen)+dropped != published || dropped == 0 || !slices.IsSorted(seen) {
			t.Errorf("%s: %d dropped, and delivered %v", policy, dropped, seen)
		}
	}
}

func TestOverflowInTheClient(t *testing.T) {
	lines := []string{`{"jsonrpc":"2.0","id":1,"result":{"success":true,"data":{"subscription":"s"}}}`}
	for n, dropped := range []int{0, 0, 10, 0} {
		lines = append(lines, fmt.Sprintf(`{"jsonrpc":"2.0","method":"events/event","params":{"subscription":"s","payload":%d,"dropped":%d}}`, n, dropped))
	}
	lines = append(lines, `{"jsonrpc":"2.0","method":"a/marker"}`)
	for policy, want := range map[client.Overflow]struct {
		first, second string
		dropped       int
	}{
		client.DropOldest: {"2", "3", 12},
		client.DropNewest: {"0", "1", 12},
		client.Disconnect: {"0", "1", 0},
	} {
		c, arrived := scripted(t, 1, false, lines...), make(chan none)
		check(t, c.Handle(client.Func("a/marker", func(context.Context, none) (none, error) { close(arrived); return none{}, nil })))
		s := subscribe(t, c, "tick", &client.SubscribeOptions{Queue: 2, Overflow: policy})
		receive(t, arrived)
		if dropped := wantEvent(t, s, want.first).Dropped + wantEvent(t, s, want.second).Dropped; dropped != want.dropped {
			t.Errorf("%s: %d dropped, want %d", policy, dropped, want.dropped)
		}
		if policy == client.Disconnect {
			wantError(t, nextError(t, s), client.ErrOverflow)
		}
	}
}
