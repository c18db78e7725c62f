package schema

import (
	"errors"
	"fmt"
	"reflect"
	"regexp"
	"slices"
	"strconv"
	"strings"
	"unicode/utf8"

	"github.com/go-json-experiment/json"

	"github.com/rpcd/rpcd/internal/rpcerr"
	"github.com/rpcd/rpcd/internal/suggest"
)

// How many bytes of someone else's text an error repeats.
const (
	maxExcerpt = 60
	maxReason  = 300
)

// Error says why a value was refused.
type Error struct {
	Field   string // such as "files[2].name"; empty for the value as a whole
	Message string // names the field, what was expected and what came
}

func (e *Error) Error() string { return e.Message }

// Invalid turns a refusal of what, "params" or "item", into the protocol error
// that names its field, and nil into nil.
func Invalid(what string, err error) error {
	if err == nil {
		return nil
	}
	e := rpcerr.InvalidParams.New("invalid %s: %v", what, err)
	if located, ok := errors.AsType[*Error](err); ok && located.Field != "" {
		return rpcerr.With(e, "field", located.Field)
	}
	return e
}

// failure is an Error on its way up from the value at fault.
type failure struct {
	path   []string // innermost first
	reason string
}

func mismatch(expected string, got []byte) *failure {
	return &failure{reason: "expected " + expected + ", got " + describe(got)}
}

func missing(expected string) *failure {
	return &failure{reason: "required field is missing; expected " + expected}
}

var plainName = regexp.MustCompile(`^[\pL\pN_$-]+$`)

func (f *failure) inMember(name string) *failure {
	if len(name) <= maxExcerpt && plainName.MatchString(name) {
		f.path = append(f.path, "."+name)
	} else {
		f.path = append(f.path, "["+strconv.Quote(clip(name, maxExcerpt))+"]")
	}
	return f
}

func (f *failure) inElement(i int) *failure {
	f.path = append(f.path, "["+strconv.Itoa(i)+"]")
	return f
}

// at places f at the value that tokens lead to in data.
func (f *failure) at(data []byte, tokens []string) *failure {
	_, inArray := follow(data, tokens)
	for i, token := range slices.Backward(tokens) {
		if index, err := strconv.Atoi(token); inArray[i] && err == nil {
			f.inElement(index)
		} else {
			f.inMember(token)
		}
	}
	return f
}

// follow returns the value that the tokens of a JSON pointer lead to, and
// which of them index an array.
func follow(data []byte, tokens []string) (value []byte, inArray []bool) {
	c := cursor{data: data}
	for _, token := range tokens {
		isArray := c.peek() == '['
		inArray = append(inArray, isArray)
		c.enter()
		for i := 0; c.more(); i++ {
			if isArray && strconv.Itoa(i) == token || !isArray && string(c.name()) == token {
				break
			}
			c.value()
		}
	}
	return c.value(), inArray
}

func (f *failure) locate() *Error {
	if len(f.path) == 0 {
		return &Error{Message: f.reason}
	}
	slices.Reverse(f.path)
	field := clip(strings.TrimPrefix(strings.Join(f.path, ""), "."), maxReason)
	return &Error{Field: field, Message: field + ": " + f.reason}
}

func (n *node) unknown(name string) *failure {
	f := &failure{reason: "unknown field; none is expected here"}
	if len(n.properties) > 0 {
		f.reason = "unknown field; expected one of" + n.listFields()
		if nearest := suggest.Nearest(clip(name, maxExcerpt), n.names()); nearest != "" {
			f.reason = fmt.Sprintf("unknown field; did you mean %q?", nearest)
		}
	}
	return f.inMember(name)
}

func (n *node) names() (names []string) {
	for _, p := range n.properties {
		names = append(names, p.name)
	}
	return names
}

func (n *node) listFields() string {
	if len(n.properties) == 0 {
		return ""
	}
	return " (" + clip(strings.Join(n.names(), ", "), maxReason) + ")"
}

// expected words what n admits.
func (n *node) expected() string {
	rules, admitted := n.resolve()
	if rules != nil && rules.enum != nil {
		return rules.enumText
	}
	return admitted.String()
}

func (k kinds) String() string {
	switch {
	case k == kindAny:
		return "any value"
	case k == 0:
		return "no value"
	case k&kindFraction != 0:
		k &^= kindInteger
	}
	var names []string
	for i, name := range []string{"a string", "an integer", "a number", "a boolean", "an object", "an array", "null"} {
		if k&(1<<i) != 0 {
			names = append(names, name)
		}
	}
	return strings.Join(names, " or ")
}

// describe words a value briefly, with no control characters.
func describe(raw []byte) string {
	if len(raw) == 0 {
		return "nothing"
	}
	switch kind := kindOf(raw[0]); kind {
	case kindString:
		return "the string " + strconv.Quote(clip(string(unquote(raw)), maxExcerpt))
	case kindObject, kindArray:
		return kind.String()
	}
	return clip(string(raw), maxExcerpt)
}

func clip(s string, limit int) string {
	if len(s) <= limit {
		return s
	}
	for limit > 0 && !utf8.RuneStart(s[limit]) {
		limit--
	}
	return s[:limit] + "…"
}

// decodeError words what only the Go type could refuse: a number that does not
// fit, a bad time, or whatever an UnmarshalJSON method objects to.
func decodeError(err error, data []byte) error {
	if err := checkSyntax(data); err != nil {
		return err
	}
	semantic, ok := errors.AsType[*json.SemanticError](err)
	if !ok {
		return &Error{Message: clip(err.Error(), maxReason)}
	}
	tokens := slices.Collect(semantic.JSONPointer.Tokens())
	got, _ := follow(data, tokens)
	if len(semantic.JSONValue) > 0 { // it may be a map's key
		got = semantic.JSONValue
	}
	t := semantic.GoType
	if t != nil && t.Kind() == reflect.Pointer {
		t = t.Elem()
	}
	var f *failure
	switch {
	case t == timeType:
		f = mismatch(`an RFC 3339 time such as "2006-01-02T15:04:05Z"`, got)
	case t == durationType:
		f = mismatch(`a duration such as "1.5s" or "2h45m"`, got)
	case t == nil || formOf(t, unmarshalers) != formPlain:
		f = &failure{reason: fmt.Sprintf("cannot accept %s: %s", describe(got), clip(fmt.Sprint(semantic.Err), maxReason))}
	case isBytes(t):
		f = mismatch("bytes in base64", got)
	case t.Kind() == reflect.Interface:
		f = mismatch(ordinaryNumber, got)
	default:
		f = mismatch("a value that fits "+t.Kind().String(), got)
	}
	return f.at(data, tokens).locate()
}
