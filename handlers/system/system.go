// Package system serves the namespace through which a client learns about a
// server:
//
//	system/ping     "pong"
//	system/echo     the text that it was given
//	system/info     name, version, protocol and uptime
//	system/stats    connections, and counts and latency by method
//	system/methods  the methods that the caller may call, with their schemas
//
// system/ping and system/methods need a login where the listener demands one,
// but no scope.
package system

import (
	"context"
	"strings"
	"time"

	"github.com/rpcd/rpcd/server"
)

// protocol is the version of the wire contract.
const protocol = 1

// Register adds the system namespace to srv.
func Register(srv *server.Server) {
	s, ns := service{srv}, srv.Namespace("system")
	server.Handle(ns, "ping", ping, server.ReadOnly(), server.Unscoped(),
		server.Doc("Check that the server answers."))
	server.Handle(ns, "echo", echo, server.ReadOnly(),
		server.Doc("Return the text unchanged."))
	server.Handle(ns, "info", s.info, server.ReadOnly(),
		server.Doc("Give the server's name, version and uptime."))
	server.Handle(ns, "stats", s.stats, server.ReadOnly(),
		server.Doc("Count connections, and calls and their latency by method."))
	server.Handle(ns, "methods", s.methods, server.ReadOnly(), server.Unscoped(),
		server.Doc("List the methods that the caller may call, with their schemas."))
}

type service struct{ srv *server.Server }

func ping(context.Context, struct{}) (string, error) { return "pong", nil }

type text struct {
	Text string `json:"text" jsonschema:"description=Any text"`
}

func echo(_ context.Context, p text) (text, error) { return p, nil }

type info struct {
	Name     string `json:"name"`
	Version  string `json:"version"`
	Protocol int    `json:"protocol"`
	UptimeMS int64  `json:"uptime_ms"`
}

func (s service) info(context.Context, struct{}) (info, error) {
	opts := s.srv.Options()
	return info{opts.Name, opts.Version, protocol, time.Since(s.srv.Stats().Started).Milliseconds()}, nil
}

type methodsParams struct {
	Namespace string `json:"namespace,omitempty" jsonschema:"description=List only this namespace and those nested in it"`
}

func (s service) methods(ctx context.Context, p methodsParams) ([]server.Method, error) {
	caller, prefix := server.CallFrom(ctx).Principal(), ""
	if p.Namespace != "" {
		prefix = strings.TrimSuffix(p.Namespace, "/") + "/"
	}
	var allowed []server.Method
	for _, m := range s.srv.Methods() {
		if strings.HasPrefix(m.Name, prefix) && m.Allows(caller) {
			allowed = append(allowed, m)
		}
	}
	return allowed, nil
}
