// Package postcard translates between postcard, the format of Rust's irpc, and
// JSON. Postcard carries no names or types, so a Go type says what the bytes
// mean on one side and what the JSON looks like on the other:
//
//	bool, string             bool, String
//	int8 … int64, int        i8 … i64, i64
//	uint8 … uint64, uint     u8 … u64, u64
//	float32, float64         f32, f64
//	*T, []T, [N]T, map[K]V   Option<T>, Vec<T>, [T; N], BTreeMap<K, V>
//	struct                   its JSON fields in order; none is ()
//	time.Duration            std::time::Duration
//	time.Time, other text    String
package postcard

import (
	"encoding"
	"encoding/json"
	"fmt"
	"reflect"
	"slices"
	"strings"
	"time"

	jsonv2 "github.com/go-json-experiment/json"
	"github.com/go-json-experiment/json/jsontext"
)

type kind uint8

const (
	kindBool kind = iota
	kindInt
	kindUint
	kindFloat
	kindString
	kindBytes
	kindDuration
	kindQuoted // a number or bool that JSON holds in a string
	kindOption
	kindList
	kindMap
	kindStruct
)

// A Type translates the values of one Go type. It is safe for concurrent use.
type Type struct {
	kind      kind
	bits      int  // of a number
	fixed     bool // a list or bytes whose length is not sent
	length    int  // that length
	key, elem *Type
	fields    []field
	zero      string // the text of a string's zero value
}

type field struct {
	name   string
	prefix []byte // "name":
	typ    *Type
	// omitZero leaves a zero value out of the JSON, as a Go client would, so
	// that an optional field's constraints apply only when it is set. A
	// required field is never left out: its None is null.
	omitZero bool
}

// For returns the translator for t, or an error that names the part of t that
// postcard cannot carry.
func For(t reflect.Type) (*Type, error) { return compiler{}.compile(t) }

// A compiler remembers the types that it has begun, so that they can recur.
type compiler map[reflect.Type]*Type

func implements[I any](t reflect.Type) bool {
	return reflect.PointerTo(t).Implements(reflect.TypeFor[I]())
}

func ownJSON(t reflect.Type) bool {
	return implements[json.Marshaler](t) || implements[json.Unmarshaler](t) ||
		implements[jsonv2.MarshalerTo](t) || implements[jsonv2.UnmarshalerFrom](t)
}

func (c compiler) compile(t reflect.Type) (p *Type, err error) {
	if p := c[t]; p != nil {
		return p, nil
	}
	p = new(Type)
	c[t] = p
	switch k := t.Kind(); {
	case t == reflect.TypeFor[time.Duration]():
		p.kind = kindDuration
	case t == reflect.TypeFor[time.Time]():
		p.kind, p.zero = kindString, time.Time{}.Format(time.RFC3339)
	case k == reflect.Interface || ownJSON(t) || t == reflect.TypeFor[json.Number]():
		err = fmt.Errorf("%s has no fixed shape; use a concrete type, or a string that holds JSON", t)
	case k == reflect.String || implements[encoding.TextMarshaler](t) || implements[encoding.TextUnmarshaler](t):
		p.kind = kindString
	case k == reflect.Bool:
		p.kind = kindBool
	case reflect.Int <= k && k <= reflect.Int64:
		p.kind, p.bits = kindInt, t.Bits()
	case reflect.Uint <= k && k <= reflect.Uint64:
		p.kind, p.bits = kindUint, t.Bits()
	case k == reflect.Float32 || k == reflect.Float64:
		p.kind, p.bits = kindFloat, t.Bits()
	case k == reflect.Pointer && t.Elem().Kind() != reflect.Pointer:
		p.kind = kindOption
		p.elem, err = c.compile(t.Elem())
	case k == reflect.Slice || k == reflect.Array:
		p.kind = kindList
		if t.Elem() == reflect.TypeFor[byte]() {
			p.kind = kindBytes
		}
		if k == reflect.Array {
			p.fixed, p.length = true, t.Len()
		}
		p.elem, err = c.compile(t.Elem())
	case k == reflect.Map:
		p.kind = kindMap
		if p.key, err = c.mapKey(t.Key()); err == nil {
			p.elem, err = c.compile(t.Elem())
		}
	case k == reflect.Struct:
		p.kind = kindStruct
		err = c.addFields(p, t)
	default:
		err = fmt.Errorf("%s has no form in both postcard and JSON", t)
	}
	if err != nil {
		return nil, err
	}
	return p, nil
}

func (c compiler) mapKey(t reflect.Type) (*Type, error) {
	p, err := c.compile(t)
	if err != nil {
		return nil, err
	}
	if p = quoted(p); t.Kind() == reflect.Bool || p.kind != kindQuoted && p.kind != kindString {
		return nil, fmt.Errorf("a map's keys must be strings or numbers, not %s", t)
	}
	return p, nil
}

// quoted returns p as the JSON option "string" changes it.
func quoted(p *Type) *Type {
	switch {
	case p.kind == kindBool || p.kind == kindInt || p.kind == kindUint || p.kind == kindFloat:
		return &Type{kind: kindQuoted, elem: p}
	case p.kind == kindOption && p.elem != nil:
		return &Type{kind: kindOption, elem: quoted(p.elem)}
	}
	return p
}

// addFields appends the fields of the struct t to p. Those of an embedded
// struct take its place, which is also how postcard writes a nested struct.
func (c compiler) addFields(p *Type, t reflect.Type) error {
	for f := range t.Fields() {
		tag := f.Tag.Get("json")
		options := strings.Split(tag, ",")
		name, options := options[0], options[1:]
		inline := f.Anonymous && name == "" || slices.Contains(options, "inline") || slices.Contains(options, "embed")
		var err error
		switch {
		case tag == "-" || !f.IsExported() && !f.Anonymous:
		case inline && f.Type.Kind() == reflect.Struct:
			err = c.addFields(p, f.Type)
		case inline:
			err = fmt.Errorf("only a struct can be embedded, not %s; give the field a JSON name", f.Type)
		default:
			err = c.addField(p, f, name, options)
		}
		if err != nil {
			return fmt.Errorf("field %s: %w", f.Name, err)
		}
	}
	return nil
}

func (c compiler) addField(p *Type, f reflect.StructField, name string, options []string) error {
	if name == "" {
		name = f.Name
	}
	if slices.ContainsFunc(p.fields, func(f field) bool { return f.name == name }) {
		return fmt.Errorf("two fields are named %q", name)
	}
	typ, err := c.compile(f.Type)
	if err != nil {
		return err
	}
	optional := false
	for _, option := range options {
		switch {
		case option == "string":
			typ = quoted(typ)
		case option == "omitempty" || option == "omitzero":
			optional = true
		case strings.HasPrefix(option, "format:"):
			return fmt.Errorf("the JSON option %s is not supported", option)
		}
	}
	prefix, err := jsontext.AppendQuote(nil, name)
	keywords := "," + f.Tag.Get("jsonschema") + ","
	switch {
	case strings.Contains(keywords, ",required,"):
		optional = false
	case strings.Contains(keywords, ",default="):
		// None asks for the default. The caller's 0 or false must not become it.
		optional = typ.kind == kindOption
	}
	p.fields = append(p.fields, field{name, append(prefix, ':'), typ, optional})
	return err
}
