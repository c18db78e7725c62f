package mcp

import (
	"cmp"
	"context"
	"fmt"
	"sync"
	"time"

	"github.com/rpcd/rpcd/internal/jsonscan"
	"github.com/rpcd/rpcd/server"
)

// collect runs a server stream as a tool, and returns its items and its result.
// A stream need not end, so it is stopped at a count, a size or a time.
func (x *exchange) collect(m *server.Method, req server.Request) (rawJSON, error) {
	ctx, stop := context.WithCancel(x)
	defer stop()
	// A result holds its data twice, and quoting may double one copy.
	c := &collector{maxItems: x.svc.opts.MaxItems, maxBytes: x.svc.opts.MaxResult / 4, stop: stop}
	req.Send = c.add
	if m.Timeout <= 0 {
		// The call's own deadline, which waits for a person as this must, is set
		// to twice the limit; it then only fails a handler that ignores its context.
		limit := x.svc.limits.CallTimeout
		req.Timeout = 2 * limit
		go c.stopBefore(ctx, limit)
	}
	result, err := x.run(ctx, req)

	c.mu.Lock()
	defer c.mu.Unlock()
	data := fmt.Appendf(nil, `{"items":[%s],"truncated":%t,`, c.items, c.stopped != "")
	switch {
	case c.stopped != "":
		note := fmt.Sprintf("stopped after %d items at %s, so there may be more; %s", c.count, c.stopped, askForLess)
		return append(jsonscan.AppendString(append(data, `"note":`...), note), '}'), nil
	case err != nil:
		return nil, err
	case len(result) == 0:
		result = rawJSON("null")
	}
	return fmt.Appendf(data, `"result":%s}`, result), nil
}

type collector struct {
	maxItems, maxBytes int
	stop               context.CancelFunc

	mu      sync.Mutex
	items   []byte // joined by commas
	count   int
	stopped string // the limit that was reached
}

func (c *collector) add(item rawJSON) error {
	c.mu.Lock()
	defer c.mu.Unlock()
	switch {
	case c.stopped != "":
	case c.count == c.maxItems:
		c.stopped = "the item limit"
	case len(c.items)+len(item) > c.maxBytes:
		c.stopped = "the size limit"
	default:
		if c.count++; c.count > 1 {
			c.items = append(c.items, ',')
		}
		c.items = append(c.items, item...)
		return nil
	}
	c.stop()
	return context.Canceled
}

// stopBefore stops the stream when only margin is left of ctx's deadline, which may move.
func (c *collector) stopBefore(ctx context.Context, margin time.Duration) {
	for wait := margin; wait > 0; {
		select {
		case <-ctx.Done():
			return
		case <-time.After(wait):
		}
		if deadline, running := ctx.Deadline(); running {
			wait = time.Until(deadline) - margin
		} else {
			wait = margin / 2
		}
	}
	c.mu.Lock()
	defer c.mu.Unlock()
	c.stopped = cmp.Or(c.stopped, "the time limit")
	c.stop()
}
