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
