package schema

import (
	"bytes"
	"cmp"
	"fmt"
	"math/big"
	"slices"
	"strconv"
	"strings"
	"unicode/utf8"
)

// exact returns the value of a number, or nil if it is so long or has so large
// an exponent that computing with it would let a caller stall the server.
func exact(literal []byte) *big.Rat {
	if len(literal) > 400 {
		return nil
	}
	if i := bytes.IndexAny(literal, "eE"); i >= 0 {
		if exp, err := strconv.Atoi(string(literal[i+1:])); err != nil || exp < -400 || exp > 400 {
			return nil
		}
	}
	r, _ := new(big.Rat).SetString(string(literal))
	return r
}

const ordinaryNumber = "a number of ordinary size"

// plainInteger reports whether a number is an integer in its one plain form.
func plainInteger(literal []byte) bool {
	for _, b := range literal {
		if b == '.' || b == 'e' || b == 'E' {
			return false
		}
	}
	return string(literal) != "-0"
}

// bound is one numeric keyword.
type bound struct {
	phrase  string
	literal string
	exact   *big.Rat
	nearest float64
	allows  [3]bool // a value below, at and above the bound; none for multipleOf
}

var boundByKeyword = map[string]bound{
	"minimum":          {phrase: "at least", allows: [3]bool{false, true, true}},
	"exclusiveMinimum": {phrase: "more than", allows: [3]bool{false, false, true}},
	"maximum":          {phrase: "at most", allows: [3]bool{true, true, false}},
	"exclusiveMaximum": {phrase: "less than", allows: [3]bool{true, false, false}},
	"multipleOf":       {phrase: "a multiple of"},
}

func newBound(keyword string, literal []byte) (bound, error) {
	b := boundByKeyword[keyword]
	b.literal, b.exact = string(literal), exact(literal)
	if b.exact == nil || keyword == "multipleOf" && b.exact.Sign() <= 0 {
		return b, fmt.Errorf("%s cannot be %s", keyword, describe(literal))
	}
	b.nearest, _ = b.exact.Float64()
	return b, nil
}

func (b *bound) check(literal []byte) *failure {
	isStep := b.allows == [3]bool{}
	// Rounding keeps order, so floats that differ settle the comparison.
	nearest, _ := strconv.ParseFloat(string(literal), 64)
	order := cmp.Compare(nearest, b.nearest)
	if isStep || order == 0 && string(literal) != b.literal {
		r := exact(literal)
		if r == nil {
			return mismatch(ordinaryNumber, literal)
		}
		if order = r.Cmp(b.exact); isStep && r.Quo(r, b.exact).IsInt() {
			return nil
		}
	}
	if b.allows[order+1] {
		return nil
	}
	return mismatch(b.phrase+" "+b.literal, literal)
}

// canonical returns a key that is the same for values that JSON Schema holds
// equal. For most scalars that is raw itself.
func canonical(raw []byte) []byte {
	if len(raw) == 0 {
		return raw
	}
	switch raw[0] {
	case '"':
		if !slices.ContainsFunc(raw, func(b byte) bool { return b == '\\' || b >= utf8.RuneSelf }) {
			return raw
		}
		return quote(string(unquote(raw)))
	case '{', '[':
		c := cursor{data: raw}
		return canonicalNested(&c, 0)
	}
	if kindOf(raw[0]) == kindNumber && !plainInteger(raw) {
		if r := exact(raw); r != nil {
			return []byte(r.RatString())
		}
	}
	return raw
}

func canonicalNested(c *cursor, depth int) []byte {
	first := c.peek()
	if first != '{' && first != '[' {
		return canonical(c.value())
	}
	if depth == maxNesting { // deeper values are equal only if spelled alike
		return c.value()
	}
	var o object
	var elements [][]byte
	for c.enter(); c.more(); {
		if first == '{' {
			o = append(o, member{string(c.name()), canonicalNested(c, depth+1)})
		} else {
			elements = append(elements, canonicalNested(c, depth+1))
		}
	}
	if first == '[' {
		return encodeArray(elements...)
	}
	slices.SortFunc(o, func(a, b member) int { return strings.Compare(a.name, b.name) })
	return o.encode()
}
