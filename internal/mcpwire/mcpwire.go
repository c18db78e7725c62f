// Package mcpwire holds what the MCP service, its HTTP transport and the stdio
// bridge must agree on: revisions, method names, request metadata and errors.
package mcpwire

import (
	"slices"

	"github.com/sourcegraph/jsonrpc2"

	"github.com/rpcd/rpcd/internal/jsonscan"
	"github.com/rpcd/rpcd/internal/rpcerr"
)

// Revisions are dates, so they compare as strings.
const (
	Stateless     = "2026-07-28" // no handshake: each request describes its client
	LastHandshake = "2025-11-25"
)

// Versions lists the revisions that are served, newest first.
var Versions = []string{Stateless, LastHandshake, "2025-06-18", "2025-03-26", "2024-11-05"}

// Methods that more than one package looks for.
const (
	Initialize   = "initialize"
	Initialized  = "notifications/initialized"
	Ping         = "ping"
	Cancelled    = "notifications/cancelled"
	CallTool     = "tools/call"
	GetPrompt    = "prompts/get"
	ReadResource = "resources/read"
	Subscribe    = "resources/subscribe"
	Unsubscribe  = "resources/unsubscribe"
	SetLevel     = "logging/setLevel"
	Listen       = "subscriptions/listen"
	Acknowledged = "notifications/subscriptions/acknowledged"

	ToolsChanged     = "notifications/tools/list_changed"
	PromptsChanged   = "notifications/prompts/list_changed"
	ResourcesChanged = "notifications/resources/list_changed"
	ResourceUpdated  = "notifications/resources/updated"
)

// Members of a message's _meta.
const (
	KeyVersion      = "io.modelcontextprotocol/protocolVersion"
	KeyCapabilities = "io.modelcontextprotocol/clientCapabilities"
	KeyLogLevel     = "io.modelcontextprotocol/logLevel"
	KeySubscription = "io.modelcontextprotocol/subscriptionId"
	KeyServerInfo   = "io.modelcontextprotocol/serverInfo"
)

// MCP's own error codes.
const (
	CodeResourceNotFound   = -32002 // until LastHandshake
	CodeHeaderMismatch     = -32020
	CodeMissingCapability  = -32021
	CodeUnsupportedVersion = -32022
)

// Error returns a protocol error with a code that rpcerr does not have.
func Error(code int64, reason, message string) *jsonrpc2.Error {
	return rpcerr.With(&jsonrpc2.Error{Code: code, Message: message}, "reason", reason)
}

// Known returns the revision that version names, or "" if it is not served.
func Known(version []byte) string {
	for _, v := range Versions {
		if v == string(version) {
			return v
		}
	}
	return ""
}

// Unsupported returns the error for a revision that is not served.
func Unsupported(version string) *jsonrpc2.Error {
	e := Error(CodeUnsupportedVersion, "UNSUPPORTED_PROTOCOL_VERSION",
		"unsupported MCP protocol version; use one of those in data.supported")
	return rpcerr.With(rpcerr.With(e, "supported", slices.Clone(Versions)), "requested", version[:min(len(version), 64)])
}

// Meta is a request's _meta. Each field is raw JSON, or nil if absent.
type Meta struct {
	Version, Capabilities, LogLevel, ProgressToken []byte
}

// ReadMeta picks the members that matter out of a _meta object.
func ReadMeta(object []byte) (m Meta) {
	for name, value := range jsonscan.Members(object) {
		switch string(name) {
		case KeyVersion:
			m.Version = value
		case KeyCapabilities:
			m.Capabilities = value
		case KeyLogLevel:
			m.LogLevel = value
		case "progressToken":
			m.ProgressToken = value
		}
	}
	return m
}

// Revision returns the revision that m names, once sure that it is served and
// that m has what that revision demands.
func (m *Meta) Revision() (string, *jsonrpc2.Error) {
	text, ok := jsonscan.Text(m.Version)
	if !ok {
		return "", BadField("_meta."+KeyVersion, `a string such as "`+Stateless+`"`)
	}
	version := Known(text)
	if version == "" {
		return "", Unsupported(string(text))
	}
	if version >= Stateless && !IsObject(m.Capabilities) {
		return "", BadField("_meta."+KeyCapabilities, "an object, which may be empty")
	}
	return version, nil
}

// BadField returns the error for a member of params that is missing or is not
// what it should be.
func BadField(field, want string) *jsonrpc2.Error {
	return rpcerr.With(rpcerr.InvalidParams.New("%s must be %s", field, want), "field", field)
}

// IsObject reports whether a raw value is an object.
func IsObject(raw []byte) bool { return len(raw) > 0 && raw[0] == '{' }

// HandshakeOnly reports whether the stateless revision has removed a method.
func HandshakeOnly(method string) bool {
	switch method {
	case Initialize, Ping, SetLevel, Subscribe, Unsubscribe:
		return true
	}
	return false
}

// Removed returns the error for such a method in a stateless request.
func Removed(method string) *jsonrpc2.Error {
	return rpcerr.MethodNotFound.New("MCP %s has no %s; it belongs to %s and earlier", Stateless, method, LastHandshake)
}
