package jsonscan

import (
	"bytes"
	"encoding/binary"
	"math/bits"
	"unicode/utf16"
	"unicode/utf8"
	"unsafe"
)

// shortEscapes maps the letter after a backslash to the byte that it stands for.
var shortEscapes = [256]byte{'"': '"', '\\': '\\', '/': '/', 'b': '\b', 'f': '\f', 'n': '\n', 'r': '\r', 't': '\t'}

// breaksLine reports whether some readers end a line at r, though JSON allows it in a string.
func breaksLine(r rune) bool { return r == '\u2028' || r == '\u2029' }

const ones, highs = 0x0101010101010101, 0x8080808080808080

// special sets the high bit of the first byte in w that is a quote, a
// backslash, a control character or not ASCII. Later bytes may be set wrongly.
func special(w uint64) uint64 {
	// Flipping bit 1 moves the quote next to the control characters, so one
	// subtraction finds both.
	return (w | ((w ^ ones*0x02) - ones*0x21) | ((w ^ ones*'\\') - ones)) & highs
}

// shortPrefix is the first step of plainPrefix, small enough to be inlined. It
// is all that most names need, and the text between two escapes.
func shortPrefix(b []byte) (n int, done bool) {
	if len(b) >= 8 {
		n = bits.TrailingZeros64(special(binary.LittleEndian.Uint64(b))) / 8
		done = n < 8
	}
	return n, done
}

// plainPrefix counts the leading bytes of b that stand for themselves in a
// JSON string and are ASCII.
func plainPrefix(b []byte) int {
	le, rest := binary.LittleEndian, b
	for len(rest) >= 8 {
		if m := special(le.Uint64(rest)); m != 0 {
			return len(b) - len(rest) + bits.TrailingZeros64(m)/8
		}
		rest = rest[8:]
		for len(b)-len(rest) >= 32 && len(rest) >= 32 && special(le.Uint64(rest))|special(le.Uint64(rest[8:]))|
			special(le.Uint64(rest[16:]))|special(le.Uint64(rest[24:])) == 0 {
			rest = rest[32:]
		}
	}
	for len(rest) > 0 && rest[0]-' ' < utf8.RuneSelf-' ' && rest[0] != '"' && rest[0] != '\\' {
		rest = rest[1:]
	}
	return len(b) - len(rest)
}

// codePoint reads the \uXXXX escape, or the surrogate pair of them, that starts
// b. The size is 0 if there is none.
func codePoint(b []byte) (r rune, size int) {
	r, ok := codeUnit(b)
	if !ok {
		return 0, 0
	}
	if low, ok := codeUnit(b[6:]); ok {
		if pair := utf16.DecodeRune(r, low); pair != utf8.RuneError {
			return pair, 12
		}
	}
	return r, 6
}

func codeUnit(b []byte) (r rune, ok bool) {
	if len(b) < 6 || b[0] != '\\' || b[1] != 'u' {
		return 0, false
	}
	for _, c := range b[2:6] {
		switch {
		case c-'0' <= 9:
			r = r<<4 | rune(c-'0')
		case (c|0x20)-'a' <= 5:
			r = r<<4 | rune((c|0x20)-'a'+10)
		default:
			return 0, false
		}
	}
	return r, true
}

// unescape appends the text that body, a string without its quotes, stands for.
func unescape(dst, body []byte) []byte {
	for len(body) > 0 {
		// Text is copied a word at a time, and cut back to the first escape.
		if len(body) >= 8 {
			w := binary.LittleEndian.Uint64(body)
			x := w ^ ones*'\\'
			n := bits.TrailingZeros64((x-ones)&^x&highs) / 8
			if dst, body = binary.LittleEndian.AppendUint64(dst, w)[:len(dst)+n], body[n:]; n == 8 {
				continue
			}
		}
		if body[0] != '\\' || len(body) == 1 {
			dst, body = append(dst, body[0]), body[1:]
		} else if body[1] != 'u' {
			dst, body = append(dst, shortEscapes[body[1]]), body[2:]
		} else {
			r, size := codePoint(body)
			dst, body = utf8.AppendRune(dst, r), body[max(size, 2):]
		}
	}
	return dst
}

// Text returns the text of the JSON string raw, or false if raw is another kind
// of value. The result shares raw's memory unless raw has escapes.
func Text(raw []byte) ([]byte, bool) {
	if len(raw) < 2 || raw[0] != '"' {
		return nil, false
	}
	body := raw[1 : len(raw)-1]
	if bytes.IndexByte(body, '\\') >= 0 {
		body = unescape(make([]byte, 0, len(body)), body)
	}
	return body, true
}

// String is like [Text] but returns a copy.
func String(raw []byte) (string, bool) {
	text, ok := Text(raw)
	if len(text) < len(raw)-2 { // it had escapes, so it is a copy already
		return unsafe.String(unsafe.SliceData(text), len(text)), ok
	}
	return string(text), ok
}

// AppendString appends s as a JSON string that is safe on one line. Invalid
// UTF-8 becomes U+FFFD.
func AppendString(dst []byte, s string) []byte {
	return AppendText(dst, unsafe.Slice(unsafe.StringData(s), len(s))) // only read
}

// AppendText is [AppendString] for bytes.
func AppendText(dst, text []byte) []byte {
	const hex = "0123456789abcdef"
	dst = append(dst, '"')
	for {
		n, done := shortPrefix(text)
		if done {
			dst = append(dst, text[:8]...)[:len(dst)+n] // a copy of fixed size needs no call
		} else {
			n += plainPrefix(text[n:])
			dst = append(dst, text[:n]...)
		}
		if text = text[n:]; len(text) == 0 {
			return append(dst, '"')
		}
		if letter := escapeLetters[text[0]]; letter != 0 {
			dst, text = append(dst, '\\', letter), text[1:]
			continue
		}
		if n = widePrefix(text); n > 0 {
			dst, text = append(dst, text[:n]...), text[n:]
			continue
		}
		r, size := utf8.DecodeRune(text)
		if text = text[size:]; r == utf8.RuneError {
			dst = utf8.AppendRune(dst, r)
		} else {
			dst = append(dst, '\\', 'u', hex[r>>12], hex[r>>8&15], hex[r>>4&15], hex[r&15])
		}
	}
}

var escapeLetters = [256]byte{'"': '"', '\\': '\\', '\b': 'b', '\f': 'f', '\n': 'n', '\r': 'r', '\t': 't'}

// widePrefix counts the leading bytes of b that stand for themselves in a JSON string and are not ASCII.
func widePrefix(b []byte) (n int) {
	for {
		r, size := utf8.DecodeRune(b[n:])
		if size < 2 || breaksLine(r) {
			return n
		}
		n += size
	}
}

// rawDepth bounds the recursion on JSON that a program supplied for output.
const rawDepth = 10_000

// AppendLine checks the JSON value raw and appends it in a form that is safe on
// one line: no whitespace between tokens, and U+2028 and U+2029 escaped.
func AppendLine(dst, raw []byte) ([]byte, error) {
	s := scanner{data: raw, maxDepth: rawDepth}
	if s.whole(nil); s.err != nil {
		return dst, s.err
	}
	if !s.untidy {
		return append(dst, raw...), nil
	}
	for i := 0; i < len(raw); {
		if raw[i] != '"' {
			if !isSpace(raw[i]) {
				dst = append(dst, raw[i])
			}
			i++
			continue
		}
		end := skipString(raw, i)
		dst, i = appendEscapingBreaks(dst, raw[i:end]), end
	}
	return dst, nil
}

func appendEscapingBreaks(dst, str []byte) []byte {
	for {
		i := bytes.Index(str, []byte("\xe2\x80")) // both characters start so
		if i < 0 {
			return append(dst, str...)
		}
		switch dst = append(dst, str[:i]...); str[i+2] {
		case 0xa8:
			dst = append(dst, `\u2028`...)
		case 0xa9:
			dst = append(dst, `\u2029`...)
		default:
			dst = append(dst, str[i:i+3]...)
		}
		str = str[i+3:]
	}
}
