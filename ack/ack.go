// Package ack is the result contract. The result of every call is exactly one of
//
//	{"success":true,"data":…}
//	{"success":false,"error":"text"}
//
// where data is always present, null for nothing. A failure with a
// machine-readable code starts with it, as in "NOT_FOUND: a.md does not exist".
// A code is a capital letter followed by capitals, digits and underscores.
//
// Handlers only need [Errorf], and callers [Code]: the server and the client
// build and parse ACKs for them.
package ack

import (
	"encoding/json"
	"errors"
	"fmt"
	"strings"

	"github.com/rpcd/rpcd/internal/jsonscan"
)

// Error is a failure ACK.
type Error struct {
	Code    string // empty if the failure has none
	Message string

	cause error
}

// Error returns the failure's text as it goes on the wire. An uncoded message
// that looks like a coded one is put behind "UNKNOWN: ", so that nobody takes
// the start of an arbitrary message for a code.
func (e *Error) Error() string {
	text := e.Message
	if e.Code != "" {
		if text = e.Code + ": " + text; isCode(e.Code) {
			return text
		}
	}
	if code, _ := cut(text); code != "" {
		return "UNKNOWN: " + text
	}
	return text
}

// Unwrap returns what [Errorf] wrapped with %w.
func (e *Error) Unwrap() error { return e.cause }

// Errorf returns a failure with a code. The format is that of [fmt.Errorf].
func Errorf(code, format string, a ...any) error {
	err := fmt.Errorf(format, a...)
	return &Error{Code: code, Message: err.Error(), cause: err}
}

// Code returns the code of the failure in err's chain, or "".
func Code(err error) string {
	if e, ok := errors.AsType[*Error](err); ok {
		return e.Code
	}
	return ""
}

// From returns the failure that a non-nil err is sent as. If err wraps a coded
// failure, the code moves to the front and the wrapping text is kept.
func From(err error) *Error {
	inner, ok := errors.AsType[*Error](err)
	if !ok {
		return &Error{Message: err.Error(), cause: err}
	}
	return &Error{Code: inner.Code, Message: strings.Replace(err.Error(), inner.Error(), inner.Message, 1), cause: err}
}

// Success returns the ACK that carries data, which is valid JSON or empty for null.
func Success(data json.RawMessage) json.RawMessage {
	if len(data) == 0 {
		data = json.RawMessage("null")
	}
	const head = `{"success":true,"data":`
	return append(append(append(make([]byte, 0, len(head)+len(data)+1), head...), data...), '}')
}

// Failure returns the ACK for a non-nil err.
func Failure(err error) json.RawMessage {
	return append(jsonscan.AppendString([]byte(`{"success":false,"error":`), From(err).Error()), '}')
}

// ErrViolation is wrapped by the error that [Parse] returns for a result that is not an ACK.
var ErrViolation = errors.New(`the result is neither {"success":true,"data":…} nor {"success":false,"error":"text"}`)

// maxDepth bounds the recursion of Parse.
const maxDepth = 10_000

// Parse returns the data of a success, which shares result's memory, or an
// [*Error] for a failure. For anything else the error wraps [ErrViolation].
func Parse(result []byte) (json.RawMessage, error) {
	var success, data, failure, other []byte
	if err := jsonscan.Walk(result, maxDepth, func(name, value []byte) {
		switch string(name) {
		case "success":
			success = value
		case "data":
			data = value
		case "error":
			failure = value
		default:
			other = name
		}
	}); err != nil {
		return nil, fmt.Errorf("%w: %w", ErrViolation, err)
	}
	if other != nil {
		return nil, fmt.Errorf("%w: it has the member %+.64q", ErrViolation, other)
	}
	if string(success) == "true" && data != nil && failure == nil {
		return data, nil
	}
	if text, ok := jsonscan.String(failure); ok && string(success) == "false" && data == nil {
		code, message := cut(text)
		return nil, &Error{Code: code, Message: message}
	}
	return nil, ErrViolation
}

// cut splits a failure's text into its code, if it has one, and its message.
func cut(text string) (code, message string) {
	if code, message, ok := strings.Cut(text, ": "); ok && isCode(code) {
		return code, message
	}
	return "", text
}

func isCode(s string) bool {
	return s != "" && s[0] >= 'A' && s[0] <= 'Z' && strings.Trim(s, "ABCDEFGHIJKLMNOPQRSTUVWXYZ0123456789_") == ""
}
