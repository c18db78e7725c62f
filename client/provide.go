package client

import (
	"context"
	"maps"
)

// namespace is a set of methods offered to the server.
type namespace struct {
	name    string
	specs   []methodSpec
	methods methodSet
}

func (ns *namespace) request() request {
	return request{method: "peer/provide", params: map[string]any{"namespace": ns.name, "methods": ns.specs}}
}

// Provide serves a namespace through the server until the client is closed.
// The methods, whose names are relative to it, become like the server's own:
// listed, validated, authorised and, with [Tool], offered to MCP hosts.
// Providing a namespace again replaces its methods, and providing none
// withdraws it.
//
// Once the offer is sent Provide waits for the answer, for up to 15 seconds,
// even if ctx ends: an offer cannot be taken back.
func (c *Client) Provide(ctx context.Context, name string, methods ...Method) error {
	set, err := newMethodSet(name+"/", methods)
	if err != nil {
		return err
	}
	ns := &namespace{name: name, methods: set}
	for _, m := range methods {
		ns.specs = append(ns.specs, m.spec)
	}
	select {
	case c.providing <- struct{}{}:
		defer func() { <-c.providing }()
	case <-ctx.Done():
		return ctx.Err()
	}
	l, err := c.connection(ctx)
	if err != nil {
		return err
	}
	c.mu.Lock()
	c.offered = ns // calls may come before the answer does
	c.mu.Unlock()

	if err = l.step(ns.request()); !answered(err) {
		l.fail(err) // the only way to be sure again of what the server holds
	}

	c.mu.Lock()
	defer c.mu.Unlock()
	c.offered = nil
	if err == nil && l.ctx.Err() != nil {
		err = l.err() // too late for the link that replaces it
	}
	if err != nil {
		return err
	}
	if c.provided[name] = ns; len(methods) == 0 {
		delete(c.provided, name)
	}
	return nil
}

// Handle answers the calls and notifications that are addressed to this client
// alone: by a handler that calls back, or through peer/call and peer/notify.
// The methods have full names, such as "ui/confirm", and replace earlier ones
// of the same names. The server is not told of them.
func (c *Client) Handle(methods ...Method) error {
	set, err := newMethodSet("", methods)
	c.mu.Lock()
	defer c.mu.Unlock()
	maps.Copy(c.handlers, set)
	return err
}

func (c *Client) method(name string) *Method {
	c.mu.Lock()
	defer c.mu.Unlock()
	if c.offered != nil && c.offered.methods[name] != nil {
		return c.offered.methods[name]
	}
	for _, ns := range c.provided {
		if m := ns.methods[name]; m != nil {
			return m
		}
	}
	return c.handlers[name]
}
