package server

import (
	"cmp"
	"context"
	"encoding/json"
	"errors"
	"fmt"
	"log/slog"
	"maps"

	"github.com/rpcd/rpcd/internal/jsonscan"
	"github.com/rpcd/rpcd/internal/schema"
)

// A Handler is the untyped form of a method. It returns the data of the success
// ACK: any value that encodes as JSON, or a [json.RawMessage].
type Handler func(ctx context.Context, call *Call) (any, error)

// Middleware wraps handlers. It runs after the access checks and before the
// params are validated, for calls and notifications alike. It does not run for
// auth/login, whose params are a secret, nor for rpc.discover and MCP's own
// methods; it does for the method behind a tool. The outer function is called
// again whenever the middleware around a method changes, and must not register anything.
type Middleware func(next Handler) Handler

// A Namespace is the methods whose names start with its name and "/". It may
// be changed while the server is serving; calls that have begun run to their end.
type Namespace struct {
	srv   *Server
	name  string
	claim *claim
}

// Namespace returns the namespace of that name. A bad name fails when a method is registered in it.
func (s *Server) Namespace(name string) *Namespace { return &Namespace{srv: s, name: name} }

// Namespace returns a namespace nested in ns.
func (ns *Namespace) Namespace(name string) *Namespace {
	return &Namespace{srv: ns.srv, name: ns.name + "/" + name, claim: ns.claim}
}

// Claim returns a namespace that nobody else can register in until it is
// closed. It refuses one that is [Reserved] or in use. It is for serving
// methods on behalf of others, such as providers and plugins.
func (s *Server) Claim(name string) (*Namespace, error) {
	if Reserved(name) {
		return nil, fmt.Errorf("the namespace %.64q is reserved; choose another", name)
	}
	if err := checkName(name); err != nil {
		return nil, err
	}
	r := &s.registry
	r.mu.Lock()
	defer r.mu.Unlock()
	taken := func(other string) bool { return other != "" && (within(other, name) || within(name, other)) }
	inUse := false
	for other := range r.claims {
		inUse = inUse || taken(other)
	}
	for method := range r.entries {
		inUse = inUse || taken(parent(method))
	}
	if inUse {
		return nil, fmt.Errorf("the namespace %s is in use; choose another", name)
	}
	r.claims[name] = &claim{name}
	return &Namespace{srv: s, name: name, claim: r.claims[name]}, nil
}

// Use adds middleware for every method, present and future. The first added is the outermost.
func (s *Server) Use(middleware ...Middleware) { s.registry.use("", middleware) }

// Use adds middleware for every method under ns, inside that of the namespaces above it.
func (ns *Namespace) Use(middleware ...Middleware) { ns.srv.registry.use(ns.name, middleware) }

// Add registers a method whose types are only known at run time. m.Name is
// relative to ns. Params, items and the result are checked against those of
// m's schemas that are given.
func (ns *Namespace) Add(m Method, h Handler) error { return ns.add(&entry{Method: m}, h) }

// Replace is [Namespace.Add] for a name that may be registered already. No call
// finds it missing in between, and after an error the old method stays.
func (ns *Namespace) Replace(m Method, h Handler) error {
	return ns.add(&entry{Method: m, replaces: true}, h)
}

func (ns *Namespace) add(e *entry, h Handler) error {
	m := e.Method
	e.Types = Method{}.Types
	if e.Kind = cmp.Or(e.Kind, KindCall); e.Kind != KindCall && !e.Kind.Sends() && !e.Kind.Receives() {
		return fmt.Errorf("%.64q: the kind %.64q is not call, server-stream, client-stream or bidi-stream", m.Name, m.Kind)
	}
	if err := errors.Join(
		compile("params", &e.Params, &e.params, `{"type":"object","properties":{}}`),
		compile("result", &e.Result, &e.result, `{}`),
		compile("input", &e.Input, &e.input, ""),
		compile("output", &e.Output, &e.output, ""),
	); err != nil {
		return fmt.Errorf("%.64q: %w", m.Name, err)
	}
	if kind, _ := jsonscan.String(jsonscan.Member(e.Params, "type")); kind != "" && kind != "object" {
		return fmt.Errorf(`%.64q: the params schema must be of type "object", with a property for each param`, m.Name)
	}
	for _, s := range []*schema.Schema{e.params, e.result, e.input, e.output} {
		if s != nil && len(s.Unchecked()) > 0 {
			ns.srv.log.write(slog.LevelWarn, "a schema has patterns that cannot be checked, so its handler must", "method", clip(ns.name+"/"+m.Name), "patterns", clip(fmt.Sprint(s.Unchecked())))
		}
	}
	if e.handler = h; h != nil && e.params != nil {
		e.handler = func(ctx context.Context, call *Call) (any, error) {
			err := call.validate(func(params []byte) error {
				checked, err := e.params.Check(params)
				if err == nil {
					call.Params = checked
				}
				return err
			})
			if err != nil {
				return nil, err
			}
			return h(ctx, call)
		}
	}
	return ns.register(m.Name, e)
}

// compile replaces a schema document by its normal form, or by absent if there is none.
func compile(what string, doc *json.RawMessage, compiled **schema.Schema, absent string) (err error) {
	if jsonscan.IsNull(*doc) {
		if *doc = nil; absent != "" {
			*doc = json.RawMessage(absent)
		}
		return nil
	}
	if *compiled, err = schema.Compile(*doc); err != nil {
		return fmt.Errorf("the %s schema does not compile: %w", what, err)
	}
	*doc = (*compiled).JSON()
	return nil
}

// Fallback has h answer every name under ns that is not registered. Such names
// are subject to scopes and limits like any other, but are not listed.
func (ns *Namespace) Fallback(h Handler) error {
	return ns.register("*", &entry{Method: Method{Kind: KindCall}, role: fallback, handler: h})
}

func (ns *Namespace) register(name string, e *entry) error {
	e.Name = ns.name + "/" + name
	checked := e.Name
	if e.role == fallback {
		checked = ns.name
	}
	if isProtocol(e.Name) {
		return fmt.Errorf("%.64q is reserved for the protocol; choose another namespace", topLevel(e.Name))
	}
	if err := checkName(checked); err != nil {
		return err
	}
	return ns.srv.register(e, ns.claim)
}

func (s *Server) register(e *entry, by *claim) error {
	if e.handler == nil {
		return fmt.Errorf("%s has no handler", e.Name)
	}
	e.policy = s.policyFor(e.Name, e)
	return s.registry.add(e, by)
}

// HandleMCP registers one of MCP's own methods; it is how package mcp attaches
// itself, and refuses any other name. Such a method needs a login but no scope,
// is not listed, and its value is sent bare instead of inside an ACK.
func (s *Server) HandleMCP(name string, h Handler) error {
	if !isMCP(name) || checkName(name) != nil {
		return fmt.Errorf("%q is not one of MCP's methods", name)
	}
	e := &entry{Method: Method{Name: name, Kind: KindCall, Unscoped: true}, role: mcpMethod, handler: h}
	e.ordered = name == "initialize" // like a login, it changes how later messages are answered
	return s.register(e, nil)
}

// Remove removes a method of ns, and reports whether there was one.
func (ns *Namespace) Remove(name string) bool {
	r := &ns.srv.registry
	r.mu.Lock()
	defer r.mu.Unlock()
	e := r.entries[ns.name+"/"+name]
	if e == nil || !ns.owns(e) {
		return false
	}
	r.remove(e)
	return true
}

// Close removes every method and all middleware under ns. A claimed namespace
// becomes free, and ns cannot be used again.
func (ns *Namespace) Close() {
	r := &ns.srv.registry
	r.mu.Lock()
	defer r.mu.Unlock()
	if ns.name == "" || r.claimOver(ns.name) != ns.claim {
		return
	}
	for _, e := range r.entries {
		if within(parent(e.Name), ns.name) && ns.owns(e) {
			r.remove(e)
		}
	}
	maps.DeleteFunc(r.middleware, func(name string, _ []Middleware) bool { return ns.claim == r.claimOver(name) && within(name, ns.name) })
	delete(r.claims, ns.name)
}

func (ns *Namespace) owns(e *entry) bool {
	return !isProtocol(e.Name) && ns.srv.registry.claimOver(parent(e.Name)) == ns.claim
}
