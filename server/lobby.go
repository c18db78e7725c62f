package server

import (
	"slices"
	"time"

	"github.com/rpcd/rpcd/internal/rpcerr"
)

// The limits of a connection that has yet to log in.
const (
	lobbyTime    = 10 * time.Second
	lobbyMessage = 16 << 10
	lobbySize    = 1024
)

// The lobby holds the connections that have yet to log in. They take none of
// the slots of Limits.MaxConnections; when the lobby is full, the address with
// the most connections in it loses its oldest. Server.mu guards it.
type lobby struct {
	timers    map[*Conn]*time.Timer
	byAddress map[string][]*Conn // oldest first
}

func (l *lobby) enter(c *Conn) (evicted *Conn) {
	if l.timers == nil {
		l.timers, l.byAddress = map[*Conn]*time.Timer{}, map[string][]*Conn{}
	}
	if len(l.timers) >= lobbySize {
		var longest []*Conn
		for _, conns := range l.byAddress {
			if len(conns) > len(longest) {
				longest = conns
			}
		}
		evicted = longest[0]
		l.leave(evicted)
	}
	l.byAddress[c.address] = append(l.byAddress[c.address], c)
	l.timers[c] = time.AfterFunc(lobbyTime, func() {
		c.expel(rpcerr.Unauthenticated.New("no auth/login within %v", lobbyTime))
	})
	return evicted
}

func (l *lobby) leave(c *Conn) bool {
	timer, ok := l.timers[c]
	if !ok {
		return false
	}
	timer.Stop()
	delete(l.timers, c)
	if l.byAddress[c.address] = slices.DeleteFunc(l.byAddress[c.address], func(other *Conn) bool { return other == c }); len(l.byAddress[c.address]) == 0 {
		delete(l.byAddress, c.address)
	}
	return true
}

// seat gives a new connection a slot, or a place in the lobby.
func (s *Server) seat(c *Conn) error {
	s.mu.Lock()
	defer s.mu.Unlock()
	switch {
	case s.closing.Load():
		return errShuttingDown()
	case c.who.Load() != nil:
		if err := s.takeSlot(c); err != nil {
			return err
		}
	default:
		if evicted := s.lobby.enter(c); evicted != nil {
			go evicted.expel(rpcerr.Busy.New("too many connections have yet to log in"))
		}
	}
	s.conns[c] = struct{}{}
	return nil
}

// takeSlot is called with s.mu held.
func (s *Server) takeSlot(c *Conn) error {
	if s.seated >= s.limits.MaxConnections {
		return rpcerr.Busy.Limit("max_connections", s.limits.MaxConnections, "the server has too many connections; try again later")
	}
	s.seated++
	c.seated = true
	return nil
}

// promote moves a connection that has logged in from the lobby to a slot.
func (s *Server) promote(c *Conn) error {
	s.mu.Lock()
	defer s.mu.Unlock()
	if c.seated {
		return nil
	}
	if !s.lobby.leave(c) {
		return rpcerr.Unavailable.New("the connection is closed")
	}
	return s.takeSlot(c)
}

func (s *Server) leaveLobby(c *Conn) {
	s.mu.Lock()
	defer s.mu.Unlock()
	s.lobby.leave(c)
}

// forget frees the slot of a connection that is closed and has no handler running.
func (s *Server) forget(c *Conn) {
	s.logins.leave(c)
	s.mu.Lock()
	defer s.mu.Unlock()
	s.lobby.leave(c)
	if delete(s.conns, c); c.seated {
		c.seated = false
		s.seated--
	}
}
