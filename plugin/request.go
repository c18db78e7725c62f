package plugin

import (
	"cmp"
	"context"
	"crypto/rand"
	"encoding/json"
	"errors"
	"strconv"
	"strings"
	"unicode"

	"github.com/rpcd/rpcd/ack"
	"github.com/rpcd/rpcd/auth"
	"github.com/rpcd/rpcd/internal/jsonscan"
	"github.com/rpcd/rpcd/internal/rpcerr"
	"github.com/rpcd/rpcd/server"
)

// A request asks the plugin to run one of its actions.
type request struct {
	envelope
	ID        string `json:"id"`
	Action    string `json:"action"`
	Params    any    `json:"params"`
	User      user   `json:"user"`
	SessionID string `json:"session_id,omitempty"`
}

type user struct {
	ID          string `json:"id"`
	DisplayName string `json:"displayName"`
	AvatarURL   string `json:"avatarUrl"`
	Role        string `json:"role"`
}

func userOf(p auth.Principal) user {
	u := user{ID: p.Name, DisplayName: p.Name, Role: "member"}
	if p.Name == auth.Owner {
		u.Role = "owner"
	}
	return u
}

type sessionIDKey struct{}

// forward is the handler of all the plugin's methods.
func (p *plugin) forward(ctx context.Context, call *server.Call) (any, error) {
	action := strings.TrimPrefix(call.Method, p.name+"/")
	if action == tickAction {
		return nil, rpcerr.MethodNotFound.New("only the host's timers send %s", tickAction)
	}
	params := call.Params
	if jsonscan.IsNull(params) {
		params = json.RawMessage("{}")
	} else if params[0] != '{' {
		return nil, rpcerr.InvalidParams.New("%s takes its params by name, in an object", call.Method)
	}
	s, err := p.running(ctx)
	if err != nil {
		return nil, err
	}
	sessionID, _ := call.Conn().Value(sessionIDKey{}, func() any { return rand.Text() }).(string)
	result, err := s.ask(ctx, request{Action: action, Params: params, User: userOf(call.Principal()), SessionID: sessionID})
	if errors.Is(err, errTooLarge) {
		return nil, rpcerr.With(rpcerr.MessageTooLarge.New("the params are too large for a plugin: %v", err), "limit", maxLine)
	}
	return result, err
}

// ask sends a request and waits for its result. The protocol cannot cancel
// one, so when ctx ends the plugin carries on and its reply is dropped.
func (s *session) ask(ctx context.Context, r request) (json.RawMessage, error) {
	reply := make(chan frame, 1)
	s.mu.Lock()
	s.lastID++
	r.Type, r.ID = "request", "rpcd:"+strconv.FormatUint(s.lastID, 10)
	s.pending[r.ID] = reply
	s.mu.Unlock()
	defer s.takePending(r.ID)

	if err := s.send(ctx, &r); err != nil {
		return nil, err
	}
	select {
	case f := <-reply:
		return s.outcome(r.Action, f)
	case <-ctx.Done():
		return nil, ctx.Err()
	case <-s.down:
		if len(reply) > 0 {
			return s.outcome(r.Action, <-reply)
		}
		return nil, unavailable(s.name, errDown)
	}
}

func (s *session) takePending(id string) chan frame {
	s.mu.Lock()
	defer s.mu.Unlock()
	reply := s.pending[id]
	delete(s.pending, id)
	return reply
}

func (s *session) settle(response frame) {
	id, _ := jsonscan.String(response.id)
	if reply := s.takePending(id); reply != nil {
		reply <- response
	}
}

func (s *session) outcome(action string, response frame) (json.RawMessage, error) {
	if response.fault != nil {
		return nil, rpcerr.AckViolation.New("the reply of the plugin %s is not valid JSON: %v", s.name, response.fault)
	}
	failure := jsonscan.Member(response.json, "error")
	if jsonscan.IsNull(failure) {
		if result := jsonscan.Member(response.json, "result"); result != nil {
			return result, nil
		}
		return json.RawMessage("null"), nil
	}
	if text, ok := jsonscan.String(failure); ok {
		return nil, &ack.Error{Message: text}
	}
	code, _ := jsonscan.String(jsonscan.Member(failure, "code"))
	message, _ := jsonscan.String(jsonscan.Member(failure, "message"))
	if detail := jsonscan.Member(failure, "context"); !jsonscan.IsNull(detail) {
		s.log.Warnf("%s failed with %s: %s; context: %s", action, code, message, detail)
	}
	return nil, &ack.Error{Code: ackCode(code), Message: cmp.Or(message, action+" failed")}
}

// ackCode spells a plugin's code, such as not-found, as an ACK's is spelled.
func ackCode(code string) string {
	code = strings.Map(func(r rune) rune {
		if r < unicode.MaxASCII && (unicode.IsLetter(r) || unicode.IsDigit(r)) {
			return unicode.ToUpper(r)
		}
		return '_'
	}, code)
	if code != "" && !unicode.IsLetter(rune(code[0])) {
		return "E" + code
	}
	return code
}
