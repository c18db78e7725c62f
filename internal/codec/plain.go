package codec

import (
	"encoding"
	stdjson "encoding/json"
	"reflect"
	"slices"
	"strconv"
	"strings"
	"sync"
	"time"

	"github.com/go-json-experiment/json"

	"github.com/rpcd/rpcd/internal/jsonscan"
)

// A plainEncoder is a shortcut for the commonest results: strings, integers and
// booleans, and structs, slices and pointers of those. It writes the same bytes
// as the library in a fraction of the time, and cannot fail. A type that has
// anything else in it (methods, maps, embedding, recursion) has none.
type plainEncoder func(dst []byte, v reflect.Value) []byte

var plainEncoders sync.Map // by reflect.Type

func plainEncoderOf(t reflect.Type) plainEncoder {
	enc, ok := plainEncoders.Load(t)
	if !ok {
		enc, _ = plainEncoders.LoadOrStore(t, newPlainEncoder(t, nil))
	}
	return enc.(plainEncoder)
}

func newPlainEncoder(t reflect.Type, within []reflect.Type) plainEncoder {
	if slices.Contains(within, t) || hasOwnForm(t) {
		return nil
	}
	within = append(within, t)
	switch t.Kind() {
	case reflect.String:
		return func(dst []byte, v reflect.Value) []byte { return jsonscan.AppendString(dst, v.String()) }
	case reflect.Bool:
		return func(dst []byte, v reflect.Value) []byte { return strconv.AppendBool(dst, v.Bool()) }
	case reflect.Int, reflect.Int8, reflect.Int16, reflect.Int32, reflect.Int64:
		return func(dst []byte, v reflect.Value) []byte { return strconv.AppendInt(dst, v.Int(), 10) }
	case reflect.Uint, reflect.Uint16, reflect.Uint32, reflect.Uint64: // not bytes, whose slices are base64
		return func(dst []byte, v reflect.Value) []byte { return strconv.AppendUint(dst, v.Uint(), 10) }
	case reflect.Pointer:
		return pointerEncoder(newPlainEncoder(t.Elem(), within))
	case reflect.Slice:
		return sliceEncoder(newPlainEncoder(t.Elem(), within))
	case reflect.Struct:
		return structEncoder(t, within)
	}
	return nil
}

// hasOwnForm reports whether a type may have a say in its JSON. Durations and numbers have one here.
func hasOwnForm(t reflect.Type) bool {
	return t == reflect.TypeFor[time.Duration]() || t == reflect.TypeFor[stdjson.Number]() ||
		slices.ContainsFunc(ownForms, reflect.PointerTo(t).Implements)
}

var ownForms = []reflect.Type{
	reflect.TypeFor[json.Marshaler](), reflect.TypeFor[json.MarshalerTo](),
	reflect.TypeFor[encoding.TextMarshaler](), reflect.TypeFor[encoding.TextAppender](),
	reflect.TypeFor[interface{ IsZero() bool }](),
}

func pointerEncoder(elem plainEncoder) plainEncoder {
	if elem == nil {
		return nil
	}
	return func(dst []byte, v reflect.Value) []byte {
		if v.IsNil() {
			return append(dst, "null"...)
		}
		return elem(dst, v.Elem())
	}
}

func sliceEncoder(elem plainEncoder) plainEncoder {
	if elem == nil {
		return nil
	}
	return func(dst []byte, v reflect.Value) []byte {
		dst = append(dst, '[')
		for i := range v.Len() {
			if i > 0 {
				dst = append(dst, ',')
			}
			dst = elem(dst, v.Index(i))
		}
		return append(dst, ']')
	}
}

type plainField struct {
	index  int
	prefix string // the quoted name and its colon
	omit   func(reflect.Value) bool
	encode plainEncoder
}

func structEncoder(t reflect.Type, within []reflect.Type) plainEncoder {
	var fields []plainField
	for i := range t.NumField() {
		f := t.Field(i)
		name, option, hasOption := strings.Cut(f.Tag.Get("json"), ",")
		if name == "" {
			name = f.Name
		}
		field := plainField{index: i, prefix: `"` + name + `":`, encode: newPlainEncoder(f.Type, within)}
		switch kind := f.Type.Kind(); {
		case !hasOption, option == "omitempty" && kind == reflect.Struct:
		case option == "omitempty" && kind == reflect.Slice:
			field.omit = func(v reflect.Value) bool { return v.Len() == 0 }
		case option == "omitempty", option == "omitzero":
			field.omit = reflect.Value.IsZero
		default:
			return nil
		}
		if field.encode == nil || f.Anonymous || !f.IsExported() || !isPlainName(name) ||
			slices.ContainsFunc(fields, func(other plainField) bool { return other.prefix == field.prefix }) {
			return nil
		}
		fields = append(fields, field)
	}
	return func(dst []byte, v reflect.Value) []byte {
		dst = append(dst, '{')
		start := len(dst)
		for i := range fields {
			f := &fields[i]
			if value := v.Field(f.index); f.omit == nil || !f.omit(value) {
				if len(dst) > start {
					dst = append(dst, ',')
				}
				dst = f.encode(append(dst, f.prefix...), value)
			}
		}
		return append(dst, '}')
	}
}

func isPlainName(name string) bool {
	return strings.Trim(name, "abcdefghijklmnopqrstuvwxyzABCDEFGHIJKLMNOPQRSTUVWXYZ0123456789_") == ""
}
