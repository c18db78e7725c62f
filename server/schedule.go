package server

import (
	"bytes"
	"time"

	"github.com/rpcd/rpcd/internal/budget"
	"github.com/rpcd/rpcd/internal/rpcerr"
)

// stuckAfter is how long a full connection waits for one of its calls to
// finish before it turns further ones away.
const stuckAfter = time.Second

// A schedule decides when a connection's tasks may start. Conn.mu guards it.
type schedule struct {
	first      *task // all tasks, in a list; a cancellation is rare enough to walk it
	inFlight   int
	unanswered int
	fullSince  time.Duration // when the last slot was taken
	barrier    *task         // the task that later ones wait for
	queue      []*task       // those that do
	changed    chan struct{} // closed when a task is answered or returns; nil if nobody waits
}

// What a task has to do before it gives up its slot.
const (
	answered uint8 = 1 << iota
	returned
)

// admit gives t a slot, and reports whether the caller is to start it now;
// otherwise it is started when its turn comes. An inline task that may start
// now can leave its params in the read buffer.
func (c *Conn) admit(t *task, inline bool) (now bool, err error) {
	s := c.srv
	if size := len(t.call.Params) + len(t.id); !inline || size > budget.Small {
		if !s.buffered.Take(size) {
			return false, s.errNoMemory()
		}
		t.held = size
	}
	if !inline || !t.call.entry.chain.Load().private {
		t.keepParams()
	}

	c.mu.Lock()
	defer c.mu.Unlock()
	if err := c.awaitSlot(); err != nil {
		s.buffered.Release(t.held)
		return false, err
	}
	if t.next, t.open = c.first, answered|returned; t.next != nil {
		t.next.prev = t
	}
	c.first = t
	c.unanswered++
	if c.inFlight++; c.inFlight >= s.limits.MaxInFlight {
		c.fullSince = s.now()
	}
	if c.barrier != nil {
		t.keepParams()
		t.startTimer()
		t.queued, c.queue = true, append(c.queue, t)
		return false, nil
	}
	if t.isBarrier() {
		c.barrier = t
	}
	return true, nil
}

func (t *task) keepParams() {
	if t.borrowed {
		t.call.Params, t.borrowed = bytes.Clone(t.call.Params), false
	}
}

// isBarrier reports whether later messages wait for t.
func (t *task) isBarrier() bool { return t.notification || t.call.entry != nil && t.call.entry.ordered }

// awaitSlot is called with c.mu held, and lets go of it while it waits.
func (c *Conn) awaitSlot() error {
	s := c.srv
	for {
		switch {
		// A provider may need to make calls to answer the ones that are draining.
		case s.closing.Load() && c.calling.Load() == 0:
			return errShuttingDown()
		case c.closed.Load():
			return rpcerr.Unavailable.New("the connection is closed")
		case c.inFlight < s.limits.MaxInFlight:
			return nil
		case c.link != nil && c.link.out.Full():
			c.fullSince = s.now() // the calls are not stuck: the client is slow to read
		}
		patience := c.fullSince + stuckAfter - s.now()
		if patience <= 0 {
			return rpcerr.Busy.Limit("max_in_flight", s.limits.MaxInFlight, "too many calls on this connection are unfinished; wait for some, or cancel them")
		}
		changed := c.nextChange()
		c.mu.Unlock()
		if c.link != nil {
			c.link.out.Flush()
		}
		select {
		case <-changed:
		case <-time.After(patience):
		}
		c.mu.Lock()
	}
}

// settle records that t has been answered, has returned, or both. If t was the
// barrier, it returns the next one, which the caller must run.
func (c *Conn) settle(t *task, what uint8) (next *task) {
	c.mu.Lock()
	if what&answered != 0 {
		if c.unanswered--; c.barrier == t {
			next = c.advance()
		}
	}
	gone := false
	if t.open &^= what; t.open == 0 {
		c.unlink(t)
		gone = c.inFlight == 0 && !c.attached
	}
	c.signal()
	c.mu.Unlock()
	if gone {
		c.srv.forget(c)
	}
	return next
}

func (c *Conn) unlink(t *task) {
	if t.prev != nil {
		t.prev.next = t.next
	} else {
		c.first = t.next
	}
	if t.next != nil {
		t.next.prev = t.prev
	}
	t.prev, t.next = nil, nil
	c.inFlight--
	c.srv.buffered.Release(t.held)
}

// lift lets later messages start though t has not finished. A nil t stands for
// whichever task they are waiting for.
func (c *Conn) lift(t *task) {
	c.mu.Lock()
	defer c.mu.Unlock()
	if c.barrier != nil && (t == nil || c.barrier == t) {
		c.advance().start()
	}
}

// advance starts the queued tasks up to the next barrier, and returns that, or nil.
func (c *Conn) advance() *task {
	for c.barrier = nil; len(c.queue) > 0 && c.barrier == nil; {
		t := c.queue[0]
		c.queue[0], c.queue = nil, c.queue[1:]
		if t.isBarrier() && t.open&answered != 0 {
			c.barrier = t
		} else {
			t.start()
		}
	}
	if len(c.queue) == 0 {
		c.queue = nil
	}
	return c.barrier
}

func (c *Conn) nextChange() <-chan struct{} {
	if c.changed == nil {
		c.changed = make(chan struct{})
	}
	return c.changed
}

func (c *Conn) signal() {
	if c.changed != nil {
		close(c.changed)
		c.changed = nil
	}
}

// tasks returns those that match. It is called with c.mu held.
func (c *Conn) tasks(match func(*task) bool) []*task {
	var found []*task
	for t := c.first; t != nil; t = t.next {
		if match(t) {
			found = append(found, t)
		}
	}
	return found
}

// awaitAnswers waits until every task has been answered and reports true, or until giveUp fires.
func (c *Conn) awaitAnswers(giveUp <-chan time.Time) bool {
	for {
		c.mu.Lock()
		if c.unanswered == 0 {
			c.mu.Unlock()
			return true
		}
		changed := c.nextChange()
		c.mu.Unlock()
		select {
		case <-changed:
		case <-giveUp:
			return false
		}
	}
}

func (c *Conn) busy() bool {
	c.mu.Lock()
	defer c.mu.Unlock()
	return c.inFlight > 0 || c.link != nil && c.link.batches.Load() > 0
}
