package server

import (
	"encoding/json"
	"fmt"
	"reflect"
	"regexp"
	"slices"
	"strings"
	"time"

	"github.com/rpcd/rpcd/auth"
)

// Kind says in which directions a method streams items.
type Kind string

// The kinds of method.
const (
	KindCall         Kind = "call"
	KindServerStream Kind = "server-stream"
	KindClientStream Kind = "client-stream"
	KindBidiStream   Kind = "bidi-stream"
)

// Sends reports whether such a method sends items to its caller.
func (k Kind) Sends() bool { return k == KindServerStream || k == KindBidiStream }

// Receives reports whether such a method reads items from its caller.
func (k Kind) Receives() bool { return k == KindClientStream || k == KindBidiStream }

// A Method describes a registered method. Its JSON form is an entry of
// system/methods and of peer/provide.
type Method struct {
	Name        string `json:"name"`
	Title       string `json:"title,omitempty"`
	Description string `json:"description"`
	Kind        Kind   `json:"kind"`

	// The JSON Schemas of the params, of the ACK's data, of the items that the
	// caller sends, and of the items that it gets.
	Params json.RawMessage `json:"params"`
	Result json.RawMessage `json:"result"`
	Input  json.RawMessage `json:"input,omitempty"`
	Output json.RawMessage `json:"output,omitempty"`

	// Each of these is what the [Option] of the same name sets.
	Tool        bool          `json:"tool,omitempty"`
	ReadOnly    bool          `json:"read_only,omitempty"`
	Destructive bool          `json:"destructive,omitempty"`
	Idempotent  bool          `json:"idempotent,omitempty"`
	Timeout     time.Duration `json:"-"`
	Unscoped    bool          `json:"-"`
	ScopeArg    string        `json:"-"`

	// Types has the Go types behind the schemas of a typed method, for wires
	// that derive their encoding from them.
	Types struct{ Params, Result, Input, Output reflect.Type } `json:"-"`
}

// Allows reports whether p may call the method, with some argument at least.
// A scope with an argument pattern only counts for a method that has a [ScopeArg].
func (m Method) Allows(p auth.Principal) bool {
	return m.Unscoped || m.ScopeArg != "" && p.Allows(m.Name) || p.AllowsArg(m.Name, "*")
}

// An Option adjusts a typed method as it is registered.
type Option func(*entry)

// Doc describes the method to people and to models.
func Doc(text string) Option { return func(e *entry) { e.Description = text } }

// Title is the short name that an MCP host shows.
func Title(text string) Option { return func(e *entry) { e.Title = text } }

// Tool offers the method as an MCP tool.
func Tool() Option { return func(e *entry) { e.Tool = true } }

// ReadOnly states that the method changes nothing.
func ReadOnly() Option { return func(e *entry) { e.ReadOnly = true } }

// Destructive states that the method may delete or overwrite something.
func Destructive() Option { return func(e *entry) { e.Destructive = true } }

// Idempotent states that repeating a call has no further effect.
func Idempotent() Option { return func(e *entry) { e.Idempotent = true } }

// Timeout replaces Limits.CallTimeout for the method. A negative d means none.
func Timeout(d time.Duration) Option { return func(e *entry) { e.Timeout = d } }

// Unscoped lets every caller that is logged in call the method, whatever its scopes.
func Unscoped() Option { return func(e *entry) { e.Unscoped = true } }

// ScopeArg names the string param that the argument pattern of a scope is
// matched against, as "topic" is for the scope "events/subscribe:build.*".
func ScopeArg(param string) Option { return func(e *entry) { e.ScopeArg = param } }

// Ordered gives the method's calls the order that notifications have: each
// finishes before any later message of its connection starts. It is for quick
// methods whose effects a client may pipeline.
func Ordered() Option { return func(e *entry) { e.ordered = true } }

// With adds middleware that runs for this method only, inside any other.
func With(middleware ...Middleware) Option {
	return func(e *entry) { e.middleware = append(e.middleware, middleware...) }
}

const maxNameLength = 256

var segment = regexp.MustCompile(`^[A-Za-z0-9_][A-Za-z0-9_.-]*$`)

func checkName(name string) error {
	if len(name) > maxNameLength {
		return fmt.Errorf("the name %.64q… is longer than %d bytes", name, maxNameLength)
	}
	for part := range strings.SplitSeq(name, "/") {
		if !segment.MatchString(part) {
			return fmt.Errorf(`the name %q is malformed: its parts are joined by "/", start with a letter, digit or "_", and go on with those, "." or "-"`, name)
		}
	}
	return nil
}

var (
	mcpNames = []string{
		"initialize", "ping", "server", "tools", "resources", "prompts", "completion", "logging",
		"notifications", "subscriptions", "sampling", "elicitation", "roots", "tasks",
	}
	builtInNames = []string{"system", "events", "peer", "plugin", "telemetry", "workspace"}
)

func topLevel(name string) string {
	top, _, _ := strings.Cut(name, "/")
	return top
}

func isMCP(name string) bool { return slices.Contains(mcpNames, topLevel(name)) }

// isProtocol reports whether a name is one that not even the program itself may register.
func isProtocol(name string) bool {
	top := topLevel(name)
	return top == "auth" || top == "rpcd" || top == "rpc" || strings.HasPrefix(top, "rpc.") ||
		strings.HasPrefix(top, "$") || isMCP(top)
}

// Reserved reports whether a method or namespace belongs to the protocol, to
// MCP or to a built-in namespace, so that [Server.Claim] refuses it.
func Reserved(name string) bool {
	return isProtocol(name) || slices.Contains(builtInNames, topLevel(name))
}
