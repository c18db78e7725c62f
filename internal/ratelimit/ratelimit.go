// Package ratelimit keeps a token bucket for each caller, in bounded memory.
package ratelimit

import (
	"sync"
	"time"

	"golang.org/x/time/rate"
)

// maxKeys bounds a Table. Past it, new keys share one bucket.
const maxKeys = 16_384

// Table holds buckets of one rate and burst. It is safe for concurrent use.
// Only a full bucket is ever forgotten, so a caller gains nothing by that.
type Table struct {
	mu      sync.Mutex
	buckets map[string]*rate.Limiter
	shared  *rate.Limiter
	swept   time.Time
}

// New returns a Table whose buckets hold burst tokens and gain perSecond.
func New(perSecond float64, burst int) *Table {
	return &Table{buckets: map[string]*rate.Limiter{}, shared: rate.NewLimiter(rate.Limit(perSecond), burst)}
}

// Take uses one of key's tokens and returns 0, or else says how long until there is one.
func (t *Table) Take(key string) time.Duration {
	t.mu.Lock()
	defer t.mu.Unlock()
	now := time.Now()
	b := t.bucket(key, now)
	if b.AllowN(now, 1) {
		return 0
	}
	return max(delay(b, now), time.Nanosecond)
}

// Peek is like Take but uses nothing.
func (t *Table) Peek(key string) time.Duration {
	t.mu.Lock()
	defer t.mu.Unlock()
	now := time.Now()
	return delay(t.bucket(key, now), now)
}

// Charge uses one of key's tokens, as a debt if there is none.
func (t *Table) Charge(key string) {
	t.mu.Lock()
	defer t.mu.Unlock()
	now := time.Now()
	t.bucket(key, now).ReserveN(now, 1)
}

func delay(b *rate.Limiter, now time.Time) time.Duration {
	return time.Duration(max(0, 1-b.TokensAt(now)) / float64(b.Limit()) * float64(time.Second))
}

func (t *Table) bucket(key string, now time.Time) *rate.Limiter {
	if b := t.buckets[key]; b != nil {
		return b
	}
	if len(t.buckets) >= maxKeys && now.Sub(t.swept) >= time.Second {
		t.swept = now
		for k, b := range t.buckets {
			if b.TokensAt(now) >= float64(b.Burst()) {
				delete(t.buckets, k)
			}
		}
	}
	if len(t.buckets) >= maxKeys {
		return t.shared
	}
	b := rate.NewLimiter(t.shared.Limit(), t.shared.Burst())
	t.buckets[key] = b
	return b
}
