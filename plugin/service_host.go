package plugin

import (
	"context"
	"encoding/json"
	"errors"
	"strings"

	"github.com/sourcegraph/jsonrpc2"

	"github.com/rpcd/rpcd/ack"
	"github.com/rpcd/rpcd/auth"
	"github.com/rpcd/rpcd/internal/jsonscan"
	"github.com/rpcd/rpcd/internal/rpcerr"
	"github.com/rpcd/rpcd/server"
)

// delegate passes on a call that only the embedding application can answer: as
// the plugin, to the method host/<type with slashes>.
func (s *session) delegate(ctx context.Context, f frame) (any, error) {
	method := "host/" + strings.ReplaceAll(f.kind, ".", "/")
	result, err := s.dispatch(ctx, server.Request{Method: method, Params: arguments(f)})
	switch why := rpcerr.ReasonOf(err); why {
	case "":
		return result, err
	case rpcerr.MethodNotFound:
		return nil, ack.Errorf("UNAVAILABLE", "%s is the application's service, and nothing serves %s", f.kind, method)
	default:
		return nil, ack.Errorf(string(why), "%s", reason(err))
	}
}

func (s *session) dispatch(ctx context.Context, req server.Request) (json.RawMessage, error) {
	principal := &auth.Principal{Name: principalPrefix + s.name, Scopes: []string{"host/*"}}
	conn, err := s.host.srv.Attach(server.Origin{Wire: "plugin", Principal: principal, NoMCP: true}, nil)
	if err != nil {
		return nil, err
	}
	defer conn.Close()
	return conn.Dispatch(ctx, req)
}

// arguments returns a frame without its envelope.
func arguments(f frame) json.RawMessage {
	object := []byte{'{'}
	for name, value := range jsonscan.Members(f.json) {
		if string(name) == "type" || string(name) == "id" {
			continue
		}
		if len(object) > 1 {
			object = append(object, ',')
		}
		object = append(append(jsonscan.AppendText(object, name), ':'), value...)
	}
	return append(object, '}')
}

// resourceCapability leaves a plugin its own resources. Another's it may check,
// if it says so, and never change.
func resourceCapability(s *session, f frame) (string, error) {
	owner, named := jsonscan.String(jsonscan.Member(jsonscan.Member(f.json, "resource"), "pluginSlug"))
	switch {
	case !named || owner == s.name:
		return "", nil
	case f.kind == "resources.check":
		return "resources.read:" + owner, nil
	}
	return "", denied("no capability lets %s change the resources of %.100q", s.name, owner)
}

// reason returns an error's text without the numeric code of a protocol error.
func reason(err error) string {
	if e, ok := errors.AsType[*jsonrpc2.Error](err); ok {
		return e.Message
	}
	return err.Error()
}
