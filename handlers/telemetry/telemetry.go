// Package telemetry takes the events that clients report about themselves.
//
// telemetry/event, usually sent as a notification, has a name, a time and any
// other members. It is counted, and published whole on the topic
// telemetry.<name> with the caller as its source. telemetry/counts gives the
// counts. Nothing is stored, and nothing leaves the server but to subscribers.
package telemetry

import (
	"context"
	"encoding/json"
	"maps"
	"sync"

	"github.com/rpcd/rpcd/handlers/events"
	"github.com/rpcd/rpcd/internal/rpcerr"
	"github.com/rpcd/rpcd/server"
)

// maxNames bounds the memory that clients can take by inventing names.
const maxNames = 1024

// Register adds the telemetry namespace to srv, publishing on bus.
func Register(srv *server.Server, bus *events.Bus) {
	s, ns := &service{bus: bus, names: map[string]int64{}}, srv.Namespace("telemetry")
	server.Handle(ns, "event", s.event,
		server.Doc("Count an event, and publish it on telemetry.<name>."))
	server.Handle(ns, "counts", s.counts, server.ReadOnly(),
		server.Doc("Give the number of telemetry events, in all and by name."))
}

type service struct {
	bus *events.Bus

	mu    sync.Mutex // guards the counts below
	total int64
	names map[string]int64
}

type event struct {
	Name string                     `json:"name" jsonschema:"minLength=1,description=What happened, such as open or editor.save"`
	TS   json.Number                `json:"ts,omitempty" jsonschema:"description=When, by the sender's clock"`
	Rest map[string]json.RawMessage `json:",embed"`
}

func (s *service) event(ctx context.Context, e event) (struct{}, error) {
	if _, err := s.bus.Publish(server.CallFrom(ctx).Principal().Name, "telemetry."+e.Name, e); err != nil {
		return struct{}{}, rpcerr.With(rpcerr.InvalidParams.New("name: %v", err), "field", "name")
	}
	s.mu.Lock()
	defer s.mu.Unlock()
	if s.total++; len(s.names) < maxNames || s.names[e.Name] > 0 {
		s.names[e.Name]++
	}
	return struct{}{}, nil
}

type counts struct {
	Total int64            `json:"total"`
	Names map[string]int64 `json:"names" jsonschema:"description=The first 1024 names seen"`
}

func (s *service) counts(context.Context, struct{}) (counts, error) {
	s.mu.Lock()
	defer s.mu.Unlock()
	return counts{s.total, maps.Clone(s.names)}, nil
}
