package mcp

import (
	"errors"

	"github.com/sourcegraph/jsonrpc2"

	"github.com/rpcd/rpcd/ack"
	"github.com/rpcd/rpcd/internal/jsonscan"
	"github.com/rpcd/rpcd/internal/mcpwire"
	"github.com/rpcd/rpcd/internal/rpcerr"
	"github.com/rpcd/rpcd/server"
)

// callTool is the hot path: it scans and appends, and decodes nothing.
func (s *Service) callTool(x *exchange) ([]byte, error) {
	t, err := s.tools.named(x, "tool", x.name)
	if err != nil {
		return nil, err
	}
	var data rawJSON
	req := server.Request{Method: t.method.Name}
	if req.Params, err = toolArguments(x.arguments); err == nil {
		if t.method.Kind == server.KindServerStream {
			data, err = x.collect(&t.method, req)
		} else {
			data, err = x.run(x, req)
		}
	}
	var failure error
	if err != nil {
		if failure = toolFailure(err); failure == nil {
			return x.failed(err)
		}
	}

	switch {
	case x.plain() && failure != nil:
		return ack.Failure(failure), nil
	case x.plain():
		return ack.Success(data), nil
	}
	if err := x.tooLarge(len(data)); err != nil { // not worth building to find out
		return x.toolResult(nil, err, nil), nil
	}
	x.mu.Lock()
	content := x.content
	x.mu.Unlock()
	result := x.toolResult(data, failure, content)
	if err := x.tooLarge(len(result)); err != nil {
		result = x.toolResult(nil, err, nil)
	}
	return result, nil
}

// toolArguments returns the method's params. Some models send the whole object
// as a JSON string.
func toolArguments(raw []byte) ([]byte, error) {
	if jsonscan.IsNull(raw) || mcpwire.IsObject(raw) {
		return raw, nil
	}
	if text, ok := jsonscan.Text(raw); ok {
		if object, err := jsonscan.AppendLine(nil, text); err == nil && mcpwire.IsObject(object) {
			return object, nil
		}
	}
	return nil, mcpwire.BadField("arguments", "an object")
}

// toolFailure returns the failure that a model is shown for err, or nil if err
// is no matter for the model and stays a protocol error.
func toolFailure(err error) error {
	if failure, ok := errors.AsType[*ack.Error](err); ok {
		return failure
	}
	if e, ok := errors.AsType[*jsonrpc2.Error](err); ok {
		switch rpcerr.ReasonOf(e) {
		case rpcerr.InvalidParams:
			return ack.Errorf(string(rpcerr.InvalidParams), "%s", e.Message)
		case rpcerr.ResponseTooLarge:
			return ack.Errorf("RESULT_TOO_LARGE", "%s; %s", e.Message, askForLess)
		}
	}
	return nil
}

func (x *exchange) toolResult(data []byte, failure error, content []Content) []byte {
	const framing = 160
	// The data is written twice, and grows when it is quoted.
	b := make([]byte, 0, framing+len(x.svc.modernEnd)+2*len(data)+len(data)/4)
	b = append(b, `{"structuredContent":`...)
	start := len(b)
	switch {
	case failure != nil:
		b = append(b, ack.Failure(failure)...)
	case len(data) == 0:
		b = append(b, `{"success":true,"data":null}`...)
	default:
		b = append(append(append(b, `{"success":true,"data":`...), data...), '}')
	}
	verdict := b[start:]

	b = append(b, `,"content":[`...)
	if len(content) == 0 {
		b = append(jsonscan.AppendText(append(b, `{"type":"text","text":`...), verdict), '}')
	}
	for i, block := range content {
		if i > 0 {
			b = append(b, ',')
		}
		b = block.forVersion(x.version).appendTo(b)
	}
	if failure != nil {
		return x.result(append(b, `],"isError":true}`...))
	}
	return x.result(append(b, `],"isError":false}`...))
}
