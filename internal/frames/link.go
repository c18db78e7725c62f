package frames

import (
	"context"
	"encoding/json"
	"errors"
	"io"
	"log/slog"
	"net"
	"sync"
	"time"

	"github.com/rpcd/rpcd/internal/rawio"
	"github.com/rpcd/rpcd/internal/rpcerr"
	"github.com/rpcd/rpcd/server"
)

const (
	// farewellWait bounds how long closing waits for a client that is not reading.
	farewellWait = 250 * time.Millisecond
	hangUpPoll   = 100 * time.Millisecond
)

// A Link joins a socket that carries frames to the server. One goroutine reads
// from it and starts calls; any may write to it or close it.
type Link struct {
	*Reader
	Conn   *server.Conn // set by Attach
	Limits server.Limits
	Logger *slog.Logger

	srv     *server.Server
	origin  server.Origin
	release func()        // gives back the size of the frame being handled
	writing chan struct{} // a lock on the socket's output that can be given up on
	closing sync.Once

	// replies ends when the client can no longer be written to.
	replies     context.Context
	stopReplies context.CancelCauseFunc

	// input ends when no more frames will be read.
	input    context.Context
	endInput context.CancelFunc
}

// NewLink returns a Link for a socket that l accepted.
func NewLink(srv *server.Server, wire string, l net.Listener, socket net.Conn) *Link {
	opts := srv.Options()
	k := &Link{
		Reader: NewReader(socket, opts.Limits.ReadTimeout), Limits: opts.Limits, Logger: opts.Logger,
		srv: srv, writing: make(chan struct{}, 1),
		origin: server.Origin{Wire: wire, Listener: l.Addr(), Remote: socket.RemoteAddr(), Socket: socket, NoMCP: true},
	}
	k.replies, k.stopReplies = context.WithCancelCause(context.Background())
	k.input, k.endInput = context.WithCancel(context.Background())
	return k
}

// Attach asks the server to admit the connection.
func (k *Link) Attach(client server.Client) (err error) {
	k.Conn, err = k.srv.Attach(k.origin, client)
	return err
}

// LoggedIn reports whether the client may call anything but auth/login.
func (k *Link) LoggedIn() bool {
	_, ok := k.Conn.Principal()
	return ok
}

// Run calls handle at the start of each frame, until the input ends or handle
// fails. The end of the input, or io.EOF from handle, lets the calls already
// received finish. Any other error is returned, for the caller to pass to End.
func (k *Link) Run(handle func() error) error {
	for {
		err := k.Next()
		if err == nil {
			err = handle()
			k.dropFrame()
		}
		if err == nil {
			continue
		}
		if k.endInput(); !errors.Is(err, io.EOF) {
			return err
		}
		drained := make(chan struct{})
		go k.Await(drained)
		k.Conn.Drain()
		close(drained)
		return nil
	}
}

// InputEnded is closed when no more frames will be read. Unlike the context of
// Conn, it stays open while a shutdown drains.
func (k *Link) InputEnded() <-chan struct{} { return k.input.Done() }

// Await waits for done in place of reading. If the client hangs up meanwhile,
// the calls that want a reply are cancelled.
func (k *Link) Await(done <-chan struct{}) {
	for {
		select {
		case <-done:
			return
		case <-time.After(hangUpPoll):
			if rawio.HungUp(k.origin.Socket) {
				k.stopReplies(net.ErrClosed)
			}
		}
	}
}

// End ends the connection because of err, and logs that. A last frame, if
// given, tells the client why.
func (k *Link) End(err error, last []byte) {
	Log(k.Logger, "connection", k.origin, err)
	if last != nil && k.Write(context.Background(), last) == nil {
		k.stopReplies(net.ErrClosed)
		Linger(k.origin.Socket)
	}
	k.Close(nil)
	if k.Conn != nil {
		k.Conn.Close()
	}
}

// ReadBody reads the rest of the current frame.
func (k *Link) ReadBody(size uint32) (body []byte, err error) {
	body, k.release, err = k.Body(k.Conn, size)
	return body, err
}

func (k *Link) dropFrame() {
	if k.release != nil {
		k.release()
		k.release = nil
	}
}

// Start starts the call that the current frame asked for.
func (k *Link) Start(req server.Request, reply func(json.RawMessage, error)) {
	k.dropFrame() // from here the server counts the params
	ctx := k.replies
	if req.Notification {
		ctx = context.Background() // it was sent for its effect, not its reply
	}
	if reply = Counted(k.Conn, reply); k.LoggedIn() {
		k.Conn.Start(ctx, req, reply)
	} else { // the limits on the next frame depend on the outcome
		reply(k.Conn.Dispatch(ctx, req))
	}
}

// Write sends a frame, whole and in one write unless it is large. Once a write
// has failed all do, and the calls that want a reply are cancelled.
func (k *Link) Write(ctx context.Context, frame []byte) error {
	select {
	case k.writing <- struct{}{}:
		defer func() { <-k.writing }()
	case <-ctx.Done():
		return ctx.Err()
	}
	if k.replies.Err() != nil {
		return context.Cause(k.replies)
	}
	err := Write(k.origin.Socket, frame, k.Limits.WriteTimeout)
	if err != nil {
		k.stopReplies(err)
	}
	// After any other failure the socket stays open, since one-way messages
	// that the client sent before it left may still be unread.
	if rpcerr.ReasonOf(err) == rpcerr.Timeout {
		Log(k.Logger, "connection", k.origin, err)
		k.origin.Socket.Close()
	}
	return err
}

// Close closes the socket, after a brief attempt to send farewell if given.
func (k *Link) Close(farewell []byte) {
	k.closing.Do(func() {
		k.endInput()
		if farewell != nil {
			giveUp := time.AfterFunc(farewellWait, func() { k.origin.Socket.Close() })
			_ = k.Write(context.Background(), farewell)
			giveUp.Stop()
		}
		k.stopReplies(net.ErrClosed)
		k.origin.Socket.Close()
	})
}
