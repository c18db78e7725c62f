package main

import (
	"fmt"
	"slices"
	"strings"
	"time"

	"github.com/rpcd/rpcd/bench/internal/proc"
	"github.com/rpcd/rpcd/bench/internal/wire"
)

// Each dimension does work in proportion to n.
var dimensions = []struct {
	name  string
	usual int
	work  func(c *wire.Conn, n int) error
}{
	{"bytes in a message", 1 << 20, func(c *wire.Conn, n int) error {
		return c.Call("system/echo", `["`+strings.Repeat("x", n)+`"]`, nil)
	}},
	{"members of a batch", 100, func(c *wire.Conn, n int) (err error) {
		batch := "[" + strings.Join(slices.Repeat([]string{strings.TrimSpace(wire.Request(1, "system/echo", `["x"]`))}, n), ",") + "]\n"
		for i := 0; i < 100 && err == nil; i++ {
			if err = c.Send(batch); err == nil {
				err = c.Expect(`"success":true`)
			}
		}
		return err
	}},
	{"methods provided, listed and withdrawn", 400, func(c *wire.Conn, n int) error {
		methods := make([]string, n)
		for i := range methods {
			methods[i] = fmt.Sprintf(`{"name":"m%d","tool":true,"params":{"type":"object","properties":{"a":{"type":"string"}}}}`, i)
		}
		for _, call := range [][2]string{{"peer/provide", `["many",[` + strings.Join(methods, ",") + `]]`}, {"system/methods", "{}"}, {"tools/list", "{}"}, {"peer/provide", `["many",[]]`}} {
			if err := c.Call(call[0], call[1], nil); err != nil {
				return err
			}
		}
		return nil
	}},
	{"subscribers to 100 events", 100, func(c *wire.Conn, n int) error {
		subscribers := make([]*wire.Conn, n)
		for i := range subscribers {
			s, err := wire.Dial(c.RemoteAddr().String(), 16<<10, patience)
			if err != nil {
				return err
			}
			defer s.Close()
			if subscribers[i], err = s, s.Call("events/subscribe", `["scale"]`, nil); err != nil {
				return err
			}
		}
		err := c.Send(strings.Repeat(wire.Request("", "events/publish", `["scale"]`), 100))
		for i := 0; i < 100*n && err == nil; i++ {
			err = subscribers[i/100].Expect("events/event")
		}
		return err
	}},
}

// scale reports the cost of ten times the work. Anything quadratic would give 100.
func scale(srv *proc.Server) error {
	const tolerated = 30
	for _, d := range dimensions {
		var took, allocated [2]float64
		for i, n := range []int{d.usual, 10 * d.usual} {
			var times, sizes []float64
			for range 7 {
				before, err := stateOf(srv)
				if err != nil {
					return err
				}
				began := time.Now()
				if err := visit(srv.Socket, func(c *wire.Conn) error { return d.work(c, n) }); err != nil {
					return fmt.Errorf("%d %s: %w", n, d.name, err)
				}
				times = append(times, time.Since(began).Seconds())
				after, err := stateOf(srv)
				if sizes = append(sizes, float64(after.Allocated-before.Allocated)); err != nil {
					return err
				}
			}
			slices.Sort(times)
			slices.Sort(sizes)
			took[i], allocated[i] = times[3], sizes[3]
		}
		fmt.Printf("  %d %s against %d: %.1f times the time, %.1f times the allocation\n", 10*d.usual, d.name, d.usual, took[1]/took[0], allocated[1]/allocated[0])
		if took[1] > tolerated*took[0] || allocated[1] > tolerated*allocated[0] {
			return fmt.Errorf("the cost of %s is out of proportion", d.name)
		}
	}
	return nil
}
