package server

import (
	"log/slog"
	"time"

	"github.com/sourcegraph/jsonrpc2"

	"github.com/rpcd/rpcd/internal/rpcerr"
)

// Drain is for the end of the client's input. It waits until the requests that
// were started have been answered, and then closes the connection.
func (c *Conn) Drain() {
	c.endInput(nil)
	c.awaitAnswers(nil)
	c.end(ending{patient: true})
}

// Close ends the connection and cancels its calls. Its notifications still run.
func (c *Conn) Close() error {
	c.end(ending{})
	return nil
}

// CloseWithError ends the connection for a reason, which is logged. All its
// calls and notifications are cancelled, and a JSON-RPC client is sent the error.
func (c *Conn) CloseWithError(reason *jsonrpc2.Error) { c.expel(reason) }

// lastWords is how long answers get to leave a connection that is closed for cause.
const lastWords = 500 * time.Millisecond

// An ending is a way to close a connection.
type ending struct {
	cause         error // what unfinished calls are answered
	announce      bool  // also tell the client the cause, with a null id
	notifications bool  // cancel those too
	patient       bool  // write all output, for as long as the client reads
}

func (c *Conn) end(how ending) {
	c.mu.Lock()
	first := !c.closed.Swap(true)
	tasks := c.tasks(func(t *task) bool { return how.notifications || !t.notification })
	c.signal()
	c.mu.Unlock()

	if how.cause == nil {
		how.cause = rpcerr.Cancelled.New("the connection was closed")
	}
	for _, t := range tasks {
		t.fail(how.cause)
	}
	if !first {
		return
	}
	c.endInput(how.cause)
	c.srv.leaveLobby(c)
	switch {
	case c.link != nil:
		c.link.close(how)
	case len(tasks) > 0:
		go func() {
			c.awaitAnswers(time.After(lastWords))
			c.closeClient()
		}()
	default:
		c.closeClient()
	}
}

// expel closes the connection for a reason that the client and the log are told.
func (c *Conn) expel(cause error, details ...any) {
	if !c.closed.Load() {
		c.log(slog.LevelWarn, "closing a connection", append([]any{"reason", messageOf(cause)}, details...)...)
	}
	c.end(ending{cause: cause, announce: true, notifications: true})
}

func (c *Conn) closeClient() {
	if c.client != nil {
		_ = c.client.Close()
	}
	c.mu.Lock()
	c.attached = false
	idle := c.inFlight == 0
	c.mu.Unlock()
	if idle {
		c.srv.forget(c)
	}
}
