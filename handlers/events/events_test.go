package events_test

import (
	"context"
	"encoding/json"
	"errors"
	"fmt"
	"net"
	"runtime"
	"strings"
	"testing"

	"go.uber.org/goleak"

	"github.com/rpcd/rpcd/handlers/events"
	"github.com/rpcd/rpcd/internal/linetest"
	"github.com/rpcd/rpcd/server"
)

func TestMain(m *testing.M) { goleak.VerifyTestMain(m) }

var req, ok, refused = linetest.Request, linetest.Success, linetest.Refusal

func Example() {
	bus := events.Register(server.New(nil))
	sub, _ := bus.Subscribe("build.*", nil)
	defer sub.Close()

	_, _ = bus.Publish("ci", "build.done", map[string]bool{"ok": true})
	e, _ := sub.Next(context.Background())
	fmt.Println(e.Topic, e.Source, string(e.Payload))
	// Output: build.done ci {"ok":true}
}

func start(t *testing.T, limits server.Limits) (*events.Bus, net.Addr) {
	srv := linetest.New(t, server.Options{Limits: limits})
	return events.Register(srv), linetest.Serve(t, srv, "unix")
}

func subscribe(t *testing.T, addr net.Addr, params string) *linetest.Conn {
	c := linetest.Dial(t, addr)
	c.Send(req(1, "events/subscribe", params))
	c.Want(ok(1, `{"subscription":"s1"}`))
	return c
}

func publish(t *testing.T, bus *events.Bus, topic string, payload any) {
	if _, err := bus.Publish("test", topic, payload); err != nil {
		t.Error(err)
	}
}

func next(t *testing.T, c *linetest.Conn) events.Event {
	var m struct{ Params events.Event }
	if line := c.Next(); json.Unmarshal([]byte(line), &m) != nil || m.Params.ID == "" {
		t.Fatalf("not an event: %.200s", line)
	}
	return m.Params
}

func TestPatterns(t *testing.T) {
	bus, addr := start(t, server.Limits{})
	want := map[string]string{"a.b": "a.b", "a.*": "a.b a.b.c", "*": "a ab.c a.b a.b.c", "a.b.*": "a.b.c"}
	conns := map[string]*linetest.Conn{}
	for pattern := range want {
		conns[pattern] = subscribe(t, addr, fmt.Sprintf("[%q]", pattern))
	}
	for _, topic := range strings.Fields(want["*"]) {
		publish(t, bus, topic, nil)
	}
	for pattern, c := range conns {
		for _, topic := range strings.Fields(want[pattern]) {
			if e := next(t, c); e.Topic != topic {
				t.Errorf("%s got %s, want %s", pattern, e.Topic, topic)
			}
		}
		c.Send(req(2, "events/unsubscribe", `["s1"]`))
		c.Want(ok(2, "null"))
	}
	publish(t, bus, "a.b.c", nil)
	for _, c := range conns {
		c.Send(req(3, "events/unsubscribe", `["s1"]`))
		c.Want(`{"id":3,"result":{"success":false}}`)
	}
}

func TestPipelinedPublishesKeepTheirOrder(t *testing.T) {
	_, addr := start(t, server.Limits{})
	sub, pub := subscribe(t, addr, `["n"]`), linetest.Dial(t, addr)
	var lines []string
	for i := range 500 {
		lines = append(lines, req(i, "events/publish", fmt.Sprintf(`["n",%d]`, i)))
	}
	pub.Send(lines...)
	for i := range 500 {
		if e := next(t, sub); string(e.Payload) != fmt.Sprint(i) || e.Source != "owner" || e.TS == 0 {
			t.Fatalf("event %d is %+v", i, e)
		}
	}
}

func TestNoEventBeforeTheSubscribeReply(t *testing.T) {
	_, addr := start(t, server.Limits{})
	c := linetest.Dial(t, addr)
	c.Send("[" + req(1, "events/subscribe", `["n"]`) + "," + req(2, "events/publish", `["n"]`) + "]")
	c.Want("[" + ok(1, "{}") + "," + ok(2, "{}") + "]")
	c.Want(`{"method":"events/event","params":{"subscription":"s1","payload":null}}`)
	c.HalfClose()
	c.WantClosed()
}

func TestStalledSubscriberBesideALiveOne(t *testing.T) {
	const published = 20_000
	padding := strings.Repeat("x", 200)
	for _, overflow := range []string{"drop_oldest", "drop_newest"} {
		t.Run(overflow, func(t *testing.T) {
			bus, addr := start(t, server.Limits{})
			stalled := subscribe(t, addr, `["n",16,"`+overflow+`"]`)
			live := subscribe(t, addr, `["n",65536]`)
			for i := range published {
				publish(t, bus, "n", []any{i, padding})
			}
			for i := range published {
				if e := next(t, live); e.Dropped != 0 || !strings.HasPrefix(string(e.Payload), fmt.Sprintf("[%d,", i)) {
					t.Fatalf("the live subscriber's event %d is %+v", i, e)
				}
			}
			delivered, dropped := 0, 0
			for delivered+dropped < published {
				delivered, dropped = delivered+1, dropped+next(t, stalled).Dropped
			}
			if publish(t, bus, "n", "last"); dropped == 0 || delivered+dropped != published {
				t.Errorf("%d delivered and %d dropped, of %d", delivered, dropped, published)
			}
			if e := next(t, stalled); string(e.Payload) != `"last"` || e.Dropped != 0 {
				t.Errorf("then came %+v", e)
			}
		})
	}
}

func TestDisconnectOnOverflow(t *testing.T) {
	bus, addr := start(t, server.Limits{})
	c := subscribe(t, addr, `["n",1,"disconnect"]`)
	local, _ := bus.Subscribe("n", &events.Options{Queue: 1, Overflow: events.Disconnect})
	defer local.Close()
	for range 100 {
		publish(t, bus, "n", strings.Repeat("x", 100<<10))
	}
	for n := 0; ; n++ {
		if _, err := c.Line(); err != nil {
			if ne, isNet := errors.AsType[net.Error](err); n == 100 || isNet && ne.Timeout() {
				t.Errorf("%d events, then %v", n, err)
			}
			break
		}
	}
	if _, err := local.Next(t.Context()); !errors.Is(err, events.ErrOverflow) {
		t.Errorf("a local subscriber got %v", err)
	}
}

func TestQueueIsBoundedInBytes(t *testing.T) {
	bus, _ := start(t, server.Limits{MaxBuffered: 8 << 20})
	sub, _ := bus.Subscribe("n", nil)
	defer sub.Close()
	for range 50 {
		publish(t, bus, "n", strings.Repeat("x", 512<<10))
	}
	if e, err := sub.Next(t.Context()); err != nil || e.Dropped < 46 {
		t.Errorf("%d were dropped, %v", e.Dropped, err)
	}
}

func TestPostToPrincipals(t *testing.T) {
	bus, addr := start(t, server.Limits{})
	c := subscribe(t, addr, `["n"]`)
	local, _ := bus.Subscribe("n", nil)
	defer local.Close()
	for i, to := range [][]string{{"someone"}, {"someone", "owner"}, nil} {
		if _, err := bus.Post(events.Event{Topic: "n", Version: i}, to...); err != nil {
			t.Fatal(err)
		}
	}
	e, err := local.Next(t.Context())
	if first := next(t, c); first.Version != 1 || e.Version != 2 || err != nil {
		t.Errorf("the client first got %+v, and the local subscriber %+v, %v", first, e, err)
	}
}

func TestBadInput(t *testing.T) {
	_, addr := start(t, server.Limits{})
	c := linetest.Dial(t, addr)
	for _, topic := range []string{"", "a..b", "a b", "a*", "*.a", `a\n`, strings.Repeat("a", 300)} {
		for _, method := range []string{"events/subscribe", "events/publish"} {
			c.Send(req(1, method, `["`+topic+`"]`))
			c.Want(`{"id":1,"error":{"code":-32602,"data":{"field":"topic"}}}`)
		}
	}
	for _, topic := range []string{"rpcd.peer.left", "workspace.x", "runtime.x"} {
		c.Send(req(1, "events/publish", `["`+topic+`"]`))
		c.Want(refused(1, "PERMISSION_DENIED"))
	}
	for range 256 {
		c.Send(req(1, "events/subscribe", `["a"]`))
		c.Want(ok(1, "{}"))
	}
	if c.Send(req(1, "events/subscribe", `["a"]`)); !strings.Contains(c.Next(), "LIMIT_EXCEEDED") {
		t.Error("subscriptions are not capped")
	}
}

func TestStalledClientCostsOneCopyOfALargeEvent(t *testing.T) {
	bus, addr := start(t, server.Limits{})
	c := linetest.Dial(t, addr)
	for range 200 {
		c.Send(req(1, "events/subscribe", `["n"]`))
		c.Want(ok(1, "{}"))
	}
	publish(t, bus, "n", strings.Repeat("x", 1<<20))
	for range 5 {
		next(t, c)
	}
	runtime.GC()
	runtime.GC() // the second empties the pools
	var m runtime.MemStats
	if runtime.ReadMemStats(&m); m.HeapAlloc > 50<<20 {
		t.Errorf("%d MiB are live", m.HeapAlloc>>20)
	}
}
