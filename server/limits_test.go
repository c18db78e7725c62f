package server_test

import (
	"context"
	"errors"
	"io"
	"slices"
	"strings"
	"testing"
	"time"

	"github.com/rpcd/rpcd/internal/linetest"
	"github.com/rpcd/rpcd/server"
)

func TestBatchLimits(t *testing.T) {
	f := start(t, server.Options{Limits: server.Limits{MaxBatch: 50, MaxInFlight: 4, MaxMessage: 64 << 10}})
	c := f.dial()
	hi := req(1, "t/echo", `["hi"]`)
	c.Send(array(slices.Repeat([]string{hi}, 51)...))
	wantText(t, c.Want(refused("null", "BATCH_TOO_LARGE")), "51", "limits.max_batch")

	c.Send(array(slices.Repeat([]string{hi}, 50)...)) // more than may be in flight
	c.Want(array(slices.Repeat([]string{ok(1, `{"text":"hi"}`)}, 50)...))

	c.Send(array(req(1, "t/big", "[40000]"), req(1, "t/big", "[40000]"), hi))
	if line := c.Want(array(`{"id":1,"result":{}}`, `{"id":1,"result":{}}`, refused(1, "RESPONSE_TOO_LARGE"))); len(line) > 64<<10 {
		t.Errorf("the answer is %d bytes", len(line))
	}
	c.Send(array(req(1, "t/count", "[1]")))
	wantText(t, c.Want(array(refused(1, "INVALID_REQUEST"))), "not in a batch")
	_ = c.Close()
	f.wantIdle()
}

func TestInFlight(t *testing.T) {
	t.Parallel()
	f := start(t, server.Options{Limits: server.Limits{MaxInFlight: 2}})
	c := f.dial()
	c.Send(req(1, "t/wait", ""), req(1, "t/wait", ""), req(2, "t/echo", `["hi"]`))
	f.release <- none{} // a slot comes free, so the third call only waits
	c.Want(ok(1, `"released"`), ok(2, `{"text":"hi"}`))

	c.Send(req(1, "t/wait", ""), req(3, "t/echo", `["hi"]`), req("", "$/cancelRequest", `{"id":1}`))
	wantText(t, c.Want(refused(3, "BUSY")), "limits.max_in_flight")
	c.Want(refused(1, "CANCELLED"), refused(1, "CANCELLED"))
	alive(c)
}

func TestTimedOutCallKeepsItsSlot(t *testing.T) {
	t.Parallel()
	f := start(t, server.Options{Limits: server.Limits{MaxInFlight: 1, CallTimeout: 200 * time.Millisecond}})
	c := f.dial()
	c.Send(withMeta(req(1, "t/stubborn", ""), `{"timeout_ms":3600000}`)) // which cannot lengthen the limit
	child, cancel := context.WithCancel(f.await())
	defer cancel()
	c.Want(`{"id":1,"error":{"code":408}}`)
	if linetest.Receive(t, child.Done()); !errors.Is(child.Err(), context.DeadlineExceeded) {
		t.Errorf("a derived context has %v", child.Err())
	}
	c.Send(req(2, "t/echo", `["hi"]`))
	c.Want(refused(2, "BUSY"))
	f.release <- none{}
	linetest.Eventually(t, "the slot is free", func() bool {
		c.Send(req(3, "t/echo", `["hi"]`))
		return linetest.Matches(ok(3, "{}"), c.Next())
	})
}

func TestWhoseTimeoutApplies(t *testing.T) {
	f := start(t, server.Options{Limits: server.Limits{CallTimeout: time.Hour, Methods: []server.MethodLimit{{Match: "ruled/*", Timeout: 3 * time.Hour}}}})
	hours := func(ctx context.Context, _ none) (float64, error) {
		deadline, has := ctx.Deadline()
		if !has {
			return 0, nil
		}
		return time.Until(deadline).Round(time.Hour).Hours(), nil
	}
	server.Handle(f.Namespace("t"), "default", hours)
	server.Handle(f.Namespace("t"), "own", hours, server.Timeout(2*time.Hour))
	server.Handle(f.Namespace("t"), "endless", hours, server.Timeout(-1))
	server.Handle(f.Namespace("ruled"), "own", hours, server.Timeout(2*time.Hour))
	server.HandleServerStream(f.Namespace("ruled"), "stream", func(ctx context.Context, p none, _ func(int) error) (float64, error) { return hours(ctx, p) })
	if err := f.HandleMCP("tools/call", func(ctx context.Context, call *server.Call) (any, error) {
		return call.Dispatch(ctx, server.Request{Method: "t/own"})
	}); err != nil {
		t.Fatal(err)
	}
	c := f.dial()
	for method, want := range map[string]string{"t/default": "1", "t/own": "2", "t/endless": "0", "ruled/own": "3", "ruled/stream": "0"} {
		c.Send(req(1, method, ""))
		c.Want(ok(1, want))
	}
	c.Send(req(1, "tools/call", ""))
	c.Want(`{"id":1,"result":2}`)
}

func TestWaitingForAPersonDoesNotCount(t *testing.T) {
	t.Parallel()
	f := start(t, server.Options{Limits: server.Limits{CallTimeout: 300 * time.Millisecond}})
	add(t, f, "patient", func(ctx context.Context, call *server.Call) (any, error) {
		resume := call.PauseTimeout()
		time.Sleep(600 * time.Millisecond)
		if err := call.Conn().Notify(ctx, "t/answered", nil); err != nil {
			return nil, err
		}
		resume()
		<-ctx.Done()
		return nil, ctx.Err()
	})
	c := f.dial()
	c.Send(req(1, "t/patient", ""))
	c.Want(`{"method":"t/answered"}`)
	c.Want(refused(1, "TIMEOUT"))
}

func TestConnectionLimit(t *testing.T) {
	f := start(t, server.Options{Limits: server.Limits{MaxConnections: 1}})
	first := f.dial()
	alive(first)
	second := f.dial()
	wantText(t, second.Want(refused("null", "BUSY")), "limits.max_connections")
	second.WantClosed()
	_ = first.Close()
	f.wantIdle()
	alive(f.dial())
}

func TestBufferedLimit(t *testing.T) {
	const limit = 2 << 20
	f := start(t, server.Options{Limits: server.Limits{MaxBuffered: limit}})
	begin := `{"jsonrpc":"2.0","id":1,"method":"t/echo","params":["` + strings.Repeat("x", 1200<<10)
	hog, other := f.dial(), f.dial()
	hog.SendRaw(begin)
	linetest.Eventually(t, "the line is held", func() bool { return f.Stats().Buffered > 1200<<10 })

	other.Send(begin + `"]}`)
	wantText(t, other.Want(refused(1, "BUSY")), "limits.max_buffered")
	other.Send(req(2, "t/big", "[1000000]"))
	wantText(t, other.Want(refused(2, "BUSY")), "the call ran")
	alive(other)
	if held := f.Stats().Buffered; held > limit {
		t.Errorf("%d bytes are held", held)
	}
	_, _ = hog.Close(), other.Close()
	f.wantIdle()
}

func TestReadTimeout(t *testing.T) {
	t.Parallel()
	f := start(t, server.Options{Limits: server.Limits{ReadTimeout: 100 * time.Millisecond}})
	idle, dripping := f.dial(), f.dial()
	alive(idle)
	dripping.SendRaw(`{"jsonrpc"`)
	wantText(t, dripping.Want(refused("null", "TIMEOUT")), "limits.read_timeout")
	dripping.WantClosed()
	alive(idle)
}

func TestWriteTimeout(t *testing.T) {
	t.Parallel()
	f := start(t, server.Options{Limits: server.Limits{WriteTimeout: 100 * time.Millisecond}})
	c := f.dial()
	c.Send(req(1, "t/big", "[8000000]"))
	linetest.Eventually(t, "the stall is noticed", func() bool { return strings.Contains(f.log.String(), "write_timeout") })
	f.wantIdle()
}

// A client that sends much and reads late is slowed down, and loses nothing.
func TestSlowReaderGetsBackpressure(t *testing.T) {
	t.Parallel()
	const calls = 3000
	f := start(t, server.Options{Limits: server.Limits{MaxInFlight: 8}})
	c := f.dial()
	go func() { _, _ = io.WriteString(c, strings.Repeat(req(1, "t/big", "[4000]")+"\n", calls)) }()
	time.Sleep(1300 * time.Millisecond) // past the second after which stuck calls would cause BUSY
	if held := f.Stats().Buffered; held > 2<<20 {
		t.Errorf("%d bytes are held for a client that is not reading", held)
	}
	for range calls {
		wantText(t, c.Next(), `"success":true`)
	}
}

func TestRateLimits(t *testing.T) {
	limits := server.Limits{Rate: 0.001, Burst: 3, Methods: []server.MethodLimit{{Match: "t/big", Rate: 0.001, Burst: 1}}}
	hi, fine := req(1, "t/echo", `["hi"]`), ok(1, "{}")

	network := startOn(t, "tcp", server.Options{Limits: limits})
	c := network.dial()
	c.Send(array(hi, hi, hi, hi))
	wantText(t, c.Want(array(fine, fine, fine, refused(1, "RATE_LIMITED"))), "retry_after_ms")
	c = network.dial() // a new connection gets no new bucket
	c.Send(hi)
	c.Want(refused(1, "RATE_LIMITED"))

	c = start(t, server.Options{Limits: limits}).dial()
	c.Send(array(hi, hi, hi, hi, req(2, "t/big", "[1]"), req(2, "t/big", "[1]")))
	c.Want(array(fine, fine, fine, fine, ok(2, `"x"`), refused(2, "RATE_LIMITED")))
}

func TestIDsAndWaitingBatchesAreCounted(t *testing.T) {
	f := start(t, server.Options{Limits: server.Limits{MaxInFlight: 1}})
	c, padding := f.dial(), strings.Repeat(" ", 1<<20)
	c.Send(req(`"`+padding+`"`, "t/wait", ""))
	if f.await(); f.Stats().Buffered < 1<<20 {
		t.Errorf("%d bytes are counted", f.Stats().Buffered)
	}
	c.Send(array(padding + req(1, "t/echo", `["hi"]`)))
	linetest.Eventually(t, "the batch is counted", func() bool { return f.Stats().Buffered > 2<<20 })
	_ = c.Close()
	f.wantIdle()
}
