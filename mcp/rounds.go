package mcp

import (
	"bytes"
	"crypto/sha256"
	"encoding/base64"
	"errors"
	"fmt"
	"time"

	"github.com/go-json-experiment/json/jsontext"
	"github.com/sourcegraph/jsonrpc2"

	"github.com/rpcd/rpcd/ack"
	"github.com/rpcd/rpcd/internal/codec"
	"github.com/rpcd/rpcd/internal/jsonscan"
	"github.com/rpcd/rpcd/internal/mcpwire"
	"github.com/rpcd/rpcd/internal/rpcerr"
	"github.com/rpcd/rpcd/internal/seal"
)

// maxRounds ends a request whose handler words its question anew on each run.
const maxRounds = 64

// A round is one run of a handler for a stateless client. The server keeps
// nothing between rounds: the client carries the record, sealed.
type round struct {
	past      record             // from the request's state
	responses map[string]rawJSON // from the request

	asked   map[string]answered // by this run
	pending map[string]question
	lacking *capability
}

type record struct {
	Rounds  int                 `json:"rounds"`
	Answers map[string]answered `json:"answers"`
}

// answered ties an answer to its question, so that a yes to "delete 3 files?"
// is not taken for one to "delete 300 files?".
type answered struct {
	Question string  `json:"question"` // a digest
	Answer   rawJSON `json:"answer,omitzero"`
}

// questions is the outcome of a run that needs answers first.
type questions struct{ result []byte }

func (*questions) Error() string { return ErrPending.Error() }

func newRound() *round {
	return &round{responses: map[string]rawJSON{}, asked: map[string]answered{}, pending: map[string]question{}}
}

// resume reads what a retry brings, before its handler runs.
func (x *exchange) resume() *jsonrpc2.Error {
	r := newRound()
	responses, state := jsonscan.Member(x.call.Params, "inputResponses"), jsonscan.Member(x.call.Params, "requestState")
	if !jsonscan.IsNull(responses) && !mcpwire.IsObject(responses) {
		return mcpwire.BadField("inputResponses", "an object")
	}
	for key, response := range jsonscan.Members(responses) {
		if !mcpwire.IsObject(response) {
			return mcpwire.BadField("inputResponses", "an object of objects")
		}
		r.responses[string(key)] = bytes.Clone(response)
	}
	if !jsonscan.IsNull(state) {
		text, _ := jsonscan.String(state)
		payload, err := seal.Key(x.svc.opts.StateKey).Open(text, time.Now(), x.identity()...)
		if err == nil {
			err = codec.Unmarshal(payload, &r.past)
		}
		if err != nil {
			e := rpcerr.InvalidParams.New("requestState is refused: %v; send the request again without it and without inputResponses", err)
			return rpcerr.With(e, "field", "requestState")
		}
	}
	x.round = r
	return nil
}

// identity is what sealed state is good for: this caller making this request.
func (x *exchange) identity() []string {
	name, _ := jsonscan.String(x.name)
	uri, _ := jsonscan.String(jsonscan.Member(x.call.Params, "uri"))
	arguments := jsontext.Value("{}")
	if !jsonscan.IsNull(x.arguments) {
		// A client may spell the same arguments differently the second time.
		// They passed the server's checks, so formatting cannot fail.
		arguments = bytes.Clone(x.arguments)
		_ = arguments.Format(jsontext.ReorderRawObjects(true))
	}
	return []string{x.call.Principal().Name, x.call.Method, name, uri, string(arguments)}
}

// askLater returns the answer to q if the request brought it, and otherwise
// notes q for the result.
func (x *exchange) askLater(key string, need capability, q question) ([]byte, error) {
	x.mu.Lock()
	defer x.mu.Unlock()
	if x.finished {
		return nil, errFinished
	}
	if x.round == nil {
		x.round = newRound()
	}
	r := x.round
	if !need.in(x.meta.Capabilities) {
		r.lacking = &need
		return nil, need.missing()
	}
	sum := sha256.Sum256(encode(q))
	now := answered{Question: base64.RawURLEncoding.EncodeToString(sum[:16])}
	if earlier, ok := r.asked[key]; ok && earlier.Question != now.Question {
		return nil, fmt.Errorf("mcp: two questions have the key %q; give each its own", key)
	}

	switch past := r.past.Answers[key]; {
	case r.past.Rounds == 0: // MCP lets a client answer with no state, on its own word
		now.Answer = r.responses[key]
	case past.Question != now.Question: // the client has not been sent it, or not in these words
	case past.Answer != nil:
		now.Answer = past.Answer
	default:
		now.Answer = r.responses[key]
	}
	r.asked[key] = now
	if now.Answer == nil {
		r.pending[key] = q
		return nil, ErrPending
	}
	return now.Answer, nil
}

// suspend returns what a stateless request ends with when its method gave err.
func (x *exchange) suspend(err error) error {
	x.mu.Lock()
	defer x.mu.Unlock()
	r := x.round
	failure, failed := errors.AsType[*ack.Error](err)
	switch {
	case r == nil || !failed:
		return err
	case r.lacking != nil && failure.Code == ack.Code(ErrUnsupported) && len(r.pending) == 0:
		e := mcpwire.Error(mcpwire.CodeMissingCapability, "MISSING_CLIENT_CAPABILITY", failure.Message)
		return &refusal{rpcerr.With(e, "requiredCapabilities", r.lacking.declaration())}
	case len(r.pending) == 0:
		return err
	case r.past.Rounds >= maxRounds:
		return ack.Errorf("TOO_MANY_QUESTIONS", "still asking after %d rounds; a question must be worded the same on each run", maxRounds)
	}
	payload := encode(record{Rounds: r.past.Rounds + 1, Answers: r.asked})
	result := encode(struct {
		ResultType string              `json:"resultType"`
		Requests   map[string]question `json:"inputRequests"`
		State      string              `json:"requestState"`
	}{"input_required", r.pending, seal.Key(x.svc.opts.StateKey).Seal(payload, time.Now().Add(patience), x.identity()...)})
	if limit := x.svc.opts.MaxResult; len(result) > limit {
		return ack.Errorf("RESULT_TOO_LARGE", "the questions and the answers so far are %d bytes and the limit is %d (%s)",
			len(result), limit, x.svc.resultSetting)
	}
	return &questions{result}
}
