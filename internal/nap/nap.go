// Package nap sleeps for short times without a runtime timer.
//
// While a runtime timer is due soon, every wait for the network has a timeout,
// and setting the hardware's timer for each costs a client that makes one call
// at a time an eighth of its rate. On Linux a timerfd is just another
// descriptor to the poller.
package nap

import (
	"os"
	"time"
)

// Clock is for one goroutine.
type Clock struct {
	period time.Duration
	ticks  *os.File // nil if the system has no better way than time.Sleep
}

// Every returns a Clock that ticks until it is stopped.
func Every(period time.Duration) *Clock { return &Clock{period, open(period)} }

// Wait returns at the next tick, or at once if one was missed.
func (c *Clock) Wait() {
	var count [8]byte
	if _, err := c.ticks.Read(count[:]); err != nil {
		time.Sleep(c.period)
	}
}

// Stop frees the Clock.
func (c *Clock) Stop() { _ = c.ticks.Close() }
