package server

import (
	"sync/atomic"
	"time"

	"github.com/rpcd/rpcd/ack"
)

// Stats is a snapshot of what a server has done and holds.
type Stats struct {
	Started     time.Time
	Connections int
	Buffered    int // bytes counted against Limits.MaxBuffered

	// Methods has those that have been called, in the order of their names. All
	// the names that a fallback answered are counted under "namespace/*".
	Methods []MethodStats
}

// MethodStats counts a method's finished calls since it was registered.
type MethodStats struct {
	Name     string
	Calls    uint64
	Failures uint64 // answered with a failure ACK
	Errors   uint64 // answered with a protocol error
	Total    time.Duration
	Buckets  []Bucket
}

// A Bucket counts all the calls that took at most UpTo, those of the buckets before it included.
type Bucket struct {
	UpTo  time.Duration
	Count uint64
}

var bucketBounds = [...]time.Duration{
	10 * time.Microsecond, 30 * time.Microsecond, 100 * time.Microsecond, 300 * time.Microsecond,
	time.Millisecond, 3 * time.Millisecond, 10 * time.Millisecond, 30 * time.Millisecond,
	100 * time.Millisecond, 300 * time.Millisecond, time.Second, 3 * time.Second, 10 * time.Second, 30 * time.Second,
}

type counters struct {
	failures, errors atomic.Uint64
	total            atomic.Int64
	buckets          [len(bucketBounds) + 1]atomic.Uint64
}

func (c *counters) add(took time.Duration, err error) {
	i := 0
	for i < len(bucketBounds) && took > bucketBounds[i] {
		i++
	}
	c.buckets[i].Add(1)
	c.total.Add(int64(took))
	if _, failure := err.(*ack.Error); failure { //nolint:errorlint // classified, so never wrapped
		c.failures.Add(1)
	} else if err != nil {
		c.errors.Add(1)
	}
}

// Stats returns the current figures.
func (s *Server) Stats() Stats {
	s.mu.Lock()
	stats := Stats{Started: s.started, Connections: len(s.conns), Buffered: s.buffered.Used()}
	s.mu.Unlock()
	for _, e := range s.registry.all() {
		c := &e.stats
		m := MethodStats{Name: e.Name, Failures: c.failures.Load(), Errors: c.errors.Load(), Total: time.Duration(c.total.Load())}
		for i := range c.buckets {
			if m.Calls += c.buckets[i].Load(); i < len(bucketBounds) {
				m.Buckets = append(m.Buckets, Bucket{bucketBounds[i], m.Calls})
			}
		}
		if m.Calls > 0 {
			stats.Methods = append(stats.Methods, m)
		}
	}
	return stats
}
