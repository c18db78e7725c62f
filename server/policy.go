package server

import (
	"math"
	"time"

	"github.com/rpcd/rpcd/internal/pattern"
	"github.com/rpcd/rpcd/internal/ratelimit"
)

// A rule is a MethodLimit with its buckets.
type rule struct {
	MethodLimit
	table *ratelimit.Table // nil if it sets no rate
}

func newRules(limits []MethodLimit) []rule {
	rules := make([]rule, len(limits))
	for i, l := range limits {
		if rules[i].MethodLimit = l; l.Rate > 0 {
			orDefault(&l.Burst, int(math.Ceil(min(l.Rate, math.MaxInt32))))
			rules[i].table = ratelimit.New(l.Rate, l.Burst)
		}
	}
	return rules
}

// A policy is what the limits come to for one method name.
type policy struct {
	timeout time.Duration // 0 for none
	rates   []*rule
}

func (s *Server) policyFor(name string, e *entry) policy {
	var p policy
	for i := range s.rules {
		// MCP's methods are left out, or a tool call would count twice.
		if r := &s.rules[i]; e.role != mcpMethod && pattern.Match(r.Match, name) {
			if r.table != nil {
				p.rates = append(p.rates, r)
			}
			if p.timeout == 0 && r.Timeout > 0 && (e.Kind == KindCall || r.Match == name) {
				p.timeout = r.Timeout
			}
		}
	}
	switch {
	case p.timeout > 0:
	case e.Timeout != 0:
		p.timeout = max(e.Timeout, 0)
	case e.Kind == KindCall:
		p.timeout = s.limits.CallTimeout
	}
	return p
}

func (c *Call) policy() policy {
	if c.entry.role == fallback {
		return c.task.conn.srv.policyFor(c.Method, c.entry)
	}
	return c.entry.policy
}
