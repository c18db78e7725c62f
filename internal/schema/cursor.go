package schema

import (
	"bytes"
	"slices"

	"github.com/rpcd/rpcd/internal/jsonscan"
)

// cursor steps through JSON, descending as it goes so that nested values are
// read once. It does not check syntax: on broken input it yields nonsense, but
// always advances and stays in bounds.
type cursor struct {
	data []byte
	pos  int
}

// peek skips white space and returns the next byte, or 0 at the end.
func (c *cursor) peek() byte {
	for ; c.pos < len(c.data); c.pos++ {
		if b := c.data[c.pos]; b > ' ' {
			return b
		}
	}
	return 0
}

// enter steps into the object or array that comes next.
func (c *cursor) enter() {
	if c.peek() != 0 {
		c.pos++
	}
}

// more moves to the next member or element, or past the closing bracket.
func (c *cursor) more() bool {
	switch c.peek() {
	case 0:
		return false
	case '}', ']':
		c.pos++
		return false
	case ',':
		c.pos++
		c.peek()
	}
	return true
}

// name reads a member's name and its colon.
func (c *cursor) name() []byte {
	name := unquote(c.value())
	if c.peek() == ':' {
		c.pos++
	}
	return name
}

// value reads a whole value.
func (c *cursor) value() []byte {
	first := c.peek()
	start := c.pos
	switch first {
	case 0:
	case '"':
		c.skipString()
	case '{', '[':
		c.skipNested()
	default:
		for c.pos++; c.pos < len(c.data); c.pos++ {
			if b := c.data[c.pos]; b <= ' ' || b == ',' || b == '}' || b == ']' {
				break
			}
		}
	}
	return c.data[start:c.pos:c.pos]
}

func (c *cursor) skipString() {
	for c.pos++; ; {
		i := bytes.IndexByte(c.data[c.pos:], '"')
		if i < 0 {
			c.pos = len(c.data)
			return
		}
		c.pos += i + 1
		slashes := 0
		for c.data[c.pos-2-slashes] == '\\' { // stops at the opening quote
			slashes++
		}
		if slashes%2 == 0 {
			return
		}
	}
}

func (c *cursor) skipNested() {
	for depth := 0; c.pos < len(c.data); {
		switch c.data[c.pos] {
		case '"':
			c.skipString()
			continue
		case '{', '[':
			depth++
		case '}', ']':
			depth--
		}
		if c.pos++; depth == 0 {
			return
		}
	}
}

// unquote returns the text of a JSON string, and nothing for any other value.
func unquote(raw []byte) []byte {
	text, _ := jsonscan.Text(raw)
	return text
}

func quote(text string) []byte { return jsonscan.AppendString(nil, text) }

// object is a JSON object that keeps the order of its members.
type object []member

type member struct {
	name  string
	value []byte
}

// parseObject returns nil for anything but an object.
func parseObject(raw []byte) (o object) {
	c := cursor{data: raw}
	if c.peek() != '{' {
		return nil
	}
	for c.enter(); c.more(); {
		o = append(o, member{string(c.name()), c.value()})
	}
	return o
}

// parseArray returns nil for anything but an array.
func parseArray(raw []byte) (elements [][]byte) {
	c := cursor{data: raw}
	if c.peek() != '[' {
		return nil
	}
	for c.enter(); c.more(); {
		elements = append(elements, c.value())
	}
	return elements
}

func parseStrings(raw []byte) (texts []string) {
	for _, element := range parseArray(raw) {
		texts = append(texts, string(unquote(element)))
	}
	return texts
}

func encodeArray(elements ...[]byte) []byte {
	return slices.Concat([]byte("["), bytes.Join(elements, []byte(",")), []byte("]"))
}

func (o object) get(name string) []byte {
	for _, m := range o {
		if m.name == name {
			return m.value
		}
	}
	return nil
}

func (o object) set(name string, value []byte) object {
	for i := range o {
		if o[i].name == name {
			o[i].value = value
			return o
		}
	}
	return append(o, member{name, value})
}

func (o object) without(names ...string) object {
	return slices.DeleteFunc(slices.Clone(o), func(m member) bool { return slices.Contains(names, m.name) })
}

func (o object) encode() []byte {
	raw := []byte("{")
	for i, m := range o {
		if i > 0 {
			raw = append(raw, ',')
		}
		raw = append(append(append(raw, quote(m.name)...), ':'), m.value...)
	}
	return append(raw, '}')
}
