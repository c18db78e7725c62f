package schema

import (
	"bytes"
	"errors"
	"slices"
)

// relax returns a normalised schema without the patterns that cannot be
// checked, and those patterns. What it returns accepts all that doc does.
func relax(doc []byte) (relaxed []byte, unchecked []string) {
	if !bytes.Contains(doc, []byte(`"pattern`)) {
		return doc, nil
	}
	r := relaxer{uncheckable: map[string]bool{}}
	if r.schema(doc); r.unchecked == nil {
		return doc, nil
	}
	r.refs = true
	relaxed, _ = r.schema(doc)
	return relaxed, r.unchecked
}

type relaxer struct {
	uncheckable map[string]bool // for each pattern seen
	unchecked   []string
	refs        bool // a reference may lead to a schema that was widened
}

func (r *relaxer) skips(source string) bool {
	skip, seen := r.uncheckable[source]
	if !seen {
		_, err := compilePattern(source)
		skip = errors.Is(err, errUncheckable)
		if r.uncheckable[source] = skip; skip {
			r.unchecked = append(r.unchecked, source)
		}
	}
	return skip
}

// schema reports whether it widened raw. A keyword by which a wider subschema
// would refuse more has to go as well.
func (r *relaxer) schema(raw []byte) ([]byte, bool) {
	if raw[0] != '{' {
		return raw, false
	}
	widened := map[string]bool{}
	o := parseObject(raw).mapSubschemas(func(keyword string, sub []byte) []byte {
		sub, wider := r.schema(sub)
		if wider {
			widened[keyword] = true
		}
		return sub
	})
	if source := o.get("pattern"); source != nil && r.skips(string(unquote(source))) {
		o, widened["pattern"] = o.without("pattern"), true
	}
	named := parseObject(o.get("patternProperties"))
	if kept := slices.DeleteFunc(slices.Clone(named), func(m member) bool { return r.skips(m.name) }); len(kept) < len(named) {
		o, widened["patternProperties"] = o.set("patternProperties", kept.encode()).without("additionalProperties"), true
	}
	if len(widened) == 0 && (!r.refs || o.get("$ref") == nil) {
		return raw, false
	}
	if widened["not"] {
		o = o.without("not")
	}
	if widened["if"] {
		o = o.without("if", "then", "else")
	}
	if widened["contains"] {
		o = o.without("maxContains")
	}
	if widened["oneOf"] {
		o = conjoin(o.without("oneOf"), object{{"anyOf", o.get("oneOf")}}.encode())
	}
	return o.without("unevaluatedProperties", "unevaluatedItems").encode(), true
}
