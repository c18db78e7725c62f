package server

import (
	"context"
	"sync"
	"time"
)

func (t *task) startTimer() {
	w := t.lock()
	defer t.mu.Unlock()
	w.timed = true
	t.arm()
}

// ticking reports whether the task has a deadline that is drawing nearer. Like arm, it needs t.mu.
func (t *task) ticking() bool {
	w := t.waits.Load()
	return t.deadline != 0 && (w == nil || w.pauses == 0)
}

// arm sets the timer to the deadline. It need not be stopped when the deadline
// is lifted, since expire looks again.
func (t *task) arm() {
	w := t.waits.Load()
	if w == nil || !w.timed || !t.ticking() || t.settled() {
		return
	}
	if left := t.deadline - t.conn.srv.now(); w.timer == nil {
		w.timer = time.AfterFunc(left, t.expire)
	} else {
		w.timer.Reset(left)
	}
}

func (t *task) expire() {
	t.mu.Lock()
	late := t.ticking() && t.conn.srv.now() >= t.deadline
	e := t.running()
	t.mu.Unlock()
	if late {
		name := "the call"
		if e != nil {
			name = e.Name
		}
		t.abort(&outcome{answer: errTimeout(name), ctxErr: context.DeadlineExceeded})
	}
}

// running returns the method that the task is in, which is nil if there is none of that name.
func (t *task) running() *entry {
	if e := t.inner.Load(); e != nil {
		return e
	}
	return t.call.entry
}

// setLimit gives the task a new timeout from now, within the caller's own.
func (t *task) setLimit(now, limit time.Duration) {
	t.mu.Lock()
	defer t.mu.Unlock()
	if limit > 0 {
		limit += now
	}
	if w := t.waits.Load(); w != nil {
		w.pausedAt = now
	}
	t.deadline = shorter(limit, t.ceiling)
	t.arm()
}

func (t *task) pause() (resume func()) {
	w := t.lock()
	defer t.mu.Unlock()
	if w.pauses++; w.pauses == 1 {
		w.pausedAt = t.conn.srv.now()
	}
	return sync.OnceFunc(func() {
		t.mu.Lock()
		defer t.mu.Unlock()
		if w.pauses--; w.pauses > 0 {
			return
		}
		for _, at := range []*time.Duration{&t.deadline, &t.ceiling} {
			if *at != 0 {
				*at += t.conn.srv.now() - w.pausedAt
			}
		}
		t.arm()
	})
}

// Deadline implements [context.Context]. PauseTimeout moves it.
func (t *task) Deadline() (time.Time, bool) {
	t.mu.Lock()
	defer t.mu.Unlock()
	if !t.ticking() {
		return time.Time{}, false
	}
	return t.conn.srv.started.Add(t.deadline), true
}
