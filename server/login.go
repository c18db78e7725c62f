package server

import (
	"context"
	"errors"
	"log/slog"
	"maps"
	"slices"
	"strings"
	"sync"
	"time"

	"github.com/rpcd/rpcd/auth"
	"github.com/rpcd/rpcd/internal/ratelimit"
	"github.com/rpcd/rpcd/internal/rpcerr"
)

const (
	// An address may fail failedBurst logins at once, and then one a second.
	failedBurst = 20
	// recheckEvery, with lastWords, keeps a revoked token's connections under two seconds.
	recheckEvery = 750 * time.Millisecond
	askTimeout   = 5 * time.Second
)

// A session is a token that open connections have logged in with.
type session struct {
	token     string
	principal auth.Principal
	conns     map[*Conn]struct{}
	timer     *time.Timer
}

type logins struct {
	failed *ratelimit.Table
	logged *ratelimit.Table // a bearer token logs in with every request, and is logged once a minute

	mu       sync.Mutex // guards sessions and what they hold
	sessions map[string]*session
}

type loginParams struct {
	Token string `json:"token" jsonschema:"description=A token from: rpcd token create"`
}

func (s *Server) registerAuth() {
	s.logins.failed = ratelimit.New(1, failedBurst)
	s.logins.logged = ratelimit.New(1.0/60, 1)
	s.logins.sessions = map[string]*session{}

	e, err := typed(KindCall, func(ctx context.Context, call *Call, p loginParams) (auth.Principal, error) {
		who, err := call.Conn().logIn(ctx, p.Token, false)
		if rpcerr.ReasonOf(err) == rpcerr.Busy {
			call.AfterReply(func() { _ = call.Conn().Close() })
		}
		return who, err
	})
	e.Name, e.role, e.ordered, e.Description = "auth/login", login, true, "Log this connection in with a token."
	s.mustBuildIn(e, err)

	e, err = typed(KindCall, func(_ context.Context, call *Call, _ struct{}) (auth.Principal, error) {
		return call.Principal(), nil
	})
	e.Name, e.ReadOnly, e.Description = "auth/whoami", true, "Return the caller's name and scopes."
	s.mustBuildIn(e, err)
}

func (s *Server) mustBuildIn(e *entry, err error) {
	if e.Unscoped = true; err == nil {
		err = s.register(e, nil)
	}
	if err != nil {
		panic(err)
	}
}

func (c *Conn) logIn(ctx context.Context, token string, bearer bool) (auth.Principal, error) {
	s := c.srv
	if s.opts.Authenticator == nil {
		return auth.Principal{}, rpcerr.Unauthenticated.New("this server has no tokens; connect without one")
	}
	if wait := s.logins.failed.Peek(c.address); wait > 0 {
		return auth.Principal{}, errRateLimited("failed logins from this address", wait)
	}
	token = strings.TrimSpace(token)
	p, err := s.authenticate(ctx, token)
	if err != nil {
		s.logins.failed.Charge(c.address)
		c.log(slog.LevelWarn, "login failed", "reason", err.Error())
		return auth.Principal{}, rpcerr.Unauthenticated.New("the token is unknown, expired or revoked; ask for a new one")
	}
	// What the connection has started would escape the first token's revocation.
	if who := c.who.Load(); who != nil && who.session != nil && !samePrincipal(who.Principal, p) {
		return auth.Principal{}, rpcerr.PermissionDenied.New("this connection is logged in as %s; open another for this token", who.Name)
	}
	if err := s.promote(c); err != nil {
		return auth.Principal{}, err
	}
	s.join(c, token, p)
	if !bearer || s.logins.logged.Take(p.Name+" "+c.address) == 0 {
		c.log(slog.LevelInfo, "login")
	}
	return p, nil
}

// authenticate asks the Authenticator. Its error is safe to log.
func (s *Server) authenticate(ctx context.Context, token string) (auth.Principal, error) {
	if token == "" {
		return auth.Principal{}, errors.New("empty token")
	}
	ctx, cancel := context.WithTimeout(ctx, askTimeout)
	defer cancel()
	p, err := s.opts.Authenticator.Authenticate(ctx, token)
	if err != nil {
		if len(token) >= 8 { // a shorter one is no secret, and would garble the text
			err = errors.New(strings.ReplaceAll(err.Error(), token, "[token]"))
		}
		return auth.Principal{}, err
	}
	return p, auth.CheckName(p.Name)
}

func samePrincipal(a, b auth.Principal) bool {
	return a.Name == b.Name && slices.Equal(a.Scopes, b.Scopes)
}

// join makes c one of the connections that the token's revocation closes.
func (s *Server) join(c *Conn, token string, p auth.Principal) {
	l := &s.logins
	l.mu.Lock()
	defer l.mu.Unlock()
	l.remove(c)
	ses := l.sessions[token]
	if ses == nil || !samePrincipal(ses.principal, p) {
		ses = &session{token: token, principal: p, conns: map[*Conn]struct{}{}}
		ses.timer = time.AfterFunc(recheckEvery, func() { s.recheck(ses) })
		l.sessions[token] = ses
	}
	ses.conns[c] = struct{}{}
	c.who.Store(&identity{Principal: p, session: ses})
}

func (l *logins) leave(c *Conn) {
	l.mu.Lock()
	defer l.mu.Unlock()
	l.remove(c)
}

func (l *logins) remove(c *Conn) {
	who := c.who.Load()
	if who == nil || who.session == nil {
		return
	}
	ses := who.session
	if delete(ses.conns, c); len(ses.conns) == 0 {
		if ses.timer.Stop(); l.sessions[ses.token] == ses {
			delete(l.sessions, ses.token)
		}
	}
}

func (s *Server) recheck(ses *session) {
	p, err := s.authenticate(context.Background(), ses.token)
	if err == nil && !samePrincipal(p, ses.principal) {
		err = errors.New("the token's name or scopes changed")
	}
	var lost []*Conn
	s.logins.mu.Lock()
	if err != nil {
		lost = slices.Collect(maps.Keys(ses.conns))
	}
	if len(ses.conns) > 0 {
		ses.timer.Reset(recheckEvery)
	}
	s.logins.mu.Unlock()
	for _, c := range lost {
		c.expel(rpcerr.Unauthenticated.New("the token has expired, changed or been revoked; log in again with a valid one"), "error", err.Error())
	}
}
