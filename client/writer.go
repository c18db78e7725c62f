package client

import (
	"context"
	"errors"
	"sync"
	"time"
)

const (
	// highWater is the backlog at which senders wait.
	highWater = 256 << 10
	// maxQueued bounds the messages in the backlog. Only control messages, which
	// do not wait, can reach it, and only if the server has stopped reading.
	maxQueued = 1 << 17
	// farewellWait is how long a server that no longer takes writes has to say why.
	farewellWait = time.Second
)

// writer queues lines for a goroutine that writes them. So a sender can give up
// on a stalled server without leaving half a line behind, the reader never
// blocks on a write, and lines that are sent together share a system call.
type writer struct {
	link    *link
	turn    chan struct{} // held from finding room until it has been used
	pending chan struct{} // wakes the goroutine
	drained chan struct{} // wakes the holder of turn

	mu      sync.Mutex
	backlog []byte
	queued  int
}

func newWriter(l *link) *writer {
	w := &writer{link: l, turn: make(chan struct{}, 1), pending: make(chan struct{}, 1), drained: make(chan struct{}, 1)}
	go w.run()
	return w
}

func wake(ch chan struct{}) {
	select {
	case ch <- struct{}{}:
	default:
	}
}

// withRoom waits until the backlog is short, and calls send, which appends one
// message. If it returns ctx's or the link's error, send was not called.
func (w *writer) withRoom(ctx context.Context, send func() error) error {
	select {
	case w.turn <- struct{}{}:
	default:
		select {
		case w.turn <- struct{}{}:
		case <-ctx.Done():
			return ctx.Err()
		}
	}
	defer func() { <-w.turn }()
	for {
		if w.link.ctx.Err() != nil {
			return w.link.err()
		}
		w.mu.Lock()
		full := len(w.backlog) >= highWater
		w.mu.Unlock()
		if !full {
			return send()
		}
		select {
		case <-w.drained:
		case <-w.link.ctx.Done():
		case <-ctx.Done():
			return ctx.Err()
		}
	}
}

func (w *writer) append(line []byte) {
	w.mu.Lock()
	overflow := w.queued == maxQueued
	if !overflow {
		w.backlog = append(append(w.backlog, line...), '\n')
		w.queued++
	}
	w.mu.Unlock()
	if overflow {
		w.link.fail(errors.New("the server has stopped reading"))
	}
	wake(w.pending)
}

func (w *writer) run() {
	var batch []byte
	for {
		select {
		case <-w.pending:
		case <-w.link.ctx.Done():
			return
		}
		w.mu.Lock()
		batch, w.backlog, w.queued = w.backlog, batch[:0], 0
		w.mu.Unlock()
		wake(w.drained)
		if len(batch) == 0 {
			continue
		}
		if _, err := w.link.conn.Write(batch); err != nil {
			select {
			case <-w.link.ctx.Done():
			case <-time.After(farewellWait):
				w.link.fail(err)
			}
			return
		}
		if cap(batch) > 2*highWater {
			batch = nil
		}
	}
}
