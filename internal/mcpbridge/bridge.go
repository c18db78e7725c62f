// Package mcpbridge carries an MCP host's standard input and output to a
// daemon, and hides the daemon's restarts from the host.
//
// Lines pass through unchanged. The bridge only remembers what the daemon would
// forget, and says it again on each new connection. It never repeats a call,
// which may have had its effect: one that a restart interrupts gets 503.
package mcpbridge

import (
	"context"
	"errors"
	"io"
	"log/slog"
	"math"
	"net"
	"sync"
	"time"

	"github.com/rpcd/rpcd/internal/jsonrpc"
	"github.com/rpcd/rpcd/internal/jsonscan"
	"github.com/rpcd/rpcd/internal/lines"
	"github.com/rpcd/rpcd/internal/rpcerr"
)

// Options configures Run. Only Token may be left out.
type Options struct {
	Dial       func(context.Context) (net.Conn, error)
	Token      string
	MaxMessage int // of a line from the host
	// Patience is how long after losing the daemon a request still waits for
	// it to return. Later ones wait a moment at most.
	Patience time.Duration
	Logger   *slog.Logger
}

type bridge struct {
	Options
	ctx context.Context

	outMu sync.Mutex
	out   io.Writer
	fail  context.CancelCauseFunc

	dialing     context.Context // ends with the host's input
	stopDialing context.CancelFunc

	mu      sync.Mutex
	attempt *attempt // nil unless one is under way
	link    *link    // nil while the daemon is away
	last    *link    // the latest, lost or not
	lostAt  time.Time
	closing bool // the host has closed its side
	memory  memory
}

// Run bridges until in ends and the daemon has answered what it was sent, or
// until ctx ends. It fails at once if there is no daemon to begin with.
func Run(ctx context.Context, in io.Reader, out io.Writer, opts Options) error {
	ctx, cancel := context.WithCancelCause(ctx)
	defer cancel(nil)
	b := &bridge{Options: opts, ctx: ctx, out: out, fail: cancel, memory: newMemory()}
	b.dialing, b.stopDialing = context.WithCancel(ctx)
	if opts.Token != "" {
		b.memory.login = append(jsonscan.AppendString([]byte(`{"token":`), opts.Token), '}')
	}
	if _, err := b.connect(untilDone); err != nil {
		return err
	}
	ended := make(chan error, 1)
	go func() {
		err := b.readHost(in)
		b.drain()
		ended <- err
	}()
	select {
	case err := <-ended:
		return err
	case <-ctx.Done():
		return context.Cause(ctx)
	}
}

func (b *bridge) readHost(in io.Reader) error {
	r := lines.NewReader(in, b.MaxMessage)
	defer r.Close()
	for b.ctx.Err() == nil {
		line, err := r.Next()
		if refusal, ok := errors.AsType[*lines.Refusal](err); ok {
			var m jsonrpc.Message
			if jsonrpc.Salvage(refusal.Head, &m); m.IsResponse() {
				m.ID = nil
			}
			b.toHost(jsonrpc.AppendError(nil, m.ID, rpcerr.MessageTooLarge.Limit("max_message", b.MaxMessage,
				"the message is over the limit of %d bytes; send less", b.MaxMessage)))
			continue
		}
		if errors.Is(err, io.EOF) {
			return nil
		} else if err != nil {
			return err
		}
		b.forward(line)
	}
	return nil
}

// forward sends a line of the host's to the daemon, or answers for it.
func (b *bridge) forward(line []byte) {
	messages := parse(line)
	var ids [][]byte
	for _, m := range messages {
		if m.ID != nil && !m.IsResponse() {
			ids = append(ids, m.ID)
		}
	}
	for {
		l, err := b.await(len(ids) > 0)
		b.mu.Lock()
		if err == nil && l != b.link { // lost in the meantime
			b.mu.Unlock()
			continue
		}
		for i := range messages {
			b.memory.fromHost(&messages[i], err == nil)
		}
		b.mu.Unlock()

		if err == nil {
			l.send(line)
			return
		}
		for _, id := range ids {
			b.toHost(jsonrpc.AppendError(nil, id, rpcerr.Unavailable.New("the rpcd daemon cannot be reached, so nothing was done: %v", err)))
		}
		return
	}
}

// How long to wait for an attempt to connect, which has its own limit.
const (
	moment    = time.Second
	untilDone = time.Duration(math.MaxInt64)
)

// await returns the link, waiting if patient for a daemon that has just left.
func (b *bridge) await(patient bool) (*link, error) {
	for {
		l, err := b.connect(moment)
		b.mu.Lock()
		late := time.Since(b.lostAt) >= b.Patience
		b.mu.Unlock()
		if err == nil || !patient || late || refused(err) || !b.sleep(20*time.Millisecond) {
			return l, err
		}
	}
}

// reconnect brings notifications back without waiting for the host to speak.
func (b *bridge) reconnect() {
	for pause := 20 * time.Millisecond; b.sleep(pause); pause = min(2*pause, time.Second) {
		_, err := b.connect(untilDone)
		if refused(err) {
			b.Logger.Error("the daemon refuses the login", "error", err)
		}
		if err == nil || refused(err) || errors.Is(err, errClosing) {
			return
		}
	}
}

// refused reports whether trying again would only add to the failed logins.
func refused(err error) bool {
	reason := rpcerr.ReasonOf(err)
	return reason == rpcerr.Unauthenticated || reason == rpcerr.PermissionDenied
}

func (b *bridge) sleep(d time.Duration) (awoke bool) {
	select {
	case <-time.After(d):
		return true
	case <-b.ctx.Done():
		return false
	}
}

// drain passes the end of input on, and waits for the last answers.
func (b *bridge) drain() {
	b.mu.Lock()
	b.closing = true
	a := b.attempt
	b.mu.Unlock()
	if b.stopDialing(); a != nil {
		<-a.done
	}
	// No attempt follows, so this link is the last, and after it memory is ours.
	b.last.closeWrite()
	<-b.last.done
	b.toHost(b.memory.abandoned()...)
}

// toHost writes whole lines. A host that no longer reads ends the bridge.
func (b *bridge) toHost(messages ...[]byte) {
	b.outMu.Lock()
	defer b.outMu.Unlock()
	for _, message := range messages {
		if _, err := b.out.Write(asLine(message)); err != nil {
			b.fail(err)
		}
	}
}

// asLine returns a copy of message, which may be a reader's memory, with a newline.
func asLine(message []byte) []byte {
	return append(message[:len(message):len(message)], '\n')
}

// maxDepth leaves the verdict on nesting to the daemon.
const maxDepth = 10_000

// parse returns what can be read of the message, or the batch, on a line.
func parse(line []byte) []jsonrpc.Message {
	members := [][]byte{line}
	if jsonrpc.IsBatch(line) {
		members, _ = jsonrpc.Split(line, len(line))
	}
	messages := make([]jsonrpc.Message, len(members))
	for i, member := range members {
		_ = jsonrpc.Parse(member, maxDepth, &messages[i]) // the daemon answers what is wrong with it
	}
	return messages
}
