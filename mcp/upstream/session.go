package upstream

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"net/url"
	"strings"
	"sync"
	"sync/atomic"
	"time"

	sdk "github.com/modelcontextprotocol/go-sdk/mcp"

	"github.com/rpcd/rpcd/internal/supervise"
)

// statelessSince is the revision of MCP that has server/discover and no ping.
const statelessSince = "2026-07-28"

// A session is one connection to the upstream, and for a command one process.
type session struct {
	*Upstream
	client *sdk.ClientSession

	ctx context.Context // done when the connection has failed, which is its cause
	end context.CancelCauseFunc

	stale     chan struct{} // holds a value while the list of tools is out of date
	lastToken atomic.Uint64
	progress  sync.Map // progress token -> *server.Call
}

// live is the life of one session.
func (u *Upstream) live(ctx context.Context, report supervise.Report[*session]) error {
	s := &session{Upstream: u, stale: make(chan struct{}, 1)}
	s.ctx, s.end = context.WithCancelCause(ctx)
	defer s.end(nil)
	if u.cfg.URL != "" {
		err := s.run(&sdk.StreamableClientTransport{Endpoint: u.cfg.URL, HTTPClient: u.cfg.client()}, report)
		return errors.New(u.describe(err))
	}

	process, err := supervise.Start(supervise.Command{Argv: u.cfg.Command, Env: u.cfg.Env}, u.log)
	if err != nil {
		return err
	}
	defer process.Close()
	report.Started(process.PID())
	// MCP asks for the input to be closed first. That also frees a write to a
	// process that has hung, which closing the client would wait for.
	context.AfterFunc(s.ctx, func() { process.Stdin.Close() })
	if err = s.run(newPipe(s, process), report); ctx.Err() != nil {
		process.Stop(u.policy.Grace)
	}
	return err
}

// run connects and keeps the methods up to date until the connection fails.
func (s *session) run(transport sdk.Transport, report supervise.Report[*session]) error {
	late := time.AfterFunc(s.policy.Ready, func() { s.end(fmt.Errorf("the server did not list its tools within %v", s.policy.Ready)) })
	defer late.Stop()
	var err error
	if s.client, err = s.newClient().Connect(s.ctx, transport, nil); err != nil {
		return cmp.Or(context.Cause(s.ctx), err)
	}
	var tasks sync.WaitGroup
	defer tasks.Wait()
	defer s.client.Close()
	tasks.Go(func() { s.end(cmp.Or(s.client.Wait(), errors.New("the server closed the connection"))) })

	if err := s.mountTools(); err != nil {
		s.end(fmt.Errorf("listing the tools: %w", err))
		return context.Cause(s.ctx)
	}
	late.Stop()
	report.Serving(s)
	tasks.Go(s.watch)
	for {
		select {
		case <-s.stale:
			if err := s.mountTools(); err != nil && s.ctx.Err() == nil {
				s.log.Warnf("keeping the old list of tools: %s", s.describe(err))
			}
		case <-s.ctx.Done():
			return context.Cause(s.ctx)
		}
	}
}

func (s *session) newClient() *sdk.Client {
	opts := s.srv.Options()
	return sdk.NewClient(&sdk.Implementation{Name: opts.Name, Version: opts.Version}, &sdk.ClientOptions{
		Capabilities: &sdk.ClientCapabilities{},
		ToolListChangedHandler: func(context.Context, *sdk.ToolListChangedRequest) {
			select {
			case s.stale <- struct{}{}:
			default:
			}
		},
		ProgressNotificationHandler: func(_ context.Context, req *sdk.ProgressNotificationClientRequest) {
			s.passProgress(req.Params)
		},
	})
}

// watch ends the session if the server stops answering. A server that does one
// thing at a time is silent during a call, so it has at least a call's time.
func (s *session) watch() {
	patience := max(2*s.policy.Ping, s.srv.Options().Limits.CallTimeout)
	for ticks := time.Tick(s.policy.Ping); ; {
		select {
		case <-ticks:
		case <-s.ctx.Done():
			return
		}
		hung := time.AfterFunc(patience, func() { s.end(fmt.Errorf("the server hung: it answered no ping for %v", patience)) })
		err := s.ping()
		if hung.Stop(); err != nil && refusal(err) == nil { // even a refusal is a sign of life
			s.end(err)
		}
	}
}

func (s *session) ping() error {
	if s.client.InitializeResult().ProtocolVersion < statelessSince {
		return s.client.Ping(s.ctx, nil)
	}
	_, err := s.client.Discover(s.ctx, nil)
	return err
}

// describe returns an error's text without the URL, which may hold a key.
func (u *Upstream) describe(err error) string {
	if e, ok := errors.AsType[*url.Error](err); ok {
		err = e.Err
	}
	if parsed, parseErr := url.Parse(u.cfg.URL); u.cfg.URL != "" && parseErr == nil {
		return strings.ReplaceAll(err.Error(), parsed.RequestURI()+`"`, `/…"`)
	}
	return err.Error()
}
