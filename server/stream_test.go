package server_test

import (
	"bufio"
	"context"
	"fmt"
	"strings"
	"testing"
	"time"

	"github.com/rpcd/rpcd/internal/linetest"
	"github.com/rpcd/rpcd/server"
)

func item(id any, seq int, data any) string {
	return req("", "$/stream", fmt.Sprintf(`{"id":%v,"seq":%d,"data":%v}`, id, seq, data))
}
func end(id any) string        { return req("", "$/end", fmt.Sprintf(`{"id":%v}`, id)) }
func credit(id, n any) string  { return req("", "$/credit", fmt.Sprintf(`{"id":%v,"n":%v}`, id, n)) }
func cancel(id any) string     { return req("", "$/cancelRequest", fmt.Sprintf(`{"id":%v}`, id)) }
func windowed(r string) string { return withMeta(r, `{"window":2}`) }

func TestWindowHoldsOnlyItsStream(t *testing.T) {
	c := start(t, server.Options{}).dial()
	c.Send(windowed(req(1, "t/count", "[3]")))
	c.Want(item(1, 0, 0))
	c.Want(item(1, 1, 1))
	alive(c)
	c.Send(req(1, "t/echo", `["hi"]`))
	wantText(t, c.Want(refused(1, "INVALID_REQUEST")), "still open")
	c.Send(credit(1, 5))
	c.Want(item(1, 2, 2))
	c.Want(ok(1, "3"))
	c.Send(credit(1, 5), end(1), req(1, "t/echo", `["hi"]`)) // late control messages are no fault
	c.Want(ok(1, "{}"))
}

func TestServerGrantsCredit(t *testing.T) {
	c := start(t, server.Options{}).dial()
	c.Send(windowed(req(1, "t/sum", "")))
	for seq := range 10 {
		c.Send(item(1, seq, seq))
		c.Want(credit(1, 1))
	}
	c.Send(end(1))
	c.Want(ok(1, "45"))
}

// Without a window the socket's backpressure applies, as for nc.
func TestStreamsWithoutAWindow(t *testing.T) {
	const n = 100_000
	f := start(t, server.Options{})
	c := f.dial()
	go func() {
		w := bufio.NewWriter(c)
		fmt.Fprintln(w, req(`"a"`, "t/double", ""))
		for i := range n {
			fmt.Fprintln(w, item(`"a"`, i, i))
		}
		fmt.Fprintln(w, end(`"a"`))
		_ = w.Flush()
	}()
	time.Sleep(100 * time.Millisecond) // let every queue fill
	if held := f.Stats().Buffered; held > 2<<20 {
		t.Errorf("%d bytes are held", held)
	}
	for i := range n {
		if got, want := c.Next(), item(`"a"`, i, 2*i)+"\n"; got != want {
			t.Fatalf("got %s, want %s", got, want)
		}
	}
	c.Want(ok(`"a"`, "null"))
}

func TestStreamFaultsEndOnlyTheStream(t *testing.T) {
	sum, deaf := req(1, "t/sum", ""), req(1, "t/deaf", "")
	for _, tt := range []struct {
		name       string
		send       []string
		want, says string
	}{
		{"unknown stream", []string{item(7, 0, 1)}, `{"method":"$/error","params":{"id":7,"code":-32600}}`, "no stream"},
		{"out of order", []string{sum, item(1, 0, 1), item(1, 2, 1)}, refused(1, "INVALID_REQUEST"), "seq is 2 where 1 is due"},
		{"overrun", []string{windowed(deaf), item(1, 0, `"a"`), item(1, 1, `"a"`), item(1, 2, `"a"`)}, refused(1, "INVALID_REQUEST"), "window"},
		{"after the end", []string{deaf, end(1), item(1, 0, `"a"`)}, refused(1, "INVALID_REQUEST"), "after $/end"},
		{"wrong type", []string{sum, item(1, 0, `"five"`)}, refused(1, "INVALID_PARAMS"), "item"},
		{"bad text", []string{sum, item(1, 0, "\"\xff\"")}, refused(1, "PARSE_ERROR"), "UTF-8"},
		{"oversize", []string{sum, item(1, 0, `"`+strings.Repeat("x", 2<<20)+`"`)}, refused(1, "MESSAGE_TOO_LARGE"), ""},
		{"broken syntax", []string{sum, item(1, 0, "NaN")}, refused(1, "PARSE_ERROR"), ""},
		{"bad credit", []string{sum, credit(1, -1)}, refused(1, "INVALID_REQUEST"), "whole number"},
		{"null id", []string{req("null", "t/sum", "")}, refused("null", "INVALID_REQUEST"), "not null"},
		{"cancelled", []string{sum, item(1, 0, 1), cancel(1)}, refused(1, "CANCELLED"), ""},
		{"holds up the reader", []string{deaf, item(1, 0, `"`+strings.Repeat("x", 600<<10)+`"`), item(1, 1, `"`+strings.Repeat("x", 600<<10)+`"`), item(1, 2, `"a"`)},
			refused(1, "BUSY"), "meta.window"},
	} {
		t.Run(tt.name, func(t *testing.T) {
			f := start(t, server.Options{Limits: server.Limits{MaxMessage: 1 << 20, WriteTimeout: 200 * time.Millisecond}})
			c := f.dial()
			c.Send(tt.send...)
			wantText(t, c.Want(tt.want), tt.says)
			alive(c)
			_ = c.Close()
			f.wantIdle()
		})
	}
}

func TestStreamsAtHalfClose(t *testing.T) {
	f := start(t, server.Options{})
	c := f.dial()
	c.Send(req(1, "t/sum", ""), item(1, 0, 5), req(2, "t/sum", ""), item(2, 0, 5), end(2), req(3, "t/count", "[1]"), windowed(req(4, "t/count", "[3]")))
	c.HalfClose()
	c.Want(refused(1, "INVALID_REQUEST"), ok(2, "5"), item(3, 0, 0), ok(3, "1"), item(4, 0, 0), item(4, 1, 1), refused(4, "INVALID_REQUEST"))
	c.WantClosed()
	f.wantIdle()
}

func TestNothingFollowsACancelledStream(t *testing.T) {
	c := start(t, server.Options{}).dial()
	for range 20 {
		c.Send(req(1, "t/count", "[1000000000]"))
		c.Want(item(1, 0, 0))
		c.Send(cancel(1))
		for line := c.Next(); !strings.Contains(line, "CANCELLED"); line = c.Next() {
			wantText(t, line, "$/stream")
		}
		alive(c)
	}
}

func TestProgressOnlyOnRequest(t *testing.T) {
	f := start(t, server.Options{})
	add(t, f, "work", func(_ context.Context, call *server.Call) (any, error) {
		call.Progress(server.Progress{Done: 1, Total: 2, Message: "half"})
		return nil, nil
	})
	c := f.dial()
	c.Send(req(1, "t/work", ""))
	c.Want(ok(1, "null"))
	c.Send(withMeta(req(2, "t/work", ""), `{"progress":true}`))
	c.Want(linetest.Request("", "$/progress", `{"id":2,"done":1,"total":2,"message":"half"}`))
	c.Want(ok(2, "null"))
}

func TestLostLastItemIsNoSuccess(t *testing.T) {
	c := start(t, server.Options{Limits: server.Limits{MaxMessage: 8 << 10}}).dial()
	lost := req("", "$/stream", `{"data":"`+strings.Repeat("x", 9<<10)+`","id":1,"seq":0}`)
	c.Send(req(1, "t/sum", ""), req(2, "t/sum", ""), lost, item(2, 0, 5), end(1), end(2))
	c.Want(refused("null", "MESSAGE_TOO_LARGE"), refused(1, "MESSAGE_TOO_LARGE"), ok(2, "5"))
}

func TestUnreadStreamLeavesMemoryForOthers(t *testing.T) {
	t.Parallel()
	f := start(t, server.Options{Limits: server.Limits{MaxBuffered: 2 << 20}})
	c := f.dial()
	c.Send(withMeta(req(1, "t/deaf", ""), `{"window":1000}`))
	for seq := range 140 {
		c.Send(item(1, seq, `"`+strings.Repeat("x", 8<<10)+`"`))
	}
	wantText(t, c.Want(refused(1, "BUSY")), "smaller meta.window")
}
