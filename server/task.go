package server

import (
	"context"
	"errors"
	"math"
	"runtime/debug"
	"sync"
	"sync/atomic"
	"time"

	"github.com/rpcd/rpcd/internal/bufpool"
	"github.com/rpcd/rpcd/internal/rpcerr"
)

// A task is a request from the moment it is accepted until it has both been
// answered and its handler has returned, which a timeout or a cancellation sets
// apart. It is also the handler's context: one that costs no channel and no
// timer unless somebody waits on it.
type task struct {
	call         Call
	conn         *Conn
	values       context.Context
	out          replier
	id           []byte
	idSpace      [12]byte
	notification bool
	borrowed     bool      // the params are still in the read buffer
	queued       bool      // it had to wait for a barrier
	noticed      bool      // by the watchdog, which owns this
	who          *identity // the caller as of the task's start; nil before login
	held         int       // bytes charged to the server's budget
	began        time.Duration

	outcome   atomic.Pointer[outcome] // set by whoever takes on the answer
	inner     atomic.Pointer[entry]   // the method that a Dispatch is running
	delegated atomic.Int64            // the time spent in those

	mu       sync.Mutex    // guards this group and what waits points to; a leaf lock
	ceiling  time.Duration // when the caller's own timeout ends; 0 for none
	deadline time.Duration // on the server's clock; 0 for none
	waits    atomic.Pointer[waits]
	replied  atomic.Bool

	// Guarded by conn.mu.
	open       uint8 // what has yet to happen: answered, returned or both
	prev, next *task
}

// waits is the part of a task that a quick call never needs. The end of a task
// first records itself and then looks for this; whoever makes this then looks
// for the end. So one of them sees the other, and a quick call takes no lock.
type waits struct {
	timed    bool // the deadline is enforced by timer
	timer    *time.Timer
	pauses   int
	pausedAt time.Duration
	waitable context.Context // made by the first Done
	cancel   context.CancelFunc
	after    []func()
}

// lock takes t.mu and returns the task's waits.
func (t *task) lock() *waits {
	t.mu.Lock()
	if t.waits.Load() == nil {
		t.waits.Store(&waits{})
	}
	return t.waits.Load()
}

// A replier takes a task's answer to its caller, and then calls task.wasReplied.
type replier interface {
	// reply does not keep data.
	reply(t *task, data []byte, err error)
}

// An outcome is how a task ended.
type outcome struct {
	answer error // what it was answered before its handler returned
	ctxErr error
	silent bool // the caller wants no answer
}

var finished = &outcome{ctxErr: context.Canceled}

func (t *task) settled() bool { return t.outcome.Load() != nil }

// begin fixes the caller and starts the method's clock.
func (t *task) begin(now time.Duration) {
	t.who, t.began = t.conn.who.Load(), now
	t.call.task, t.call.ctx = t, t
	if t.deadline = t.ceiling; t.call.entry != nil {
		if limit := t.call.policy().timeout; limit > 0 {
			t.deadline = shorter(now+limit, t.ceiling)
		}
	}
}

// limitTo applies the caller's own timeout, which runs from now even while the task waits its turn.
func (t *task) limitTo(timeout time.Duration) {
	if timeout > 0 {
		t.ceiling = shorter(t.ceiling, t.conn.srv.now()+min(timeout, math.MaxInt64/2))
		t.deadline = t.ceiling
	}
}

// start gives the task, which may be nil, a goroutine. A run of notifications
// shares one: each would otherwise go to the back of the scheduler's queue.
func (t *task) start() {
	if t != nil {
		go func() {
			for next := t; next != nil; {
				next = next.runAlone()
			}
		}()
	}
}

// runAlone is run for a task that is not inline.
func (t *task) runAlone() (next *task) {
	if l := t.conn.link; l != nil && !t.notification {
		_ = l.out.Wait(t, 0) // no more answers are produced for a peer that reads none
	}
	if t.settled() {
		return t.conn.settle(t, returned)
	}
	e := t.call.entry
	if t.queued || e == nil { // what it waited for may have changed the methods
		e = t.conn.route([]byte(t.call.Method))
	}
	t.mu.Lock() // the timer may be running already
	t.call.entry = e
	t.begin(t.conn.srv.now())
	t.mu.Unlock()
	t.startTimer()
	return t.run()
}

// run runs the task and answers it. It returns the barrier that was waiting for it, for the caller to run.
func (t *task) run() (next *task) {
	buf := bufpool.Get()
	err := errGoexit
	defer func() { // deferred for the sake of runtime.Goexit
		done := returned
		if t.outcome.CompareAndSwap(nil, finished) {
			t.release()
			t.out.reply(t, buf.B, err)
			done |= answered
		}
		buf.Free()
		if next = t.conn.settle(t, done); err == errGoexit { //nolint:errorlint // this very value
			next.start()
		}
	}()
	if _, err = t.call.run(buf, t.began); err != nil {
		t.expire() // a handler may see its deadline pass before the timer does
	}
	return nil
}

var errGoexit error = rpcerr.Internal.New("the handler ended its goroutine without returning")

// abort answers the task now, unless it has been, and cancels its handler.
func (t *task) abort(a *outcome) {
	if !t.outcome.CompareAndSwap(nil, a) {
		return
	}
	t.release()
	answer := func() {
		t.out.reply(t, nil, a.answer)
		t.conn.settle(t, answered).start()
	}
	if _, mayBlock := t.out.(*wireReplier); mayBlock {
		go answer()
	} else {
		answer()
	}
}

func (t *task) fail(err error) { t.abort(&outcome{answer: err, ctxErr: context.Canceled}) }

func errCancelled() error { return rpcerr.Cancelled.New("the call was cancelled") }

func errTimeout(method string) error {
	return rpcerr.Timeout.New("%s did not finish in time; it may still have had its effect", clip(method))
}

// release stops the timer and wakes whoever waits on the context.
func (t *task) release() {
	if t.waits.Load() == nil {
		return
	}
	w := t.lock()
	timer, cancel := w.timer, w.cancel
	t.mu.Unlock()
	if timer != nil {
		timer.Stop()
	}
	if cancel != nil {
		cancel()
	}
}

func (t *task) afterReply(fn func()) {
	w := t.lock()
	late := t.replied.Load()
	if !late {
		w.after = append(w.after, fn)
	}
	t.mu.Unlock()
	if late {
		fn()
	}
}

func (t *task) wasReplied() {
	if t.replied.Store(true); t.waits.Load() == nil {
		return
	}
	w := t.lock()
	after := w.after
	w.after = nil
	t.mu.Unlock()
	for _, fn := range after {
		t.runGuarded(fn)
	}
}

func (t *task) runGuarded(fn func()) {
	defer func() {
		if p := recover(); p != nil {
			_ = t.call.internal("panic", p, "stack", string(debug.Stack()))
		}
	}()
	fn()
}

// Done implements [context.Context].
func (t *task) Done() <-chan struct{} { return t.waiter().Done() }

// AfterFunc lets package context derive from a task without a goroutine.
func (t *task) AfterFunc(fn func()) (stop func() bool) { return context.AfterFunc(t.waiter(), fn) }

func (t *task) waiter() context.Context {
	w := t.lock()
	defer t.mu.Unlock()
	if w.waitable == nil {
		if w.waitable, w.cancel = context.WithCancel(context.Background()); t.settled() {
			w.cancel()
		}
	}
	return w.waitable
}

// Err implements [context.Context].
func (t *task) Err() error {
	if o := t.outcome.Load(); o != nil {
		return o.ctxErr
	}
	return nil
}

// Value implements [context.Context].
func (t *task) Value(key any) any {
	if key == (callKey{}) {
		return &t.call
	}
	return t.values.Value(key)
}

// abortWith ends the task as a context that it was started with ended.
func (t *task) abortWith(ctxErr error, method string) {
	if errors.Is(ctxErr, context.DeadlineExceeded) {
		t.abort(&outcome{answer: errTimeout(method), ctxErr: ctxErr})
	} else {
		t.fail(errCancelled())
	}
}
