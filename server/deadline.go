package server

import (
	"context"
	"sync"
	"time"
)

func (t *task) startTimer() {
	t.mu.Lock()
	defer t.mu.Unlock()
	t.timed = true
	t.arm()
}

// arm sets the timer to the deadline. It need not be stopped when the deadline
// is lifted, since expire looks again.
func (t *task) arm() {
	if !t.timed || t.deadline == 0 || t.pauses > 0 || t.settled() {
		return
	}
	if left := t.deadline - t.conn.srv.now(); t.timer == nil {
		t.timer = time.AfterFunc(left, t.expire)
	} else {
		t.timer.Reset(left)
	}
}

func (t *task) expire() {
	t.mu.Lock()
	late := t.deadline != 0 && t.pauses == 0 && t.conn.srv.now() >= t.deadline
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
	t.deadline, t.pausedAt = shorter(limit, t.ceiling), now
	t.arm()
}

func (t *task) pause() (resume func()) {
	t.mu.Lock()
	defer t.mu.Unlock()
	if t.pauses++; t.pauses == 1 {
		t.pausedAt = t.conn.srv.now()
	}
	return sync.OnceFunc(func() {
		t.mu.Lock()
		defer t.mu.Unlock()
		if t.pauses--; t.pauses > 0 {
			return
		}
		for _, at := range []*time.Duration{&t.deadline, &t.ceiling} {
			if *at != 0 {
				*at += t.conn.srv.now() - t.pausedAt
			}
		}
		t.arm()
	})
}

// Deadline implements [context.Context]. PauseTimeout moves it.
func (t *task) Deadline() (time.Time, bool) {
	t.mu.Lock()
	defer t.mu.Unlock()
	if t.deadline == 0 || t.pauses > 0 {
		return time.Time{}, false
	}
	return t.conn.srv.started.Add(t.deadline), true
}
