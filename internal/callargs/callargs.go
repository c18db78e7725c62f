// Package callargs turns what is typed on a command line, or piped into it,
// into JSON of the types that a method's schemas ask for.
//
// It does not validate. Text that cannot be what the schema wants stays a
// string, so that the server, which is the one judge, names the mistake.
package callargs

import (
	"bytes"
	"encoding/json"
	"errors"
	"fmt"
	"math/big"
	"slices"
	"strconv"
	"strings"
	"unicode/utf8"

	"github.com/rpcd/rpcd/internal/jsonscan"
)

// Params builds params from one JSON object or array, or from arguments of the
// forms key=text and key:=json. A dotted key reaches into an object, and a key
// that takes an array may be repeated. No arguments give nil.
func Params(args []string, shape Shape) (json.RawMessage, error) {
	if len(args) == 0 {
		return nil, nil
	}
	var root node
	for _, arg := range args {
		if !utf8.ValidString(arg) {
			return nil, fmt.Errorf("argument %q is not UTF-8", arg)
		}
		if trimmed := strings.TrimSpace(arg); strings.HasPrefix(trimmed, "{") || strings.HasPrefix(trimmed, "[") {
			if len(args) > 1 {
				return nil, errors.New("JSON params must be the only argument; put them in single quotes")
			}
			return parseJSON("params", arg)
		}
		key, text, ok := strings.Cut(arg, "=")
		key, isJSON := strings.CutSuffix(key, ":")
		if !ok || key == "" {
			return nil, fmt.Errorf("argument %q is not key=value%s", arg, guessKey(arg, shape))
		}
		if err := root.set(key, shape, text, isJSON); err != nil {
			return nil, fmt.Errorf("%s: %w", key, err)
		}
	}
	return root.appendJSON(nil), nil
}

func guessKey(arg string, shape Shape) string {
	fields := shape.Fields()
	if i := slices.IndexFunc(fields, func(f Field) bool { return f.Required }); i >= 0 && !strings.Contains(arg, "=") {
		return fmt.Sprintf("; did you mean %s=%s?", fields[i].Name, arg)
	}
	return ""
}

func parseJSON(what, text string) (json.RawMessage, error) {
	var compact bytes.Buffer
	if err := json.Compact(&compact, []byte(text)); err != nil {
		return nil, fmt.Errorf("%s: not JSON: %w; strings need double quotes, which the shell keeps only inside single ones", what, err)
	}
	return compact.Bytes(), nil
}

// A node is a value under construction: whole, or a list, or an object.
type node struct {
	name    string
	value   json.RawMessage
	items   []json.RawMessage
	members []*node
}

var errTwice = errors.New("given twice")

func (n *node) member(name string) *node {
	for _, m := range n.members {
		if m.name == name {
			return m
		}
	}
	n.members = append(n.members, &node{name: name})
	return n.members[len(n.members)-1]
}

func (n *node) set(key string, parent Shape, text string, isJSON bool) (err error) {
	shape, declared := parent.property(key)
	if head, rest, dotted := strings.Cut(key, "."); dotted && !declared {
		if inner, _ := parent.property(head); inner.types() == nil || slices.Contains(inner.types(), "object") {
			m := n.member(head)
			if m.value != nil || m.items != nil {
				return errTwice
			}
			return m.set(rest, inner, text, isJSON)
		}
	}
	m := n.member(key)
	value := shape.convert(text)
	if isJSON {
		if value, err = parseJSON("the value after :=", text); err != nil {
			return err
		}
	}
	isItem := !isJSON && shape.only("array") && typeOf(value) == "string"
	switch {
	case m.value != nil, m.members != nil, m.items != nil && !isItem:
		return errTwice
	case isItem:
		m.items = append(m.items, shape.Items().convert(text))
	default:
		m.value = value
	}
	return nil
}

func (n *node) appendJSON(dst []byte) []byte {
	if n.value != nil {
		return append(dst, n.value...)
	}
	separator, end := byte('{'), byte('}')
	if n.items != nil {
		separator, end = '[', ']'
	}
	for _, item := range n.items {
		dst, separator = append(append(dst, separator), item...), ','
	}
	for _, m := range n.members {
		dst = jsonscan.AppendString(append(dst, separator), m.name)
		dst, separator = m.appendJSON(append(dst, ':')), ','
	}
	return append(dst, end)
}

// convert reads text as JSON if that gives a type which s takes, other than a
// string, and otherwise as a string. Where s takes only strings, even "null" is one.
func (s Shape) convert(text string) json.RawMessage {
	types, literal := s.types(), text
	if s.only("boolean") {
		literal = spellBoolean(text)
	} else if s.only("integer") || s.only("number") {
		literal = spellNumber(text)
	}
	if value, err := parseJSON("", literal); err == nil && !s.only("string") {
		name := typeOf(value)
		if name != "string" && (types == nil || slices.Contains(types, name) || name == "number" && slices.Contains(types, "integer")) {
			return value
		}
	}
	return jsonscan.AppendString(nil, text)
}

func spellBoolean(text string) string {
	switch strings.ToLower(text) {
	case "true", "yes", "on", "1":
		return "true"
	case "false", "no", "off", "0":
		return "false"
	}
	return text
}

// spellNumber rewrites the numbers that JSON has no spelling for, such as +5,
// 007 and .5, and leaves the rest with every digit.
func spellNumber(text string) string {
	if json.Valid([]byte(text)) {
		return text
	}
	if n, ok := new(big.Int).SetString(text, 10); ok {
		return n.String()
	}
	if f, err := strconv.ParseFloat(text, 64); err == nil {
		return strconv.FormatFloat(f, 'g', -1, 64)
	}
	return text
}
