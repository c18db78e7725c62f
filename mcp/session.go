package mcp

import (
	"bytes"
	"cmp"
	"sync/atomic"

	"github.com/rpcd/rpcd/internal/jsonscan"
	"github.com/rpcd/rpcd/internal/mcpwire"
	"github.com/rpcd/rpcd/server"
)

// serverCapabilities never depends on what is registered: a client reads it
// once, and resources or prompts may be added after that.
var serverCapabilities = rawJSON(`{"tools":{"listChanged":true},"resources":{"subscribe":true,"listChanged":true},` +
	`"prompts":{"listChanged":true},"completions":{},"logging":{}}`)

// maxCapabilities bounds what a session keeps of its client's handshake.
const maxCapabilities = 64 << 10

// A session is what a client said in its latest initialize.
type session struct {
	version      string
	capabilities []byte
}

// connState is what a connection keeps for the handshake era.
type connState struct {
	session  atomic.Pointer[session]
	severity atomic.Int32 // the least that is logged
	listener *listener
}

type connStateKey struct{}

func sessionOf(conn *server.Conn) *session {
	if state, ok := conn.Value(connStateKey{}, nil).(*connState); ok {
		return state.session.Load()
	}
	return nil
}

// connState returns the state of the caller's connection, which is made, and
// starts to hear of changes, when first needed.
func (x *exchange) connState() *connState {
	conn := x.call.Conn()
	if state, ok := conn.Value(connStateKey{}, nil).(*connState); ok {
		return state
	}
	fresh := &connState{listener: newListener(conn, nil)}
	fresh.severity.Store(int32(severityInfo))
	state := conn.Value(connStateKey{}, func() any { return fresh }).(*connState)
	if state == fresh {
		all := &x.svc.listeners
		all.add(state.listener)
		x.call.AfterReply(func() {
			go func() {
				defer all.remove(state.listener)
				state.listener.run(conn.Context())
			}()
		})
	}
	return state
}

type greeting struct {
	ProtocolVersion   string   `json:"protocolVersion,omitempty"`
	SupportedVersions []string `json:"supportedVersions,omitempty"`
	Capabilities      rawJSON  `json:"capabilities"`
	ServerInfo        rawJSON  `json:"serverInfo,omitzero"`
	Instructions      string   `json:"instructions,omitempty"`
}

func (s *Service) initialize(x *exchange) ([]byte, error) {
	wanted, err := x.text("protocolVersion")
	if err != nil {
		return nil, err
	}
	capabilities := jsonscan.Member(x.call.Params, "capabilities")
	if !jsonscan.IsNull(capabilities) && !mcpwire.IsObject(capabilities) || len(capabilities) > maxCapabilities {
		return nil, mcpwire.BadField("capabilities", "an object of at most 64 KiB")
	}
	// The client decides whether it can live with a revision that it did not ask for.
	version := min(cmp.Or(mcpwire.Known([]byte(wanted)), mcpwire.LastHandshake), mcpwire.LastHandshake)
	state := x.connState()
	state.session.Store(&session{version: version, capabilities: bytes.Clone(capabilities)})
	state.listener.follow(mcpwire.ToolsChanged, mcpwire.PromptsChanged, mcpwire.ResourcesChanged)
	return encode(greeting{
		ProtocolVersion: version,
		Capabilities:    serverCapabilities,
		ServerInfo:      s.info,
		Instructions:    s.opts.Instructions,
	}), nil
}

func (s *Service) discover(x *exchange) ([]byte, error) {
	x.version = mcpwire.Stateless // the result has no other shape
	return x.cacheable(encode(greeting{
		SupportedVersions: mcpwire.Versions,
		Capabilities:      serverCapabilities,
		Instructions:      s.opts.Instructions,
	})), nil
}

func (s *Service) ping(x *exchange) ([]byte, error) {
	if x.plain() {
		return []byte("{}"), nil // a client may ping before its handshake
	}
	return x.empty(), nil
}
