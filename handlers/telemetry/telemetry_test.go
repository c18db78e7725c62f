package telemetry_test

import (
	"context"
	"encoding/json"
	"fmt"
	"strconv"
	"testing"

	"github.com/rpcd/rpcd/client"
	"github.com/rpcd/rpcd/handlers/events"
	"github.com/rpcd/rpcd/handlers/telemetry"
	"github.com/rpcd/rpcd/internal/rpcerr"
	"github.com/rpcd/rpcd/server"
)

func Example() {
	srv := server.New(nil)
	defer srv.Close()
	telemetry.Register(srv, events.Register(srv))

	ctx, c := context.Background(), client.Local(srv)
	defer c.Close()
	sub, _ := c.Subscribe(ctx, "telemetry.*", nil)
	_ = c.Notify(ctx, "telemetry/event", json.RawMessage(`{"name":"open","ts":1738854000123456789,"file":{"lines":12}}`))
	e, _ := sub.Next(ctx)
	fmt.Println(e.Topic, e.Source, string(e.Payload))
	// Output: telemetry.open owner {"name":"open","ts":1738854000123456789,"file":{"lines":12}}
}

type counts struct {
	Total int            `json:"total"`
	Names map[string]int `json:"names"`
}

func start(t *testing.T) *client.Client {
	srv := server.New(nil)
	telemetry.Register(srv, events.Register(srv))
	c := client.Local(srv)
	t.Cleanup(func() {
		c.Close()
		srv.Close()
	})
	return c
}

func TestCountsStayBounded(t *testing.T) {
	c := start(t)
	for i := range 2200 {
		if err := c.Notify(t.Context(), "telemetry/event", []any{"e" + strconv.Itoa(i%1100), 1.5}); err != nil {
			t.Fatal(err)
		}
	}
	got, err := client.Call[counts](t.Context(), c, "telemetry/counts", nil)
	if err != nil || got.Total != 2200 || len(got.Names) != 1024 || got.Names["e0"] != 2 {
		t.Errorf("total %d, %d names, e0 %d, %v", got.Total, len(got.Names), got.Names["e0"], err)
	}
}

func TestBadEventsAreRefusedAndNotCounted(t *testing.T) {
	c := start(t)
	for _, params := range []string{`{"ts":1}`, `{"name":""}`, `{"name":"*"}`, `{"name":"a\nb"}`, `{"name":"a","ts":"now"}`} {
		if _, err := client.Call[any](t.Context(), c, "telemetry/event", json.RawMessage(params)); rpcerr.ReasonOf(err) != rpcerr.InvalidParams {
			t.Errorf("%s: %v", params, err)
		}
	}
	if got, err := client.Call[counts](t.Context(), c, "telemetry/counts", nil); err != nil || got.Total != 0 {
		t.Errorf("got %+v, %v", got, err)
	}
}
