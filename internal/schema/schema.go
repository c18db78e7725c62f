// Package schema derives JSON Schemas from Go types, accepts foreign ones, and
// checks JSON against either.
//
// Every schema is first normalised to a plain form that any MCP host reads.
// The common keywords of that form are compiled to a plan, which checks a value
// in one pass over its bytes. Only a schema with a keyword that the plan lacks
// (oneOf, if, patternProperties, ...) also pays for the generic validator.
//
// A Schema is immutable and safe for concurrent use.
package schema

import (
	"bytes"
	"encoding/json"
	"fmt"
	"reflect"
	"slices"

	validator "github.com/santhosh-tekuri/jsonschema/v6"

	"github.com/rpcd/rpcd/internal/codec"
	"github.com/rpcd/rpcd/internal/jsonscan"
)

// maxDocument bounds a foreign schema, in bytes.
const maxDocument = 1 << 20

// Schema is a compiled JSON Schema.
type Schema struct {
	doc     []byte
	fields  []Field
	plan    *node
	flat    *flat             // nil if there is no shortcut
	generic *validator.Schema // nil if the plan covers every keyword

	unchecked []string
}

// Field is a member of the object that a schema describes.
type Field struct {
	Name     string
	Required bool
	Schema   json.RawMessage // stands alone: it has the $defs that it refers to
}

// ForParams describes the params of a method. The type is a struct, a pointer
// to one, a map, or a type that takes any JSON; the schema is of type object.
func ForParams(t reflect.Type) (*Schema, error) { return forType(t, true) }

// ForValue describes a result or a stream item.
func ForValue(t reflect.Type) (*Schema, error) { return forType(t, false) }

func forType(t reflect.Type, params bool) (*Schema, error) {
	doc, err := reflectType(t, params)
	if err != nil {
		return nil, fmt.Errorf("type %v: %w", t, err)
	}
	s, err := build(doc, t)
	if err != nil {
		return nil, fmt.Errorf("type %v: %w", t, err)
	}
	return s, nil
}

// Compile accepts a schema of any draft from 4 to 2020-12. A $ref must point
// into doc: nothing is ever loaded from a file or a URL. A pattern that cannot
// be matched in linear time is published but not checked; see Unchecked.
func Compile(doc []byte) (*Schema, error) {
	if len(doc) > maxDocument {
		return nil, fmt.Errorf("the schema has %d bytes; at most %d are allowed", len(doc), maxDocument)
	}
	compact, err := jsonscan.AppendLine(nil, doc)
	if err != nil {
		return nil, fmt.Errorf("the schema is not valid JSON: %w", err)
	}
	return build(compact, nil)
}

// build compiles doc, which came from the Go type t unless that is nil.
func build(doc []byte, t reflect.Type) (*Schema, error) {
	doc, err := normalise(doc)
	if err != nil {
		return nil, err
	}
	var generic *validator.Schema
	if t == nil { // this also checks doc against the meta-schema
		if generic, err = compileGeneric(doc); err != nil {
			return nil, err
		}
	}
	s := &Schema{doc: doc, fields: fieldsOf(doc)}
	if doc, s.unchecked = relax(doc); s.unchecked != nil {
		if t != nil { // no later check would make up for it
			_, err := compilePattern(s.unchecked[0])
			return nil, fmt.Errorf("pattern %q: %w", s.unchecked[0], err)
		}
		generic = nil
	}
	p := newPlanner(doc)
	s.plan = p.compile(doc)
	if p.err != nil {
		return nil, p.err
	}
	// Generators often write "default": null beside a type that refuses null,
	// so a foreign schema's bad default is only left unapplied.
	if err := p.checkDefaults(); err != nil && t != nil {
		return nil, err
	}
	if p.partial {
		if s.generic = generic; generic == nil {
			if s.generic, err = compileGeneric(doc); err != nil {
				return nil, err
			}
		}
	} else if t != nil {
		s.flat = newFlat(t, s.plan)
	}
	return s, nil
}

func fieldsOf(doc []byte) []Field {
	root := parseObject(doc)
	required := parseStrings(root.get("required"))
	var fields []Field
	for _, m := range parseObject(root.get("properties")) {
		schema := m.value
		if defs := root.get("$defs"); defs != nil && bytes.Contains(schema, []byte(`"$ref":`)) {
			schema = parseObject(schema).set("$defs", defs).encode()
		}
		fields = append(fields, Field{m.name, slices.Contains(required, m.name), schema})
	}
	return fields
}

// JSON returns the normalised schema, which the caller must not change.
func (s *Schema) JSON() json.RawMessage { return slices.Clip(s.doc) }

// Fields returns the root's properties in declared order. The caller must not
// change them.
func (s *Schema) Fields() []Field { return slices.Clip(s.fields) }

// Unchecked returns the patterns of a foreign schema that its owner has to check
// itself. The caller must not change them.
func (s *Schema) Unchecked() []string { return slices.Clip(s.unchecked) }

var emptyObject = []byte("{}")

// Object turns JSON-RPC params into an object. Absent and null params become
// {}, an array fills Fields in order, and an object is returned as it is.
// The caller must not change the result.
func (s *Schema) Object(params []byte) ([]byte, error) {
	c := cursor{data: params}
	switch c.peek() {
	case '{':
		return params, nil
	case 0, 'n':
		return slices.Clip(emptyObject), nil
	case '[':
	default:
		return nil, mismatch("an object or an array", c.value()).locate()
	}
	var named object
	count := 0
	for c.enter(); c.more(); count++ {
		if value := c.value(); count < len(s.fields) {
			named = append(named, member{s.fields[count].Name, value})
		}
	}
	if count > len(s.fields) {
		return nil, &Error{Message: fmt.Sprintf("expected at most %d params by position%s, got %d",
			len(s.fields), s.plan.listFields(), count)}
	}
	return named.encode(), nil
}

// Decode validates data, applies defaults and decodes the outcome into dst, a
// pointer to the type that the schema was made for. It keeps no reference to
// data. Its errors are of type *Error.
func (s *Schema) Decode(data []byte, dst any) error { return s.decode(data, dst, false) }

// DecodeScanned is [Schema.Decode] for data that has passed [jsonscan.Check], which it need not repeat.
func (s *Schema) DecodeScanned(data []byte, dst any) error { return s.decode(data, dst, true) }

func (s *Schema) decode(data []byte, dst any, scanned bool) error {
	if s.flat != nil && s.flat.decode(data, dst, scanned) {
		return nil
	}
	w := newWalker(data)
	defer w.release()
	if err := s.validate(w); err != nil {
		return err
	}
	data = w.result()
	if err := codec.Unmarshal(data, dst); err != nil {
		return decodeError(err, data)
	}
	return nil
}

// Check validates data and returns it with defaults applied and integers in
// plain form (5.0 as 5). If that changes nothing it returns data itself. Its
// errors are of type *Error.
func (s *Schema) Check(data []byte) ([]byte, error) {
	if err := checkSyntax(data); err != nil {
		return nil, err
	}
	w := newWalker(data)
	defer w.release()
	if err := s.validate(w); err != nil {
		return nil, err
	}
	if w.edited {
		return bytes.Clone(w.result()), nil
	}
	return data, nil
}

func (s *Schema) validate(w *walker) error {
	if f := w.walk(s.plan); f != nil {
		if err := checkSyntax(w.data); err != nil {
			return err // what the plan made of broken JSON would mislead
		}
		return f.locate()
	}
	if s.generic != nil {
		return validateGeneric(s.generic, w.data)
	}
	return nil
}

// Coerce mends the slips that language models make, where the schema leaves no
// doubt: a number, boolean, object or array sent inside a string, and null for
// an optional member that cannot be null. It reports whether it changed
// anything; the outcome still has to be validated.
func (s *Schema) Coerce(data []byte) ([]byte, bool) {
	if checkSyntax(data) != nil {
		return data, false
	}
	return coerce(s.plan, data, 0)
}

func checkSyntax(data []byte) error {
	if err := jsonscan.Check(data, maxSteps); err != nil {
		return &Error{Message: "not valid JSON: " + clip(err.Error(), maxReason)}
	}
	return nil
}
