package mcp

import (
	"cmp"
	"context"
	"crypto/rand"
	"errors"
	"fmt"
	"net/http"
	"slices"
	"sync"
	"time"

	"github.com/rpcd/rpcd/internal/httpguard"
	"github.com/rpcd/rpcd/internal/mcphttp"
	"github.com/rpcd/rpcd/internal/mcpwire"
	"github.com/rpcd/rpcd/internal/pattern"
	"github.com/rpcd/rpcd/server"
)

// Options configures a Service. The zero value of each field is its default.
type Options struct {
	// Instructions tells a model how to use the server as a whole.
	Instructions string

	// Include makes tools of the methods that match one of its patterns, such
	// as "system/*". Exclude does the opposite, and wins. Neither is access
	// control: scopes are.
	Include, Exclude []string

	// MaxResult is the size in bytes of the largest encoded result, 4 MiB by
	// default, and never more than fits in the server's MaxMessage. A larger
	// one becomes the failure RESULT_TOO_LARGE.
	MaxResult int

	// MaxItems is how many items of a stream a tool call collects: 1,000.
	MaxItems int

	// PageSize is how many entries a page of a list holds: 500.
	PageSize int

	// MaxSessions bounds the sessions of HTTP clients: 1,024, and never more
	// than half of the server's MaxConnections, since each holds one. One that
	// is not used for SessionIdle, an hour by default, is ended.
	MaxSessions int
	SessionIdle time.Duration

	// StateKey signs the state that stateless clients carry from one round of
	// questions to the next. By default it is random; servers behind one
	// address must share one, of at least 32 bytes.
	StateKey []byte

	// AllowHosts and AllowOrigins are the Host names and browser origins that
	// ServeHTTP accepts beside the local ones. Mounted on an httprpc server, it
	// follows that server's instead.
	AllowHosts, AllowOrigins []string
}

const minStateKey = 32

func (o *Options) resolve() (Options, error) {
	var r Options
	if o != nil {
		r = *o
	}
	r.Include, r.Exclude, r.StateKey = slices.Clone(r.Include), slices.Clone(r.Exclude), slices.Clone(r.StateKey)
	for _, p := range slices.Concat(r.Include, r.Exclude) {
		if err := pattern.Check(p); err != nil {
			return r, err
		}
	}
	if min(r.MaxResult, r.MaxItems, r.PageSize, r.MaxSessions) < 0 || r.SessionIdle < 0 {
		return r, errors.New("a limit is negative; use 0 for its default")
	}
	r.MaxResult = cmp.Or(r.MaxResult, 4<<20)
	r.MaxItems = cmp.Or(r.MaxItems, 1000)
	r.PageSize = cmp.Or(r.PageSize, 500)
	r.MaxSessions = cmp.Or(r.MaxSessions, 1024)
	r.SessionIdle = cmp.Or(r.SessionIdle, time.Hour)
	if len(r.StateKey) == 0 {
		r.StateKey = make([]byte, minStateKey)
		rand.Read(r.StateKey)
	}
	if len(r.StateKey) < minStateKey {
		return r, fmt.Errorf("StateKey has %d bytes and needs at least %d", len(r.StateKey), minStateKey)
	}
	return r, r.policy().Check()
}

func (o *Options) policy() httpguard.Policy {
	return httpguard.Policy{Hosts: slices.Clone(o.AllowHosts), Origins: slices.Clone(o.AllowOrigins)}
}

// A Service is the MCP side of a server. It is safe for concurrent use, and
// what it offers may change while clients are connected.
type Service struct {
	srv    *server.Server
	opts   Options
	limits server.Limits
	http   http.Handler

	resultSetting string // the setting that opts.MaxResult comes from

	info      []byte // the server's name and version, as MCP's Implementation
	modernEnd []byte // what closes every complete result of the stateless era

	tools     catalog[*tool]
	prompts   catalog[*prompt]
	resources catalog[*resource] // by URI
	templates catalog[*resource] // by URI template
	listeners listeners

	// bindMu orders the adding of a resource or prompt with the removal of its method.
	bindMu  sync.Mutex
	methods map[string]server.Method
}

// Register serves MCP on srv; opts may be nil. It fails if an option is invalid
// or two of srv's methods would be tools of one name. Later on, registering
// the second of two such methods fails instead.
func Register(srv *server.Server, opts *Options) (*Service, error) {
	resolved, err := opts.resolve()
	if err != nil {
		return nil, fmt.Errorf("mcp: %w", err)
	}
	own := srv.Options()
	s := &Service{srv: srv, opts: resolved, limits: own.Limits, methods: map[string]server.Method{}}
	s.fitServer()
	s.info = encode(map[string]string{"name": own.Name, "version": cmp.Or(own.Version, "0")})
	s.modernEnd = fmt.Appendf(nil, `"resultType":"complete","_meta":{%q:%s}}`, mcpwire.KeyServerInfo, s.info)

	stop, err := srv.Watch(s.methodChanged)
	if err != nil {
		return nil, fmt.Errorf("mcp: %w", err)
	}
	var names []string
	for _, r := range s.routes() {
		if err := srv.HandleMCP(r.method, s.handler(r.serve)); err != nil {
			stop()
			return nil, fmt.Errorf("mcp: %w", err)
		}
		names = append(names, r.method)
	}
	s.http = mcphttp.New(srv, mcphttp.Options{
		Methods:     names,
		InputSchema: s.inputSchema,
		MaxSessions: s.opts.MaxSessions,
		SessionIdle: resolved.SessionIdle,
		Policy:      resolved.policy(),
	})
	return s, nil
}

// fitServer lowers the limits that the server's own would undercut.
func (s *Service) fitServer() {
	s.opts.MaxSessions = min(s.opts.MaxSessions, max(s.limits.MaxConnections/2, 1))

	envelope := min(1<<10, s.limits.MaxMessage/2)
	s.resultSetting = "mcp.max_result"
	if room := s.limits.MaxMessage - envelope; room < s.opts.MaxResult {
		s.opts.MaxResult, s.resultSetting = room, "limits.max_message"
	}
}

// ServeHTTP serves Streamable HTTP, usually at /mcp. Access follows the server's
// rules, with the token in "Authorization: Bearer". Responses may be long-lived
// streams, so the http.Server should have no ReadTimeout or WriteTimeout; they
// end when the server's Shutdown starts.
func (s *Service) ServeHTTP(w http.ResponseWriter, r *http.Request) {
	s.http.ServeHTTP(w, r)
}

type route struct {
	method string
	serve  func(*exchange) ([]byte, error) // returns the whole result
}

func (s *Service) routes() []route {
	ignore := func(*exchange) ([]byte, error) { return []byte("{}"), nil }
	return []route{
		{mcpwire.Initialize, s.initialize},
		{"server/discover", s.discover},
		{mcpwire.Ping, s.ping},
		{mcpwire.SetLevel, s.setLevel},
		{"tools/list", s.listTools},
		{mcpwire.CallTool, s.callTool},
		{"resources/list", s.listResources},
		{"resources/templates/list", s.listTemplates},
		{mcpwire.ReadResource, s.readResource},
		{mcpwire.Subscribe, s.subscribe},
		{mcpwire.Unsubscribe, s.unsubscribe},
		{"prompts/list", s.listPrompts},
		{mcpwire.GetPrompt, s.getPrompt},
		{"completion/complete", s.complete},
		{mcpwire.Listen, s.listen},
		{mcpwire.Initialized, ignore},
		{"notifications/progress", ignore},
		{"notifications/roots/list_changed", ignore}, // roots are asked for afresh each time
	}
}

func (s *Service) handler(serve func(*exchange) ([]byte, error)) server.Handler {
	return func(ctx context.Context, call *server.Call) (any, error) {
		x := &exchange{Context: ctx, svc: s, call: call}
		if err := x.read(); err != nil {
			return nil, err
		}
		defer x.finish()
		result, err := serve(x)
		return rawJSON(result), err
	}
}

// methodChanged keeps the catalogs in step with the server's methods.
func (s *Service) methodChanged(m server.Method, added bool) error {
	s.bindMu.Lock()
	defer s.bindMu.Unlock()
	if added {
		if err := s.addTool(m); err != nil {
			return err
		}
		s.methods[m.Name] = m
		return nil
	}
	delete(s.methods, m.Name)
	if s.tools.removeMethod(m.Name) {
		s.listeners.listChanged(mcpwire.ToolsChanged, &m)
	}
	if s.prompts.removeMethod(m.Name) {
		s.listeners.listChanged(mcpwire.PromptsChanged, &m)
	}
	if direct, templated := s.resources.removeMethod(m.Name), s.templates.removeMethod(m.Name); direct || templated {
		s.listeners.listChanged(mcpwire.ResourcesChanged, &m)
	}
	return nil
}

// bindable returns the method that a resource or prompt names. bindMu is held.
func (s *Service) bindable(name string) (server.Method, error) {
	m, ok := s.methods[name]
	if !ok {
		return m, fmt.Errorf("there is no method %q; register it first, and give its full name", name)
	}
	if m.Kind != server.KindCall {
		return m, fmt.Errorf("%s is a %s; only a plain call will do", name, m.Kind)
	}
	return m, nil
}
