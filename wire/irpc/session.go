package irpc

import (
	"context"
	"encoding/json"
	"errors"
	"sync/atomic"
	"time"

	"github.com/quic-go/quic-go"
	"github.com/sourcegraph/jsonrpc2"

	"github.com/rpcd/rpcd/internal/frames"
	"github.com/rpcd/rpcd/internal/rpcerr"
	"github.com/rpcd/rpcd/server"
)

// The codes that streams are reset and connections closed with. The first
// three are irpc's. It has none for other errors, so those borrow HTTP's.
const (
	codeClean       = 0
	codeTooLarge    = 1
	codeBadPostcard = 2
	codeBadRequest  = 400
	codeFailed      = 500
)

func codeOf(err error) uint64 {
	switch rpcerr.ReasonOf(err) {
	case rpcerr.MessageTooLarge, rpcerr.ResponseTooLarge:
		return codeTooLarge
	case rpcerr.ParseError:
		return codeBadPostcard
	case rpcerr.InvalidRequest, rpcerr.InvalidParams, rpcerr.MethodNotFound:
		return codeBadRequest
	}
	if e, ok := errors.AsType[*jsonrpc2.Error](err); ok && 400 <= e.Code && e.Code < 600 {
		return uint64(e.Code)
	}
	return codeFailed
}

// flushWait is the time that a reply is given to arrive before its connection
// is closed. QUIC drops what is undelivered then, and does not say when all is.
const flushWait = 500 * time.Millisecond

// A session is one client's connection.
type session struct {
	*Listener
	quic      *quic.Conn
	origin    server.Origin
	conn      *server.Conn
	lastWrite atomic.Pointer[time.Time]
}

func (l *Listener) serveConn(qc *quic.Conn) {
	s := &session{Listener: l, quic: qc}
	s.origin = server.Origin{Wire: "irpc", Listener: l.Addr(), Remote: qc.RemoteAddr(), NoMCP: true}
	// Until the handshake ends the client's address may be forged, so it gets
	// no connection slot unless it has brought a ticket from an earlier one.
	if !qc.ConnectionState().Used0RTT && !s.awaitHandshake() {
		return
	}
	var err error
	if s.conn, err = l.srv.Attach(s.origin, s); err != nil {
		if s.awaitHandshake() { // an earlier close would lose its code and reason
			s.end(err)
		}
		return
	}
	// QUIC counts a stream as over when the client has left it, which for a
	// notify is before its call has run.
	slots := make(chan struct{}, l.maxStreams())
	for {
		stream, err := qc.AcceptStream(context.Background())
		if err != nil {
			if e, ok := errors.AsType[*quic.ApplicationError](err); ok && e.Remote && e.ErrorCode == codeClean {
				for range cap(slots) {
					slots <- struct{}{}
				}
			}
			s.conn.Close()
			return
		}
		slots <- struct{}{}
		go func() {
			defer func() { <-slots }()
			c := call{session: s, stream: stream, in: frames.NewReader(stream, l.opts.Limits.ReadTimeout)}
			c.serve()
		}()
	}
}

// awaitHandshake reports whether the client finished the handshake.
func (s *session) awaitHandshake() bool {
	select {
	case <-s.quic.HandshakeComplete():
	case <-s.quic.Context().Done():
	}
	select {
	case <-s.quic.HandshakeComplete():
		return true
	default:
		return false
	}
}

// end closes the connection because of err, and logs that.
func (s *session) end(err error) {
	frames.Log(s.opts.Logger, "connection", s.origin, err)
	_ = s.quic.CloseWithError(quic.ApplicationErrorCode(codeOf(err)), frames.Text(err))
}

// Deliver implements server.Client.
func (*session) Deliver(context.Context, server.Request) (json.RawMessage, error) {
	return nil, rpcerr.Unavailable.New("a client on the irpc wire can only be answered; use a streaming method")
}

// Close implements server.Client.
func (s *session) Close() error {
	if last := s.lastWrite.Load(); last != nil {
		select {
		case <-time.After(flushWait - time.Since(*last)):
		case <-s.quic.Context().Done():
		}
	}
	return s.quic.CloseWithError(codeClean, "")
}
