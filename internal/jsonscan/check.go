// Package jsonscan reads and writes JSON text without building values. It is
// the one place that decides what JSON the server accepts, and it is written
// by hand because every byte of every message passes through it.
//
// [Check] and [Walk] are strict. The other readers expect text that has passed
// them; on anything else they stop early, and never panic.
package jsonscan

import (
	"bytes"
	"fmt"
	"unicode/utf16"
	"unicode/utf8"
)

// Fault is a reason to refuse a JSON text.
type Fault int

// The first three faults end a scan. After the others the structure is still
// readable, so the scan goes on and [Walk] visits every member.
const (
	BadSyntax Fault = iota + 1
	Truncated
	TrailingData
	BadText // invalid UTF-8 or a lone surrogate
	DuplicateName
	TooDeep
)

// Structural reports whether the fault leaves the text's structure unknown.
func (f Fault) Structural() bool { return f <= TrailingData }

// Error describes the first structural fault of a text, or else its first fault.
type Error struct {
	Fault  Fault
	Offset int
	what   string
}

func (e *Error) Error() string { return fmt.Sprintf("%s at byte %d", e.what, e.Offset) }

// Check reports whether data is exactly one JSON value, in valid UTF-8, with
// no repeated member names and at most maxDepth levels of nesting.
func Check(data []byte, maxDepth int) error {
	if err := Walk(data, maxDepth, nil); err != nil {
		return err
	}
	return nil
}

// Walk checks data as [Check] does and, in the same pass, calls visit with each
// member of a top-level object or, with a nil name, each element of an array.
func Walk(data []byte, maxDepth int, visit func(name, value []byte)) *Error {
	s := scanner{data: data, maxDepth: maxDepth}
	s.whole(visit)
	return s.err
}

// ValueEnd checks the value that starts data as [Check] does, and returns its
// length, or 0 if it has any fault.
func ValueEnd(data []byte, maxDepth int) int {
	s := scanner{data: data, maxDepth: maxDepth}
	if end := s.value(0, 0, nil); s.err == nil {
		return end
	}
	return 0
}

// A scanner's methods take the offset at which a token starts and return the
// offset after it, or stop after a structural fault.
type scanner struct {
	data     []byte
	maxDepth int
	err      *Error
	untidy   bool // saw whitespace between tokens, U+2028 or U+2029
}

const stop = -1

func (s *scanner) fail(f Fault, at int, what string) int {
	if s.err == nil || f.Structural() {
		s.err = &Error{Fault: f, Offset: at, what: what}
	}
	return stop
}

func (s *scanner) unexpected(i int, want string) int {
	if i >= len(s.data) {
		return s.fail(Truncated, len(s.data), "the text ends where "+want+" is expected")
	}
	r, _ := utf8.DecodeRune(s.data[i:])
	return s.fail(BadSyntax, i, fmt.Sprintf("%+q where %s is expected", r, want))
}

func (s *scanner) whole(visit func(name, value []byte)) {
	if i := s.value(s.space(0), 0, visit); i != stop {
		if i = s.space(i); i < len(s.data) {
			s.fail(TrailingData, i, "more text after the value")
		}
	}
}

func (s *scanner) space(i int) int {
	for i < len(s.data) && isSpace(s.data[i]) {
		s.untidy = true
		i++
	}
	return i
}

func isSpace(c byte) bool { return c <= ' ' && (c == ' ' || c == '\t' || c == '\r' || c == '\n') }

// at returns the byte at i, or 0 past the end.
func (s *scanner) at(i int) byte {
	if uint(i) < uint(len(s.data)) {
		return s.data[i]
	}
	return 0
}

func (s *scanner) value(i, depth int, visit func(name, value []byte)) int {
	switch c := s.at(i); c {
	case '"':
		end, _ := s.text(i)
		return end
	case '{', '[':
		if depth >= s.maxDepth {
			s.fail(TooDeep, i, fmt.Sprintf("nesting deeper than %d levels", s.maxDepth))
			if end := skip(s.data, i); end != stop {
				return end
			}
			return s.unexpected(len(s.data), "a closing bracket")
		}
		if c == '{' {
			return s.object(i, depth+1, visit)
		}
		return s.array(i, depth+1, visit)
	case 't':
		return s.literal(i, "true")
	case 'f':
		return s.literal(i, "false")
	case 'n':
		return s.literal(i, "null")
	default:
		return s.number(i)
	}
}

func (s *scanner) literal(i int, word string) int {
	for k := range len(word) {
		if s.at(i+k) != word[k] {
			return s.unexpected(i+k, word)
		}
	}
	return i + len(word)
}

func (s *scanner) number(i int) int {
	want := "a value"
	if s.at(i) == '-' {
		i, want = i+1, "a digit"
	}
	if s.at(i) == '0' {
		i++
	} else {
		i = s.digits(i, want)
	}
	if s.at(i) == '.' {
		i = s.digits(i+1, "a digit")
	}
	if s.at(i)|0x20 == 'e' {
		if i++; s.at(i) == '+' || s.at(i) == '-' {
			i++
		}
		i = s.digits(i, "a digit")
	}
	return i
}

func (s *scanner) digits(i int, want string) int {
	start := i
	for s.at(i)-'0' <= 9 {
		i++
	}
	if i == start {
		return s.unexpected(i, want)
	}
	return i
}

func (s *scanner) array(i, depth int, visit func(name, value []byte)) int {
	if i = s.space(i + 1); s.at(i) == ']' {
		return i + 1
	}
	for {
		end := s.value(i, depth, nil)
		if end == stop {
			return stop
		}
		if visit != nil {
			visit(nil, s.data[i:end])
		}
		switch i = s.space(end); s.at(i) {
		case ']':
			return i + 1
		case ',':
			i = s.space(i + 1)
		default:
			return s.unexpected(i, "',' or ']'")
		}
	}
}

func (s *scanner) object(i, depth int, visit func(name, value []byte)) int {
	if i = s.space(i + 1); s.at(i) == '}' {
		return i + 1
	}
	var seen nameSet
	for {
		if s.at(i) != '"' {
			return s.unexpected(i, "a member name in double quotes")
		}
		end, escaped := s.text(i)
		if end == stop {
			return stop
		}
		name := s.data[i+1 : end-1]
		if escaped {
			name = unescape(nil, name)
		}
		if !seen.add(name) && s.err == nil {
			s.fail(DuplicateName, i, fmt.Sprintf("the member %+.64q is given twice", string(name)))
		}
		if i = s.space(end); s.at(i) != ':' {
			return s.unexpected(i, "':'")
		}
		i = s.space(i + 1)
		if end = s.value(i, depth, nil); end == stop {
			return stop
		}
		if visit != nil {
			visit(name, s.data[i:end])
		}
		switch i = s.space(end); s.at(i) {
		case '}':
			return i + 1
		case ',':
			i = s.space(i + 1)
		default:
			return s.unexpected(i, "',' or '}'")
		}
	}
}

// A nameSet finds repeated names, and allocates only for a large object.
type nameSet struct {
	few  [8][]byte
	n    int
	many map[string]struct{}
}

func (s *nameSet) add(name []byte) bool {
	for _, other := range s.few[:s.n] {
		if bytes.Equal(other, name) {
			return false
		}
	}
	if s.n < len(s.few) {
		s.few[s.n] = name
		s.n++
		return true
	}
	if s.many == nil {
		s.many = map[string]struct{}{}
	}
	before := len(s.many)
	s.many[string(name)] = struct{}{}
	return len(s.many) > before
}

func (s *scanner) text(i int) (end int, escaped bool) {
	for i++; ; {
		n, done := shortPrefix(s.data[i:])
		if i += n; !done {
			i += plainPrefix(s.data[i:])
		}
		switch c := s.at(i); {
		case c == '"':
			return i + 1, escaped
		case c == '\\' && shortEscapes[s.at(i+1)] != 0:
			i, escaped = i+2, true
		case c == '\\':
			if i, escaped = s.longEscape(i), true; i == stop {
				return stop, false
			}
		case c < ' ':
			return s.unexpected(i, "a closing quote or an escape"), false
		default:
			for s.at(i) >= utf8.RuneSelf {
				r, size := utf8.DecodeRune(s.data[i:])
				if size == 1 {
					s.fail(BadText, i, "invalid UTF-8")
				}
				s.untidy = s.untidy || breaksLine(r)
				i += size
			}
		}
	}
}

func (s *scanner) longEscape(i int) int {
	if s.at(i+1) != 'u' {
		return s.unexpected(i+1, "an escape letter")
	}
	r, size := codePoint(s.data[i:])
	if size == 0 {
		return s.fail(BadSyntax, i, `\u without four hexadecimal digits`)
	}
	if utf16.IsSurrogate(r) {
		s.fail(BadText, i, "a lone UTF-16 surrogate")
	}
	return i + size
}
