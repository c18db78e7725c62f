package client

import (
	"context"
	"errors"
	"fmt"
	"maps"
	"math/rand/v2"
	"slices"
	"time"

	"github.com/sourcegraph/jsonrpc2"

	"github.com/rpcd/rpcd/ack"
	"github.com/rpcd/rpcd/internal/jsonscan"
	"github.com/rpcd/rpcd/internal/rpcerr"
)

const (
	firstPause   = 25 * time.Millisecond
	longestPause = 2 * time.Second
	// lasting is how long a connection must stay up for the pauses to start over.
	lasting = time.Second
	// stepTimeout bounds the dial, and each call that prepares a connection.
	stepTimeout = 15 * time.Second
)

// attempt is one try at connecting, shared by all who wait for it.
type attempt struct {
	done chan struct{}
	link *link
	err  error
}

// connection returns a link that is logged in and restored.
func (c *Client) connection(ctx context.Context) (*link, error) {
	return c.await(ctx, c.opts.Wait)
}

func (c *Client) await(ctx context.Context, persist bool) (*link, error) {
	if c.fault != nil {
		return nil, c.fault
	}
	var last error
	for {
		if c.ctx.Err() != nil {
			return nil, ErrClosed
		}
		if err := ctx.Err(); err != nil {
			return nil, errors.Join(err, last)
		}
		l, a := c.current()
		if l != nil {
			return l, nil
		}
		select {
		case <-ctx.Done():
		case <-a.done:
			if c.ctx.Err() == nil && (a.err == nil || !persist || refusesToken(a.err)) {
				return a.link, a.err
			}
			last = a.err
		}
	}
}

// current returns the live link, or else an attempt at making one.
func (c *Client) current() (*link, *attempt) {
	c.mu.Lock()
	defer c.mu.Unlock()
	if c.link != nil && c.link.ctx.Err() == nil {
		return c.link, nil
	}
	if c.attempt == nil {
		c.noteLoss()
		c.attempt = &attempt{done: make(chan struct{})}
		go c.try(c.attempt, time.Until(c.notBefore))
	}
	return nil, c.attempt
}

func (c *Client) try(a *attempt, pause time.Duration) {
	defer close(a.done)
	select {
	case <-time.After(pause):
	case <-c.ctx.Done():
	}
	l, unrestored, err := c.open()

	c.mu.Lock()
	defer c.mu.Unlock()
	// A success counts too until the link has lasted, so that a server that
	// accepts and hangs up is not hammered. The jitter spreads a crowd.
	pause = min(firstPause<<min(c.failures, 10), longestPause)
	c.notBefore = time.Now().Add(pause/2 + rand.N(pause/2))
	c.failures++
	c.attempt = nil
	if err != nil {
		a.err = fmt.Errorf("%w to %s: %w", ErrUnreachable, c.where, err)
		return
	}
	if old := c.link; old != nil {
		if old.unconfirmed() {
			c.stranded = old.err()
		}
		if callback := c.opts.OnReconnect; callback != nil {
			gap := Gap{From: c.lostAt, To: time.Now(), Cause: old.err(), Err: unrestored}
			c.report(func() { callback(gap) })
		}
	}
	a.link, c.link, c.madeAt, c.lostAt = l, l, time.Now(), time.Time{}
	context.AfterFunc(l.ctx, c.reconnect)
}

// open dials and prepares a link. What the server refuses to restore is
// returned apart: the link is of use without it.
func (c *Client) open() (l *link, unrestored, err error) {
	ctx, cancel := context.WithTimeout(c.ctx, stepTimeout)
	defer cancel()
	conn, err := c.dial(ctx)
	if err != nil {
		return nil, nil, err
	}
	l = newLink(c, conn)
	if unrestored, err = c.prepare(l); err != nil {
		l.Close()
		if !answered(err) {
			// The caller's own call was not sent, so its error must not match
			// ErrDisconnected or pass for the end of its context.
			err = opaque(err)
		}
		return nil, nil, err
	}
	return l, unrestored, nil
}

// opaque keeps of err's chain only the text and any protocol error.
func opaque(err error) error {
	if refusal, ok := errors.AsType[*jsonrpc2.Error](err); ok {
		return refusal
	}
	return errors.New(err.Error())
}

func (c *Client) prepare(l *link) (unrestored, err error) {
	if token := c.opts.Token; token != "" {
		if err := l.step(request{method: "auth/login", params: map[string]string{"token": token}}); err != nil {
			return nil, fmt.Errorf("logging in: %w", err)
		}
	}
	if name := c.opts.Name; name != "" {
		if err := l.step(request{method: "peer/hello", params: map[string]string{"name": name}}); err != nil {
			return nil, fmt.Errorf("taking the name %q: %w", name, err)
		}
	}
	c.mu.Lock()
	subs, spaces := slices.Collect(maps.Keys(c.subs)), slices.Collect(maps.Values(c.provided))
	c.mu.Unlock()
	// Subscriptions come first, so that none misses what a provided method publishes.
	for _, s := range subs {
		if err := l.step(s.request(l)); refused(err) {
			err = fmt.Errorf("subscribing again to %q: %w", s.params.Topic, err)
			unrestored = errors.Join(unrestored, err)
			s.end(err)
		} else if err != nil {
			return nil, err
		}
	}
	for _, ns := range spaces {
		if err := l.step(ns.request()); refused(err) {
			unrestored = errors.Join(unrestored, fmt.Errorf("providing %q again: %w", ns.name, err))
		} else if err != nil {
			return nil, err
		}
	}
	if unrestored != nil && c.opts.OnReconnect == nil {
		c.opts.Logger.Warn("rpcd client: not everything was restored after a reconnect", "error", unrestored)
	}
	return unrestored, nil
}

// step makes one of the calls that prepare a link.
func (l *link) step(req request) error {
	ctx, cancel := context.WithTimeout(context.Background(), stepTimeout)
	defer cancel()
	for {
		_, err := l.callACK(ctx, req)
		if rpcerr.ReasonOf(err) != rpcerr.RateLimited || req.method == "auth/login" {
			return err
		}
		// The call did not run. Starting over would spend the same allowance on
		// the same first steps, and never reach the last.
		select {
		case <-time.After(retryAfter(err)):
		case <-ctx.Done():
			return err
		case <-l.ctx.Done():
			return l.err()
		}
	}
}

// reconnect follows the loss of a link.
func (c *Client) reconnect() {
	c.mu.Lock()
	c.noteLoss()
	needed := c.opts.Name != "" || len(c.subs)+len(c.provided) > 0
	c.mu.Unlock()
	if !needed {
		return
	}
	if _, err := c.await(c.ctx, true); refusesToken(err) {
		c.endSubscriptions(err)
		c.mu.Lock()
		c.reportLoss(err)
		c.mu.Unlock()
	}
}

// noteLoss records, once, that the latest link has ended. The caller holds c.mu.
func (c *Client) noteLoss() {
	if c.link == nil || c.link.ctx.Err() == nil || !c.lostAt.IsZero() {
		return
	}
	if c.lostAt = time.Now(); c.lostAt.Sub(c.madeAt) > lasting {
		c.failures = 0
	}
	c.reportLoss(c.link.err())
}

func (c *Client) reportLoss(cause error) {
	if callback := c.opts.OnDisconnect; callback != nil && c.ctx.Err() == nil {
		c.report(func() { callback(cause) })
	}
}

// report runs callback after those before it. The caller holds c.mu.
func (c *Client) report(callback func()) {
	previous, done := c.reported, make(chan struct{})
	c.reported = done
	go func() {
		defer close(done)
		<-previous
		callback()
	}()
}

func retryAfter(err error) time.Duration {
	var ms int64
	if limited, ok := errors.AsType[*jsonrpc2.Error](err); ok && limited.Data != nil {
		ms, _ = jsonscan.Count(jsonscan.Member(*limited.Data, "retry_after_ms"))
	}
	return max(time.Duration(min(ms, stepTimeout.Milliseconds()))*time.Millisecond, firstPause)
}

// answered reports whether err, which may be nil, is the server's answer to a call.
func answered(err error) bool {
	_, failure := errors.AsType[*ack.Error](err)
	_, protocol := errors.AsType[*jsonrpc2.Error](err)
	return err == nil || (failure || protocol) && !errors.Is(err, ErrDisconnected)
}

// refused reports whether err is an answer that asking again would not change.
func refused(err error) bool {
	switch rpcerr.ReasonOf(err) {
	case rpcerr.Unauthenticated, rpcerr.RateLimited, rpcerr.Busy, rpcerr.ShuttingDown, rpcerr.Timeout, rpcerr.Cancelled:
		return false
	}
	return err != nil && answered(err)
}

func refusesToken(err error) bool { return rpcerr.ReasonOf(err) == rpcerr.Unauthenticated }
