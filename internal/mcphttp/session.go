package mcphttp

import (
	"bytes"
	"context"
	"crypto/sha256"
	"encoding/json"
	"fmt"
	"sync"
	"time"

	"github.com/sourcegraph/jsonrpc2"

	"github.com/rpcd/rpcd/internal/codec"
	"github.com/rpcd/rpcd/internal/jsonrpc"
	"github.com/rpcd/rpcd/internal/mcpwire"
	"github.com/rpcd/rpcd/internal/rpcerr"
	"github.com/rpcd/rpcd/server"
)

// A session is the server's way to an HTTP client. Each request starts with
// its own; only that of an initialize is given an id and kept.
type session struct {
	conn        *server.Conn
	token       [sha256.Size]byte
	id, version string
	unsolicited chan []byte // to the GET stream

	// Guarded by the mutex of sessions.
	users    int // requests in progress
	lastUsed time.Time
	expiry   *time.Timer

	mu       sync.Mutex
	calls    map[*context.CancelFunc]string  // the ids of running requests, which may repeat
	asked    map[string]chan jsonrpc.Message // the server's own requests, by id
	lastID   int
	replaced chan struct{} // closed to end the current GET stream
}

func newSession(token string) *session {
	return &session{token: sha256.Sum256([]byte(token)), unsolicited: make(chan []byte)}
}

// An owner is the principal that a session was admitted as, and by which token.
type owner struct {
	name  string
	token [sha256.Size]byte
}

func (s *session) owner() owner {
	p, _ := s.conn.Principal()
	return owner{p.Name, s.token}
}

// Close is part of server.Client. What there is to end, ends with the
// connection's context.
func (s *session) Close() error { return nil }

// Deliver is part of server.Client.
func (s *session) Deliver(ctx context.Context, req server.Request) (json.RawMessage, error) {
	if req.Notification {
		return nil, s.send(ctx, jsonrpc.AppendRequest(nil, nil, req.Method, req.Params, nil))
	}
	id, answered := s.expect()
	defer s.forget(id)
	if err := s.send(ctx, jsonrpc.AppendRequest(nil, id, req.Method, req.Params, nil)); err != nil {
		return nil, err
	}
	select {
	case m := <-answered:
		if m.Error == nil {
			return m.Result, nil
		}
		e := new(jsonrpc2.Error)
		if err := codec.Unmarshal(m.Error, e); err != nil {
			return nil, fmt.Errorf("the client answered with a malformed error: %w", err)
		}
		return nil, e
	case <-ctx.Done():
		// A courtesy, which closes the client's dialog.
		_ = s.send(ctx, jsonrpc.AppendRequest(nil, nil, mcpwire.Cancelled, fmt.Appendf(nil, `{"requestId":%s}`, id), nil))
		return nil, ctx.Err()
	case <-s.conn.Context().Done():
		return nil, errEnded
	}
}

var errEnded = rpcerr.Unavailable.New("the client's session has ended")

// send puts a message on the response to the request that caused it, or else
// waits for the GET stream.
func (s *session) send(ctx context.Context, message []byte) error {
	// The context may be that of another client's request, which calls this one.
	if out, ok := ctx.Value(responseKey{s.conn}).(*response); ok {
		return out.event(message)
	}
	select {
	case s.unsolicited <- message:
		return nil
	case <-ctx.Done():
		return ctx.Err()
	case <-s.conn.Context().Done():
		return errEnded
	}
}

func (s *session) expect() (id []byte, answered chan jsonrpc.Message) {
	s.mu.Lock()
	defer s.mu.Unlock()
	if s.asked == nil {
		s.asked = map[string]chan jsonrpc.Message{}
	}
	s.lastID++
	id, answered = fmt.Appendf(nil, `"%s%d"`, jsonrpc.IDPrefix, s.lastID), make(chan jsonrpc.Message, 1)
	s.asked[string(jsonrpc.Key(id))] = answered
	return id, answered
}

func (s *session) forget(id []byte) (answered chan jsonrpc.Message) {
	s.mu.Lock()
	defer s.mu.Unlock()
	key := string(jsonrpc.Key(id))
	answered = s.asked[key]
	delete(s.asked, key)
	return answered
}

// answer takes the client's response. One that matches no request is ignored.
func (s *session) answer(m *jsonrpc.Message) {
	if answered := s.forget(m.ID); answered != nil {
		answered <- jsonrpc.Message{Result: bytes.Clone(m.Result), Error: bytes.Clone(m.Error)}
	}
}

// track returns a context that cancel(id) ends.
func (s *session) track(ctx context.Context, id []byte) (_ context.Context, done func()) {
	ctx, cancel := context.WithCancel(ctx)
	s.mu.Lock()
	defer s.mu.Unlock()
	if s.calls == nil {
		s.calls = map[*context.CancelFunc]string{}
	}
	s.calls[&cancel] = string(jsonrpc.Key(id))
	return ctx, func() {
		cancel()
		s.mu.Lock()
		defer s.mu.Unlock()
		delete(s.calls, &cancel)
	}
}

func (s *session) cancel(id []byte) {
	if id = jsonrpc.ID(id); id == nil {
		return
	}
	key := string(jsonrpc.Key(id))
	s.mu.Lock()
	defer s.mu.Unlock()
	for cancel, running := range s.calls {
		if running == key {
			(*cancel)()
		}
	}
}

// takeStream ends the session's GET stream in favour of the caller's: a client
// opens another when it has lost one, which the server may not have noticed.
func (s *session) takeStream() (replaced <-chan struct{}) {
	s.mu.Lock()
	defer s.mu.Unlock()
	if s.replaced != nil {
		close(s.replaced)
	}
	s.replaced = make(chan struct{})
	return s.replaced
}
