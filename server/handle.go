package server

import (
	"context"
	"encoding/json"
	"errors"
	"fmt"
	"io"
	"iter"
	"reflect"
	"slices"

	"github.com/rpcd/rpcd/internal/schema"
)

// Handle registers fn as the method name of ns.
//
// P is a struct, or struct{} for no params. Its schema comes from its json and
// jsonschema tags; a field is required unless it is omitempty or has a default.
// fn only runs with params that satisfy it. An R of struct{} is sent as null.
//
// Like the other Handle functions, it panics if the name is malformed, reserved
// or taken, or a type cannot be encoded: those are mistakes in the program.
func Handle[P, R any](ns *Namespace, name string, fn func(context.Context, P) (R, error), opts ...Option) {
	e, err := typed(KindCall, func(ctx context.Context, _ *Call, p P) (R, error) { return fn(ctx, p) })
	ns.mustRegister(name, e, opts, err)
}

// HandleServerStream registers a method that sends items and then returns its
// result. send waits while the caller has no room, and fails once the call is over.
func HandleServerStream[P, O, R any](ns *Namespace, name string, fn func(ctx context.Context, p P, send func(O) error) (R, error), opts ...Option) {
	e, err := typed(KindServerStream, func(ctx context.Context, call *Call, p P) (R, error) {
		return fn(ctx, p, sender[O](call))
	})
	_, outErr := describe[O](&e.Output, &e.Types.Output)
	ns.mustRegister(name, e, opts, err, outErr)
}

// HandleClientStream registers a method that reads its caller's items. in ends
// without an error only if the caller ended its side; after an error it yields no more.
func HandleClientStream[P, I, R any](ns *Namespace, name string, fn func(ctx context.Context, p P, in iter.Seq2[I, error]) (R, error), opts ...Option) {
	var items *schema.Schema
	e, err := typed(KindClientStream, func(ctx context.Context, call *Call, p P) (R, error) {
		return fn(ctx, p, receiver[I](call, items))
	})
	items, inErr := describe[I](&e.Input, &e.Types.Input)
	ns.mustRegister(name, e, opts, err, inErr)
}

// HandleBidiStream registers a method that both reads and sends items, from
// the same goroutine or from different ones.
func HandleBidiStream[P, I, O, R any](ns *Namespace, name string, fn func(ctx context.Context, p P, in iter.Seq2[I, error], send func(O) error) (R, error), opts ...Option) {
	var items *schema.Schema
	e, err := typed(KindBidiStream, func(ctx context.Context, call *Call, p P) (R, error) {
		return fn(ctx, p, receiver[I](call, items), sender[O](call))
	})
	items, inErr := describe[I](&e.Input, &e.Types.Input)
	_, outErr := describe[O](&e.Output, &e.Types.Output)
	ns.mustRegister(name, e, opts, err, inErr, outErr)
}

// typed returns the entry for a typed function. It is never nil, even with an error.
func typed[P, R any](kind Kind, fn func(context.Context, *Call, P) (R, error)) (*entry, error) {
	e := &entry{Method: Method{Kind: kind}}
	e.Types.Params = reflect.TypeFor[P]()
	params, err := schema.ForParams(e.Types.Params)
	if err != nil {
		return e, err
	}
	e.params, e.Params = params, params.JSON()
	if _, err := describe[R](&e.Result, &e.Types.Result); err != nil {
		return e, err
	}
	nothing := e.Types.Result == reflect.TypeFor[struct{}]()
	raw := e.Types.Result == reflect.TypeFor[json.RawMessage]() || e.Types.Result.Kind() == reflect.Interface
	if nothing {
		e.Result = json.RawMessage(`{"type":"null"}`)
	}
	e.handler = func(ctx context.Context, call *Call) (any, error) {
		var v struct { // one allocation for both
			params P
			result R
		}
		decode := params.Decode
		if call.private {
			decode = params.DecodeScanned
		}
		err := call.validate(func(raw []byte) error {
			v.params = *new(P)
			return decode(raw, &v.params)
		})
		if err != nil {
			return nil, err
		}
		switch v.result, err = fn(ctx, call, v.params); {
		case err != nil || nothing:
			return nil, err
		case call.private && !raw:
			return &v.result, nil
		}
		return v.result, nil
	}
	return e, nil
}

func describe[T any](doc *json.RawMessage, t *reflect.Type) (*schema.Schema, error) {
	*t = reflect.TypeFor[T]()
	s, err := schema.ForValue(*t)
	if err == nil {
		*doc = s.JSON()
	}
	return s, err
}

func (ns *Namespace) mustRegister(name string, e *entry, opts []Option, errs ...error) {
	for _, opt := range opts {
		opt(e)
	}
	err := errors.Join(errs...)
	if err == nil && e.ScopeArg != "" && !slices.ContainsFunc(e.params.Fields(), func(f schema.Field) bool { return f.Name == e.ScopeArg }) {
		err = fmt.Errorf("ScopeArg names %q, which is not a param", e.ScopeArg)
	}
	if err == nil {
		err = ns.register(name, e)
	}
	if err != nil {
		panic(fmt.Errorf("server: cannot register %s/%s: %w", ns.name, name, err))
	}
}

func sender[O any](call *Call) func(O) error {
	return func(item O) error { return call.Send(&item) }
}

func receiver[I any](call *Call, items *schema.Schema) iter.Seq2[I, error] {
	return func(yield func(I, error) bool) {
		for {
			var item I
			raw, err := call.Recv()
			if err == io.EOF { //nolint:errorlint // the end is never wrapped
				return
			}
			if err == nil {
				err = schema.Invalid("item", items.DecodeScanned(raw, &item))
			}
			if !yield(item, err) || err != nil {
				return
			}
		}
	}
}
