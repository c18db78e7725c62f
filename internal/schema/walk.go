package schema

import (
	"fmt"
	"sync"
	"unicode/utf8"
)

const (
	// maxSteps bounds recursion, also through references that only name each other.
	maxSteps = 10_000
	// maxGrowth bounds the bytes that defaults add to a value, which a list of
	// many empty objects would otherwise multiply.
	maxGrowth = 16 << 20
)

// walker runs a plan over one value. It starts a copy only at the first change,
// which the usual value does not need.
type walker struct {
	cursor
	depth  int
	growth int

	edited bool
	out    []byte // data[:copied], with its changes
	copied int
}

var walkers = sync.Pool{New: func() any { return new(walker) }}

func newWalker(data []byte) *walker {
	w := walkers.Get().(*walker)
	w.data = data
	return w
}

func (w *walker) release() {
	if cap(w.out) <= 128<<10 {
		*w = walker{out: w.out[:0]}
		walkers.Put(w)
	}
}

// replace puts text in place of data[from:to], which lies after earlier changes.
func (w *walker) replace(from, to int, text []byte) {
	w.out = append(append(w.out, w.data[w.copied:from]...), text...)
	w.edited, w.copied = true, to
}

// result returns the value with its changes. If it has any, the result is valid
// only until release.
func (w *walker) result() []byte {
	if !w.edited {
		return w.data
	}
	w.replace(len(w.data), len(w.data), nil)
	return w.out
}

// kindOf tells the type of a value from its first byte.
func kindOf(first byte) kinds {
	switch first {
	case '"':
		return kindString
	case '{':
		return kindObject
	case '[':
		return kindArray
	case 't', 'f':
		return kindBoolean
	case 'n':
		return kindNull
	}
	return kindNumber
}

// resolve follows delegates to the node that has the rules, and returns every
// type that n admits. The node is nil if the delegates form a loop.
func (n *node) resolve() (*node, kinds) {
	var extra kinds
	for steps := 0; n.delegate != nil; steps++ {
		if steps == maxSteps {
			return nil, extra
		}
		if n.orNull {
			extra = kindNull
		}
		n = n.delegate
	}
	return n, n.kinds | extra
}

// walk checks the next value against n.
func (w *walker) walk(n *node) *failure {
	kind := kindOf(w.peek())
	if kind == kindNull && n.orNull {
		w.value()
		return nil
	}
	rules, admitted := n.resolve()
	switch {
	case rules == nil:
		return &failure{reason: "the schema refers to itself without end"}
	case admitted&kind == 0:
		return mismatch(n.expected(), w.value())
	case rules.kinds&kind == 0: // null, by a delegate on the way
		w.value()
		return nil
	case w.depth == maxSteps:
		return &failure{reason: "nested too deeply"}
	}
	start := w.pos
	var f *failure
	w.depth++
	switch kind {
	case kindObject:
		f = w.object(rules)
	case kindArray:
		f = w.array(rules)
	case kindString:
		f = checkString(rules, w.value())
	case kindNumber:
		f = w.number(rules)
	default:
		w.value()
	}
	w.depth--
	if raw := w.data[start:w.pos]; f == nil && rules.enum != nil && !rules.enum[string(canonical(raw))] {
		return mismatch(rules.enumText, raw)
	}
	return f
}

func (w *walker) number(n *node) *failure {
	literal := w.value()
	if n.kinds&kindFraction == 0 && !plainInteger(literal) {
		r := exact(literal)
		if r == nil || !r.IsInt() {
			return mismatch("an integer", literal)
		}
		if r.Num().BitLen() <= 64 {
			w.replace(w.pos-len(literal), w.pos, r.Num().Append(nil, 10))
		}
	}
	return checkBounds(n, literal)
}

func checkBounds(n *node, literal []byte) *failure {
	for i := range n.bounds {
		if f := n.bounds[i].check(literal); f != nil {
			return f
		}
	}
	return nil
}

func checkString(n *node, raw []byte) *failure {
	if n.length == unbounded && n.pattern == nil {
		return nil
	}
	text := unquote(raw)
	if n.length != unbounded {
		if f := n.length.check(utf8.RuneCount(text), "character"); f != nil {
			return f
		}
	}
	if n.pattern != nil && !n.pattern.match(text) {
		return mismatch("a string that matches "+clip(n.pattern.String(), maxReason), raw)
	}
	return nil
}

func (s span) check(got int, unit string) *failure {
	phrase, want := "at least", s.min
	switch {
	case got >= s.min && got <= s.max:
		return nil
	case s.min == s.max:
		phrase = "exactly"
	case got > s.max:
		phrase, want = "at most", s.max
	}
	if want != 1 {
		unit += "s"
	}
	return &failure{reason: fmt.Sprintf("expected %s %d %s, got %d", phrase, want, unit, got)}
}

func (w *walker) array(n *node) *failure {
	var seen map[string]int
	if n.unique {
		seen = make(map[string]int)
	}
	count := 0
	for w.enter(); w.more(); count++ {
		start := w.pos
		if n.element == nil {
			w.value()
		} else if f := w.walk(n.element); f != nil {
			return f.inElement(count)
		}
		if n.unique {
			key := string(canonical(w.data[start:w.pos]))
			if first, ok := seen[key]; ok {
				return &failure{reason: fmt.Sprintf("expected distinct items, but items %d and %d are equal", first, count)}
			}
			seen[key] = count
		}
	}
	return n.items.check(count, "item")
}

func (w *walker) object(n *node) *failure {
	var few [32]bool
	seen := few[:]
	if len(n.properties) > len(few) {
		seen = make([]bool, len(n.properties))
	}
	count := 0
	for w.enter(); w.more(); count++ {
		name := w.name()
		child := n.others
		if i, ok := n.lookup(name, count); ok {
			seen[i], child = true, n.properties[i].node
		} else if n.closed {
			return n.unknown(string(name))
		}
		if child == nil {
			w.value()
		} else if f := w.walk(child); f != nil {
			return f.inMember(string(name))
		}
	}
	empty := count == 0
	for i := range n.properties {
		switch p := &n.properties[i]; {
		case seen[i]:
		case p.required:
			return missing(p.node.expected()).inMember(p.name)
		case p.member != nil:
			if f := w.addDefault(p.member, empty); f != nil {
				return f
			}
			empty = false
		}
	}
	return n.members.check(count, "member")
}

// addDefault inserts member before the closing brace that was just read.
func (w *walker) addDefault(member []byte, first bool) *failure {
	if first {
		member = member[1:]
	}
	at := w.pos - 1
	if w.data[at] != '}' || w.copied > at {
		return &failure{reason: "not valid JSON"}
	}
	if w.growth += len(member); w.growth > maxGrowth {
		return &failure{reason: fmt.Sprintf("defaults would add more than %d bytes; send fewer items", maxGrowth)}
	}
	w.replace(at, at, member)
	return nil
}

// lookup finds a property, first where it would be if sent in declared order.
func (n *node) lookup(name []byte, guess int) (int, bool) {
	if guess < len(n.properties) && n.properties[guess].name == string(name) {
		return guess, true
	}
	i, ok := n.byName[string(name)]
	return i, ok
}
