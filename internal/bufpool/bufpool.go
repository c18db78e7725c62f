// Package bufpool lends the buffers that messages are encoded into.
package bufpool

import "sync"

// maxKept stops one huge message from staying in memory as a spare buffer.
const maxKept = 1 << 20

// Buffer is appended to through B.
type Buffer struct{ B []byte }

var pool = sync.Pool{New: func() any { return &Buffer{B: make([]byte, 0, 1024)} }}

// Get returns an empty buffer.
func Get() *Buffer { return pool.Get().(*Buffer) }

// Free gives the buffer back. Nothing may refer to B afterwards.
func (b *Buffer) Free() {
	if cap(b.B) <= maxKept {
		b.B = b.B[:0]
		pool.Put(b)
	}
}
