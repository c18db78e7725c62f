// Package budget counts the bytes of messages that a server holds for all its connections.
package budget

import "sync/atomic"

// Small is the size up to which a message may use the budget's last sixteenth,
// so that large messages cannot crowd out ordinary calls.
const Small = 16 << 10

// Budget is safe for concurrent use. A nil Budget has no limit.
type Budget struct {
	limit int64
	used  atomic.Int64
}

// New returns a budget of limit bytes.
func New(limit int) *Budget { return &Budget{limit: int64(limit)} }

// Take reserves n bytes, or reports that they do not fit.
func (b *Budget) Take(n int) bool {
	if b == nil {
		return true
	}
	for {
		used := b.used.Load()
		if used+int64(n) > b.ceiling(n) {
			return false
		}
		if b.used.CompareAndSwap(used, used+int64(n)) {
			return true
		}
	}
}

func (b *Budget) ceiling(n int) int64 {
	if n <= Small {
		return b.limit
	}
	return b.limit - b.limit/16
}

// Force counts n bytes that cannot be refused.
func (b *Budget) Force(n int) {
	if b != nil && n != 0 {
		b.used.Add(int64(n))
	}
}

// Release returns n bytes.
func (b *Budget) Release(n int) { b.Force(-n) }

// Tight reports whether only small messages still fit.
func (b *Budget) Tight() bool { return b != nil && b.used.Load()+Small >= b.ceiling(Small+1) }

// Used returns the bytes that are reserved.
func (b *Budget) Used() int { return int(b.used.Load()) }
