package server

import (
	"context"
	"errors"
	"log/slog"
	"net"
	"net/netip"
	"os"
	"slices"
	"strconv"
	"time"

	"github.com/rpcd/rpcd/auth"
	"github.com/rpcd/rpcd/internal/rawio"
	"github.com/rpcd/rpcd/internal/rpcerr"
	"github.com/rpcd/rpcd/internal/sock"
)

// An Origin says where a connection comes from. That decides who its caller is:
//
//   - Principal, if set;
//   - on a Unix socket, "owner" for the server's own user and "uid:N" for another;
//   - on a loopback listener, "anonymous", unless Options.RequireToken is set;
//   - otherwise, and whenever too little is known, nobody until a token is given.
type Origin struct {
	// Wire names the protocol in logs, as in "ndjson" or "http".
	Wire string

	// Listener is the address that is listened on. It is not the connection's local
	// address: a listener on every interface wants tokens from loopback too.
	Listener net.Addr
	Remote   net.Addr

	// Socket, if there is one, is asked for the peer's uid and whether it has
	// hung up. The server neither reads nor closes it.
	Socket net.Conn

	// Token, if set, logs the connection in at once.
	Token string

	// Principal is a caller that the program vouches for.
	Principal *auth.Principal

	// NoMCP turns MCP's methods off, for a protocol that uses their names.
	NoMCP bool
}

// An identity is a connection's caller.
type identity struct {
	auth.Principal
	session *session // nil unless a token gave it
}

func unrestricted(name string) *auth.Principal {
	return &auth.Principal{Name: name, Scopes: []string{"*"}}
}

// RequiresToken reports whether a connection from o can do nothing without a token.
func (s *Server) RequiresToken(o Origin) bool {
	switch {
	case o.Principal != nil:
		return false
	case isUnix(o.Listener):
		return o.Socket == nil
	}
	return s.opts.RequireToken || !isLoopback(o.Listener) || o.Remote != nil && !isLoopback(o.Remote)
}

// open applies the access rules to a new connection and gives it a slot.
func (s *Server) open(ctx context.Context, c *Conn) error {
	token := c.origin.Token
	c.origin.Token = ""
	p, err := s.identify(c.origin)
	if err == nil {
		if p != nil {
			c.who.Store(&identity{Principal: *p})
		}
		err = s.seat(c)
	}
	if err != nil {
		c.log(slog.LevelWarn, "refusing a connection", "reason", messageOf(err))
		return err
	}
	if token != "" {
		if _, err = c.logIn(ctx, token, true); err != nil {
			s.forget(c)
		}
	}
	return err
}

// identify returns the caller that a connection starts as, or nil if it must log in.
func (s *Server) identify(o Origin) (*auth.Principal, error) {
	switch {
	case o.Principal != nil:
		return o.Principal, nil
	case !s.admits(o.Remote):
		return nil, rpcerr.PermissionDenied.New("this address is not in listen.allow_from")
	case s.RequiresToken(o):
		return nil, nil
	case !isUnix(o.Listener):
		return unrestricted(auth.Anonymous), nil
	}
	socket := rawio.Unwrap(o.Socket)
	uid, err := sock.PeerUID(socket)
	_, isSocket := socket.(*net.UnixConn)
	switch {
	case isSocket && errors.Is(err, errors.ErrUnsupported), err == nil && uid == os.Getuid():
		return unrestricted(auth.Owner), nil // where the system cannot tell, the socket's permissions decide
	case err != nil:
		return nil, rpcerr.PermissionDenied.New("cannot tell which user is connecting: %v", err)
	case s.opts.SocketMode&0o066 == 0:
		return nil, rpcerr.PermissionDenied.New("this socket is its owner's alone, and you are uid %d; listen.socket_mode opens it to a group", uid)
	}
	return unrestricted("uid:" + strconv.Itoa(uid)), nil
}

// admits applies Options.AllowFrom, and logs a refusal.
func (s *Server) admits(remote net.Addr) bool {
	if len(s.opts.AllowFrom) == 0 || isUnix(remote) {
		return true
	}
	ip := ipOf(remote)
	if slices.ContainsFunc(s.opts.AllowFrom, func(p netip.Prefix) bool { return p.Contains(ip) }) {
		return true
	}
	s.log.write(slog.LevelWarn, "refusing a connection", "reason", "the address is not in listen.allow_from", "addr", ip.String())
	return false
}

func isUnix(a net.Addr) bool     { return a != nil && a.Network() == "unix" }
func isLoopback(a net.Addr) bool { return ipOf(a).IsLoopback() }

func ipOf(a net.Addr) netip.Addr {
	if a == nil {
		return netip.Addr{}
	}
	addr, _ := netip.ParseAddrPort(a.String())
	return addr.Addr().Unmap().WithZone("")
}

// addressOf returns what a client's machine is known by, and whether it came over a network.
func addressOf(o Origin) (address string, network bool) {
	if o.Principal != nil || isUnix(o.Listener) {
		return "local", false
	}
	ip := ipOf(o.Remote)
	if ip.Is6() && !ip.IsLoopback() { // one machine commonly has a whole /64
		return netip.PrefixFrom(ip, 64).Masked().String(), true
	}
	return ip.String(), true
}

// rateKey names the buckets that a caller draws on, so that they outlast the connection.
func (c *Conn) rateKey(who *identity) string {
	if who != nil && (who.session != nil || !c.network) {
		return who.Name
	}
	return c.address
}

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
