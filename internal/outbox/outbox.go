// Package outbox queues a connection's output, so that many messages leave in
// one write and no sender is stuck in a write that it cannot cancel.
package outbox

import (
	"context"
	"errors"
	"io"
	"sync"
	"sync/atomic"
	"syscall"
	"time"

	"github.com/rpcd/rpcd/internal/budget"
	"github.com/rpcd/rpcd/internal/bufpool"
	"github.com/rpcd/rpcd/internal/rawio"
)

const (
	highWater = 256 << 10 // senders that can wait do so above this
	piece     = 32 << 10  // the progress that a blocked write must make in time
)

// The errors of a Box, beside those of its writer.
var (
	ErrClosed   = errors.New("the connection is closed")
	ErrStalled  = errors.New("the peer is not reading")
	ErrNoMemory = errors.New("no memory is free for a large message")
)

// Box is safe for concurrent use. It has no buffer and no goroutine while it is empty.
//
// [Box.Put] never waits, so the queue is bounded by its users: they call
// [Box.Wait] before they start anything that will add to it.
type Box struct {
	dst     io.Writer
	raw     syscall.RawConn
	timeout time.Duration
	budget  *budget.Budget
	onFail  func(error)
	done    chan struct{}
	full    atomic.Bool

	mu      sync.Mutex
	queue   *bufpool.Buffer
	size    int           // bytes queued or being written
	charged int           // the part of the budget that is held for them
	writing bool          // someone has the writer's role
	blocked time.Time     // when the current write began to wait
	room    chan struct{} // closed when the Box is no longer full
	closing bool
	err     error

	// These belong to the writer's role.
	unsent   []byte
	tryWrite func(fd uintptr) bool
}

// New returns a Box that calls onFail, once, if a write fails or makes no
// progress for timeout. onFail should close dst. A short write with no error,
// even of nothing, counts as progress, and the rest is offered again.
func New(dst io.Writer, timeout time.Duration, b *budget.Budget, onFail func(error)) *Box {
	box := &Box{dst: dst, raw: rawio.Of(dst), timeout: timeout, budget: b, onFail: onFail, done: make(chan struct{})}
	box.tryWrite = box.writeSocket
	return box
}

// Put queues what fill appends, about size bytes. fill runs under the Box's
// lock, so what it checks is ordered with all other output. Nothing is written
// until [Box.Flush] or [Box.Kick].
func (b *Box) Put(size int, fill func(dst []byte) []byte) error {
	b.mu.Lock()
	defer b.mu.Unlock()
	if b.closing {
		return ErrClosed
	}
	if size > budget.Small {
		if !b.budget.Take(size) {
			return ErrNoMemory
		}
		b.charged += size
	}
	if b.queue == nil {
		b.queue = bufpool.Get()
	}
	before := len(b.queue.B)
	b.queue.B = fill(b.queue.B)
	b.size += len(b.queue.B) - before
	if b.size > budget.Small {
		if more := b.size - b.charged; more > 0 {
			b.budget.Force(more + budget.Small)
			b.charged += more + budget.Small
		}
		if b.size > highWater || b.budget.Tight() {
			b.full.Store(true)
		}
	}
	return nil
}

// Flush writes, on this goroutine, as much as the socket takes at once, and
// leaves the rest to the background.
func (b *Box) Flush() {
	if b.raw == nil {
		b.Kick()
		return
	}
	if !b.claim() {
		return
	}
	buf := b.next(nil)
	if buf == nil {
		return
	}
	if rest := b.writeNow(buf.B); len(rest) > 0 {
		go b.writeAll(buf, rest)
	} else if buf = b.next(buf); buf != nil {
		go b.writeAll(buf, buf.B)
	}
}

// Kick has the queue written in the background, together with whatever joins it meanwhile.
func (b *Box) Kick() {
	if b.claim() {
		go func() {
			if buf := b.next(nil); buf != nil {
				b.writeAll(buf, buf.B)
			}
		}()
	}
}

// Full reports whether [Box.Wait] would wait.
func (b *Box) Full() bool { return b.full.Load() }

// Wait returns when the Box has room. With a positive patience it gives up
// with [ErrStalled] once the peer has read nothing for that long.
func (b *Box) Wait(ctx context.Context, patience time.Duration) error {
	for b.Full() {
		b.Kick()
		b.mu.Lock()
		if !b.Full() {
			b.mu.Unlock()
			break
		}
		if b.room == nil {
			b.room = make(chan struct{})
		}
		room, blocked := b.room, b.blocked
		b.mu.Unlock()

		var recheck <-chan time.Time
		if patience > 0 {
			if !blocked.IsZero() && time.Since(blocked) >= patience {
				return ErrStalled
			}
			recheck = time.After(patience / 4)
		}
		select {
		case <-room:
			return nil // even if others fill it first, or a steady sender would starve the rest
		case <-ctx.Done():
			return ctx.Err()
		case <-recheck:
		}
	}
	return nil
}

// Close takes no more messages. The channel is closed when the queue has been written or has failed.
func (b *Box) Close() <-chan struct{} {
	b.mu.Lock()
	if !b.closing {
		if b.closing = true; !b.writing && b.queue == nil {
			close(b.done)
		}
	}
	b.mu.Unlock()
	b.Kick()
	return b.done
}

// claim takes the writer's role, if it is free and there is something to write.
func (b *Box) claim() bool {
	b.mu.Lock()
	defer b.mu.Unlock()
	if b.writing || b.queue == nil {
		return false
	}
	b.writing = true
	return true
}

// next retires the buffer that was written and returns the one to write. With
// nil it gives up the writer's role.
func (b *Box) next(written *bufpool.Buffer) *bufpool.Buffer {
	b.mu.Lock()
	defer b.mu.Unlock()
	if b.err != nil {
		return nil
	}
	if written != nil {
		b.shrink(len(written.B))
		written.Free()
	}
	buf := b.queue
	if b.queue = nil; buf == nil {
		if b.writing = false; b.closing {
			close(b.done)
		}
	}
	return buf
}

func (b *Box) shrink(n int) {
	if b.size -= n; b.charged > b.size {
		b.budget.Release(b.charged - b.size)
		b.charged = b.size
	}
	if b.Full() && (b.size <= budget.Small || b.size <= highWater && !b.budget.Tight()) {
		b.full.Store(false)
		if b.room != nil {
			close(b.room)
			b.room = nil
		}
	}
}

func (b *Box) writeAll(buf *bufpool.Buffer, rest []byte) {
	for {
		for rest = b.writeNow(rest); len(rest) > 0; rest = b.writeNow(rest) {
			n, err := b.writeWaiting(rest[:min(len(rest), piece)])
			if err != nil {
				b.fail(err)
				return
			}
			rest = rest[n:]
		}
		if buf = b.next(buf); buf == nil {
			return
		}
		rest = buf.B
	}
}

// writeNow returns what the socket did not take. An error shows in the write that follows.
func (b *Box) writeNow(p []byte) []byte {
	if b.raw == nil || len(p) == 0 {
		return p
	}
	b.unsent = p
	_ = b.raw.Write(b.tryWrite)
	p, b.unsent = b.unsent, nil
	return p
}

func (b *Box) writeSocket(fd uintptr) bool {
	n, _ := rawio.Write(fd, b.unsent)
	b.unsent = b.unsent[n:]
	return true
}

func (b *Box) writeWaiting(p []byte) (int, error) {
	b.setBlocked(time.Now())
	defer b.setBlocked(time.Time{})
	defer time.AfterFunc(b.timeout, func() { b.fail(ErrStalled) }).Stop()
	return b.dst.Write(p)
}

func (b *Box) setBlocked(since time.Time) {
	b.mu.Lock()
	b.blocked = since
	b.mu.Unlock()
}

// fail drops the queue. The writer's role is never given up after it.
func (b *Box) fail(err error) {
	b.mu.Lock()
	first := b.err == nil && b.writing
	if first {
		b.err, b.closing, b.queue = err, true, nil
		b.shrink(b.size)
		close(b.done)
	}
	b.mu.Unlock()
	if first {
		b.onFail(err)
	}
}
