package schema

import (
	"bytes"

	"github.com/rpcd/rpcd/internal/jsonscan"
)

// coerce mends the valid JSON data, which lies depth levels down.
func coerce(n *node, data []byte, depth int) ([]byte, bool) {
	w := newWalker(data)
	defer w.release()
	w.depth = depth
	if w.coerce(n); !w.edited {
		return data, false
	}
	return bytes.Clone(w.result()), true
}

func (w *walker) coerce(n *node) {
	if n == nil || w.depth >= maxNesting {
		w.value()
		return
	}
	w.depth++
	switch rules, admitted := n.resolve(); {
	case rules == nil:
		w.value()
	case w.peek() == '"' && admitted&kindString == 0:
		raw := w.value()
		inner := bytes.TrimSpace(unquote(raw))
		if jsonscan.Check(inner, maxNesting) == nil && admitted&kindOf(inner[0]) != 0 {
			inner, _ = coerce(n, inner, w.depth)
			inner, _ = jsonscan.AppendLine(nil, inner) // it may have been spread over lines
			w.replace(w.pos-len(raw), w.pos, inner)
		}
	case w.peek() == '[':
		for w.enter(); w.more(); {
			w.coerce(rules.element)
		}
	case w.peek() == '{':
		w.coerceMembers(rules)
	default:
		w.value()
	}
	w.depth--
}

func (w *walker) coerceMembers(n *node) {
	w.enter()
	for kept, end := false, w.pos; w.more(); end = w.pos {
		start := w.pos
		child, optional := n.others, false
		if i, ok := n.byName[string(w.name())]; ok {
			child, optional = n.properties[i].node, !n.properties[i].required
		}
		if optional && w.peek() == 'n' {
			if _, admitted := child.resolve(); admitted&kindNull == 0 {
				w.value()
				w.replace(end, w.pos, nil) // with the comma before it
				continue
			}
		}
		if !kept && bytes.IndexByte(w.data[end:start], ',') >= 0 { // all before it were dropped
			w.replace(end, start, nil)
		}
		kept = true
		w.coerce(child)
	}
}
