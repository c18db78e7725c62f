package schema

import (
	"encoding"
	stdjson "encoding/json"
	"errors"
	"fmt"
	"maps"
	"reflect"
	"slices"
	"strconv"
	"time"

	"github.com/go-json-experiment/json"
	"github.com/invopop/jsonschema"
)

var (
	timeType     = reflect.TypeFor[time.Time]()
	durationType = reflect.TypeFor[time.Duration]()
	numberType   = reflect.TypeFor[stdjson.Number]()
)

// form is how a type is encoded, or decoded: by its kind or by a method.
type form int

const (
	formPlain form = iota
	formText
	formJSON
)

type formMethod struct {
	iface reflect.Type
	form  form
}

// The methods that the codec calls, in its order of preference.
var (
	marshalers = []formMethod{
		{reflect.TypeFor[json.MarshalerTo](), formJSON},
		{reflect.TypeFor[json.Marshaler](), formJSON},
		{reflect.TypeFor[encoding.TextAppender](), formText},
		{reflect.TypeFor[encoding.TextMarshaler](), formText},
	}
	unmarshalers = []formMethod{
		{reflect.TypeFor[json.UnmarshalerFrom](), formJSON},
		{reflect.TypeFor[json.Unmarshaler](), formJSON},
		{reflect.TypeFor[encoding.TextUnmarshaler](), formText},
	}
)

func formOf(t reflect.Type, methods []formMethod) form {
	for _, m := range methods {
		if reflect.PointerTo(t).Implements(m.iface) {
			return m.form
		}
	}
	return formPlain
}

func isBytes(t reflect.Type) bool {
	return (t.Kind() == reflect.Slice || t.Kind() == reflect.Array) && t.Elem() == reflect.TypeFor[byte]()
}

// reflector describes Go types as the codec treats them. It walks the types
// itself, since invopop/jsonschema differs from the codec on pointers, methods,
// embedding and recursion, and has that library read the tags of each struct.
type reflector struct {
	params    bool           // the values are only ever decoded
	open      []reflect.Type // being described
	recursive []reflect.Type // described in $defs
	nullable  []*jsonschema.Schema
}

func reflectType(t reflect.Type, params bool) ([]byte, error) {
	if t == nil {
		return nil, errors.New("there is no type to describe")
	}
	if params && t.Kind() == reflect.Pointer {
		t = t.Elem()
	}
	r := reflector{params: params}
	root, err := r.schema(t)
	if err != nil {
		return nil, err
	}
	if params {
		if root.Type != "object" && root.Type != "" || t.Kind() == reflect.Pointer {
			return nil, errors.New("params must be a struct, a pointer to one, or a map; wrap the value in a struct")
		}
		root.Type = "object"
	}
	defs := jsonschema.Definitions{}
	maps.Copy(defs, root.Definitions)
	for i := 0; i < len(r.recursive); i++ {
		if defs[r.defName(i)], err = r.describe(r.recursive[i]); err != nil {
			return nil, err
		}
	}
	// Null is added last, so that tags and hooks see the plain schema.
	for _, s := range r.nullable {
		addNull(s)
	}
	root.Definitions = defs
	return stdjson.Marshal(root)
}

func addNull(s *jsonschema.Schema) {
	if s.Type == "" && s.Ref == "" && s.OneOf == nil && s.AnyOf == nil && s.Enum == nil {
		return // it takes any value
	}
	inner := *s
	*s = jsonschema.Schema{
		AnyOf: []*jsonschema.Schema{&inner, {Type: "null"}},
		Title: inner.Title, Description: inner.Description, Default: inner.Default,
	}
	inner.Title, inner.Description, inner.Default = "", "", nil
}

func (r *reflector) allowNull(s *jsonschema.Schema) {
	if !slices.Contains(r.nullable, s) {
		r.nullable = append(r.nullable, s)
	}
}

func (r *reflector) defName(i int) string {
	return defName(r.recursive[i].Name(), i)
}

// schema returns a new schema for t, or a reference if t contains itself.
func (r *reflector) schema(t reflect.Type) (*jsonschema.Schema, error) {
	i := slices.Index(r.recursive, t)
	if i < 0 && t.Name() != "" && slices.Contains(r.open, t) {
		i, r.recursive = len(r.recursive), append(r.recursive, t)
	}
	if i >= 0 {
		return &jsonschema.Schema{Ref: defsPrefix + r.defName(i)}, nil
	}
	return r.describe(t)
}

// describe honours the methods by which invopop/jsonschema lets a type speak
// for itself.
func (r *reflector) describe(t reflect.Type) (*jsonschema.Schema, error) {
	r.open = append(r.open, t)
	defer func() { r.open = r.open[:len(r.open)-1] }()

	zero := newWithEmbedded(t, nil).Interface()
	switch hook := zero.(type) {
	case interface{ JSONSchemaAlias() any }:
		return r.schema(reflect.TypeOf(hook.JSONSchemaAlias()))
	case interface{ JSONSchema() *jsonschema.Schema }:
		return detach(hook.JSONSchema()), nil
	}
	s, err := r.derive(t)
	if hook, ok := zero.(interface{ JSONSchemaExtend(*jsonschema.Schema) }); ok && err == nil {
		hook.JSONSchemaExtend(s)
	}
	return s, err
}

// newWithEmbedded is reflect.New, but also fills embedded pointers, so that the
// methods promoted from them can be called.
func newWithEmbedded(t reflect.Type, within []reflect.Type) reflect.Value {
	pointer := reflect.New(t)
	if t.Kind() != reflect.Struct || slices.Contains(within, t) {
		return pointer
	}
	for f, v := range pointer.Elem().Fields() {
		switch {
		case !f.Anonymous || !v.CanSet():
		case v.Kind() == reflect.Pointer:
			v.Set(newWithEmbedded(f.Type.Elem(), append(within, t)))
		default:
			v.Set(newWithEmbedded(f.Type, append(within, t)).Elem())
		}
	}
	return pointer
}

// detach copies the parts of s that tags may change, since a hook may return
// the same schema every time.
func detach(s *jsonschema.Schema) *jsonschema.Schema {
	if s == nil || s == jsonschema.TrueSchema {
		return new(jsonschema.Schema)
	}
	c := *s
	c.Enum, c.Examples, c.Extras = slices.Clip(c.Enum), slices.Clip(c.Examples), maps.Clone(c.Extras)
	c.OneOf, c.AnyOf = slices.Clip(c.OneOf), slices.Clip(c.AnyOf)
	if c.Items != nil {
		c.Items = detach(c.Items)
	}
	if c.AdditionalProperties != nil {
		c.AdditionalProperties = detach(c.AdditionalProperties)
	}
	return &c
}

func (r *reflector) form(t reflect.Type) form {
	in, out := formOf(t, unmarshalers), formOf(t, marshalers)
	switch {
	case r.params:
		return in
	case in != formPlain && in != out: // a stream item may travel either way
		return formJSON
	}
	return out
}

func (r *reflector) derive(t reflect.Type) (*jsonschema.Schema, error) {
	switch form := r.form(t); {
	case t == timeType:
		return &jsonschema.Schema{Type: "string", Format: "date-time"}, nil
	case t == durationType:
		return &jsonschema.Schema{Type: "string", Examples: []any{"1.5s"}}, nil
	case t == numberType:
		return &jsonschema.Schema{Type: "number"}, nil
	case form == formJSON && r.params && hasSchemaTags(t): // or they would silently not apply
		return r.structSchema(t)
	case form == formJSON:
		return &jsonschema.Schema{}, nil
	case form == formText:
		return &jsonschema.Schema{Type: "string"}, nil
	case isBytes(t):
		return &jsonschema.Schema{Type: "string", ContentEncoding: "base64"}, nil
	}
	switch kind := t.Kind(); {
	case kind == reflect.Bool:
		return &jsonschema.Schema{Type: "boolean"}, nil
	case kind == reflect.String:
		return &jsonschema.Schema{Type: "string"}, nil
	case isInteger(kind):
		return integerSchema(t), nil
	case isFloat(kind):
		return &jsonschema.Schema{Type: "number"}, nil
	case kind == reflect.Interface && r.params && t.NumMethod() > 0:
		return nil, fmt.Errorf("JSON cannot be decoded into the interface %v", t)
	case kind == reflect.Interface:
		return &jsonschema.Schema{}, nil
	case kind == reflect.Struct:
		return r.structSchema(t)
	case kind == reflect.Pointer, kind == reflect.Slice, kind == reflect.Array, kind == reflect.Map:
		return r.container(t)
	}
	return nil, fmt.Errorf("%v cannot be encoded as JSON", t)
}

func (r *reflector) container(t reflect.Type) (*jsonschema.Schema, error) {
	element, err := r.schema(t.Elem())
	if err != nil {
		return nil, err
	}
	switch t.Kind() {
	case reflect.Pointer:
		r.allowNull(element)
		return element, nil
	case reflect.Slice:
		return &jsonschema.Schema{Type: "array", Items: element}, nil
	case reflect.Array:
		length := uint64(t.Len())
		return &jsonschema.Schema{Type: "array", Items: element, MinItems: &length, MaxItems: &length}, nil
	}
	if key := t.Key(); key.Kind() != reflect.String && !isInteger(key.Kind()) && !isFloat(key.Kind()) && r.form(key) == formPlain {
		return nil, fmt.Errorf("%v cannot be encoded as JSON: keys must be strings, numbers or text marshalers", t)
	}
	return &jsonschema.Schema{Type: "object", AdditionalProperties: element}, nil
}

func isInteger(k reflect.Kind) bool { return reflect.Int <= k && k <= reflect.Uintptr }
func isFloat(k reflect.Kind) bool   { return k == reflect.Float32 || k == reflect.Float64 }

// integerSchema states the range of the types small enough for it to matter.
func integerSchema(t reflect.Type) *jsonschema.Schema {
	s := &jsonschema.Schema{Type: "integer"}
	number := func(n int64) stdjson.Number { return stdjson.Number(strconv.FormatInt(n, 10)) }
	switch bits := t.Bits(); t.Kind() {
	case reflect.Int8, reflect.Int16, reflect.Int32:
		s.Minimum, s.Maximum = number(-1<<(bits-1)), number(1<<(bits-1)-1)
	case reflect.Uint8, reflect.Uint16, reflect.Uint32:
		s.Minimum, s.Maximum = "0", number(1<<bits-1)
	case reflect.Uint, reflect.Uint64, reflect.Uintptr:
		s.Minimum = "0"
	}
	return s
}
