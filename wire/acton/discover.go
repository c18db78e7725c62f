package acton

import (
	"encoding/json"
	"maps"
	"slices"
	"strings"
)

const protocolVersion = `{"current":2,"min_supported":1,"max_supported":2,"description":"rpcd",` +
	`"capabilities":{"messagepack":true,"streaming":true,"push":true,"discovery":true}}`

// discover lists namespaces as actors, and their methods as message types.
func (s *session) discover(m *message) {
	// Discovery needs a login but no scope, which is what this method checks.
	if _, err := s.call("auth/whoami", members{}); err != nil {
		s.respond(m, nil, err, nil)
		return
	}
	byTarget := map[string][]string{}
	types := []string{}
	for _, name := range s.methods() {
		if i := strings.LastIndexByte(name, '/'); i > 0 {
			byTarget[name[:i]] = append(byTarget[name[:i]], name[i+1:])
			types = append(types, name[i+1:])
		}
	}
	found := members{"protocol_version": json.RawMessage(protocolVersion)}
	if m.IncludeActors == nil || *m.IncludeActors {
		actors := []members{}
		for _, name := range slices.Sorted(maps.Keys(byTarget)) {
			actors = append(actors, members{"name": name, "ern": "ern:rpcd:namespace:local:" + name, "message_types": byTarget[name]})
		}
		found["actors"] = actors
	}
	if m.IncludeMessageTypes == nil || *m.IncludeMessageTypes {
		slices.Sort(types)
		found["message_types"] = slices.Compact(types)
	}
	s.respond(m, nil, nil, found)
}
