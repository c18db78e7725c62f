package schema

import (
	"cmp"
	"errors"
	"fmt"
	"reflect"
	"slices"
	"strings"

	"github.com/go-json-experiment/json"
	"github.com/invopop/jsonschema"

	"github.com/rpcd/rpcd/internal/codec"
)

// structField is a field that the codec encodes, perhaps of an embedded struct.
type structField struct {
	reflect.StructField
	name     string
	options  []string
	named    bool // by its tag
	optional bool // reached through a pointer, which may be nil
}

// layout is the JSON shape of a struct.
type layout struct {
	fields []structField
	rest   reflect.Type // of the embedded map or raw value that takes other members
	sealed reflect.Type // an embedded pointer that is unexported, and so cannot be set
	open   bool         // unknown members are allowed and ignored
}

func (l *layout) collect(t reflect.Type, within []reflect.Type, index []int, optional bool) {
	if slices.Contains(within, t) {
		return
	}
	for f := range t.Fields() {
		tag := f.Tag.Get("json")
		if f.Name == "_" && f.Tag.Get("jsonschema") == "additionalProperties=true" {
			l.open = true
		}
		if tag == "-" || !f.IsExported() && !f.Anonymous {
			continue
		}
		f.Index = slices.Concat(index, f.Index)
		name, rest, _ := strings.Cut(tag, ",")
		options := strings.Split(rest, ",")
		inner, isPointer := f.Type, f.Type.Kind() == reflect.Pointer
		if isPointer {
			inner = inner.Elem()
		}
		switch embedded := f.Anonymous && name == "" || slices.Contains(options, "embed"); {
		case !embedded:
			l.fields = append(l.fields, structField{f, cmp.Or(name, f.Name), options, name != "", optional})
		case inner.Kind() == reflect.Struct:
			if isPointer && !f.IsExported() {
				l.sealed = f.Type
			}
			l.collect(inner, append(within, t), f.Index, optional || isPointer)
		default:
			l.rest = inner
		}
	}
}

// visible applies Go's rules for fields of one name: the shallowest wins, then
// the one named by a tag, and a tie hides them all.
func (l *layout) visible() (fields []structField) {
	for i, f := range l.fields {
		hidden := false
		for j, rival := range l.fields {
			if deeper := len(f.Index) - len(rival.Index); i != j && rival.name == f.name && (deeper > 0 || deeper == 0 && (rival.named || !f.named)) {
				hidden = true
			}
		}
		if !hidden {
			fields = append(fields, f)
		}
	}
	return fields
}

// hasSchemaTags reports whether t is a struct with a jsonschema tag on a field.
func hasSchemaTags(t reflect.Type) bool {
	var l layout
	if t.Kind() == reflect.Struct {
		l.collect(t, nil, nil, false)
	}
	return slices.ContainsFunc(l.fields, func(f structField) bool { return f.Tag.Get("jsonschema") != "" })
}

func (r *reflector) structSchema(t reflect.Type) (*jsonschema.Schema, error) {
	// The codec finds its own objections to a struct on first use.
	var err error
	if formOf(t, unmarshalers) == formPlain {
		err = codec.Unmarshal(emptyObject, reflect.New(t).Interface())
	}
	if err != nil {
		if semantic, ok := errors.AsType[*json.SemanticError](err); ok && semantic.Err != nil {
			err = semantic.Err
		}
		return nil, fmt.Errorf("%v cannot be encoded as JSON: %w", t, err)
	}
	var l layout
	l.collect(t, nil, nil, false)
	if r.params && l.sealed != nil {
		return nil, fmt.Errorf("JSON cannot be decoded into the embedded %v; export that type, or embed it without the pointer", l.sealed)
	}
	s := &jsonschema.Schema{Type: "object", Properties: jsonschema.NewProperties(), AdditionalProperties: jsonschema.FalseSchema}
	for _, f := range l.visible() {
		if f.Tag.Get("jsonschema") == "-" { // never accepted, but it is sent
			l.open = l.open || !r.params
		} else if err := r.addField(s, f); err != nil {
			return nil, fmt.Errorf("field %s: %w", f.Name, err)
		}
	}
	if l.rest != nil && l.rest.Kind() == reflect.Map {
		s.AdditionalProperties, err = r.schema(l.rest.Elem())
	} else if l.rest != nil || l.open {
		s.AdditionalProperties = nil
	}
	return s, err
}

func (r *reflector) addField(parent *jsonschema.Schema, f structField) error {
	s, err := r.schema(f.Type)
	if err != nil {
		return err
	}
	if slices.Contains(f.options, "string") {
		if s.Type != "integer" && s.Type != "number" && s.Type != "boolean" && s.Type != "string" {
			return fmt.Errorf(`the "string" option does not apply to %v`, f.Type)
		}
		*s = jsonschema.Schema{Type: "string"}
	}
	tags, err := parseTags(f.Tag.Get("jsonschema"))
	if err != nil {
		return err
	}
	if err := tags.apply(s, parent, f); err != nil {
		return err
	}
	if tags.has("default") {
		if err := checkDefault(s.Default, f); err != nil {
			return err
		}
	}
	if tags.has("nullable") {
		r.allowNull(s)
	}
	parent.Properties.Set(f.name, s)
	omitted := f.optional || slices.Contains(f.options, "omitempty") || slices.Contains(f.options, "omitzero")
	if tags.has("required") || !omitted && s.Default == nil {
		parent.Required = append(parent.Required, f.name)
	}
	return nil
}

// checkDefault refuses a default that the field could not hold, which would
// otherwise fail every call that relies on it.
func checkDefault(value any, f structField) error {
	if slices.Contains(f.options, "string") {
		return nil
	}
	data, err := codec.Marshal(value)
	if err != nil {
		return fmt.Errorf("its default: %w", err)
	}
	if err := codec.Unmarshal(data, reflect.New(f.Type).Interface()); err != nil {
		return fmt.Errorf("its default: %w", decodeError(err, data))
	}
	return nil
}
