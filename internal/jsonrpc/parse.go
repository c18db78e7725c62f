// Package jsonrpc reads and writes the JSON-RPC 2.0 envelope. It leaves ids,
// params and results as raw JSON, so that an id is echoed as it came.
package jsonrpc

import (
	"bytes"
	"strings"

	"github.com/sourcegraph/jsonrpc2"

	"github.com/rpcd/rpcd/internal/jsonscan"
	"github.com/rpcd/rpcd/internal/lines"
	"github.com/rpcd/rpcd/internal/rpcerr"
)

// IDPrefix starts the ids of the calls that a server makes.
const IDPrefix = "rpcd:"

// Message is a request, a notification or a response. Its fields share the
// memory of the text that it was read from; an absent member is nil.
type Message struct {
	ID     []byte // raw JSON, safe on one line; nil in a notification
	Method []byte // the name itself, unquoted; nil in a response
	Params []byte
	Meta   []byte
	Result []byte
	Error  []byte
}

// IsResponse reports whether m answers a call.
func (m *Message) IsResponse() bool { return m.Method == nil && (m.Result != nil || m.Error != nil) }

// IsBatch reports whether a line is to be read with [Split] instead of [Parse].
func IsBatch(line []byte) bool {
	if len(line) > 0 && line[0] <= ' ' {
		line = bytes.TrimLeft(line, " \t\r\n")
	}
	return len(line) > 0 && line[0] == '['
}

// Split returns the members of a batch, each still to be given to [Parse].
func Split(line []byte, maxBatch int) ([][]byte, *jsonrpc2.Error) {
	var members [][]byte
	count := 0
	// Depth is each member's own fault, found when it is parsed.
	if err := jsonscan.Walk(line, splitDepth, func(_, member []byte) {
		if count++; count <= maxBatch {
			members = append(members, member)
		}
	}); err != nil && err.Fault.Structural() {
		return nil, refuse(line, err)
	}
	switch {
	case count == 0:
		return nil, rpcerr.InvalidRequest.New("the batch is empty")
	case count > maxBatch:
		return nil, rpcerr.BatchTooLarge.Limit("max_batch", maxBatch, "the batch has %d members; send fewer at a time", count)
	}
	return members, nil
}

const splitDepth = 512

// Parse reads one message into m. With an error, m has what could still be
// read: the id to answer, if there is one, and whether it is a response.
func Parse(line []byte, maxDepth int, m *Message) *jsonrpc2.Error {
	if parseUsual(line, maxDepth, m) {
		return nil
	}
	return parseAny(line, maxDepth, m)
}

func parseAny(line []byte, maxDepth int, m *Message) *jsonrpc2.Error {
	var e envelope
	err := jsonscan.Walk(line, maxDepth, e.member)
	if err != nil && err.Fault.Structural() {
		*m = Message{}
		return refuse(line, err)
	}
	e.fill(m)
	if err != nil {
		return refuse(line, err)
	}
	if m.IsResponse() {
		return nil
	}
	return e.check(m)
}

// Salvage reads what it can from the start of a message that was cut short.
func Salvage(head []byte, m *Message) {
	var e envelope
	for name, value := range jsonscan.Members(head) {
		if cut := cap(head)-cap(value)+len(value) == len(head); !cut || string(name) != "id" {
			e.member(name, value)
		}
	}
	e.fill(m)
}

type envelope struct {
	Message
	version, method, miscased []byte
	ids, members              int
}

func (e *envelope) member(name, value []byte) {
	if name != nil {
		e.members++
	}
	switch string(name) {
	case "jsonrpc":
		e.version = value
	case "id":
		e.ID = value
		e.ids++
	case "method":
		e.method = value
	case "params":
		e.Params = value
	case "meta":
		e.Meta = value
	case "result":
		e.Result = value
	case "error":
		e.Error = value
	default:
		for _, known := range [...]string{"jsonrpc", "id", "method", "params", "meta"} {
			if strings.EqualFold(string(name), known) {
				e.miscased = name
			}
		}
	}
}

func (e *envelope) fill(m *Message) {
	*m = e.Message
	if e.method != nil {
		m.Method, _ = jsonscan.Text(e.method)
		m.Result, m.Error = nil, nil
	}
	if m.ID = nil; e.ids == 1 {
		m.ID = ID(e.ID)
	}
}

func (e *envelope) check(m *Message) *jsonrpc2.Error {
	version, _ := jsonscan.Text(e.version)
	switch {
	case e.members == 0:
		return rpcerr.InvalidRequest.New(`a request is an object like {"jsonrpc":"2.0","id":1,"method":"system/ping"}`)
	case e.miscased != nil:
		name := string(e.miscased)
		return invalid(name, "member names are case-sensitive: write %q, not %q", strings.ToLower(name), name)
	case e.ID != nil && m.ID == nil:
		return invalid("id", "id must be a string, a number or null")
	case string(version) != "2.0":
		return invalid("jsonrpc", `a request must have "jsonrpc":"2.0"`)
	case m.Method == nil:
		return invalid("method", `a request must have a method, as a string like "system/ping"`)
	case !jsonscan.IsNull(m.Params) && m.Params[0] != '{' && m.Params[0] != '[':
		return invalid("params", "params must be an object or an array")
	case !jsonscan.IsNull(m.Meta) && m.Meta[0] != '{':
		return invalid("meta", "meta must be an object")
	case m.ID != nil && m.ID[0] == '"' && bytes.HasPrefix(Key(m.ID), []byte(`"`+IDPrefix)):
		return invalid("id", "ids that start with %q are the server's; choose another", IDPrefix)
	}
	return nil
}

func invalid(field, format string, a ...any) *jsonrpc2.Error {
	return rpcerr.With(rpcerr.InvalidRequest.New(format, a...), "field", field)
}

func refuse(line []byte, err *jsonscan.Error) *jsonrpc2.Error {
	switch {
	case err.Fault == jsonscan.DuplicateName:
		return rpcerr.InvalidRequest.New("%v", err)
	case err.Fault == jsonscan.TooDeep:
		return rpcerr.With(rpcerr.InvalidRequest.New("%v", err), "setting", "limits.max_depth")
	case err.Fault == jsonscan.BadText:
		return rpcerr.ParseError.New("%v; send UTF-8, and binary data as base64", err)
	case lines.IsUTF16(line):
		return rpcerr.ParseError.New("the input looks like UTF-16; send UTF-8")
	}
	return rpcerr.ParseError.New("invalid JSON: %v; send one message per line", err)
}

// ID returns a raw value in the form in which it is echoed, or nil if it cannot be an id.
func ID(raw []byte) []byte {
	if len(raw) == 0 || raw[0] == '{' || raw[0] == '[' || raw[0] == 't' || raw[0] == 'f' {
		return nil
	}
	if isPlainID(raw) {
		return raw
	}
	id, err := jsonscan.AppendLine(nil, raw)
	if err != nil {
		return nil
	}
	return id
}

// isPlainID spots the common ids, which need no closer look: whole numbers, and
// strings of ASCII without escapes.
func isPlainID(raw []byte) bool {
	if n := len(raw); n >= 2 && raw[0] == '"' && raw[n-1] == '"' {
		for _, c := range raw[1 : n-1] {
			if c < ' ' || c > '~' || c == '\\' {
				return false
			}
		}
		return true
	}
	for _, c := range raw {
		if c-'0' > 9 {
			return false
		}
	}
	return raw[0] != '0' || len(raw) == 1
}

// Key returns the form in which ids are compared: a string's escapes do not matter.
func Key(id []byte) []byte {
	if len(id) == 0 || id[0] != '"' || isPlainID(id) {
		return id
	}
	text, _ := jsonscan.Text(id)
	return jsonscan.AppendText(nil, text)
}

// Item returns the raw members of the params of a $/stream notification.
func Item(params []byte) (id, seq, data []byte) {
	for name, value := range jsonscan.Members(params) {
		switch string(name) {
		case "id":
			id = value
		case "seq":
			seq = value
		case "data":
			data = value
		}
	}
	return id, seq, data
}
