package client

import (
	"cmp"
	"context"
	"encoding/json"
	"errors"
	"fmt"
	"iter"
	"reflect"

	"github.com/rpcd/rpcd/internal/schema"
)

// Method is a Go function that others can call through the server. Make one
// with [Func] or its stream forms, and pass it to [Client.Provide] or
// [Client.Handle], which report a type that cannot be used.
//
// The function is written as for the server: params and items are checked
// against the schemas of their types, a returned error is a failure ACK, and a
// *jsonrpc2.Error is a protocol error. A panic costs that call only. Its context
// ends when the call is cancelled or times out, or the connection is lost.
type Method struct {
	spec methodSpec
	run  func(ctx context.Context, f *flow, params []byte) (any, error)
	err  error
}

// methodSpec is an entry of peer/provide.
type methodSpec struct {
	Name        string          `json:"name"`
	Description string          `json:"description,omitempty"`
	Title       string          `json:"title,omitempty"`
	Kind        string          `json:"kind"`
	Params      json.RawMessage `json:"params,omitempty"`
	Result      json.RawMessage `json:"result,omitempty"`
	Input       json.RawMessage `json:"input,omitempty"`
	Output      json.RawMessage `json:"output,omitempty"`
	Tool        bool            `json:"tool,omitempty"`
	ReadOnly    bool            `json:"read_only,omitempty"`
	Destructive bool            `json:"destructive,omitempty"`
	Idempotent  bool            `json:"idempotent,omitempty"`
}

const kindCall = "call"

// An Option describes a Method in the server's listings.
type Option func(*methodSpec)

// Doc sets the description.
func Doc(text string) Option { return func(m *methodSpec) { m.Description = text } }

// Title sets a short name for people.
func Title(text string) Option { return func(m *methodSpec) { m.Title = text } }

// Tool offers the method as an MCP tool.
func Tool() Option { return func(m *methodSpec) { m.Tool = true } }

// ReadOnly says that the method changes nothing.
func ReadOnly() Option { return func(m *methodSpec) { m.ReadOnly = true } }

// Destructive says that the method may delete or overwrite.
func Destructive() Option { return func(m *methodSpec) { m.Destructive = true } }

// Idempotent says that repeating a call has no further effect.
func Idempotent() Option { return func(m *methodSpec) { m.Idempotent = true } }

// Func makes a method of fn, for calls and notifications alike. Use struct{}
// for no params; a result of struct{} is null.
func Func[P, R any](name string, fn func(context.Context, P) (R, error), opts ...Option) Method {
	return newMethod(name, kindCall, opts, func(ctx context.Context, _ *flow, p P) (R, error) {
		return fn(ctx, p)
	})
}

// ServerStreamFunc makes a method that sends items to its caller.
func ServerStreamFunc[P, O, R any](name string, fn func(ctx context.Context, p P, send func(O) error) (R, error), opts ...Option) Method {
	m := newMethod(name, "server-stream", opts, func(ctx context.Context, f *flow, p P) (R, error) {
		return fn(ctx, p, sender[O](f))
	})
	describe[O](&m, &m.spec.Output)
	return m
}

// ClientStreamFunc makes a method that reads items from its caller.
func ClientStreamFunc[P, I, R any](name string, fn func(ctx context.Context, p P, in iter.Seq2[I, error]) (R, error), opts ...Option) Method {
	var input *schema.Schema
	m := newMethod(name, "client-stream", opts, func(ctx context.Context, f *flow, p P) (R, error) {
		return fn(ctx, p, receiver[I](f, input))
	})
	input = describe[I](&m, &m.spec.Input)
	return m
}

// BidiStreamFunc makes a method that both reads and sends items.
func BidiStreamFunc[P, I, O, R any](name string, fn func(ctx context.Context, p P, in iter.Seq2[I, error], send func(O) error) (R, error), opts ...Option) Method {
	var input *schema.Schema
	m := newMethod(name, "bidi-stream", opts, func(ctx context.Context, f *flow, p P) (R, error) {
		return fn(ctx, p, receiver[I](f, input), sender[O](f))
	})
	input = describe[I](&m, &m.spec.Input)
	describe[O](&m, &m.spec.Output)
	return m
}

func newMethod[P, R any](name, kind string, opts []Option, fn func(context.Context, *flow, P) (R, error)) Method {
	m := Method{spec: methodSpec{Name: name, Kind: kind}}
	for _, opt := range opts {
		opt(&m.spec)
	}
	params, err := schema.ForParams(reflect.TypeFor[P]())
	if err != nil {
		m.err = err
		return m
	}
	m.spec.Params = params.JSON()
	void := reflect.TypeFor[R]() == reflect.TypeFor[struct{}]()
	if void {
		m.spec.Result = json.RawMessage(`{"type":"null"}`)
	} else {
		describe[R](&m, &m.spec.Result)
	}
	m.run = func(ctx context.Context, f *flow, raw []byte) (any, error) {
		var p P
		raw, err := params.Object(raw)
		if err == nil {
			err = params.Decode(raw, &p)
		}
		if err != nil {
			return nil, schema.Invalid("params", err)
		}
		result, err := fn(ctx, f, p)
		if err != nil || void {
			return nil, err
		}
		return &result, nil
	}
	return m
}

// describe stores the schema of T in doc, or the reason that it has none in m.
func describe[T any](m *Method, doc *json.RawMessage) *schema.Schema {
	s, err := schema.ForValue(reflect.TypeFor[T]())
	if m.err = cmp.Or(m.err, err); err == nil {
		*doc = s.JSON()
	}
	return s
}

func sender[O any](f *flow) func(O) error {
	return func(item O) error { return f.send(&item) }
}

func receiver[I any](f *flow, s *schema.Schema) iter.Seq2[I, error] {
	return func(yield func(I, error) bool) {
		for {
			var item I
			raw, err := f.recv()
			if f.ctx.Err() != nil {
				err = context.Cause(f.ctx)
			} else if err != nil { // the caller has ended its side
				return
			} else if err = s.Decode(raw, &item); err != nil {
				err = schema.Invalid("item", err)
				f.cancel(err)
			}
			if !yield(item, err) || err != nil {
				return
			}
		}
	}
}

// methodSet holds methods by their full names.
type methodSet map[string]*Method

func newMethodSet(prefix string, methods []Method) (methodSet, error) {
	set := make(methodSet, len(methods))
	for _, m := range methods {
		name := prefix + m.spec.Name
		switch {
		case m.spec.Name == "":
			return nil, errors.New("a method has no name")
		case m.err != nil:
			return nil, fmt.Errorf("method %s: %w", name, m.err)
		case set[name] != nil:
			return nil, fmt.Errorf("method %s is given twice", name)
		}
		set[name] = &m
	}
	return set, nil
}
