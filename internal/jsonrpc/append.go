package jsonrpc

import (
	"strconv"

	"github.com/sourcegraph/jsonrpc2"

	"github.com/rpcd/rpcd/internal/jsonscan"
	"github.com/rpcd/rpcd/internal/rpcerr"
)

// The functions here append one message, with no newline. Raw JSON that they
// are given must already be safe on one line (see [jsonscan.AppendLine]).

// AppendResult appends a response with a bare result. A nil id is null.
func AppendResult(dst, id, result []byte) []byte {
	dst = append(appendHead(dst, id), `,"result":`...)
	return append(append(dst, result...), '}')
}

// AppendSuccess appends a response whose result is a success ACK around data.
func AppendSuccess(dst, id, data []byte) []byte {
	dst = append(appendHead(dst, id), `,"result":{"success":true,"data":`...)
	return append(append(dst, data...), '}', '}')
}

// AppendError appends an error response, normalised. A nil id is null.
func AppendError(dst, id []byte, e *jsonrpc2.Error) []byte {
	dst = append(appendHead(dst, id), `,"error":{`...)
	return append(AppendErrorMembers(dst, e), '}', '}')
}

// AppendErrorMembers appends the code, message and data of an error, without braces.
func AppendErrorMembers(dst []byte, e *jsonrpc2.Error) []byte {
	e = rpcerr.Normalize(e)
	dst = strconv.AppendInt(append(dst, `"code":`...), e.Code, 10)
	dst = jsonscan.AppendString(append(dst, `,"message":`...), e.Message)
	return append(append(dst, `,"data":`...), *e.Data...)
}

// AppendRequest appends a request, or a notification if id is nil. Empty params and meta are left out.
func AppendRequest(dst, id []byte, method string, params, meta []byte) []byte {
	if id == nil {
		dst = append(dst, `{"jsonrpc":"2.0"`...)
	} else {
		dst = appendHead(dst, id)
	}
	dst = jsonscan.AppendString(append(dst, `,"method":`...), method)
	if len(params) > 0 {
		dst = append(append(dst, `,"params":`...), params...)
	}
	if len(meta) > 0 {
		dst = append(append(dst, `,"meta":`...), meta...)
	}
	return append(dst, '}')
}

func appendHead(dst, id []byte) []byte {
	dst = append(dst, `{"jsonrpc":"2.0","id":`...)
	if id == nil {
		return append(dst, "null"...)
	}
	return append(dst, id...)
}
