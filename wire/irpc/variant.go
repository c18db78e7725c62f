package irpc

import (
	"encoding/binary"
	"encoding/json"
	"errors"
	"fmt"
	"reflect"
	"slices"

	"github.com/rpcd/rpcd/internal/frames"
	"github.com/rpcd/rpcd/internal/postcard"
	"github.com/rpcd/rpcd/internal/suggest"
	"github.com/rpcd/rpcd/server"
)

// A variant is a method with the layout of its frames.
type variant struct {
	Method
	readOnly bool
	streams  bool           // the reply is a stream of items
	params   *postcard.Type // follows the variant's index
	input    *postcard.Type // nil if the client sends no items
	output   *postcard.Type // the result, or each item
}

func compile(srv *server.Server, methods []Method) ([]variant, error) {
	if len(methods) == 0 {
		return nil, errors.New("no methods are listed; name them in the order of the client's protocol enum")
	}
	variants := make([]variant, len(methods))
	for i, listed := range methods {
		m, ok := srv.Method(listed.Name)
		if !ok {
			return nil, unknownMethod(srv, listed.Name)
		}
		variants[i].Method = listed
		if err := variants[i].layOut(m); err != nil {
			return nil, fmt.Errorf("postcard cannot carry %s: %w", m.Name, err)
		}
	}
	return variants, nil
}

func unknownMethod(srv *server.Server, name string) error {
	var names []string
	for _, m := range srv.Methods() {
		names = append(names, m.Name)
	}
	if near := suggest.Nearest(name, names); near != "" {
		return fmt.Errorf("there is no method %q; did you mean %s?", name, near)
	}
	return fmt.Errorf("there is no method %q", name)
}

func (v *variant) layOut(m server.Method) (err error) {
	params := m.Types.Params
	if params == nil {
		return errors.New("it has no Go types")
	}
	if params.Kind() == reflect.Pointer {
		params = params.Elem() // a handler's way to avoid a copy, not an Option
	}
	layout := func(part string, t reflect.Type) (p *postcard.Type) {
		if err == nil {
			if p, err = postcard.For(t); err != nil {
				err = fmt.Errorf("its %s: %w", part, err)
			}
		}
		return p
	}
	v.readOnly = m.ReadOnly
	v.params = layout("params", params)
	if m.Kind.Receives() {
		v.input = layout("input", m.Types.Input)
	}
	if v.streams = m.Kind.Sends(); v.streams {
		v.output = layout("output", m.Types.Output)
	} else {
		v.output = layout("result", m.Types.Result)
	}
	return err
}

func hasLogin(variants []variant) bool {
	return slices.ContainsFunc(variants, func(v variant) bool { return v.Name == "auth/login" })
}

var spanContext, _ = postcard.For(reflect.TypeFor[*map[string]string]())

// parseRequest reads the first frame of a stream.
func (l *Listener) parseRequest(body []byte) (_ *variant, _ json.RawMessage, err error) {
	variants, limits := l.variants, l.opts.Limits
	if l.spans {
		if _, body, err = spanContext.Cut(body, limits.MaxDepth, limits.MaxMessage); err != nil {
			return nil, nil, frames.Bad("the span context: %v", err)
		}
	}
	index, n := binary.Uvarint(body)
	if n <= 0 || index >= uint64(len(variants)) {
		return nil, nil, frames.Bad("the request is none of the %d variants", len(variants))
	}
	v := &variants[index]
	params, err := v.params.ToJSON(body[n:], limits.MaxDepth, limits.MaxMessage)
	if err != nil {
		return nil, nil, frames.Bad("the params of variant %d, %s: %v", index, v.Name, err)
	}
	return v, params, nil
}
