package mcp

import (
	"context"
	"encoding/json"
	"errors"
	"sync"

	"github.com/sourcegraph/jsonrpc2"

	"github.com/rpcd/rpcd/ack"
	"github.com/rpcd/rpcd/internal/jsonscan"
	"github.com/rpcd/rpcd/internal/mcpwire"
	"github.com/rpcd/rpcd/server"
)

type rawJSON = json.RawMessage

// An exchange is one MCP request while it is served. It is also the context of
// the method that the request runs, which is how AddContent, Log and the
// questions find it at the cost of one allocation.
type exchange struct {
	context.Context
	svc  *Service
	call *server.Call

	version string   // "" for a plain caller
	session *session // nil unless the client made the handshake

	// Raw members of the params. Like call, they are valid until finish.
	meta            mcpwire.Meta
	name, arguments []byte
	retry           bool // they have answers or state from an earlier round

	// mu guards the rest: a handler may use its context from any goroutine,
	// and after it has returned.
	mu         sync.Mutex
	finished   bool
	content    []Content
	progressed bool
	progress   float64
	round      *round // the questions of a stateless request; nil if there are none
}

type exchangeKey struct{}

func exchangeFrom(ctx context.Context) *exchange {
	x, _ := ctx.Value(exchangeKey{}).(*exchange)
	return x
}

func (x *exchange) Value(key any) any {
	if key == (exchangeKey{}) {
		return x
	}
	return x.Context.Value(key)
}

// read takes the params apart and decides which era the caller is of.
func (x *exchange) read() error {
	params := x.call.Params
	if !jsonscan.IsNull(params) && !mcpwire.IsObject(params) {
		return mcpwire.BadField("params", "an object")
	}
	for name, value := range jsonscan.Members(params) {
		switch string(name) {
		case "name":
			x.name = value
		case "arguments":
			x.arguments = value
		case "_meta":
			x.meta = mcpwire.ReadMeta(value)
		case "inputResponses", "requestState":
			x.retry = true
		}
	}
	if x.meta.Version != nil {
		var err *jsonrpc2.Error
		if x.version, err = x.meta.Revision(); err != nil {
			return err
		}
	}
	if x.modern() {
		return x.checkModern()
	}
	if x.session = sessionOf(x.call.Conn()); x.session != nil {
		x.version = x.session.version
	}
	return nil
}

func (x *exchange) checkModern() error {
	// A byte stream has no other way to tell that its peer is alive, so ping stays.
	if method := x.call.Method; mcpwire.HandshakeOnly(method) && method != mcpwire.Ping {
		return mcpwire.Removed(method)
	}
	if x.meta.LogLevel != nil {
		if _, ok := parseSeverity(x.meta.LogLevel); !ok {
			return badSeverity("_meta." + mcpwire.KeyLogLevel)
		}
	}
	return nil
}

func (x *exchange) plain() bool  { return x.version == "" }
func (x *exchange) modern() bool { return x.version == mcpwire.Stateless }

func (x *exchange) finish() {
	x.mu.Lock()
	defer x.mu.Unlock()
	x.finished = true
}

func (x *exchange) addContent(blocks []Content) {
	x.mu.Lock()
	defer x.mu.Unlock()
	if !x.finished {
		x.content = append(x.content, blocks...)
	}
}

// text returns a member of the params that must be a string.
func (x *exchange) text(name string) (string, error) {
	text, ok := jsonscan.String(jsonscan.Member(x.call.Params, name))
	if !ok {
		return "", mcpwire.BadField(name, "a string")
	}
	return text, nil
}

// run calls the method behind a tool, resource or prompt. If the client has to
// answer questions first, err is a *questions.
func (x *exchange) run(ctx context.Context, req server.Request) (rawJSON, error) {
	req.Lenient = true
	if x.meta.ProgressToken != nil {
		req.Progress = x.sendProgress
	}
	if x.retry && x.modern() {
		if err := x.resume(); err != nil {
			return nil, &refusal{err}
		}
	}
	data, err := x.call.Dispatch(ctx, req)
	if err != nil && x.modern() {
		err = x.suspend(err)
	}
	return data, err
}

// A refusal is a protocol error about the MCP request itself, as opposed to
// one that the method it ran gave.
type refusal struct{ cause *jsonrpc2.Error }

func (r *refusal) Error() string { return r.cause.Error() }

// failed returns the answer to a request whose method gave err, where MCP has
// no result for a failure.
func (x *exchange) failed(err error) ([]byte, error) {
	if q, ok := errors.AsType[*questions](err); ok {
		return q.result, nil
	}
	if r, ok := errors.AsType[*refusal](err); ok {
		return nil, r.cause
	}
	failure, ok := errors.AsType[*ack.Error](err)
	switch {
	case !ok:
		return nil, err
	case x.plain():
		return ack.Failure(failure), nil
	}
	return nil, mcpwire.Error(jsonrpc2.CodeInternalError, "FAILURE", failure.Error())
}

// result gives the JSON object body, whose memory it takes over, the shape that
// the caller expects.
func (x *exchange) result(body []byte) []byte {
	switch {
	case x.plain():
		return ack.Success(body)
	case x.modern():
		return append(reopen(body), x.svc.modernEnd...)
	}
	return body
}

// cacheable is result for what a stateless client may cache. Nothing is fresh
// for long or the same for all: providers come and go, and scopes differ.
func (x *exchange) cacheable(body []byte) []byte {
	if x.modern() {
		body = append(reopen(body), `"ttlMs":0,"cacheScope":"private"}`...)
	}
	return x.result(body)
}

// empty returns the result of a request that has nothing to say.
func (x *exchange) empty() []byte {
	if x.plain() {
		return ack.Success(nil)
	}
	return x.result([]byte("{}"))
}

// reopen makes a JSON object ready for more members.
func reopen(object []byte) []byte {
	if len(object) == len("{}") {
		return object[:1]
	}
	return append(object[:len(object)-1], ',')
}

// tooLarge returns the failure for a result of size bytes, or nil if it fits.
func (x *exchange) tooLarge(size int) error {
	if limit := x.svc.opts.MaxResult; size > limit && !x.plain() {
		return ack.Errorf("RESULT_TOO_LARGE", "the call ran, but its result is at least %d bytes and the limit is %d (%s); %s",
			size, limit, x.svc.resultSetting, askForLess)
	}
	return nil
}

const askForLess = "ask for less: a narrower query, a smaller range, or fewer items at a time"
