package callargs

import (
	"cmp"
	"encoding/json"
	"iter"
	"slices"
	"strings"

	"github.com/rpcd/rpcd/internal/jsonscan"
)

// A Shape is as much of a JSON Schema as it takes to type and describe a value.
// The zero Shape takes any value.
type Shape struct {
	doc, root []byte // root holds what doc's references point to
}

// ShapeOf reads a schema, which may be empty.
func ShapeOf(schema json.RawMessage) Shape { return Shape{schema, schema} }

func (s Shape) sub(doc []byte) Shape { return Shape{doc, s.root} }

// maxBranches ends a schema that refers to itself without end.
const maxBranches = 64

// branches returns s and every schema that it refers to or combines.
func (s Shape) branches() [][]byte {
	docs := [][]byte{s.doc}
	for i := 0; i < len(docs) && i < maxBranches; i++ {
		if ref, ok := jsonscan.String(jsonscan.Member(docs[i], "$ref")); ok {
			target := s.root
			for _, step := range strings.Split(ref, "/")[1:] {
				target = jsonscan.Member(target, step)
			}
			docs = append(docs, target)
		}
		for _, keyword := range []string{"anyOf", "oneOf", "allOf"} {
			docs = slices.AppendSeq(docs, jsonscan.Elements(jsonscan.Member(docs[i], keyword)))
		}
	}
	return docs
}

// keyword yields the keyword's value in each branch that has it.
func (s Shape) keyword(name string) iter.Seq[[]byte] {
	return func(yield func([]byte) bool) {
		for _, doc := range s.branches() {
			if value := jsonscan.Member(doc, name); value != nil && !yield(value) {
				return
			}
		}
	}
}

func (s Shape) first(name string) []byte {
	for value := range s.keyword(name) {
		return value
	}
	return nil
}

// types returns the JSON types that s names, or none if it takes any.
func (s Shape) types() []string {
	var types []string
	add := func(name string) {
		if name != "" && !slices.Contains(types, name) {
			types = append(types, name)
		}
	}
	for value := range s.keyword("type") {
		for _, item := range slices.AppendSeq([][]byte{value}, jsonscan.Elements(value)) {
			name, _ := jsonscan.String(item)
			add(name)
		}
	}
	if types == nil {
		for _, value := range s.enum() {
			add(typeOf(value))
		}
	}
	return types
}

func (s Shape) enum() [][]byte {
	values := slices.Collect(s.keyword("const"))
	for list := range s.keyword("enum") {
		values = slices.AppendSeq(values, jsonscan.Elements(list))
	}
	return values
}

// only reports whether s takes the given type and, null aside, no other.
func (s Shape) only(name string) bool {
	return slices.Equal(slices.DeleteFunc(s.types(), func(t string) bool { return t == "null" }), []string{name})
}

// Items returns the shape of an array's elements.
func (s Shape) Items() Shape { return s.sub(s.first("items")) }

func (s Shape) property(name string) (_ Shape, declared bool) {
	for properties := range s.keyword("properties") {
		if doc := jsonscan.Member(properties, name); doc != nil {
			return s.sub(doc), true
		}
	}
	return s.sub(s.first("additionalProperties")), false
}

// typeOf names the type of valid JSON that has no space before it.
func typeOf(value []byte) string {
	return cmp.Or(map[byte]string{'"': "string", '{': "object", '[': "array", 't': "boolean", 'f': "boolean", 'n': "null"}[value[0]], "number")
}

// String describes s in a few words, such as "integer" or "[string]".
func (s Shape) String() string { return s.describe(3) }

func (s Shape) describe(depth int) string {
	if len(s.enum()) > 0 {
		return strings.Join(s.Choices(), "|")
	}
	types := s.types()
	if i := slices.Index(types, "array"); i >= 0 && depth > 0 {
		types[i] = "[" + s.Items().describe(depth-1) + "]"
	}
	return cmp.Or(strings.Join(types, "|"), "any")
}

// Choices returns the values that s takes, as they are typed, if they are few.
func (s Shape) Choices() []string {
	if s.only("boolean") {
		return []string{"true", "false"}
	}
	var choices []string
	for _, value := range s.enum() {
		text, ok := jsonscan.String(value)
		if !ok {
			text = string(value)
		}
		choices = append(choices, text)
	}
	return choices
}

// A Field is a member of an object.
type Field struct {
	Shape
	Name, Description string
	Required          bool
	Default           json.RawMessage
}

// Fields returns the members that s declares, in order.
func (s Shape) Fields() []Field {
	var required []string
	for item := range jsonscan.Elements(s.first("required")) {
		name, _ := jsonscan.String(item)
		required = append(required, name)
	}
	var fields []Field
	for name, doc := range jsonscan.Members(s.first("properties")) {
		f := Field{Shape: s.sub(doc), Name: string(name), Required: slices.Contains(required, string(name))}
		f.Description, _ = jsonscan.String(f.first("description"))
		f.Default = f.first("default")
		fields = append(fields, f)
	}
	return fields
}
