package httpguard

import (
	"encoding/json"
	"errors"
	"net/http"
	"strconv"

	"github.com/sourcegraph/jsonrpc2"

	"github.com/rpcd/rpcd/internal/jsonrpc"
	"github.com/rpcd/rpcd/internal/rpcerr"
)

// Status returns the HTTP status that stands for a protocol error.
func Status(err error) int {
	e := protocolError(err)
	switch e.Code {
	case jsonrpc2.CodeParseError, jsonrpc2.CodeInvalidRequest, jsonrpc2.CodeInvalidParams:
		return http.StatusBadRequest
	case jsonrpc2.CodeMethodNotFound:
		return http.StatusNotFound
	case http.StatusRequestTimeout:
		if errors.Is(err, errSlowBody) {
			return http.StatusRequestTimeout
		}
		// Browsers silently repeat a request that got 408, and the call may have run.
		return http.StatusGatewayTimeout
	case http.StatusUnauthorized, http.StatusForbidden, http.StatusRequestEntityTooLarge,
		http.StatusTooManyRequests, http.StatusServiceUnavailable:
		return int(e.Code)
	}
	return http.StatusInternalServerError
}

// WriteError answers with err as the JSON-RPC response to id (null if nil),
// under the status and headers that go with it.
func WriteError(w http.ResponseWriter, id json.RawMessage, err error) {
	write(w, Status(err), id, err)
}

// Refuse is WriteError for a request that is turned down before its id is
// known, under a status of the caller's choice.
func Refuse(w http.ResponseWriter, status int, err error) { write(w, status, nil, err) }

func write(w http.ResponseWriter, status int, id json.RawMessage, err error) {
	body := append(jsonrpc.AppendError(nil, id, protocolError(err)), '\n')
	ErrorHeaders(w.Header(), err)
	w.Header().Set("Content-Type", "application/json")
	w.WriteHeader(status)
	_, _ = w.Write(body) // a client that has left needs no answer
}

// ErrorHeaders adds what HTTP clients expect beside err's status.
func ErrorHeaders(h http.Header, err error) {
	switch e := protocolError(err); e.Code {
	case http.StatusUnauthorized:
		h.Set("WWW-Authenticate", `Bearer realm="rpcd"`)
	case http.StatusTooManyRequests:
		var data struct {
			RetryAfter int64 `json:"retry_after_ms"`
		}
		if e.Data != nil {
			_ = json.Unmarshal(*e.Data, &data) // without it, one second
		}
		h.Set("Retry-After", strconv.FormatInt(max(1, (data.RetryAfter+999)/1000), 10))
	}
}

func protocolError(err error) *jsonrpc2.Error {
	if e, ok := errors.AsType[*jsonrpc2.Error](err); ok {
		return e
	}
	return rpcerr.Internal.New("internal error")
}
