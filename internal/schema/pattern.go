package schema

import (
	"errors"
	"fmt"
	"regexp"
	"regexp/syntax"
	"slices"
	"strings"
)

// errUncheckable marks a pattern that other engines take, but for which there
// is no matching in linear time here.
var errUncheckable = errors.New("the pattern needs more than RE2 syntax and lookaheads directly after ^")

// pattern is a regular expression as JavaScript and Python write them. The
// lookaheads that follow a leading ^, which is how rules for addresses and
// passwords are joined, are matched one by one, so the time stays linear.
type pattern struct {
	source string
	parts  []patternPart
}

type patternPart struct {
	re      *regexp.Regexp
	negated bool
}

func (p *pattern) String() string { return p.source }

func (p *pattern) MatchString(text string) bool { return p.match([]byte(text)) }

func (p *pattern) match(text []byte) bool {
	for _, part := range p.parts {
		if part.re.Match(text) == part.negated {
			return false
		}
	}
	return true
}

// compilePattern returns a pattern with errUncheckable too: one that matches
// every text.
func compilePattern(source string) (*pattern, error) {
	p := &pattern{source: source}
	add := func(tokens []string, prefix, suffix string, negated bool) error {
		re, err := regexp.Compile(prefix + strings.Join(tokens, "") + suffix)
		p.parts = append(p.parts, patternPart{re, negated})
		return err
	}
	var err error
	tokens, prefix := tokenise(source), ""
	if len(tokens) > 0 && tokens[0] == "^" && outermost(tokens, "|") < 0 {
		tokens, prefix = tokens[1:], "^"
		for err == nil && len(tokens) > 0 && (tokens[0] == "(?=" || tokens[0] == "(?!") {
			end := 1 + outermost(tokens[1:], ")")
			if end == 0 {
				return nil, &syntax.Error{Code: syntax.ErrMissingParen, Expr: clip(source, maxExcerpt)}
			}
			if end+1 < len(tokens) && strings.Contains("?*{", tokens[end+1]) {
				break // it is optional
			}
			err = add(tokens[1:end], "^(?:", ")", tokens[0] == "(?!")
			tokens = tokens[end+1:]
		}
	}
	if err == nil {
		err = add(tokens, prefix, "", false)
	}
	if bad, ok := errors.AsType[*syntax.Error](err); ok && slices.Contains(foreignSyntax, bad.Code) {
		return &pattern{source: source}, fmt.Errorf("%w: %s", errUncheckable, clip(bad.Expr, maxExcerpt))
	}
	return p, err
}

// foreignSyntax is how Go's parser refuses lookahead, lookbehind, backreferences,
// possessive and long repeats, and the Unicode properties that it lacks.
var foreignSyntax = []syntax.ErrorCode{
	syntax.ErrInvalidPerlOp, syntax.ErrInvalidNamedCapture, syntax.ErrInvalidEscape, syntax.ErrInvalidRepeatOp,
	syntax.ErrInvalidRepeatSize, syntax.ErrInvalidCharRange, syntax.ErrLarge,
}

// outermost returns the index of the first such token outside any group, or -1.
func outermost(tokens []string, want string) int {
	depth := 0
	for i, token := range tokens {
		switch {
		case depth == 0 && token == want:
			return i
		case token[0] == '(':
			depth++
		case token == ")":
			depth--
		}
	}
	return -1
}

const (
	escapeSyntax = `\\u[dD][89abAB][[:xdigit:]]{2}\\u[[:xdigit:]]{4}|\\u[[:xdigit:]]{4}|\\u\{[[:xdigit:]]+\}|\\.`
	// JavaScript's \s and \S, as the inside of a class. Go's know only ASCII.
	// Neither ends in one character, which a hyphen after it would make a range.
	spaces    = `\t-\r \xa0\x{1680}\x{2000}-\x{200a}\x{2028}\x{2029}\x{202f}\x{205f}\x{3000}\x{feff}\s`
	nonSpaces = `\x00-\x08\x0e-\x1f!-\x9f\xa1-\x{167f}\x{1681}-\x{1fff}\x{200b}-\x{2027}\x{202a}-\x{202e}` +
		`\x{2030}-\x{205e}\x{2060}-\x{2fff}\x{3001}-\x{fefe}\x{ff00}-\x{10ffff}`
)

var (
	escapes = regexp.MustCompile(escapeSyntax)
	// A token is quoted text, an escape, JavaScript's [^] repeated, a class, the
	// opening of a lookahead, or a character. What is left open runs to the end,
	// or each opening would scan the rest again.
	patternTokens = regexp.MustCompile(`(?s)\\Q.*?(?:\\E|$)|` + escapeSyntax + `|\[\^\][*+{]|\[\^?\]?(?:\[:\^?[a-z]+:\]|\\.|[^\]\\])*(?:\]|\\?$)|\(\?[=!]|.`)
)

// tokenise splits a pattern, and respells each token for Go.
func tokenise(source string) []string {
	tokens := patternTokens.FindAllString(source, -1)
	for i, token := range tokens {
		switch {
		case token == `\Z`: // Python's
			tokens[i] = `\z`
		case token == `\s`, token == `\S`:
			tokens[i] = "[" + respell(token) + "]"
		case len(token) == 4 && strings.HasPrefix(token, "[^]") && token[3] != ']':
			tokens[i] = `(?s:.)` + token[3:]
		case token[0] == '[' || strings.HasPrefix(token, `\u`):
			tokens[i] = escapes.ReplaceAllStringFunc(token, respell)
		}
	}
	return tokens
}

func respell(escape string) string {
	switch {
	case escape == `\s`:
		return spaces
	case escape == `\S`:
		return nonSpaces
	case strings.HasPrefix(escape, `\u{`):
		return `\x` + escape[2:]
	case len(escape) > 2: // as in JSON; half a surrogate pair is left for the parser to refuse
		if text := []rune(string(unquote([]byte(`"` + escape + `"`)))); len(text) == 1 && text[0] != '\ufffd' {
			return fmt.Sprintf(`\x{%x}`, text[0])
		}
	}
	return escape
}
