package schema

import (
	"cmp"
	"fmt"
	"math"
	"strconv"
	"strings"
)

// kinds is a set of JSON types.
type kinds uint8

const (
	kindString kinds = 1 << iota
	kindInteger
	kindFraction // a number that is not an integer
	kindBoolean
	kindObject
	kindArray
	kindNull

	kindNumber = kindInteger | kindFraction
	kindAny    = kindNull<<1 - 1
)

var kindByName = map[string]kinds{
	"string": kindString, "integer": kindInteger, "number": kindNumber, "boolean": kindBoolean,
	"object": kindObject, "array": kindArray, "null": kindNull,
}

// node is the compiled form of one subschema.
type node struct {
	kinds kinds // what the value may be; never narrower than the schema

	// A node with a delegate has no rules of its own, but may add null.
	delegate *node
	orNull   bool

	enum     map[string]bool // by canonical form
	enumText string
	bounds   []bound
	pattern  *pattern

	length, items, members span

	element *node // nil allows anything
	unique  bool

	properties []property
	byName     map[string]int
	others     *node // nil allows anything
	closed     bool
}

type property struct {
	name     string
	node     *node
	required bool
	fallback []byte // the default
	member   []byte // `,"name":default`, once the default has been checked
}

// span bounds a count.
type span struct{ min, max int }

var unbounded = span{0, math.MaxInt}

// planner compiles a normalised schema.
type planner struct {
	defs     map[string][]byte
	compiled map[string]*node
	defaults []*property
	partial  bool // some keyword is left to the generic validator
	err      error
}

func newPlanner(doc []byte) *planner {
	p := &planner{defs: map[string][]byte{}, compiled: map[string]*node{}}
	for _, def := range parseObject(parseObject(doc).get("$defs")) {
		p.defs[defsPrefix+def.name] = def.value
	}
	return p
}

func newNode() *node {
	return &node{kinds: kindAny, length: unbounded, items: unbounded, members: unbounded}
}

func (p *planner) compile(raw []byte) *node {
	n := newNode()
	p.fill(n, parseObject(raw))
	return n
}

func (p *planner) fill(n *node, o object) {
	for _, m := range o {
		switch m.name {
		case "$ref":
			n.delegate = p.definition(string(unquote(m.value)))
		case "type":
			n.kinds &= p.kinds(m.value)
		case "anyOf", "oneOf":
			p.alternatives(n, m, o.constraints() == 1)
		case "enum":
			p.enum(n, parseArray(m.value))
		case "const":
			p.enum(n, [][]byte{m.value})
		case "minimum", "maximum", "exclusiveMinimum", "exclusiveMaximum", "multipleOf":
			b, err := newBound(m.name, m.value)
			n.bounds, p.err = append(n.bounds, b), cmp.Or(p.err, err)
		case "pattern":
			var err error
			n.pattern, err = compilePattern(string(unquote(m.value)))
			p.err = cmp.Or(p.err, err)
		case "minLength":
			n.length.min = count(m.value)
		case "maxLength":
			n.length.max = count(m.value)
		case "minItems":
			n.items.min = count(m.value)
		case "maxItems":
			n.items.max = count(m.value)
		case "minProperties":
			n.members.min = count(m.value)
		case "maxProperties":
			n.members.max = count(m.value)
		case "uniqueItems":
			n.unique = m.value[0] == 't'
		case "items":
			if o.get("prefixItems") == nil {
				n.element = p.compile(m.value)
			}
		case "additionalProperties":
			if o.get("patternProperties") == nil {
				n.others, n.closed = p.compile(m.value), m.value[0] == 'f'
			}
		case "properties", "required": // below, once the others are known
		default:
			p.partial = p.partial || constrains[m.name]
		}
	}
	p.properties(n, o)
}

func (p *planner) kinds(name []byte) kinds {
	k, ok := kindByName[string(unquote(name))]
	if !ok && p.err == nil {
		p.err = fmt.Errorf("%s is not a JSON type", name)
	}
	return k
}

func count(raw []byte) int {
	f, _ := strconv.ParseFloat(string(raw), 64)
	return int(min(f, math.MaxInt32))
}

func (p *planner) definition(ref string) *node {
	n := p.compiled[ref]
	if n == nil {
		n = newNode()
		p.compiled[ref] = n
		p.fill(n, parseObject(p.defs[ref]))
	}
	return n
}

// alternatives covers the two unions that generators write: a list of bare
// types, and one schema or null. Of any other it learns only the types.
func (p *planner) alternatives(n *node, union member, alone bool) {
	branches := parseArray(union.value)
	var all kinds
	var rich [][]byte
	disjoint, hasNull := true, false
	for _, raw := range branches {
		o, k := parseObject(raw), kindAny
		if name := o.get("type"); name != nil {
			k = p.kinds(name)
		}
		if k == kindAny || o.constraints() > 1 {
			rich = append(rich, raw)
		} else if k == kindNull {
			hasNull = true
		}
		disjoint = disjoint && all&k == 0
		all |= k
	}
	n.kinds &= all
	switch {
	case union.name == "oneOf" && !disjoint:
		p.partial = true
	case len(rich) == 0:
	case alone && hasNull && len(branches) == 2:
		n.delegate, n.orNull = p.compile(rich[0]), true
	default:
		p.partial = true
	}
}

func (p *planner) enum(n *node, values [][]byte) {
	if n.enum != nil { // both enum and const
		p.partial = true
		return
	}
	n.enum = make(map[string]bool, len(values))
	var texts []string
	var all kinds
	for _, value := range values {
		n.enum[string(canonical(value))] = true
		texts = append(texts, string(value))
		all |= kindOf(value[0])
	}
	n.kinds &= all
	if n.enumText = clip(strings.Join(texts, ", "), maxReason); len(values) != 1 {
		n.enumText = "one of " + n.enumText
	}
}

func (p *planner) properties(n *node, o object) {
	declared, required := parseObject(o.get("properties")), parseStrings(o.get("required"))
	if len(declared)+len(required) == 0 {
		return
	}
	n.byName = make(map[string]int, len(declared))
	for i, m := range declared {
		n.byName[m.name] = i
		n.properties = append(n.properties, property{name: m.name, node: p.compile(m.value), fallback: parseObject(m.value).get("default")})
	}
	for _, name := range required {
		if _, ok := n.byName[name]; !ok {
			n.byName[name] = len(n.properties)
			n.properties = append(n.properties, property{name: name, node: cmp.Or(n.others, newNode())})
			p.partial = p.partial || n.closed // nothing can satisfy it
		}
		n.properties[n.byName[name]].required = true
	}
	for i := range n.properties {
		if n.properties[i].fallback != nil {
			p.defaults = append(p.defaults, &n.properties[i])
		}
	}
}

// checkDefaults puts into effect each default that its own schema accepts, and
// reports the first that it does not. Inner defaults come first, so that they
// complete the outer ones.
func (p *planner) checkDefaults() (first error) {
	for _, prop := range p.defaults {
		w := newWalker(prop.fallback)
		if f := w.walk(prop.node); f != nil {
			first = cmp.Or(first, fmt.Errorf("the default of %q: %w", prop.name, f.locate()))
		} else if member := fmt.Appendf(nil, ",%s:%s", quote(prop.name), w.result()); len(member) <= maxDefault {
			prop.member = member
		}
		w.release()
	}
	return first
}

// maxDefault bounds a default, in bytes: defaults may nest and so multiply.
const maxDefault = 64 << 10
