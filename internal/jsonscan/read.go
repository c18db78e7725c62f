package jsonscan

import (
	"bytes"
	"iter"
	"math"
	"strconv"
)

// Members yields the name and raw value of each member of a JSON object, and
// nothing for any other value. If the text is cut short, the last value is
// what remains of it.
func Members(object []byte) iter.Seq2[[]byte, []byte] {
	return func(yield func(name, value []byte) bool) {
		for i := open(object, '{'); i != stop; {
			var name, value []byte
			if name, value, i = nextMember(object, i); value == nil || !yield(name, value) {
				return
			}
		}
	}
}

// Member returns the raw value of an object's member, or nil.
func Member(object []byte, name string) []byte {
	for n, value := range Members(object) {
		if string(n) == name {
			return value
		}
	}
	return nil
}

// Elements yields the raw elements of a JSON array, and nothing for any other value.
func Elements(array []byte) iter.Seq[[]byte] {
	return func(yield func([]byte) bool) {
		for i := open(array, '['); i != stop; {
			var value []byte
			if value, i = nextValue(array, i); value == nil || !yield(value) {
				return
			}
		}
	}
}

// IsNull reports whether a raw value is absent or null.
func IsNull(raw []byte) bool { return len(raw) == 0 || string(raw) == "null" }

// Count reads a whole number from 0 to 2^53, however it is spelled (5, 5.0, 5e0).
func Count(raw []byte) (int64, bool) {
	var n int64
	for i, c := range raw {
		if c-'0' > 9 || i >= 15 {
			f, err := strconv.ParseFloat(string(raw), 64)
			return int64(f), err == nil && f >= 0 && f <= 1<<53 && f == math.Trunc(f)
		}
		n = n*10 + int64(c-'0')
	}
	return n, len(raw) > 0
}

func skipSpace(b []byte, i int) int {
	for i < len(b) && isSpace(b[i]) {
		i++
	}
	return i
}

// open returns the offset after b's opening bracket.
func open(b []byte, bracket byte) int {
	if i := skipSpace(b, 0); i < len(b) && b[i] == bracket {
		return i + 1
	}
	return stop
}

func nextMember(b []byte, i int) (name, value []byte, next int) {
	if i = skipSpace(b, i); i == len(b) || b[i] != '"' {
		return nil, nil, stop
	}
	n, done := shortPrefix(b[i+1:])
	end := i + n + 2
	if done && b[end-1] == '"' {
		name = b[i+1 : end-1]
	} else if end = skipString(b, i); end != stop {
		name, _ = Text(b[i:end])
	} else {
		return nil, nil, stop
	}
	if i = skipSpace(b, end); i == len(b) || b[i] != ':' {
		return nil, nil, stop
	}
	value, next = nextValue(b, i+1)
	return name, value, next
}

func nextValue(b []byte, i int) (value []byte, next int) {
	i = skipSpace(b, i)
	end := skip(b, i)
	if end == stop {
		end = len(b)
	}
	if end == i {
		return nil, stop
	}
	if next = skipSpace(b, end); next < len(b) && b[next] == ',' {
		return b[i:end], next + 1
	}
	return b[i:end], stop
}

// skip returns the offset after the value at i, looking only at its structure.
func skip(b []byte, i int) int {
	for depth := 0; i < len(b); {
		switch c := b[i]; c {
		case '"':
			if i = skipString(b, i); i == stop || depth == 0 {
				return i
			}
			continue
		case '{', '[':
			depth++
		case '}', ']':
			if depth == 0 {
				return i
			}
			if depth--; depth == 0 {
				return i + 1
			}
		default:
			if depth == 0 && (c == ',' || isSpace(c)) {
				return i
			}
		}
		i++
	}
	return stop
}

func skipString(b []byte, i int) int {
	for {
		n := bytes.IndexByte(b[i+1:], '"')
		if n < 0 {
			return stop
		}
		i += n + 1
		slashes := 0
		for b[i-1-slashes] == '\\' {
			slashes++
		}
		if slashes%2 == 0 {
			return i + 1
		}
	}
}
