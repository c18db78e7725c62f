package server

import (
	"sync"
	"sync/atomic"
	"time"
)

// A fast call is cheapest on the goroutine that read it: no switch, no timer,
// no copy of its params, and its answer leaves in one write with its
// neighbours'. A slow call must not hold that goroutine. Nobody declares which
// is which, so the server finds out:
//
//   - A method starts out slow, and each of its calls gets a goroutine. After a
//     streak of quick calls it is fast, and runs inline. One slow call ends that.
//   - For that one call there is the watchdog. It looks at the busy readers every
//     millisecond, and replaces any that is stuck in a handler with a new
//     goroutine. The old one finishes its call, which only now gets a timer, and exits.
//
// So a wrong guess delays a connection's other calls by a tick or two, once.
const (
	streakToInline = 32
	quickCall      = 100 * time.Microsecond
	quickByte      = 4 * time.Nanosecond // decoding a large message is no sign of waiting
	watchdogTick   = time.Millisecond
)

// pace is what has been learnt of a method's speed.
type pace struct{ streak atomic.Int32 }

func (p *pace) fast() bool { return p.streak.Load() >= streakToInline }

func (p *pace) observe(took time.Duration, size int, succeeded bool) {
	switch {
	case took > quickCall+time.Duration(size)*quickByte:
		p.streak.Store(0)
	case succeeded && !p.fast(): // a refused call says nothing about the handler
		p.streak.Add(1)
	}
}

// runInline runs t on the reading goroutine, and reports whether that is still the reader.
func (l *link) runInline(t *task) bool {
	s := l.conn.srv
	t.begin(s.now())
	l.inline.Store(t)
	if !l.watched.Load() {
		s.watchdog.watch(l)
	}
	t.run()
	return l.inline.CompareAndSwap(t, nil)
}

// leaveReader hands the reading to a new goroutine, if t is running inline.
func (t *task) leaveReader() {
	l := t.conn.link
	if l == nil || !l.inline.CompareAndSwap(t, nil) {
		return
	}
	t.startTimer()
	go func() {
		if t.borrowed {
			l.in.Detach()
		}
		l.read()
	}()
}

// enter is called when t dispatches to e, which may be slow though t's own method is fast.
func (t *task) enter(e *entry) (leave func()) {
	if e.Kind != KindCall || !e.pace.fast() {
		t.leaveReader()
	}
	outer := t.inner.Swap(e)
	return func() { t.inner.Store(outer) }
}

// The watchdog is a timer that runs only while some reader is running calls.
type watchdog struct {
	mu    sync.Mutex
	links []*link
	timer *time.Timer
}

func (w *watchdog) watch(l *link) {
	if l.watched.Swap(true) {
		return
	}
	w.mu.Lock()
	defer w.mu.Unlock()
	if w.links = append(w.links, l); len(w.links) > 1 {
		return
	}
	if w.timer == nil {
		w.timer = time.AfterFunc(watchdogTick, w.look)
	} else {
		w.timer.Reset(watchdogTick)
	}
}

func (w *watchdog) look() {
	w.mu.Lock()
	links := w.links
	w.links = nil
	w.mu.Unlock()
	for _, l := range links {
		// The reader sets inline and then reads watched; this does the reverse, so
		// one of the two sees that the link needs watching.
		l.watched.Store(false)
		t := l.inline.Load()
		if t == nil {
			continue
		}
		if l.conn.srv.now()-t.began < watchdogTick/2 {
			l.out.Kick() // a long run of quick calls must not sit on its answers either
			w.watch(l)
			continue
		}
		t.running().pace.streak.Store(0)
		t.leaveReader()
	}
}
