package grep

import (
	"bytes"
	"errors"
	"regexp"
	"regexp/syntax"
	"slices"
	"strings"
	"unicode"
	"unicode/utf8"
)

// A Pattern is a compiled query. It is safe for concurrent use.
//
// Go's regexp is far slower than a substring search, so it is run only on
// lines that hold one of the needles, of which every match contains one.
type Pattern struct {
	needles []needle
	fold    bool           // needles are lower-case ASCII, to be found in lowered text
	exact   bool           // a needle is a match
	re      *regexp.Regexp // matches one line without its ending
	ascii   bool           // there are needles, and they read the same in any narrow encoding
	foldsKS bool
}

// Compile prepares a literal query, or one in RE2 syntax.
func Compile(query string, isRegexp, ignoreCase bool) (*Pattern, error) {
	if strings.Contains(query, "\n") {
		return nil, errors.New("a match cannot span lines: search for one line, and ask for context")
	}
	if !isRegexp {
		query = regexp.QuoteMeta(query)
	}
	if ignoreCase {
		query = "(?i)" + query
	}
	re, err := regexp.Compile(query)
	if err != nil {
		return nil, err
	}
	tree, err := syntax.Parse(query, syntax.Perl)
	if err != nil {
		return nil, err
	}
	p := &Pattern{re: re}
	literals := required(tree)
	p.fold = slices.ContainsFunc(literals, func(l literal) bool { return l.fold })
	p.ascii = len(literals) > 0
	for _, l := range literals {
		text := []byte(l.text)
		if p.fold {
			lower(text, text)
			p.foldsKS = p.foldsKS || bytes.ContainsAny(text, "ks")
		}
		p.ascii = p.ascii && !strings.ContainsFunc(l.text, notASCII)
		p.needles = append(p.needles, newNeedle(text))
	}
	p.exact = tree.Op == syntax.OpLiteral && len(literals) == 1 &&
		literals[0].text == string(tree.Rune) && !strings.ContainsAny(literals[0].text, "\r\n")
	return p, nil
}

func notASCII(r rune) bool { return r >= utf8.RuneSelf }

type literal struct {
	text string
	fold bool
}

const maxNeedles = 16

// required returns literals of which every match of re contains one, or nil.
func required(re *syntax.Regexp) []literal {
	switch re.Op {
	case syntax.OpLiteral:
		fold := re.Flags&syntax.FoldCase != 0
		// Only ASCII is lowered cheaply, and U+FFFD stands for any bad byte.
		unusable := func(r rune) bool { return r == utf8.RuneError || fold && notASCII(r) && unicode.SimpleFold(r) != r }
		if parts := strings.FieldsFunc(string(re.Rune), unusable); len(parts) > 0 {
			return []literal{{slices.MaxFunc(parts, func(a, b string) int { return len(a) - len(b) }), fold}}
		}
	case syntax.OpCapture, syntax.OpPlus:
		return required(re.Sub[0])
	case syntax.OpRepeat:
		if re.Min > 0 {
			return required(re.Sub[0])
		}
	case syntax.OpConcat:
		var best []literal
		for _, sub := range re.Sub {
			if set := required(sub); shortest(set) > shortest(best) {
				best = set
			}
		}
		return best
	case syntax.OpAlternate:
		var all []literal
		for _, sub := range re.Sub {
			set := required(sub)
			if all = append(all, set...); set == nil || len(all) > maxNeedles {
				return nil
			}
		}
		return all
	}
	return nil
}

func shortest(set []literal) (n int) {
	for i, l := range set {
		if i == 0 || len(l.text) < n {
			n = len(l.text)
		}
	}
	return n
}

// needlesSuffice reports whether the needles find every match in text. They
// miss the two letters outside ASCII that fold into it: long s and Kelvin.
func (p *Pattern) needlesSuffice(text []byte) bool {
	if p.foldsKS && (bytes.Contains(text, []byte("\u017f")) || bytes.Contains(text, []byte("\u212a"))) {
		return false
	}
	return len(p.needles) > 0
}
