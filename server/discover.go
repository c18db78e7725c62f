package server

import (
	"context"
	"encoding/json"
	"fmt"

	"github.com/rpcd/rpcd/internal/schema"
)

// The parts of an OpenRPC document that rpc.discover uses.
type (
	openRPC struct {
		OpenRPC string          `json:"openrpc"`
		Info    openRPCInfo     `json:"info"`
		Methods []openRPCMethod `json:"methods"`
	}
	openRPCInfo struct {
		Title   string `json:"title"`
		Version string `json:"version"`
	}
	openRPCMethod struct {
		Name           string          `json:"name"`
		Summary        string          `json:"summary,omitempty"`
		Description    string          `json:"description,omitempty"`
		ParamStructure string          `json:"paramStructure"`
		Params         []openRPCValue  `json:"params"`
		Result         openRPCValue    `json:"result"`
		Kind           Kind            `json:"x-kind"`
		Input          json.RawMessage `json:"x-input,omitempty"`
		Output         json.RawMessage `json:"x-output,omitempty"`
	}
	openRPCValue struct {
		Name     string          `json:"name"`
		Required bool            `json:"required,omitempty"`
		Schema   json.RawMessage `json:"schema"`
	}
)

func (s *Server) registerDiscover() {
	s.mustBuildIn(&entry{
		Method: Method{Name: "rpc.discover", Kind: KindCall},
		role:   discovery,
		handler: func(_ context.Context, call *Call) (any, error) {
			doc := &openRPC{OpenRPC: "1.3.2", Info: openRPCInfo{s.opts.Name, s.opts.Version}}
			for _, e := range s.registry.all() {
				if e.listed() && e.Allows(call.Principal()) {
					doc.Methods = append(doc.Methods, e.openRPC(fmt.Sprintf("/methods/%d", len(doc.Methods))))
				}
			}
			return doc, nil
		},
	}, nil)
}

// openRPC describes e for the place at in the document, which the references of recursive types start from.
func (e *entry) openRPC(at string) openRPCMethod {
	m := openRPCMethod{
		Name: e.Name, Summary: e.Title, Description: e.Description, ParamStructure: "either", Kind: e.Kind,
		Input:  schema.Rebase(e.Input, at+"/x-input"),
		Output: schema.Rebase(e.Output, at+"/x-output"),
		Result: openRPCValue{Name: "ack", Schema: fmt.Appendf(nil, ackSchema, schema.Rebase(e.Result, at+"/result/schema/oneOf/0/properties/data"))},
	}
	if e.params != nil {
		for i, f := range e.params.Fields() {
			m.Params = append(m.Params, openRPCValue{f.Name, f.Required, schema.Rebase(f.Schema, fmt.Sprintf("%s/params/%d/schema", at, i))})
		}
	}
	return m
}

const ackSchema = `{"type":"object","oneOf":[
	{"properties":{"success":{"const":true},"data":%s},"required":["success","data"],"additionalProperties":false},
	{"properties":{"success":{"const":false},"error":{"type":"string"}},"required":["success","error"],"additionalProperties":false}]}`
