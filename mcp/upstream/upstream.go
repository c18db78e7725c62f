// Package upstream mounts another MCP server as a namespace.
//
// Each of its tools becomes a method, validated, scoped and limited like any
// other, and so a tool again for this server's MCP clients, who get its content
// as it came. Progress, cancellation and changes to the list of tools pass
// through. Resources, prompts and requests to the client do not.
//
// A command is supervised as a plugin is: restarted with backoff, quarantined
// after repeated crashes, and never left running after this process. A URL is
// dialled again for as long as it takes. While an upstream is down its methods
// stay listed, and fail with 503.
package upstream

import (
	"context"
	"errors"
	"fmt"
	"net/http"
	"net/url"
	"strings"
	"sync"
	"time"

	"github.com/rpcd/rpcd/internal/supervise"
	"github.com/rpcd/rpcd/server"
)

// connectTimeout leaves time for a launcher such as npx to download the server.
const connectTimeout = 2 * time.Minute

// Config names an MCP server: a Command or a URL.
type Config struct {
	// Name is the namespace.
	Name string

	// Command is the argv of a server that speaks on standard input and output.
	Command []string
	// Env holds KEY=value pairs for it. Of this process's own environment it gets
	// only PATH, HOME, the locale and the folder for temporary files.
	Env []string

	// URL is a Streamable HTTP endpoint.
	URL string
	// Header goes with each request to URL: Authorization, say. It does not
	// follow a redirect to another scheme, host or port.
	Header http.Header
	// HTTPClient, if set, makes those requests.
	HTTPClient *http.Client

	policy *supervise.Policy // tests shorten the timings
}

// Status is the state of an upstream: State (starting, running, restarting,
// quarantined, failed or stopped), PID, Restarts and the last Error.
type Status = supervise.Status

// LogLine is a line by or about an upstream: its Time in Unix milliseconds,
// its Stream (stdout, stderr or host) and its Text.
type LogLine = supervise.Line

// An Upstream is a mounted MCP server.
type Upstream struct {
	cfg    Config
	srv    *server.Server
	ns     *server.Namespace
	policy supervise.Policy
	log    *supervise.Log
	sup    *supervise.Supervisor[*session]

	// mounted holds each method's tool as it was listed. One session at a time uses it.
	mounted map[string]string

	mu     sync.Mutex // held by Restart and Close
	closed bool
}

// Mount claims the namespace and returns while it connects. The methods appear
// once the server has listed its tools; a call that comes earlier waits for that.
func Mount(srv *server.Server, cfg Config) (*Upstream, error) {
	if err := cfg.check(); err != nil {
		return nil, fmt.Errorf("the upstream %q: %w", cfg.Name, err)
	}
	ns, err := srv.Claim(cfg.Name)
	if err != nil {
		return nil, err
	}
	u := &Upstream{
		cfg: cfg, srv: srv, ns: ns, policy: supervise.DefaultPolicy(), mounted: map[string]string{},
		log: supervise.NewLog(srv.Options().Logger.With("upstream", cfg.Name)),
	}
	if u.policy.Ready = connectTimeout; cfg.policy != nil {
		u.policy = *cfg.policy
	}
	if cfg.URL != "" {
		u.policy.Crashes = 0 // an outage ends without our operator
	}
	u.sup = supervise.New[*session](u.policy, u.log)
	if err := ns.Fallback(u.unlisted); err != nil {
		ns.Close()
		return nil, err
	}
	u.sup.Start(u.live)
	return u, nil
}

func (c Config) check() error {
	if (len(c.Command) == 0) == (c.URL == "") {
		return errors.New("give either a command or a URL")
	}
	if u, err := url.Parse(c.URL); c.URL != "" && (err != nil || u.Scheme != "http" && u.Scheme != "https" || u.Host == "") {
		return errors.New("the URL must start with http:// or https:// and name a host")
	}
	if err := checkHeader(c.Header); err != nil {
		return err
	}
	for i, pair := range c.Env {
		if strings.IndexByte(pair, '=') < 1 {
			return fmt.Errorf("entry %d of env is not KEY=value", i+1)
		}
	}
	return nil
}

// Wait returns nil once the tools are mounted. It returns an error if the
// attempt to connect fails, ctx ends, or ten seconds pass; the attempts go on.
func (u *Upstream) Wait(ctx context.Context) error {
	if _, err := u.sup.Await(ctx); err != nil {
		return fmt.Errorf("the upstream %s %w", u.cfg.Name, err)
	}
	return nil
}

// Status returns the upstream's present state.
func (u *Upstream) Status() Status { return u.sup.Status() }

// Logs returns the latest 500 lines by and about the upstream, oldest first.
func (u *Upstream) Logs() []LogLine { return u.log.Lines() }

// Restart connects afresh, which also lifts a quarantine, and waits as Wait does.
func (u *Upstream) Restart(ctx context.Context) {
	u.mu.Lock()
	if !u.closed {
		u.sup.Start(u.live)
	}
	u.mu.Unlock()
	_ = u.Wait(ctx) // Status says how it went
}

// Close disconnects, ends the command, and gives the namespace back.
func (u *Upstream) Close() {
	u.mu.Lock()
	defer u.mu.Unlock()
	if !u.closed {
		u.closed = true
		u.sup.Stop()
		u.ns.Close()
	}
}
