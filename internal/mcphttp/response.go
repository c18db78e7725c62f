package mcphttp

import (
	"bytes"
	"context"
	"errors"
	"mime"
	"net/http"
	"strings"
	"sync"
	"time"

	"github.com/sourcegraph/jsonrpc2"

	"github.com/rpcd/rpcd/internal/jsonrpc"
	"github.com/rpcd/rpcd/internal/rpcerr"
	"github.com/rpcd/rpcd/server"
)

// keepAliveEvery is well within the idle limits of common proxies and clients.
const keepAliveEvery = 15 * time.Second

// A response is one JSON body or, once anything has to be sent ahead of the
// answer, a stream of server-sent events.
type response struct {
	w                          http.ResponseWriter
	ctx                        context.Context
	writeTimeout               time.Duration
	acceptsJSON, acceptsEvents bool

	// For finish; only the request's own goroutine uses them.
	status    int
	cancelled bool

	mu        sync.Mutex // guards w, which a handler's goroutines write to, and the rest
	streaming bool
	closed    bool
}

// responseKey finds, in a handler's context, the response to the request that conn made.
type responseKey struct{ conn *server.Conn }

var (
	errNoStream = errors.New(`the client's request does not accept "text/event-stream"`)
	errClosed   = errors.New("the client has hung up")
)

func newResponse(w http.ResponseWriter, r *http.Request, writeTimeout time.Duration) *response {
	return &response{
		w: w, ctx: r.Context(), writeTimeout: writeTimeout, status: http.StatusOK,
		acceptsJSON:   accepts(r, "application", "json"),
		acceptsEvents: accepts(r, "text", "event-stream"),
	}
}

func accepts(r *http.Request, kind, subtype string) bool {
	header := strings.Join(r.Header.Values("Accept"), ",")
	for item := range strings.SplitSeq(header, ",") {
		switch mediaType, _, _ := mime.ParseMediaType(item); mediaType {
		case "*/*", kind + "/*", kind + "/" + subtype:
			return true
		}
	}
	return header == ""
}

// event sends a message ahead of the answer.
func (r *response) event(message []byte) error {
	return r.stream([]byte("event: message\ndata: "), bytes.TrimSpace(message), []byte("\n\n"))
}

func (r *response) comment() error { return r.stream([]byte(":\n\n")) }

func (r *response) stream(parts ...[]byte) error {
	r.mu.Lock()
	defer r.mu.Unlock()
	switch {
	case !r.acceptsEvents:
		return errNoStream
	case r.closed || r.ctx.Err() != nil:
		return errClosed
	case !r.streaming:
		r.streaming = true
		r.w.Header().Set("Content-Type", "text/event-stream")
		r.w.Header().Set("X-Accel-Buffering", "no")
	}
	return r.write(parts...)
}

// write gives the client writeTimeout for each piece, not for the whole. mu is held.
func (r *response) write(parts ...[]byte) (err error) {
	const piece = 256 << 10
	control := http.NewResponseController(r.w)
	for _, part := range parts {
		for ; len(part) > 0 && err == nil; part = part[min(piece, len(part)):] {
			_ = control.SetWriteDeadline(time.Now().Add(r.writeTimeout)) // unsupported by some wrappers
			_, err = r.w.Write(part[:min(piece, len(part))])
		}
	}
	if err == nil && r.streaming {
		if err = control.Flush(); err == nil {
			_ = control.SetWriteDeadline(time.Time{}) // HTTP/2 would reset a quiet stream
		}
	}
	r.closed = err != nil
	return err
}

// keepAlive sends a comment now and then until stop is called.
func (r *response) keepAlive() (stop func()) {
	var mu sync.Mutex // guards timer
	var timer *time.Timer
	mu.Lock()
	defer mu.Unlock()
	timer = time.AfterFunc(keepAliveEvery, func() {
		mu.Lock()
		defer mu.Unlock()
		if timer != nil && r.comment() == nil {
			timer.Reset(keepAliveEvery)
		}
	})
	return func() {
		mu.Lock()
		defer mu.Unlock()
		timer.Stop()
		timer = nil
	}
}

// finish sends the answer, which is nil if there is none. If that fails, the
// client has gone and nothing is left to do.
func (r *response) finish(answer []byte) {
	r.mu.Lock()
	streaming := r.streaming || r.acceptsEvents && (r.cancelled || answer != nil && !r.acceptsJSON)
	switch {
	case streaming:
	case answer == nil:
		r.w.WriteHeader(http.StatusAccepted)
	default:
		r.w.Header().Set("Content-Type", "application/json")
		r.w.WriteHeader(r.status)
		_ = r.write(answer)
	}
	r.closed = r.closed || !streaming
	r.mu.Unlock()

	if answer == nil {
		_ = r.comment()
	} else {
		_ = r.event(answer)
	}
}

// close keeps late writers away from a ResponseWriter that is no longer ours.
func (r *response) close() {
	r.mu.Lock()
	defer r.mu.Unlock()
	r.closed = true
}

// refuse answers a request that was not run.
func refuse(w http.ResponseWriter, status int, id []byte, e *jsonrpc2.Error) {
	w.Header().Set("Content-Type", "application/json")
	w.WriteHeader(status)
	_, _ = w.Write(jsonrpc.AppendError(nil, id, e)) // a client that has left needs no answer
}

func protocolError(err error) *jsonrpc2.Error {
	if e, ok := errors.AsType[*jsonrpc2.Error](err); ok {
		return e
	}
	return rpcerr.Internal.New("%v", err)
}
