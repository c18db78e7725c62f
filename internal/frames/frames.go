// Package frames holds what the wires with length-prefixed frames share:
// timed reads and writes, reading a body within the server's limits, and the
// life of a connection.
package frames

import (
	"bufio"
	"encoding/json"
	"errors"
	"fmt"
	"io"
	"log/slog"
	"net"
	"os"
	"time"

	"github.com/sourcegraph/jsonrpc2"
	"golang.org/x/time/rate"

	"github.com/rpcd/rpcd/internal/lines"
	"github.com/rpcd/rpcd/internal/rpcerr"
	"github.com/rpcd/rpcd/internal/secret"
	"github.com/rpcd/rpcd/server"
)

// ErrHTTP ends a connection on which an HTTP request arrived. A web page can
// make a browser send one to a loopback port, with frames in its body.
var ErrHTTP = errors.New("an HTTP request arrived on a port that does not speak HTTP")

// Bad returns the error for a frame that breaks its wire's format.
func Bad(format string, a ...any) error { return rpcerr.ParseError.New(format, a...) }

// A Reader buffers a stream of frames. Between frames it waits for ever, but
// a frame that has begun must end within the timeout.
type Reader struct {
	*bufio.Reader
	src timedSource
}

// timedSource sets a deadline only when a frame needs a second read, which
// most do not.
type timedSource struct {
	io.Reader
	timeout        time.Duration
	inFrame, armed bool
}

func (s *timedSource) setDeadline(t time.Time) {
	s.armed = !t.IsZero()
	if d, ok := s.Reader.(interface{ SetReadDeadline(time.Time) error }); ok {
		_ = d.SetReadDeadline(t) // a closed stream fails the read too
	}
}

func (s *timedSource) Read(p []byte) (int, error) {
	if s.inFrame && !s.armed {
		s.setDeadline(time.Now().Add(s.timeout))
	}
	n, err := s.Reader.Read(p)
	switch {
	case !s.inFrame || err == nil:
	case errors.Is(err, io.EOF) && n > 0:
		err = nil // the frame may be whole; if not, the next read says so
	case errors.Is(err, io.EOF):
		err = Bad("the input ended in the middle of a frame")
	case errors.Is(err, os.ErrDeadlineExceeded):
		err = rpcerr.Timeout.New("a frame was not finished within %v (limits.read_timeout)", s.timeout)
	}
	return n, err
}

// NewReader returns a Reader of src. The timeout holds if src has deadlines.
func NewReader(src io.Reader, timeout time.Duration) *Reader {
	r := &Reader{src: timedSource{Reader: src, timeout: timeout}}
	r.Reader = bufio.NewReader(&r.src)
	return r
}

// Next waits for the first byte of a frame and starts that frame's clock. It
// returns io.EOF if the input ends first.
func (r *Reader) Next() error {
	r.src.inFrame = false
	if r.src.armed {
		r.src.setDeadline(time.Time{})
	}
	_, err := r.Peek(1)
	r.Begin()
	return err
}

// Begin starts the clock of a frame that is due now.
func (r *Reader) Begin() { r.src.inFrame = true }

// BadHeader is Bad, or ErrHTTP if that is what the unread input looks like.
func (r *Reader) BadHeader(format string, a ...any) error {
	if head, _ := r.Peek(r.Buffered()); lines.IsHTTP(head) {
		return ErrHTTP
	}
	return Bad(format, a...)
}

// Body reads size bytes, once conn's limits have allowed them. They count
// against those limits until release is called.
func (r *Reader) Body(conn *server.Conn, size uint32) (body []byte, release func(), err error) {
	if release, err = conn.Reserve(int(min(size, 1<<31-1))); err != nil {
		return nil, nil, err
	}
	body = make([]byte, size)
	if _, err := io.ReadFull(r, body); err != nil {
		release()
		return nil, nil, err
	}
	return body, release, nil
}

// A Writer is a socket or a QUIC stream.
type Writer interface {
	io.Writer
	SetWriteDeadline(time.Time) error
}

// WriteStep is the progress that a large write must make within write_timeout.
const WriteStep = 64 << 10

// Write writes all of b, and fails once w has made no progress for the timeout.
func Write(w Writer, b []byte, timeout time.Duration) error {
	for len(b) > 0 {
		_ = w.SetWriteDeadline(time.Now().Add(timeout)) // a closed stream fails the write too
		n, err := w.Write(b[:min(len(b), WriteStep)])
		if errors.Is(err, os.ErrDeadlineExceeded) {
			return rpcerr.Timeout.New("the client did not read for %v (limits.write_timeout)", timeout)
		} else if err != nil {
			return err
		}
		b = b[n:]
	}
	return nil
}

// Counted wraps a function that writes a reply, so that results which wait for
// a slow client count against the server's limits.
func Counted(conn *server.Conn, reply func(json.RawMessage, error)) func(json.RawMessage, error) {
	return func(data json.RawMessage, err error) {
		if release, full := conn.Reserve(len(data)); full != nil {
			data, err = nil, full
		} else {
			defer release()
		}
		reply(data, err)
	}
}

// Linger lets a refused client read its last message. Closing a socket that
// has unread input resets it, which may discard what was just written.
func Linger(c net.Conn) {
	if half, ok := c.(interface{ CloseWrite() error }); ok && half.CloseWrite() == nil {
		_ = c.SetReadDeadline(time.Now().Add(time.Second))
		_, _ = io.Copy(io.Discard, c)
	}
}

// LogQuota keeps a flood of bad clients from filling the disk.
var LogQuota = rate.NewLimiter(50, 1000)

// Log records why a connection or stream is being ended, if the fault is the
// client's. A peer that merely went away is not worth a line.
func Log(logger *slog.Logger, what string, o server.Origin, err error) {
	if (errors.Is(err, ErrHTTP) || rpcerr.ReasonOf(err) != "") && LogQuota.Allow() {
		logger.Warn("closing a "+what, "wire", o.Wire, "addr", fmt.Sprint(o.Remote), "reason", secret.Redact(Text(err)))
	}
}

// Text returns an error as the text of a failure ACK, for wires that have no
// other place for a protocol error: its reason becomes the code.
func Text(err error) string {
	if e, ok := errors.AsType[*jsonrpc2.Error](err); ok {
		return string(rpcerr.ReasonOf(e)) + ": " + e.Message
	}
	return err.Error()
}
