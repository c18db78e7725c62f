package server

import (
	"sync"
	"sync/atomic"
	"time"

	"github.com/rpcd/rpcd/internal/nap"
)

// A fast call is cheapest on the goroutine that read it: no switch, no timer,
// no copy of its params, and its answer leaves in one write with its
// neighbours'. A slow call must not hold that goroutine. Nobody declares which
// is which, so the server finds out:
//
//   - A method starts out slow, and each of its calls gets a goroutine. Quick calls
//     earn it points, and with enough it is fast and runs inline. A slow call costs
//     many points, though not all, since it may only have lost its processor.
//   - For a slow call of a fast method there is the watchdog. It looks at the busy readers every
//     millisecond, and replaces any that is stuck in a handler with a new
//     goroutine. The old one finishes its call, which only now gets a timer, and exits.
//
// So a wrong guess delays a connection's other calls by a tick or two.
const (
	pointsToInline = 32
	mostPoints     = 128
	penalty        = 64
	quickCall      = 100 * time.Microsecond
	quickByte      = 4 * time.Nanosecond // decoding a large message is no sign of waiting
	watchdogTick   = time.Millisecond
	watchdogLinger = 2                     // idle ticks before it exits
	flushAfter     = 50 * time.Microsecond // the client can work on early answers while the rest are made
)

// pace is what has been learnt of a method's speed.
type pace struct{ points atomic.Int32 }

func (p *pace) fast() bool { return p.points.Load() >= pointsToInline }
func (p *pace) penalise()  { p.points.Store(max(p.points.Load()-penalty, 0)) }

func (p *pace) observe(took time.Duration, size int, succeeded bool) {
	switch {
	case took > quickCall+time.Duration(size)*quickByte:
		p.penalise()
	case succeeded && p.points.Load() < mostPoints: // a refused call says nothing about the handler
		p.points.Add(1)
	}
}

// runInline runs t on the reading goroutine, and reports whether that is still the reader.
func (l *link) runInline(t *task) bool {
	s := l.conn.srv
	now := s.now()
	if l.unflushed == 0 {
		l.unflushed = now
	} else if now-l.unflushed > flushAfter {
		l.out.Flush()
		now = s.now()
		l.unflushed = now
	}
	t.begin(now)
	l.inline.Store(t)
	if !l.watched.Load() {
		s.watchdog.watch(l)
	}
	t.run().start()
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
func (t *task) enter(e *entry) (outer *entry) {
	if e.Kind != KindCall || !e.pace.fast() {
		t.leaveReader()
	}
	return t.inner.Swap(e)
}

// The watchdog is a goroutine that exists only while some reader is running calls.
type watchdog struct {
	mu      sync.Mutex
	links   []*link // those that have run a call since the last look
	running bool
}

func (w *watchdog) watch(l *link) {
	if l.watched.Swap(true) {
		return
	}
	w.mu.Lock()
	defer w.mu.Unlock()
	if w.links = append(w.links, l); !w.running {
		w.running = true
		go w.run()
	}
}

func (w *watchdog) run() {
	clock := nap.Every(watchdogTick)
	defer clock.Stop()
	var links []*link
	for idle := 0; ; {
		clock.Wait()
		w.mu.Lock()
		links, w.links = w.links, links[:0]
		if idle++; len(links) > 0 {
			idle = 0
		}
		w.running = idle < watchdogLinger
		w.mu.Unlock()
		if idle >= watchdogLinger {
			return
		}
		for _, l := range links {
			w.look(l)
		}
		clear(links)
	}
}

func (w *watchdog) look(l *link) {
	// The reader sets inline and then reads watched; this does the reverse, so
	// one of the two sees that the link needs watching.
	l.watched.Store(false)
	t := l.inline.Load()
	switch {
	case t == nil:
	case !t.noticed && l.conn.srv.now()-t.began < watchdogTick/2:
		t.noticed = true
		w.watch(l)
	default:
		t.running().pace.penalise()
		t.leaveReader()
	}
}
