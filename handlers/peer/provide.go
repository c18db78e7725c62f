package peer

import (
	"bytes"
	"cmp"
	"context"
	"encoding/json"
	"fmt"
	"maps"
	"slices"
	"strings"
	"sync"

	"github.com/rpcd/rpcd/ack"
	"github.com/rpcd/rpcd/auth"
	"github.com/rpcd/rpcd/internal/jsonscan"
	"github.com/rpcd/rpcd/internal/rpcerr"
	"github.com/rpcd/rpcd/server"
)

const maxNamespaces = 64 // for each connection

type provideParams struct {
	Namespace string `json:"namespace" jsonschema:"minLength=1,maxLength=128"`
	Methods   []spec `json:"methods" jsonschema:"maxItems=4096"`
}

type spec struct {
	Name        string          `json:"name" jsonschema:"description=The name within the namespace"`
	Title       string          `json:"title,omitempty" jsonschema:"maxLength=256"`
	Description string          `json:"description,omitempty" jsonschema:"maxLength=16384"`
	Kind        server.Kind     `json:"kind,omitempty" jsonschema:"enum=call,enum=server-stream,enum=client-stream,enum=bidi-stream,default=call"`
	Params      json.RawMessage `json:"params,omitempty" jsonschema:"description=JSON Schema of the params"`
	Result      json.RawMessage `json:"result,omitempty" jsonschema:"description=JSON Schema of the ACK's data"`
	Input       json.RawMessage `json:"input,omitempty" jsonschema:"description=JSON Schema of the items that the caller sends"`
	Output      json.RawMessage `json:"output,omitempty" jsonschema:"description=JSON Schema of the items that the caller gets"`
	Tool        bool            `json:"tool,omitempty"`
	ReadOnly    bool            `json:"read_only,omitempty"`
	Destructive bool            `json:"destructive,omitempty"`
	Idempotent  bool            `json:"idempotent,omitempty"`
}

func (s spec) method() server.Method {
	return server.Method{
		Name: s.Name, Title: s.Title, Description: s.Description, Kind: s.Kind,
		Params: s.Params, Result: s.Result, Input: s.Input, Output: s.Output,
		Tool: s.Tool, ReadOnly: s.ReadOnly, Destructive: s.Destructive, Idempotent: s.Idempotent,
	}
}

// agrees reports whether a call that is valid for s is one for other too.
func (s spec) agrees(other spec) bool {
	return s.Kind == other.Kind && sameJSON(s.Params, other.Params) && sameJSON(s.Result, other.Result) &&
		sameJSON(s.Input, other.Input) && sameJSON(s.Output, other.Output)
}

func (s spec) equal(other spec) bool {
	return s.agrees(other) && s.Title == other.Title && s.Description == other.Description &&
		s.Tool == other.Tool && s.ReadOnly == other.ReadOnly && s.Destructive == other.Destructive && s.Idempotent == other.Idempotent
}

// sameJSON ignores spacing and the order of members, in which languages differ.
func sameJSON(a, b json.RawMessage) bool {
	canonical := func(raw json.RawMessage) []byte {
		var v any
		if !jsonscan.IsNull(raw) && json.Unmarshal(raw, &v) != nil {
			return raw
		}
		text, _ := json.Marshal(v)
		return text
	}
	return bytes.Equal(a, b) || bytes.Equal(canonical(a), canonical(b))
}

// A group is a provided namespace.
type group struct {
	ns        *server.Namespace
	principal string
	members   map[*peer]struct{}
	routes    map[string]*route // by relative name
}

// A route is a provided method, and those who serve it.
type route struct {
	spec spec

	// Calls take only this lock, so none waits while another namespace's schemas compile.
	mu     sync.Mutex
	offers []*offer // changed with hub.mu held too
	turn   int
}

// An offer is what one peer provides in one namespace.
type offer struct {
	peer    *peer
	methods map[string]spec
	ready   chan struct{} // closed once the peer has been answered, so that no call arrives first
}

func (h *hub) provide(ctx context.Context, params provideParams) (struct{}, error) {
	call := server.CallFrom(ctx)
	if err := mayProvide(call.Principal(), params.Namespace); err != nil {
		return struct{}{}, err
	}
	methods := make(map[string]spec, len(params.Methods))
	for i, s := range params.Methods {
		if _, twice := methods[s.Name]; twice {
			return struct{}{}, rpcerr.BadParam(fmt.Sprintf("methods[%d].name", i), fmt.Errorf("the method %.64q is listed twice", s.Name))
		}
		methods[s.Name] = s
	}

	h.mu.Lock()
	defer h.mu.Unlock()
	p := h.peerOf(call)
	if len(methods) == 0 {
		h.withdraw(p, params.Namespace)
		return struct{}{}, nil
	}
	g, err := h.join(p, call.Principal().Name, params.Namespace)
	if err != nil {
		return struct{}{}, err
	}
	o := p.offers[params.Namespace]
	if o == nil {
		o = &offer{peer: p, methods: map[string]spec{}, ready: make(chan struct{})}
		p.offers[params.Namespace] = o
		call.AfterReply(func() { close(o.ready) })
	}
	before := maps.Clone(o.methods)
	if err = g.serve(o, methods); err != nil {
		if len(before) == 0 {
			h.withdraw(p, params.Namespace)
		} else {
			_ = g.serve(o, before) // it was accepted before, and nothing else has changed
		}
	}
	return struct{}{}, err
}

func mayProvide(p auth.Principal, namespace string) error {
	if server.Reserved(namespace) {
		return rpcerr.PermissionDenied.New("the namespace %q is reserved; choose another", namespace)
	}
	if top, _, _ := strings.Cut(namespace, "/"); top != "host" || p.Name == auth.Owner {
		return nil
	}
	// Plugins trust what host answers, so a wildcard is not enough.
	naming := auth.Principal{Scopes: slices.DeleteFunc(slices.Clone(p.Scopes), func(s string) bool { return !strings.Contains(s, ":host") })}
	if naming.AllowsArg("peer/provide", namespace) {
		return nil
	}
	scope := "peer/provide:" + namespace
	return rpcerr.With(rpcerr.PermissionDenied.New("only the owner, or a token with the scope %q, can provide %s", scope, namespace), "scope", scope)
}

// join makes p a member of a namespace's group, claiming the namespace if it is the first.
func (h *hub) join(p *peer, principal, namespace string) (*group, error) {
	if p.offers[namespace] == nil && len(p.offers) >= maxNamespaces {
		return nil, ack.Errorf("LIMIT_EXCEEDED", "this connection provides %d namespaces; open another for more", len(p.offers))
	}
	if g := h.groups[namespace]; g != nil {
		for member := range g.members {
			if member != p {
				h.reap(member)
			}
		}
	}
	g := h.groups[namespace]
	if g == nil {
		ns, err := h.srv.Claim(namespace)
		if err != nil {
			return nil, ack.Errorf("CONFLICT", "%w", err)
		}
		g = &group{ns: ns, principal: principal, members: map[*peer]struct{}{}, routes: map[string]*route{}}
		h.groups[namespace] = g
	}
	if g.principal != principal {
		return nil, ack.Errorf("CONFLICT", "the namespace %s is provided by another principal; choose another", namespace)
	}
	g.members[p] = struct{}{}
	return g, nil
}

// serve makes methods the ones that o serves. After an error it serves some of the old and the new.
func (g *group) serve(o *offer, methods map[string]spec) error {
	for name, s := range methods {
		_, had := o.methods[name]
		r := g.routes[name]
		if r == nil {
			r = &route{offers: []*offer{o}}
		}
		switch alone := len(r.offers) == 1 && r.offers[0] == o; {
		case alone && !r.spec.equal(s):
			if err := g.ns.Replace(s.method(), r.handle); err != nil {
				return rpcerr.BadParam("methods", err)
			}
			r.spec, g.routes[name] = s, r
		case !r.spec.agrees(s):
			return ack.Errorf("CONFLICT", "another connection provides %s with a different kind or schema; stop it first, or use a new name", name)
		case !had:
			r.mu.Lock()
			r.offers = append(r.offers, o)
			r.mu.Unlock()
		}
		o.methods[name] = s
	}
	for name := range o.methods {
		if _, stays := methods[name]; stays {
			continue
		}
		delete(o.methods, name)
		r := g.routes[name]
		if len(r.offers) == 1 {
			delete(g.routes, name)
			g.ns.Remove(name)
		}
		r.mu.Lock()
		r.offers = slices.DeleteFunc(r.offers, func(other *offer) bool { return other == o })
		r.mu.Unlock()
	}
	return nil
}

// withdraw stops new calls from going to p. Those that it has go on.
func (h *hub) withdraw(p *peer, namespace string) {
	o, g := p.offers[namespace], h.groups[namespace]
	if o == nil {
		return
	}
	_ = g.serve(o, nil) // only adding can fail
	delete(p.offers, namespace)
	if delete(g.members, p); len(g.members) == 0 {
		g.ns.Close()
		delete(h.groups, namespace)
	}
}

func (r *route) handle(ctx context.Context, call *server.Call) (any, error) {
	d, _ := ctx.Value(destination{}).(destination)
	o := r.choose(d.peer)
	if o == nil {
		return nil, rpcerr.Unavailable.New("the provider of %s is gone", call.Method)
	}
	defer o.peer.pending.Add(-1)
	if o.peer.conn != call.Conn() { // its own call may be in the batch that has to be answered first
		select {
		case <-o.ready:
		case <-ctx.Done():
			return nil, ctx.Err()
		}
	}
	d.peer = o.peer
	return d.forward(ctx, call, call.Method, call.Params)
}

// choose picks the provider with the fewest unanswered calls, so that a slow or
// stalled one gets little; equals take turns. only, if set, is the only candidate.
func (r *route) choose(only *peer) *offer {
	r.mu.Lock()
	defer r.mu.Unlock()
	var best *offer
	r.turn++
	for i := range r.offers {
		o := r.offers[(r.turn+i)%len(r.offers)]
		if o.peer == cmp.Or(only, o.peer) && !o.peer.gone() && (best == nil || o.peer.pending.Load() < best.peer.pending.Load()) {
			best = o
		}
	}
	if best != nil {
		best.peer.pending.Add(1)
	}
	return best
}
