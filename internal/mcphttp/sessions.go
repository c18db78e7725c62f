package mcphttp

import (
	"context"
	"crypto/rand"
	"sync"
	"time"

	"github.com/rpcd/rpcd/internal/rpcerr"
)

// sessions is the bounded table of the sessions that have an id. Few clients
// end theirs, so idle ones expire, and make way for new ones.
type sessions struct {
	max  int
	idle time.Duration

	mu   sync.Mutex
	byID map[string]*session
}

// add gives s its id.
func (t *sessions) add(s *session) error {
	evicted, err := t.insert(s)
	if evicted != nil {
		t.end(evicted)
	}
	if err == nil {
		context.AfterFunc(s.conn.Context(), func() { t.remove(s) }) // revoked, or shutting down
	}
	return err
}

func (t *sessions) insert(s *session) (evicted *session, err error) {
	t.mu.Lock()
	defer t.mu.Unlock()
	if len(t.byID) >= t.max {
		if evicted = t.spare(s.owner()); evicted == nil {
			return nil, rpcerr.Busy.New("all %d MCP sessions are in use; end one with DELETE, or try again later", t.max)
		}
		delete(t.byID, evicted.id)
	}
	s.id, s.lastUsed = rand.Text(), time.Now()
	s.expiry = time.AfterFunc(t.idle, func() { t.expire(s) })
	t.byID[s.id] = s
	return evicted, nil
}

// spare returns the session that a new one of newcomer's may replace, or nil: the
// longest idle of whoever has most, if that is newcomer or it would still have
// no more than they. mu is held.
func (t *sessions) spare(newcomer owner) (found *session) {
	held := map[owner]int{}
	for _, s := range t.byID {
		held[s.owner()]++
	}
	most := 0
	for _, s := range t.byID {
		n := held[s.owner()]
		if s.users > 0 || s.owner() != newcomer && n < held[newcomer]+2 {
			continue
		}
		if n > most || n == most && s.lastUsed.Before(found.lastUsed) {
			found, most = s, n
		}
	}
	return found
}

// use returns the session with this id, to be released, if it is the caller's.
func (t *sessions) use(id string, caller *session) *session {
	t.mu.Lock()
	defer t.mu.Unlock()
	s := t.byID[id]
	if s == nil || s.owner() != caller.owner() {
		return nil
	}
	s.users++
	return s
}

func (t *sessions) release(s *session) {
	t.mu.Lock()
	defer t.mu.Unlock()
	s.lastUsed = time.Now()
	if s.users--; s.users == 0 && t.byID[s.id] == s {
		s.expiry.Reset(t.idle)
	}
}

func (t *sessions) expire(s *session) {
	t.mu.Lock()
	expired := s.users == 0 && time.Since(s.lastUsed) >= t.idle
	if expired {
		delete(t.byID, s.id)
	}
	t.mu.Unlock()
	if expired {
		t.end(s)
	}
}

// end cancels whatever s is running and frees its connection slot.
func (t *sessions) end(s *session) {
	t.remove(s)
	_ = s.conn.Close()
}

func (t *sessions) remove(s *session) {
	t.mu.Lock()
	defer t.mu.Unlock()
	delete(t.byID, s.id)
	s.expiry.Stop()
}
