package main

import (
	"bytes"
	"fmt"
	"strconv"
	"strings"
	"time"

	"github.com/rpcd/rpcd/bench/internal/wire"
	"github.com/rpcd/rpcd/internal/jsonscan"
)

// withConn adapts a measurement that needs one connection.
func withConn(measure func(*wire.Conn) (float64, error)) func(socket string) (float64, error) {
	return func(socket string) (float64, error) {
		c, err := wire.Dial(socket, 128<<10, patience)
		if err != nil {
			return 0, err
		}
		defer c.Close()
		return measure(c)
	}
}

// sleepers returns the median time from sending 64 calls to each one's answer.
var sleepers = withConn(func(c *wire.Conn) (float64, error) {
	calls := strings.Repeat(wire.Request(1, "bench/sleep", `{"n":1}`), 64)
	var waits []float64
	for until := time.Now().Add(*span); time.Now().Before(until); {
		sent := time.Now()
		err := c.Send(calls)
		for i := 0; i < 64 && err == nil; i++ {
			err = c.Expect(`"success":true`)
			waits = append(waits, ms(time.Since(sent)))
		}
		if err != nil {
			return 0, err
		}
	}
	return median(waits), nil
})

// pingBehind times a ping that is written right after a slow call, whose method
// has first answered quickly that many times.
func pingBehind(quick int) func(string) (float64, error) {
	return withConn(func(c *wire.Conn) (float64, error) {
		for range quick {
			if err := c.Call("bench/sleep", `{"n":0}`, nil); err != nil {
				return 0, err
			}
		}
		sent := time.Now()
		if err := c.Send(wire.Request(1, "bench/sleep", `{"n":1000}`) + wire.Request(2, "system/ping", "{}")); err != nil {
			return 0, err
		}
		if err := c.Expect(`"pong"`); err != nil {
			return 0, err
		}
		return ms(time.Since(sent)), c.Expect(`"data":1000`)
	})
}

const (
	items  = 2_000_000
	window = 1024
)

func openStream(c *wire.Conn, method, params string) error {
	return c.Send(fmt.Sprintf(`{"jsonrpc":"2.0","id":1,"method":%q,"params":%s,"meta":{"window":%d}}`+"\n", method, params, window))
}

var itemsOut = withConn(func(c *wire.Conn) (float64, error) {
	credit := wire.Request("", "$/credit", fmt.Sprintf(`{"id":1,"n":%d}`, window/2))
	began := time.Now()
	err := openStream(c, "bench/count", fmt.Sprintf(`{"n":%d}`, items))
	var line, want []byte
	for n := 0; n < items && err == nil; n++ {
		if line, err = c.Line(); err != nil {
			break
		}
		if want = wire.AppendItem(want[:0], n); !bytes.Equal(line, want) {
			return 0, fmt.Errorf("got %.300s, want %s", line, want)
		}
		if (n+1)%(window/2) == 0 {
			err = c.Send(credit)
		}
	}
	if err == nil {
		err = c.Expect(`"success":true`)
	}
	return items / time.Since(began).Seconds(), err
})

var itemsIn = withConn(func(c *wire.Conn) (float64, error) {
	began := time.Now()
	if err := openStream(c, "bench/sum", "{}"); err != nil {
		return 0, err
	}
	var out []byte
	for n, credit := 0, int64(window); ; {
		for out = out[:0]; credit > 0 && n < items; n, credit = n+1, credit-1 {
			if out = wire.AppendItem(out, n); n == items-1 {
				out = append(out, wire.Request("", "$/end", `{"id":1}`)...)
			}
		}
		if _, err := c.Write(out); err != nil {
			return 0, err
		}
		line, err := c.Line()
		if err != nil {
			return 0, err
		}
		if string(wire.Path(line, "result", "data")) == strconv.Itoa(items*(items-1)/2) {
			return items / time.Since(began).Seconds(), nil
		}
		var granted bool
		if credit, granted = jsonscan.Count(wire.Path(line, "params", "n")); !granted {
			return 0, fmt.Errorf("got %.300s, want credit or the sum", line)
		}
	}
})

// fanOut has one client publish numbered events, and each of 100 check that it gets them all in order.
func fanOut(socket string) (float64, error) {
	const subscribers, events = 100, 20_000
	conns := make([]*wire.Conn, subscribers+1)
	for i := range conns {
		c, err := wire.Dial(socket, 64<<10, patience)
		if err != nil {
			return 0, err
		}
		defer c.Close()
		if conns[i] = c; i < subscribers {
			if err := c.Call("events/subscribe", fmt.Sprintf(`{"topic":"tick","queue":%d}`, events), nil); err != nil {
				return 0, err
			}
		}
	}
	var published strings.Builder
	for n := range events {
		published.WriteString(wire.Request("", "events/publish", fmt.Sprintf(`{"topic":"tick","payload":%d}`, n)))
	}
	began := time.Now()
	err := wire.Together(len(conns), func(i int) error {
		if i == subscribers {
			return conns[i].Send(published.String())
		}
		var want []byte
		for n := range events {
			line, err := conns[i].Line()
			if err != nil {
				return err
			}
			want = append(strconv.AppendInt(append(want[:0], `"payload":`...), int64(n), 10), "}}\n"...)
			if !bytes.HasSuffix(line, want) {
				return fmt.Errorf("got %.300s, want event %d", line, n)
			}
		}
		return nil
	})
	return subscribers * events / time.Since(began).Seconds(), err
}
