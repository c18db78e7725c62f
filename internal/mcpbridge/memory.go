package mcpbridge

import (
	"bytes"
	"fmt"
	"maps"
	"slices"

	"github.com/rpcd/rpcd/internal/jsonrpc"
	"github.com/rpcd/rpcd/internal/jsonscan"
	"github.com/rpcd/rpcd/internal/mcpwire"
	"github.com/rpcd/rpcd/internal/rpcerr"
)

// ownID marks the bridge's own requests, whose answers the host never sees.
var ownID = []byte(`"mcp-bridge"`)

// isOwn reports whether a message is about the bridge's connection rather than
// about anything that the host sent.
func isOwn(m *jsonrpc.Message) bool {
	if !m.IsResponse() || !jsonscan.IsNull(m.ID) {
		return m.IsResponse() && bytes.Equal(m.ID, ownID)
	}
	code := string(jsonscan.Member(m.Error, "code"))
	return code == "401" || code == "503"
}

// memory is what must outlive a connection. The daemon's limits on calls in
// flight and on subscriptions bound it.
type memory struct {
	pending   map[string][]request // the host's, by id, which may repeat
	listens   map[string]*listen   // by id
	questions map[string][]byte    // the ids of the daemon's requests

	// The params of what the daemon has accepted.
	login, initialize, level []byte
	subscriptions            map[string][]byte // by URI

	replaying int // requests of the bridge's own that are unanswered
}

type request struct {
	id     []byte
	method string
	params []byte // kept only if they may have to be replayed
}

type listen struct {
	request
	acknowledged bool // the host has seen that once, and must not again
}

func newMemory() memory {
	return memory{
		pending:       map[string][]request{},
		listens:       map[string]*listen{},
		questions:     map[string][]byte{},
		subscriptions: map[string][]byte{},
	}
}

func key(id []byte) string {
	if id = jsonrpc.ID(id); id == nil {
		return ""
	}
	return string(jsonrpc.Key(id))
}

func (mem *memory) fromHost(m *jsonrpc.Message, sent bool) {
	r, k := request{id: bytes.Clone(m.ID), method: string(m.Method)}, key(m.ID)
	switch {
	case m.IsResponse():
		delete(mem.questions, k)
	case r.method == mcpwire.Cancelled:
		cancelled := key(jsonscan.Member(m.Params, "requestId"))
		delete(mem.pending, cancelled)
		delete(mem.listens, cancelled)
	case m.ID == nil || !sent:
	case r.method == mcpwire.Listen:
		r.params = bytes.Clone(m.Params)
		mem.listens[k] = &listen{request: r}
	default:
		if mcpwire.HandshakeOnly(r.method) || r.method == loginMethod {
			r.params = bytes.Clone(m.Params)
		}
		mem.pending[k] = append(mem.pending[k], r)
	}
}

// fromDaemon notes a message, and may replace it with others, or with none.
func (mem *memory) fromDaemon(m *jsonrpc.Message, closing bool) (instead [][]byte, replaced bool) {
	k := key(m.ID)
	switch method := string(m.Method); {
	case isOwn(m):
		if bytes.Equal(m.ID, ownID) {
			if mem.replaying--; mem.replaying == 0 {
				return mem.sessionChanges(), true
			}
		}
		return nil, true
	case m.IsResponse() && mem.listens[k] != nil:
		if m.Error == nil && !closing { // the daemon is shutting down
			return nil, true
		}
		delete(mem.listens, k)
	case m.IsResponse() && mem.pending[k] != nil:
		if m.Error == nil {
			mem.accepted(mem.pending[k][0])
		}
		if mem.pending[k] = mem.pending[k][1:]; len(mem.pending[k]) == 0 {
			delete(mem.pending, k)
		}
	case m.IsResponse():
	case m.ID != nil:
		mem.questions[k] = bytes.Clone(m.ID)
	case method == mcpwire.Cancelled:
		delete(mem.questions, key(jsonscan.Member(m.Params, "requestId")))
	case method == mcpwire.Acknowledged:
		meta := jsonscan.Member(m.Params, "_meta")
		if l := mem.listens[key(jsonscan.Member(meta, mcpwire.KeySubscription))]; l != nil {
			if l.acknowledged {
				return listenChanges(meta, jsonscan.Member(m.Params, "notifications")), true
			}
			l.acknowledged = true
		}
	}
	return nil, false
}

func (mem *memory) accepted(r request) {
	uri, _ := jsonscan.String(jsonscan.Member(r.params, "uri"))
	switch r.method {
	case loginMethod:
		mem.login = r.params
	case mcpwire.Initialize:
		mem.initialize = r.params
	case mcpwire.SetLevel:
		mem.level = r.params
	case mcpwire.Subscribe:
		mem.subscriptions[uri] = r.params
	case mcpwire.Unsubscribe:
		delete(mem.subscriptions, uri)
	}
}

// lost returns what the host is owed when a connection has ended.
func (mem *memory) lost() (notices [][]byte) {
	e := rpcerr.Unavailable.New("the rpcd daemon went away before it answered; the call may or may not have taken effect")
	for _, k := range slices.Sorted(maps.Keys(mem.pending)) {
		for _, r := range mem.pending[k] {
			notices = append(notices, jsonrpc.AppendError(nil, r.id, e))
		}
	}
	for _, id := range mem.questions {
		notices = append(notices, notification(mcpwire.Cancelled, fmt.Appendf(nil, `{"requestId":%s}`, id)))
	}
	clear(mem.pending)
	clear(mem.questions)
	return notices
}

// abandoned answers the listen requests that were waiting for the daemon to return.
func (mem *memory) abandoned() (answers [][]byte) {
	for _, l := range mem.listens {
		answers = append(answers, jsonrpc.AppendError(nil, l.id, rpcerr.Unavailable.New("the rpcd daemon went away")))
	}
	return answers
}

// replay returns the lines that put a new connection where the last one was.
// The daemon finishes initialize before it starts what follows.
func (mem *memory) replay() (lines [][]byte) {
	mem.replaying = 0
	again := func(method string, params []byte) {
		if params != nil {
			mem.replaying++
			lines = append(lines, jsonrpc.AppendRequest(nil, ownID, method, params, nil))
		}
	}
	if again(mcpwire.Initialize, mem.initialize); mem.initialize != nil {
		lines = append(lines, notification(mcpwire.Initialized, nil))
	}
	again(mcpwire.SetLevel, mem.level)
	for _, params := range mem.subscriptions {
		again(mcpwire.Subscribe, params)
	}
	for _, l := range mem.listens {
		lines = append(lines, jsonrpc.AppendRequest(nil, l.id, l.method, l.params, nil))
	}
	return lines
}

var listFlags = []struct{ flag, method string }{
	{"toolsListChanged", mcpwire.ToolsChanged},
	{"promptsListChanged", mcpwire.PromptsChanged},
	{"resourcesListChanged", mcpwire.ResourcesChanged},
}

// sessionChanges tells a host that anything may have changed while the daemon was away.
func (mem *memory) sessionChanges() (notices [][]byte) {
	if mem.initialize != nil {
		for _, list := range listFlags {
			notices = append(notices, notification(list.method, nil))
		}
	}
	for uri := range mem.subscriptions {
		notices = append(notices, notification(mcpwire.ResourceUpdated, fmt.Appendf(nil, `{"uri":%s}`, jsonscan.AppendString(nil, uri))))
	}
	return notices
}

// listenChanges is sessionChanges for one subscriptions/listen.
func listenChanges(meta, filter []byte) (notices [][]byte) {
	for _, list := range listFlags {
		if string(jsonscan.Member(filter, list.flag)) == "true" {
			notices = append(notices, notification(list.method, fmt.Appendf(nil, `{"_meta":%s}`, meta)))
		}
	}
	for uri := range jsonscan.Elements(jsonscan.Member(filter, "resourceSubscriptions")) {
		notices = append(notices, notification(mcpwire.ResourceUpdated, fmt.Appendf(nil, `{"_meta":%s,"uri":%s}`, meta, uri)))
	}
	return notices
}

func notification(method string, params []byte) []byte {
	return jsonrpc.AppendRequest(nil, nil, method, params, nil)
}
