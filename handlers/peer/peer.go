// Package peer lets clients serve each other through the server.
//
// A client that has named itself with peer/hello can be reached by peer/call
// and peer/notify. One that calls peer/provide serves a whole namespace, whose
// methods are then listed, validated, authorised and limited like any other.
// Names and namespaces last until the client's input ends, and are never taken
// over. Arrivals and departures are published as rpcd.peer.joined and
// rpcd.peer.left.
package peer

import (
	"context"
	"encoding/json"
	"errors"
	"maps"
	"slices"
	"strings"
	"sync"
	"sync/atomic"

	"github.com/rpcd/rpcd/ack"
	"github.com/rpcd/rpcd/handlers/events"
	"github.com/rpcd/rpcd/internal/jsonscan"
	"github.com/rpcd/rpcd/internal/rpcerr"
	"github.com/rpcd/rpcd/internal/suggest"
	"github.com/rpcd/rpcd/server"
)

// Register adds peer/* to srv.
func Register(srv *server.Server, bus *events.Bus) {
	h := &hub{srv: srv, bus: bus, peers: map[*server.Conn]*peer{}, names: map[string]*peer{}, groups: map[string]*group{}}
	ns := srv.Namespace("peer")
	server.Handle(ns, "hello", h.hello, server.Ordered(), server.ScopeArg("name"),
		server.Doc("Give this connection a name that others can call it by."))
	server.Handle(ns, "list", h.list, server.ReadOnly(),
		server.Doc("List the named connections and the namespaces that they provide."))
	server.Handle(ns, "call", h.call, server.ScopeArg("peer"),
		server.Doc("Call a method on a named connection, and answer with its ACK."))
	server.Handle(ns, "notify", h.notify, server.Ordered(), server.ScopeArg("peer"),
		server.Doc("Send a notification to a named connection."))
	server.Handle(ns, "provide", h.provide, server.Ordered(), server.ScopeArg("namespace"),
		server.Doc("Serve a namespace from this connection. Calling it again replaces the methods; an empty list withdraws them."))
}

type hub struct {
	srv *server.Server
	bus *events.Bus

	mu     sync.Mutex // guards what follows and all that it points to; taken before the server's locks
	peers  map[*server.Conn]*peer
	names  map[string]*peer
	groups map[string]*group // by namespace
}

// A peer is a connection that has a name or provides something.
type peer struct {
	conn      *server.Conn
	principal string
	name      string
	offers    map[string]*offer // by namespace
	pending   atomic.Int64      // calls forwarded to it and not yet answered
}

// gone reports whether the peer can answer no more. During a shutdown it still can.
func (p *peer) gone() bool {
	ctx := p.conn.Context()
	return ctx.Err() != nil && !errors.Is(context.Cause(ctx), server.ErrServerClosed)
}

func (h *hub) peerOf(call *server.Call) *peer {
	conn := call.Conn()
	p := h.peers[conn]
	if p == nil {
		p = &peer{conn: conn, principal: call.Principal().Name, offers: map[string]*offer{}}
		h.peers[conn] = p
		context.AfterFunc(conn.Context(), func() {
			h.mu.Lock()
			defer h.mu.Unlock()
			h.reap(p)
		})
	}
	return p
}

// reap removes a peer if it is gone. Whoever wants its place calls this too, so
// as not to depend on how soon the peer's own clean-up runs.
func (h *hub) reap(p *peer) {
	if p == nil || !p.gone() || h.peers[p.conn] != p {
		return
	}
	delete(h.peers, p.conn)
	for namespace := range p.offers {
		h.withdraw(p, namespace)
	}
	if p.name != "" {
		delete(h.names, p.name)
		h.announce("left", p)
	}
}

func (h *hub) announce(what string, p *peer) {
	// This cannot fail: the topic is good and the payload small.
	_, _ = h.bus.Publish("rpcd", "rpcd.peer."+what, map[string]string{"name": p.name, "principal": p.principal})
}

type named struct {
	Name string `json:"name" jsonschema:"minLength=1,maxLength=128,pattern=^[^\\x00-\\x1f\\x7f*]+$"`
}

func (h *hub) hello(ctx context.Context, params named) (named, error) {
	h.mu.Lock()
	defer h.mu.Unlock()
	h.reap(h.names[params.Name])
	switch p := h.peerOf(server.CallFrom(ctx)); {
	case p.name == params.Name:
	case p.name != "":
		return named{}, ack.Errorf("CONFLICT", "this connection is already named %q; open another for a second name", p.name)
	case h.names[params.Name] != nil:
		return named{}, ack.Errorf("CONFLICT", "the name %q is in use; choose another", params.Name)
	default:
		p.name, h.names[params.Name] = params.Name, p
		h.announce("joined", p)
	}
	return named{h.srv.Options().Name}, nil
}

type listing struct {
	Name       string   `json:"name"`
	Namespaces []string `json:"namespaces"`
}

func (h *hub) list(context.Context, struct{}) ([]listing, error) {
	h.mu.Lock()
	defer h.mu.Unlock()
	var list []listing
	for _, name := range slices.Sorted(maps.Keys(h.names)) {
		list = append(list, listing{name, slices.Sorted(maps.Keys(h.names[name].offers))})
	}
	return list, nil
}

type relayParams struct {
	Peer   string          `json:"peer" jsonschema:"description=The name that the peer gave in peer/hello"`
	Method string          `json:"method" jsonschema:"minLength=1,maxLength=256"`
	Params json.RawMessage `json:"params,omitempty"`
}

func (h *hub) call(ctx context.Context, params relayParams) (json.RawMessage, error) {
	return h.relay(ctx, params, false)
}

func (h *hub) notify(ctx context.Context, params relayParams) (struct{}, error) {
	_, err := h.relay(ctx, params, true)
	return struct{}{}, err
}

func (h *hub) relay(ctx context.Context, params relayParams, notify bool) (json.RawMessage, error) {
	call := server.CallFrom(ctx)
	if server.Reserved(params.Method) {
		return nil, rpcerr.PermissionDenied.New("%q is in a reserved namespace: only the server sends those", params.Method)
	}
	if err := call.Authorize(params.Method, ""); err != nil {
		return nil, err
	}
	if jsonscan.IsNull(params.Params) {
		params.Params = nil
	} else if c := params.Params[0]; c != '{' && c != '[' {
		return nil, rpcerr.BadParam("params", errors.New("params must be an object or an array"))
	}
	to, provided, err := h.find(params.Peer, params.Method)
	if err != nil {
		return nil, err
	}
	d := destination{to, notify}
	if provided { // the peer counts on its schemas, and the operator on the method's limits
		req := server.Request{Method: params.Method, Params: params.Params, Progress: call.Progress}
		return call.Dispatch(context.WithValue(ctx, destination{}, d), req)
	}
	return d.forward(ctx, call, params.Method, params.Params)
}

// find returns the peer of that name, and whether method is one that it provides.
func (h *hub) find(name, method string) (p *peer, provided bool, err error) {
	h.mu.Lock()
	defer h.mu.Unlock()
	if p = h.names[name]; p == nil {
		if near := suggest.Nearest(name, slices.Sorted(maps.Keys(h.names))); near != "" {
			return nil, false, ack.Errorf("NOT_FOUND", "there is no peer %.128q; did you mean %q?", name, near)
		}
		return nil, false, ack.Errorf("NOT_FOUND", "there is no peer %.128q; peer/list names them", name)
	}
	for namespace, o := range p.offers {
		if rest, ok := strings.CutPrefix(method, namespace+"/"); ok {
			_, provided = o.methods[rest]
		}
	}
	return p, provided, nil
}

// A destination is the peer that a call goes to. In a context, it overrides the choice of provider.
type destination struct {
	peer   *peer
	notify bool
}

// forward returns the data of the peer's ACK.
func (d destination) forward(ctx context.Context, call *server.Call, method string, params json.RawMessage) (json.RawMessage, error) {
	if d.notify || call.Notification() {
		_, err := d.peer.conn.Deliver(ctx, server.Request{Method: method, Params: params, Notification: true, Caller: call.Principal().Name})
		return nil, err
	}
	result, err := call.Forward(ctx, d.peer.conn, method, params)
	if err != nil {
		return nil, err
	}
	data, err := ack.Parse(result)
	if errors.Is(err, ack.ErrViolation) {
		return nil, rpcerr.AckViolation.New("the client that serves %s broke the contract: %v", method, err)
	}
	return data, err
}
