package daemon

import (
	"cmp"
	"context"
	"encoding/json"
	"fmt"
	"path"
	"slices"
	"strings"

	"github.com/rpcd/rpcd/client"
	"github.com/rpcd/rpcd/internal/codec"
	"github.com/rpcd/rpcd/internal/jsonscan"
	"github.com/rpcd/rpcd/internal/rpcerr"
	"github.com/rpcd/rpcd/server"
)

// listMethods returns the methods of a namespace, or of all if it is "". A
// server made with the framework alone has no system/methods, so rpc.discover
// stands in.
func listMethods(ctx context.Context, c *client.Client, namespace string) ([]server.Method, error) {
	ctx, cancel := context.WithTimeout(ctx, promptly)
	defer cancel()
	methods, err := client.Call[[]server.Method](ctx, c, "system/methods", map[string]string{"namespace": namespace})
	if reason := rpcerr.ReasonOf(err); reason != rpcerr.MethodNotFound && reason != rpcerr.PermissionDenied {
		return methods, err
	}
	doc, err := c.Discover(ctx)
	if err != nil {
		return nil, err
	}
	methods, err = methodsOf(doc)
	return slices.DeleteFunc(methods, func(m server.Method) bool {
		return namespace != "" && !strings.HasPrefix(m.Name, namespace+"/")
	}), err
}

// describeMethod takes a method that is not listed for a plain call without a
// schema. It may be served by a fallback; if not, the server has the best words
// for that.
func describeMethod(ctx context.Context, c *client.Client, name string) (server.Method, error) {
	methods, err := listMethods(ctx, c, path.Dir(name))
	if i := slices.IndexFunc(methods, func(m server.Method) bool { return m.Name == name }); i >= 0 {
		return methods[i], nil
	}
	if rpcerr.ReasonOf(err) == rpcerr.ResponseTooLarge {
		err = nil // a small limits.max_message must not stop small calls
	}
	return server.Method{Name: name, Kind: server.KindCall}, err
}

// methodsOf reads an OpenRPC document, as rpc.discover writes it.
func methodsOf(doc json.RawMessage) ([]server.Method, error) {
	var openRPC struct {
		Methods []struct {
			Name        string          `json:"name"`
			Summary     string          `json:"summary"`
			Description string          `json:"description"`
			Kind        server.Kind     `json:"x-kind"`
			Input       json.RawMessage `json:"x-input"`
			Output      json.RawMessage `json:"x-output"`
			Params      []openRPCValue  `json:"params"`
			Result      openRPCValue    `json:"result"`
		} `json:"methods"`
	}
	if err := codec.Unmarshal(doc, &openRPC); err != nil {
		return nil, fmt.Errorf("reading the answer to rpc.discover: %w", err)
	}
	var methods []server.Method
	for _, m := range openRPC.Methods {
		methods = append(methods, server.Method{
			Name: m.Name, Title: m.Summary, Description: m.Description, Kind: m.Kind,
			Params: objectSchema(m.Params), Result: dataSchema(m.Result.Schema), Input: m.Input, Output: m.Output,
		})
	}
	return methods, nil
}

type openRPCValue struct {
	Name     string          `json:"name"`
	Required bool            `json:"required"`
	Schema   json.RawMessage `json:"schema"`
}

// objectSchema is built as text to keep the params in order.
func objectSchema(params []openRPCValue) json.RawMessage {
	var properties, required []string
	for _, p := range params {
		name := string(jsonscan.AppendString(nil, p.Name))
		properties = append(properties, name+":"+cmp.Or(string(p.Schema), "{}"))
		if p.Required {
			required = append(required, name)
		}
	}
	return fmt.Appendf(nil, `{"type":"object","properties":{%s},"required":[%s]}`, strings.Join(properties, ","), strings.Join(required, ","))
}

// dataSchema finds the schema of the data in that of an ACK.
func dataSchema(ack json.RawMessage) json.RawMessage {
	for outcome := range jsonscan.Elements(jsonscan.Member(ack, "oneOf")) {
		if data := jsonscan.Member(jsonscan.Member(outcome, "properties"), "data"); data != nil {
			return data
		}
	}
	return nil
}
