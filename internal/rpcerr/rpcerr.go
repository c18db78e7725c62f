// Package rpcerr builds protocol errors. Each is a *jsonrpc2.Error whose data
// is an object with a reason.
package rpcerr

import (
	"encoding/json"
	"errors"
	"fmt"

	"github.com/sourcegraph/jsonrpc2"

	"github.com/rpcd/rpcd/internal/jsonscan"
)

// Reason names the cause of a protocol error, more finely than its code does.
type Reason string

// The reasons that the server gives.
const (
	ParseError       Reason = "PARSE_ERROR"
	InvalidRequest   Reason = "INVALID_REQUEST"
	MethodNotFound   Reason = "METHOD_NOT_FOUND"
	InvalidParams    Reason = "INVALID_PARAMS"
	Internal         Reason = "INTERNAL"
	AckViolation     Reason = "ACK_VIOLATION"
	Cancelled        Reason = "CANCELLED"
	Unauthenticated  Reason = "UNAUTHENTICATED"
	PermissionDenied Reason = "PERMISSION_DENIED"
	Timeout          Reason = "TIMEOUT"
	MessageTooLarge  Reason = "MESSAGE_TOO_LARGE"
	ResponseTooLarge Reason = "RESPONSE_TOO_LARGE"
	BatchTooLarge    Reason = "BATCH_TOO_LARGE"
	RateLimited      Reason = "RATE_LIMITED"
	Busy             Reason = "BUSY"
	ShuttingDown     Reason = "SHUTTING_DOWN"
	Unavailable      Reason = "UNAVAILABLE"

	// Unknown is the reason of a handler's own error with a code not listed here.
	Unknown Reason = "UNKNOWN"
)

// codes lists first the reason that a bare code stands for. MCP reserves
// -32000 to -32099, so the codes that JSON-RPC lacks are HTTP's.
var codes = []struct {
	reason Reason
	code   int64
}{
	{ParseError, -32700}, {InvalidRequest, -32600}, {MethodNotFound, -32601}, {InvalidParams, -32602},
	{Internal, -32603}, {AckViolation, -32603}, {Cancelled, -32800},
	{Unauthenticated, 401}, {PermissionDenied, 403}, {Timeout, 408},
	{MessageTooLarge, 413}, {ResponseTooLarge, 413}, {BatchTooLarge, 413}, {RateLimited, 429},
	{Unavailable, 503}, {Busy, 503}, {ShuttingDown, 503},
}

// New returns an error with this reason and its code.
func (r Reason) New(format string, a ...any) *jsonrpc2.Error {
	e := &jsonrpc2.Error{Code: jsonrpc2.CodeInternalError, Message: fmt.Sprintf(format, a...)}
	for _, c := range codes {
		if c.reason == r {
			e.Code = c.code
		}
	}
	return With(e, "reason", r)
}

// Limit returns an error that also names the limit that was passed and the setting that raises it.
func (r Reason) Limit(setting string, limit int, format string, a ...any) *jsonrpc2.Error {
	e := r.New("%s (limits.%s is %d)", fmt.Sprintf(format, a...), setting, limit)
	return With(With(e, "limit", limit), "setting", "limits."+setting)
}

// BadParam returns the error for a param that its schema allows but its handler cannot use.
func BadParam(field string, why error) *jsonrpc2.Error {
	return With(InvalidParams.New("invalid params: %v", why), "field", field)
}

// With returns a copy of e whose data has the member key.
func With(e *jsonrpc2.Error, key string, value any) *jsonrpc2.Error {
	encoded, err := json.Marshal(value)
	if err != nil {
		encoded = []byte("null")
	}
	data := json.RawMessage{'{'}
	for name, old := range jsonscan.Members(dataOf(e)) {
		if string(name) != key {
			data = append(append(append(jsonscan.AppendText(data, name), ':'), old...), ',')
		}
	}
	data = append(append(append(jsonscan.AppendString(data, key), ':'), encoded...), '}')
	return &jsonrpc2.Error{Code: e.Code, Message: e.Message, Data: &data}
}

// Normalize returns e with data that is safe on one line and is an object with
// a reason. Data of another kind moves to the member "detail".
func Normalize(e *jsonrpc2.Error) *jsonrpc2.Error {
	out := &jsonrpc2.Error{Code: e.Code, Message: e.Message}
	if line, err := jsonscan.AppendLine(nil, dataOf(e)); err == nil && !jsonscan.IsNull(line) {
		if data := json.RawMessage(line); data[0] == '{' {
			out.Data = &data
		} else {
			out = With(out, "detail", data)
		}
	}
	if _, ok := jsonscan.Text(jsonscan.Member(dataOf(out), "reason")); !ok {
		out = With(out, "reason", ReasonOf(out))
	}
	return out
}

// ReasonOf returns the reason of the protocol error in err's chain, or "".
func ReasonOf(err error) Reason {
	e, ok := errors.AsType[*jsonrpc2.Error](err)
	if !ok {
		return ""
	}
	if reason, ok := jsonscan.String(jsonscan.Member(dataOf(e), "reason")); ok && reason != "" {
		return Reason(reason)
	}
	for _, c := range codes {
		if c.code == e.Code {
			return c.reason
		}
	}
	return Unknown
}

func dataOf(e *jsonrpc2.Error) []byte {
	if e.Data == nil {
		return nil
	}
	return *e.Data
}
