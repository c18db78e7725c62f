package sofi

import (
	"context"
	"encoding/json"

	"github.com/rpcd/rpcd/internal/codec"
	"github.com/rpcd/rpcd/internal/rpcerr"
	"github.com/rpcd/rpcd/server"
)

// maxPending keeps calls to the client well inside the 16 bits of their ids.
const maxPending = 1 << 12

// An outcome is the client's reply to a call.
type outcome struct {
	result json.RawMessage
	err    error
}

type outgoing struct {
	Method string          `json:"method"`
	Params json.RawMessage `json:"params,omitempty"`
	Meta   struct {
		Caller string `json:"caller"`
	} `json:"meta,omitzero"`
}

// Deliver implements server.Client.
func (s *session) Deliver(ctx context.Context, req server.Request) (json.RawMessage, error) {
	if req.Send != nil || req.Recv != nil {
		return nil, rpcerr.Unavailable.New("a client on the sofi wire cannot serve a stream")
	}
	message := outgoing{Method: req.Method, Params: req.Params}
	message.Meta.Caller = req.Caller
	body, err := codec.Marshal(message)
	if err != nil {
		return nil, err
	}
	id, reply, err := s.expect()
	if err != nil {
		return nil, err
	}
	defer s.resolve(id, outcome{})
	if err := s.send(ctx, id, !req.Notification, body); err != nil {
		return nil, rpcerr.Unavailable.New("the client cannot be reached: %v", err)
	}
	if req.Notification {
		return nil, nil
	}
	select {
	case o := <-reply:
		return o.result, o.err
	case <-ctx.Done():
		return nil, ctx.Err()
	case <-s.link.InputEnded():
	}
	select {
	case o := <-reply: // it was the client's last word
		return o.result, o.err
	default:
		return nil, rpcerr.Unavailable.New("the client left before it replied")
	}
}

// expect returns a free id, and where its reply will arrive.
func (s *session) expect() (messageID, <-chan outcome, error) {
	s.mu.Lock()
	defer s.mu.Unlock()
	if len(s.pending) == maxPending {
		return messageID{}, nil, rpcerr.Busy.New("the client has %d calls unanswered", maxPending)
	}
	for {
		s.lastID++
		if id := ownID(s.lastID); s.pending[id] == nil {
			s.pending[id] = make(chan outcome, 1)
			return id, s.pending[id], nil
		}
	}
}

// resolve ends the wait for id, if there is one.
func (s *session) resolve(id messageID, o outcome) {
	s.mu.Lock()
	defer s.mu.Unlock()
	if reply := s.pending[id]; reply != nil {
		if o.err != nil {
			o.err = rpcerr.AckViolation.New("the client's reply cannot be read: %v", o.err)
		}
		reply <- o
		delete(s.pending, id)
	}
}
