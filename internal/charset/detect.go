package charset

import (
	"bytes"
	"unicode"
	"unicode/utf8"
)

// SniffLen is how much of a file's beginning Sniff looks at.
const SniffLen = 8 << 10

// Sniff is the cheap half of Detect. It tells binary data from text and
// recognises the Unicode encodings; it reports legacy text as UTF8.
func Sniff(head []byte) (e Encoding, isText bool) {
	head = head[:min(len(head), SniffLen)]
	for i := range marked {
		if m := &marked[i]; len(head) >= len(m.BOM) && string(head[:len(m.BOM)]) == m.BOM {
			return *m, !m.Wide() || bytes.IndexByte(m.Decode(head), 0) < 0
		}
	}
	if bytes.IndexByte(head, 0) >= 0 {
		return bareUTF16(head)
	}
	if utf8.Valid(head) {
		return UTF8, true
	}
	controls := 0
	for _, b := range head {
		if isControl(rune(b)) {
			controls++
		}
	}
	return UTF8, controls <= 1+len(head)/32 // random bytes have one in ten
}

// isControl reports whether r is a control character that text does without.
func isControl(r rune) bool {
	return r < '\a' || r > '\r' && r < ' ' && r != 0x1a && r != 0x1b
}

// bareUTF16 recognises UTF-16 without a byte-order mark by its ASCII
// characters, whose zero bytes all fall on the same side.
func bareUTF16(head []byte) (Encoding, bool) {
	var zeros [2]int
	for i, b := range head {
		if b == 0 {
			zeros[i%2]++
		}
	}
	name, most, least := "utf-16le", zeros[1], zeros[0]
	if most < least {
		name, most, least = "utf-16be", least, most
	}
	if len(head)%2 != 0 || most < max(2, len(head)/20) || least > most/4 {
		return Encoding{}, false
	}
	e, _ := Lookup(name)
	e.BOM, e.Guessed = "", true
	text, _ := e.Prefix(head, 2*SniffLen, false)
	return e, !bytes.ContainsFunc(text, func(r rune) bool {
		return isControl(r) || r == utf8.RuneError || unicode.Is(unicode.Co, r)
	})
}

// Detect finds the encoding of the file that is, or begins with, data.
func Detect(data []byte) (e Encoding, isText bool) {
	e, isText = Sniff(data)
	if !isText || e != UTF8 {
		return e, isText
	}
	return Narrow(data), true
}

// Narrow chooses between UTF-8 and the legacy code pages for any part of a
// text. Text that is mostly UTF-8 is UTF-8 with stray bytes.
func Narrow(data []byte) Encoding {
	if utf8.Valid(data) {
		return UTF8
	}
	good, bad := 0, 0
	for i := 0; i < len(data); {
		r, size := utf8.DecodeRune(data[i:])
		switch {
		case size > 1:
			good++
		case len(data) >= SniffLen && !utf8.FullRune(data[i:]):
			size = len(data) // a sample that was cut within a character
		case r == utf8.RuneError:
			bad++
		}
		i += size
	}
	if good >= bad {
		return UTF8
	}
	return guess(data)
}
