package server

import (
	"fmt"
	"maps"
	"slices"
	"strings"
	"sync"
	"sync/atomic"

	"github.com/rpcd/rpcd/auth"
	"github.com/rpcd/rpcd/internal/schema"
)

// An entry is a method as the server holds it. Only its atomic fields change once it is registered.
type entry struct {
	Method
	role       role
	replaces   bool
	ordered    bool
	handler    Handler // validates, then calls the user's function
	middleware []Middleware
	params     *schema.Schema // nil if any params will do
	input      *schema.Schema // set for untyped methods only, like output and result
	output     *schema.Schema
	result     *schema.Schema
	policy     policy

	chain atomic.Pointer[chain]
	pace  pace
	stats counters
}

type role uint8

const (
	ordinary  role = iota
	fallback       // stands for every other name under a namespace
	login          // the one method that needs none
	discovery      // answers with a bare result
	mcpMethod      // answers with a bare result, and may be off on a wire
)

func (e *entry) listed() bool { return e.role == ordinary || e.role == login }
func (e *entry) bare() bool   { return e.role == discovery || e.role == mcpMethod }

// A chain is an entry's handler inside all the middleware that applies to it.
type chain struct {
	handler Handler
	// private is set if no code but ours sees the raw params, so that they may
	// stay in the read buffer.
	private bool
}

type watcher func(m Method, added bool) error

type registry struct {
	mu         sync.RWMutex
	entries    map[string]*entry       // a fallback is under "namespace/*"
	middleware map[string][]Middleware // by namespace; the server's is under ""
	claims     map[string]*claim
	watchers   []*watcher
}

// A claim is the exclusive right to a namespace.
type claim struct{ name string }

func (r *registry) init() {
	r.entries = map[string]*entry{}
	r.middleware = map[string][]Middleware{}
	r.claims = map[string]*claim{}
}

// route finds the method of a name, or else the innermost fallback above it.
func (r *registry) route(name []byte) *entry {
	r.mu.RLock()
	defer r.mu.RUnlock()
	if e := r.entries[string(name)]; e != nil && e.role != fallback {
		return e
	}
	if len(name) > maxNameLength {
		return nil
	}
	for ns := parent(string(name)); ns != ""; ns = parent(ns) {
		if e := r.entries[ns+"/*"]; e != nil && checkName(string(name)) == nil {
			return e
		}
	}
	return nil
}

func parent(name string) string { return name[:max(0, strings.LastIndexByte(name, '/'))] }

func within(name, ns string) bool {
	return ns == "" || strings.HasPrefix(name, ns) && (len(name) == len(ns) || name[len(ns)] == '/')
}

// claimOver returns the claim that covers a namespace, or nil.
func (r *registry) claimOver(ns string) *claim {
	for ; ns != ""; ns = parent(ns) {
		if c := r.claims[ns]; c != nil {
			return c
		}
	}
	return nil
}

func (r *registry) add(e *entry, by *claim) error {
	r.mu.Lock()
	defer r.mu.Unlock()
	old := r.entries[e.Name]
	switch holder := r.claimOver(parent(e.Name)); {
	case holder != by && by != nil:
		return fmt.Errorf("the namespace %s has been closed", by.name)
	case holder != by:
		return fmt.Errorf("the namespace %s has been claimed by a provider, plugin or upstream", holder.name)
	case old != nil && !e.replaces:
		return fmt.Errorf("%s is already registered", e.Name)
	}
	r.link(e)
	if old != nil {
		r.remove(old)
	}
	err := r.insert(e)
	if err != nil && old != nil {
		_ = r.insert(old) // the watchers had accepted it
	}
	return err
}

func (r *registry) insert(e *entry) error {
	if e.listed() {
		for i, w := range r.watchers {
			if err := (*w)(e.Method, true); err != nil {
				retract(r.watchers[:i], e)
				return err
			}
		}
	}
	r.entries[e.Name] = e
	return nil
}

func (r *registry) remove(e *entry) {
	delete(r.entries, e.Name)
	if e.listed() {
		retract(r.watchers, e)
	}
}

func retract(watchers []*watcher, e *entry) {
	for _, w := range watchers {
		_ = (*w)(e.Method, false) // a removal cannot be refused
	}
}

// link wraps e's handler in its middleware, the server's outermost.
func (r *registry) link(e *entry) {
	c := &chain{handler: e.handler, private: e.Types.Params != nil}
	wrap := func(list []Middleware) {
		for _, m := range slices.Backward(list) {
			c.handler, c.private = m(c.handler), false
		}
	}
	if e.role != login && !e.bare() {
		wrap(e.middleware)
		for ns := parent(e.Name); ns != ""; ns = parent(ns) {
			wrap(r.middleware[ns])
		}
		wrap(r.middleware[""])
	}
	e.chain.Store(c)
}

func (r *registry) use(ns string, list []Middleware) {
	r.mu.Lock()
	defer r.mu.Unlock()
	r.middleware[ns] = append(r.middleware[ns], list...)
	for _, e := range r.entries {
		if within(parent(e.Name), ns) {
			r.link(e)
		}
	}
}

// all returns the entries in the order of their names.
func (r *registry) all() []*entry {
	r.mu.RLock()
	defer r.mu.RUnlock()
	return r.sorted()
}

func (r *registry) sorted() []*entry {
	return slices.SortedFunc(maps.Values(r.entries), func(a, b *entry) int { return strings.Compare(a.Name, b.Name) })
}

// namesFor returns, in order, the names of the methods that p may call.
func (r *registry) namesFor(p auth.Principal) []string {
	var names []string
	for _, e := range r.all() {
		if e.listed() && e.Allows(p) {
			names = append(names, e.Name)
		}
	}
	return names
}

// Methods returns the registered methods in the order of their names. Filter
// them with [Method.Allows] before showing them to a caller.
func (s *Server) Methods() []Method {
	var methods []Method
	for _, e := range s.registry.all() {
		if e.listed() {
			methods = append(methods, e.Method)
		}
	}
	return methods
}

// Method returns the registered method of that name.
func (s *Server) Method(name string) (Method, bool) {
	if e := s.registry.route([]byte(name)); e != nil && e.listed() {
		return e.Method, true
	}
	return Method{}, false
}

// Watch calls fn for each registered method, and then for each that is added or
// removed, until stop. An error for an added method refuses it or, for one that
// was there already, fails Watch. fn runs while routing waits: it must be quick
// and must not register, remove or look up methods.
func (s *Server) Watch(fn func(m Method, added bool) error) (stop func(), err error) {
	r, w := &s.registry, watcher(fn)
	r.mu.Lock()
	defer r.mu.Unlock()
	for _, e := range r.sorted() {
		if e.listed() {
			if err := fn(e.Method, true); err != nil {
				return nil, err
			}
		}
	}
	r.watchers = append(r.watchers, &w)
	return func() {
		r.mu.Lock()
		defer r.mu.Unlock()
		r.watchers = slices.DeleteFunc(r.watchers, func(other *watcher) bool { return other == &w })
	}, nil
}
