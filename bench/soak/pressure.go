package main

import (
	"bytes"
	"errors"
	"fmt"
	"strings"
	"sync/atomic"
	"syscall"
	"time"

	"github.com/rpcd/rpcd/bench/internal/proc"
	"github.com/rpcd/rpcd/bench/internal/wire"
)

// terminate compares the calls that the daemon says it ran with the answers that arrived.
func terminate(srv *proc.Server) error {
	var answered, turnedAway atomic.Int64
	defer time.AfterFunc(time.Second, func() { _ = srv.Process.Signal(syscall.SIGTERM) }).Stop()
	err := wire.Together(32, func(i int) error {
		return visit(srv.Socket, func(c *wire.Conn) error {
			call := wire.Request(1, "bench/sleep", fmt.Sprintf("[%d]", i*i/4))
			for _ = c.Send(strings.Repeat(call, 64)); ; _ = c.Send(call) { // writes fail once it has closed
				switch line, err := c.Line(); {
				case err != nil:
					return nil
				case bytes.Contains(line, []byte(`"success":true`)):
					answered.Add(1)
				case bytes.Contains(line, []byte("SHUTTING_DOWN")):
					turnedAway.Add(1)
				default:
					return fmt.Errorf("got %.300s", line)
				}
			}
		})
	})
	defer time.AfterFunc(patience, func() { _ = srv.Process.Kill() }).Stop()
	if err = errors.Join(err, srv.Wait()); err != nil {
		return err
	}
	fmt.Printf("  %d calls answered, %d turned away with SHUTTING_DOWN\n", answered.Load(), turnedAway.Load())
	if !strings.Contains(srv.Stop(), fmt.Sprintf("times=%d\n", answered.Load())) {
		return errors.New("the daemon ran a different number of calls")
	}
	return nil
}

// endlessLines has 200 clients send 64 MiB each without a newline, while another makes calls.
func endlessLines(srv *proc.Server) error {
	const clients, maxBuffered = 200, 256 << 20
	before, _, err := srv.Resident()
	if err != nil {
		return err
	}
	var sending atomic.Int64
	sending.Store(clients)
	piece, held := bytes.Repeat([]byte("x"), 64<<10), 0
	if err := wire.Together(clients+1, func(i int) error {
		return visit(srv.Socket, func(c *wire.Conn) error {
			if i < clients {
				defer sending.Add(-1)
				for range 1024 {
					if _, err := c.Write(piece); err != nil {
						return err
					}
				}
				return c.Expect(`"error"`)
			}
			for ; sending.Load() > 0; time.Sleep(5 * time.Millisecond) {
				var stats struct {
					Buffered int `json:"buffered_bytes"`
				}
				if err := c.Call("system/stats", "{}", &stats); err != nil {
					return err
				}
				held = max(held, stats.Buffered)
			}
			return nil
		})
	}); err != nil {
		return err
	}
	_, peak, err := srv.Resident()
	fmt.Printf("  at most %s held, and %s more resident, with max_buffered at %s\n", mib(held), mib(peak-before), mib(maxBuffered))
	if held == 0 || held > maxBuffered || peak-before > maxBuffered+maxBuffered/8 {
		return errors.New("that is not within max_buffered")
	}
	return err
}
