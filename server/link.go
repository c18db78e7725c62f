package server

import (
	"context"
	"crypto/tls"
	"errors"
	"io"
	"log/slog"
	"sync"
	"sync/atomic"
	"time"

	"github.com/rpcd/rpcd/internal/jsonrpc"
	"github.com/rpcd/rpcd/internal/lines"
	"github.com/rpcd/rpcd/internal/outbox"
	"github.com/rpcd/rpcd/internal/rawio"
	"github.com/rpcd/rpcd/internal/rpcerr"
)

// A link is newline-delimited JSON-RPC on a byte stream: the Client of its Conn.
type link struct {
	conn        *Conn
	values      context.Context
	rw          io.ReadWriteCloser
	out         *outbox.Box
	noHalfClose bool          // the end of input means that the peer is gone
	inputDone   chan struct{} // closed when nothing more will be read
	done        chan struct{} // closed when rw has been
	cutOnce     sync.Once

	inline     atomic.Pointer[task] // what the reader is running itself
	watched    atomic.Bool
	hasStreams atomic.Bool
	batches    atomic.Int32 // those accepted and not yet answered

	// These belong to the goroutine that is the reader.
	in        *lines.Reader
	lineLate  *time.Timer   // set while a line is incomplete
	unflushed time.Duration // when the first inline call since the last flush began; 0 if none has
	batch     *batch        // the one whose members are being started
	recent    *stream       // the one that last got an item

	mu      sync.Mutex         // guards what follows
	streams map[string]*stream // by id: the client's open streams, and all calls to it
	calls   int                // the latter
	deaf    bool               // input has ended, so no call to the client can be answered
}

func (s *Server) newLink(ctx context.Context, rw io.ReadWriteCloser, o Origin) (*link, error) {
	l := &link{values: context.WithoutCancel(ctx), rw: rw, inputDone: make(chan struct{}), done: make(chan struct{})}
	l.conn = s.newConn(o, l)
	l.conn.link = l
	l.out = outbox.New(rw, s.limits.WriteTimeout, s.buffered, l.writeFailed)
	l.in = lines.NewReader(rw, 0)
	l.in.Budget, l.in.OnWait = s.buffered, l.beforeRead
	if err := s.open(ctx, l.conn); err != nil {
		turnAway(rw, err)
		return nil, err
	}
	return l, nil
}

type halfCloser interface{ CloseWrite() error }

// turnAway tells a client why its connection is refused, and closes it.
func turnAway(rw io.ReadWriteCloser, cause error) {
	defer rw.Close()
	defer time.AfterFunc(lastWords, func() { _ = rw.Close() }).Stop()
	_, err := rw.Write(append(jsonrpc.AppendError(nil, nil, protocolError(cause)), '\n'))
	if hc, ok := rw.(halfCloser); ok && err == nil && hc.CloseWrite() == nil {
		_, _ = io.Copy(io.Discard, rw) // see link.close
	}
}

// read is the loop of whichever goroutine is the reader. It returns when input
// ends, or when another goroutine has taken over.
func (l *link) read() {
	for {
		if b := l.batch; b != nil {
			if member, ok := b.next(); !ok {
				l.batch = nil
			} else if !l.receive(member, b) {
				return
			}
			continue
		}
		l.in.Max = l.conn.maxMessage()
		line, err := l.in.Next()
		l.stopLineTimer()
		refusal, refused := err.(*lines.Refusal) //nolint:errorlint // never wrapped
		if refused {
			line = refusal.Head
		}
		switch _, lingers := l.rw.(halfCloser); {
		case err != nil && !refused:
			l.inputEnded(err)
			return
		case l.conn.closed.Load():
			if !lingers {
				l.inputEnded(io.ErrClosedPipe)
				return
			}
		case line[0] != '{' && lines.IsHTTP(line):
			l.conn.expel(rpcerr.ParseError.New("this is not an HTTP listener: it takes JSON-RPC, one message per line"))
		case refused:
			l.receiveRefused(refusal)
		case jsonrpc.IsBatch(line):
			l.receiveBatch(line)
		case !l.receive(line, nil):
			return
		}
	}
}

// beforeRead sends the answers so far, and times a line that has begun.
func (l *link) beforeRead(inLine bool) {
	l.out.Flush()
	if l.unflushed = 0; !inLine {
		l.stopLineTimer()
	} else if l.lineLate == nil {
		limit := l.conn.srv.limits.ReadTimeout
		l.lineLate = time.AfterFunc(limit, func() {
			l.conn.expel(rpcerr.Timeout.New("a line was not finished within %v (limits.read_timeout); end each message with a newline", limit))
		})
	}
}

func (l *link) stopLineTimer() {
	if l.lineLate != nil {
		l.lineLate.Stop()
		l.lineLate = nil
	}
}

func (l *link) inputEnded(err error) {
	c := l.conn
	l.in.Close()
	close(l.inputDone)
	if t, ok := c.origin.Socket.(*tls.Conn); ok && !t.ConnectionState().HandshakeComplete && !errors.Is(err, io.EOF) && !c.closed.Load() {
		c.log(slog.LevelWarn, "TLS handshake failed", "reason", clip(err.Error()))
	}
	l.out.Flush()
	c.endInput(nil) // first, so that nobody picks this client for a call that would fail
	l.endStreams()
	if !errors.Is(err, io.EOF) || l.noHalfClose || l.hangsUp() {
		_ = c.Close()
	} else {
		c.end(ending{patient: true})
	}
}

// hangsUp waits for the answers after a half-close, and reports whether the
// peer turned out to be gone altogether.
func (l *link) hangsUp() bool {
	c, socket := l.conn, l.conn.origin.Socket
	probed := socket == nil || isUnix(c.origin.Listener)
	for pause := 10 * time.Millisecond; ; pause = min(2*pause, lastWords) {
		if c.closed.Load() || socket != nil && rawio.HungUp(socket) {
			return true
		}
		if c.awaitAnswers(time.After(pause)) {
			return false
		}
		// TCP shows a close and a half-close alike, until something is written. A
		// space before the next message changes nothing for a peer that is there.
		if !probed && pause > lastWords/4 {
			probed = true
			_ = l.out.Put(1, func(dst []byte) []byte { return append(dst, ' ') })
			l.out.Flush()
		}
	}
}

func (l *link) writeFailed(err error) {
	if errors.Is(err, outbox.ErrStalled) {
		l.conn.log(slog.LevelWarn, "closing a connection", "reason", "it read nothing for limits.write_timeout")
	} else if l.conn.origin.Socket != nil {
		// The peer has closed, but notifications that it sent first may still be unread.
		select {
		case <-l.inputDone:
		case <-l.done:
		case <-time.After(l.conn.srv.limits.WriteTimeout):
		}
	}
	_ = l.conn.Close()
}

// close writes what is queued and closes the stream, in the background.
func (l *link) close(how ending) {
	if how.announce {
		l.putError(nil, how.cause)
	}
	l.endStreams()
	written := l.out.Close()
	go func() {
		var giveUp <-chan time.Time
		if !how.patient {
			giveUp = time.After(lastWords)
		}
		select {
		case <-written:
			// Closing a socket with unread input resets it, and the peer may lose
			// what it has not read yet. So it first gets a moment to close its side.
			if hc, ok := l.rw.(halfCloser); ok && hc.CloseWrite() == nil {
				select {
				case <-l.inputDone:
				case <-time.After(lastWords / 2):
				}
			}
		case <-giveUp:
		case <-l.done:
		}
		l.conn.closeClient()
	}()
}

// Close implements [Client].
func (l *link) Close() error {
	l.cut()
	return nil
}

func (l *link) cut() {
	l.cutOnce.Do(func() {
		_ = l.rw.Close()
		close(l.done)
	})
}
