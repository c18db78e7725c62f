package acton

import (
	"cmp"
	"encoding/json"
	"errors"

	jsonv2 "github.com/go-json-experiment/json"
	"github.com/sourcegraph/jsonrpc2"

	"github.com/rpcd/rpcd/ack"
	"github.com/rpcd/rpcd/internal/codec"
	"github.com/rpcd/rpcd/internal/frames"
	"github.com/rpcd/rpcd/internal/jsonscan"
	"github.com/rpcd/rpcd/internal/msgpack"
	"github.com/rpcd/rpcd/internal/rpcerr"
	"github.com/rpcd/rpcd/server"
)

// A message is the body of any frame from a client. Other members are ignored,
// reply_to among them: a reply only ever goes to the caller.
type message struct {
	dialect `json:"-"`
	id      json.RawMessage // nil if the client pairs replies by their order

	Target        string          `json:"target"`
	MessageType   string          `json:"message_type"`
	Payload       json.RawMessage `json:"payload"`
	ExpectsReply  bool            `json:"expects_reply"`
	ExpectsStream bool            `json:"expects_stream"`
	TimeoutMS     uint64          `json:"response_timeout_ms"`

	MessageTypes []string `json:"message_types"`
	Patterns     []string `json:"patterns"`

	IncludeActors       *bool `json:"include_actors"`
	IncludeMessageTypes *bool `json:"include_message_types"`
}

// parse reads a body. With an error it still returns a message to answer, with
// the id if that could be read.
func parse(d dialect, body []byte, limits server.Limits) (m *message, err error) {
	m = &message{dialect: d}
	if d.msgpack {
		body, err = msgpack.ToJSON(body, limits.MaxDepth, limits.MaxMessage)
	}
	for _, name := range []string{"request_id", "correlation_id"} {
		if id := jsonscan.Member(body, name); isID(id) {
			m.id = id
		}
	}
	if err == nil {
		err = jsonscan.Check(body, limits.MaxDepth)
	}
	if err != nil {
		return m, frames.Bad("%v", err)
	}
	if err := codec.Unmarshal(body, m); err != nil {
		if e, ok := errors.AsType[*jsonv2.SemanticError](err); ok && e.JSONPointer != "" {
			return m, frames.Bad("the member %q has the wrong type", e.JSONPointer[1:])
		}
		return m, frames.Bad("the body must be a map")
	}
	return m, nil
}

// isID reports whether raw is a string or a number that any dialect can repeat.
func isID(raw []byte) bool {
	_, isNumber := jsonscan.Count(raw)
	return len(raw) > 0 && (isNumber || raw[0] == '"') && jsonscan.Check(raw, 1) == nil
}

// An errorKind is one of acton's errors, as the crate and its documentation
// each spell it.
type errorKind struct{ code, name string }

var (
	actorNotFound = errorKind{"ACTOR_NOT_FOUND", "ActorNotFound"}
	serialization = errorKind{"SERIALIZATION_ERROR", "SerializationError"}
	accessDenied  = errorKind{"ACCESS_DENIED", "AccessDenied"}
	ioError       = errorKind{"IO_ERROR", "IoError"}
	protocolError = errorKind{"PROTOCOL_ERROR", "ProtocolError"}

	errorKinds = map[rpcerr.Reason]errorKind{
		rpcerr.MethodNotFound:   {"UNKNOWN_MESSAGE_TYPE", "UnknownMessageType"},
		rpcerr.Unavailable:      actorNotFound,
		rpcerr.ParseError:       serialization,
		rpcerr.InvalidParams:    serialization,
		rpcerr.Busy:             {"TARGET_BUSY", "TargetBusy"},
		rpcerr.RateLimited:      {"RATE_LIMITED", "RateLimited"},
		rpcerr.Timeout:          {"TIMEOUT", "Timeout"},
		rpcerr.Cancelled:        {"CONNECTION_CLOSED", "ConnectionClosed"},
		rpcerr.ShuttingDown:     {"SHUTTING_DOWN", "ShuttingDown"},
		rpcerr.Unauthenticated:  accessDenied,
		rpcerr.PermissionDenied: accessDenied,
		rpcerr.Internal:         ioError,
		rpcerr.AckViolation:     ioError,
	}
)

// describe returns the text and code that the client is given for err. A
// handler's failure keeps its own.
func (d dialect) describe(err error) (text, code string) {
	e, ok := errors.AsType[*jsonrpc2.Error](err)
	if !ok {
		return err.Error(), ack.Code(err)
	}
	kind := cmp.Or(errorKinds[rpcerr.ReasonOf(e)], protocolError)
	if d.plain {
		return kind.name + ": " + e.Message, kind.code
	}
	return e.Message, kind.code
}

// members is a body being built.
type members map[string]any

// reply starts the body of an answer to m. The crate leaves out what is
// absent; the documented framing writes null.
func (m *message) reply(plainID string, payload json.RawMessage, err error) members {
	body := members{}
	switch {
	case m.plain:
		body[plainID], body["payload"], body["error"] = m.id, nil, nil
	case m.id == nil:
		body["correlation_id"] = "unknown"
	default:
		body["correlation_id"] = m.id
	}
	if payload != nil {
		body["payload"] = payload
	}
	if err != nil {
		text, code := m.describe(err)
		if body["error"] = text; code != "" && !m.plain {
			body["error_code"] = code
		}
	}
	return body
}

// response returns the one frame that answers m, with any extra members.
func (m *message) response(payload json.RawMessage, err error, extra members) ([]byte, error) {
	body, typ := m.reply("request_id", payload, err), typeResponse
	if body["success"] = err == nil; err != nil {
		typ = typeError
	}
	for name, value := range extra {
		body[name] = value
	}
	return m.encode(typ, body)
}

// streamFrame returns one of the frames that answer m as a stream.
func (m *message) streamFrame(sequence uint32, final bool, payload json.RawMessage, err error) ([]byte, error) {
	body := m.reply("stream_id", payload, err)
	body["sequence"], body["is_final"] = sequence, final
	if err != nil && !m.plain && body["error_code"] == nil {
		body["error_code"] = "STREAM_ERROR"
	}
	return m.encode(typeStream, body)
}

// rejection returns the frame that tells a client why it is being disconnected.
func (d dialect) rejection(err error, extra members) []byte {
	m := message{dialect: d}
	if !d.plain {
		m.id = json.RawMessage(`"__acton_connection_rejected__"`)
	}
	frame, _ := m.response(nil, err, extra) // nil if it cannot be sent
	return frame
}
