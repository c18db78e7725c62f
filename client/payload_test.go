package client_test

import (
	"context"
	"encoding/json"
	"errors"
	"iter"
	"strings"
	"testing"

	"github.com/sourcegraph/jsonrpc2"

	"github.com/rpcd/rpcd/client"
	"github.com/rpcd/rpcd/handlers/events"
	"github.com/rpcd/rpcd/server"
)

func echoRaw(_ context.Context, p json.RawMessage) (json.RawMessage, error) { return p, nil }

func TestRawJSONPassesUnchanged(t *testing.T) {
	h := newHub(t)
	server.Handle(h.test, "echo", echoRaw)
	server.Handle(h.test, "fail", func(_ context.Context, p json.RawMessage) (none, error) {
		return none{}, &jsonrpc2.Error{Code: 418, Message: "no", Data: &p}
	})
	c := h.client(t)
	check(t, h.client(t).Provide(bounded(t), "far", client.Func("echo", echoRaw)))
	const sent = `{"z":1e999,"a":"<b>&\\u003c\\<","n":12345678901234567890}`
	for _, method := range []string{"test/echo", "far/echo"} {
		if got, err := client.Call[json.RawMessage](bounded(t), c, method, json.RawMessage(sent)); err != nil || string(got) != sent {
			t.Errorf("%s = %s, %v", method, got, err)
		}
	}
	err := callError(t, c, "test/fail", json.RawMessage(sent))
	if e, ok := errors.AsType[*jsonrpc2.Error](err); !ok || e.Code != 418 || !strings.Contains(string(*e.Data), "1e999") {
		t.Errorf("got %v", err)
	}
}

func TestMarkupDoesNotGrowPastTheLimit(t *testing.T) {
	h := startHub(t, socketPath(t), server.Options{Limits: server.Limits{MaxMessage: 64 << 10}})
	check(t, h.client(t).Provide(bounded(t), "far", client.Func("echo", echoRaw)))
	type page struct{ HTML string }
	sent := page{strings.Repeat("<p>&", 10<<10)}
	got, err := client.Call[page](bounded(t), h.client(t), "far/echo", sent)
	if err != nil || got != sent {
		t.Errorf("got %d bytes, %v", len(got.HTML), err)
	}
}

func TestEventKeepsItsVersion(t *testing.T) {
	h := newHub(t)
	sub, err := h.client(t).Subscribe(bounded(t), "a", nil)
	check(t, err)
	_, err = h.bus.Post(events.Event{Topic: "a", Payload: json.RawMessage("1"), Version: 2})
	check(t, err)
	if e, err := sub.Next(bounded(t)); err != nil || e.Version != 2 {
		t.Errorf("got %+v, %v", e, err)
	}
}

func TestOversizeLastItemFailsItsStream(t *testing.T) {
	h := startHub(t, socketPath(t), server.Options{Limits: server.Limits{MaxMessage: 64 << 10}})
	server.HandleClientStream(h.test, "count", func(_ context.Context, _ none, in iter.Seq2[string, error]) (n int, err error) {
		for _, err = range in {
			n++
		}
		return n, err
	})
	s, err := client.ClientStream[string, int](bounded(t), h.client(t), "test/count", nil)
	check(t, err)
	check(t, s.Send("small"))
	check(t, s.Send(strings.Repeat("x", 65<<10)))
	s.CloseSend()
	if n, err := s.Result(); err == nil {
		t.Errorf("the stream succeeded with %d of 2 items", n)
	}
}

func TestCloseReportsNotificationsOnALostConnection(t *testing.T) {
	for _, confirmed := range []bool{false, true} {
		addr, cut := cable(t, newHub(t).addr)
		lost := make(chan error, 1)
		c := dial(t, addr, client.Options{OnDisconnect: func(err error) { lost <- err }})
		check(t, c.Notify(bounded(t), "system/ping", nil))
		if confirmed {
			wantCall(t, c, "system/ping", nil, "pong")
		}
		cut()
		wantError(t, receive(t, lost), client.ErrDisconnected)
		if err := c.Close(); (err == nil) != confirmed {
			t.Errorf("confirmed by a later call: %v; Close: %v", confirmed, err)
		}
	}
}
