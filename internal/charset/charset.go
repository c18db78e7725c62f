// Package charset tells text from binary data, finds a text's encoding, and
// converts it to and from UTF-8 while keeping track of byte positions.
package charset

import (
	"bytes"
	"fmt"
	"io"
	"strings"
	"unicode/utf8"

	"golang.org/x/text/encoding"
	"golang.org/x/text/encoding/htmlindex"
	"golang.org/x/text/encoding/ianaindex"
	"golang.org/x/text/encoding/unicode"
	"golang.org/x/text/encoding/unicode/utf32"
	"golang.org/x/text/transform"
)

// An Encoding is how one file stores its text. Its methods take and return
// the bytes after the byte-order mark.
type Encoding struct {
	Name    string
	BOM     string // the mark that the file begins with, if any
	Newline string // LF as stored; its length is that of a code unit
	Guessed bool   // nothing in the file settles it

	codec encoding.Encoding // nil for UTF-8, whose bytes pass unchanged
}

// UTF8 is UTF-8 without a byte-order mark.
var UTF8 = Encoding{Name: "utf-8", Newline: "\n"}

// marked lists the encodings that have a byte-order mark. UTF-32LE's begins
// with UTF-16LE's, so it comes first.
var marked = [...]Encoding{
	{Name: "utf-32le", BOM: "\xff\xfe\x00\x00", Newline: "\n\x00\x00\x00", codec: utf32.UTF32(utf32.LittleEndian, utf32.IgnoreBOM)},
	{Name: "utf-32be", BOM: "\x00\x00\xfe\xff", Newline: "\x00\x00\x00\n", codec: utf32.UTF32(utf32.BigEndian, utf32.IgnoreBOM)},
	{Name: "utf-16le", BOM: "\xff\xfe", Newline: "\n\x00", codec: unicode.UTF16(unicode.LittleEndian, unicode.IgnoreBOM)},
	{Name: "utf-16be", BOM: "\xfe\xff", Newline: "\x00\n", codec: unicode.UTF16(unicode.BigEndian, unicode.IgnoreBOM)},
	{Name: "utf-8", BOM: "\xef\xbb\xbf", Newline: "\n"},
}

// Lookup finds an encoding by its web or IANA name, in the form that a new
// file takes: UTF-16 and UTF-32 have a byte-order mark, UTF-8 has none.
func Lookup(name string) (Encoding, error) {
	label := strings.ToLower(strings.TrimSpace(name))
	codec, err := htmlindex.Get(label)
	if err == nil {
		label, _ = htmlindex.Name(codec)
	} else {
		codec, _ = ianaindex.IANA.Encoding(label)
	}
	if label == UTF8.Name {
		return UTF8, nil
	}
	for _, e := range marked {
		if e.Name == label {
			return e, nil
		}
	}
	// Lines are found, and spans replaced, in the stored bytes. That rules
	// out encodings with shift states, and those that do not extend ASCII.
	const probe = "a\n~{\x1b$B"
	if codec != nil {
		if got, _ := codec.NewDecoder().String(probe); got == probe {
			return Encoding{Name: label, Newline: "\n", codec: codec}, nil
		}
	}
	return Encoding{}, fmt.Errorf("the encoding %q is not supported: use a name such as utf-8, utf-16le, windows-1252 or shift_jis", name)
}

// In returns e as used by the file that begins with head: with a byte-order
// mark only if the file has it.
func (e Encoding) In(head []byte) Encoding {
	e.BOM = ""
	for _, m := range marked {
		if m.Name == e.Name && bytes.HasPrefix(head, []byte(m.BOM)) {
			e.BOM = m.BOM
		}
	}
	return e
}

// Wide reports whether a code unit takes more than a byte. All other
// encodings store ASCII as ASCII.
func (e Encoding) Wide() bool { return len(e.Newline) > 1 }

// Decode converts raw to UTF-8. Undecodable bytes become U+FFFD, except that
// text stored as UTF-8 is returned as it is, valid or not.
func (e Encoding) Decode(raw []byte) []byte {
	if e.codec == nil {
		return raw
	}
	text, _ := e.codec.NewDecoder().Bytes(raw) // decoders substitute; they do not fail
	return text
}

// Reader decodes a stream as Decode does.
func (e Encoding) Reader(r io.Reader) io.Reader {
	if e.codec == nil {
		return r
	}
	return transform.NewReader(r, e.codec.NewDecoder())
}

// Prefix decodes the whole characters of raw that fit in limit bytes of valid
// UTF-8, and returns how many bytes of raw they took. Unless final, raw may
// end in the middle of a character.
func (e Encoding) Prefix(raw []byte, limit int, final bool) (text []byte, used int) {
	codec := e.codec
	if codec == nil {
		codec = unicode.UTF8
	}
	text = make([]byte, min(limit, len(raw)*len(string(utf8.RuneError))))
	n, used, _ := codec.NewDecoder().Transform(text, raw, final)
	return text[:n], used
}

// Stored returns how many bytes of raw make the first n bytes of Decode(raw).
func (e Encoding) Stored(raw []byte, n int) int {
	if e.codec == nil {
		return n
	}
	_, used := e.Prefix(raw, n, true)
	return used
}

// Encode converts text, or names the first character that e cannot store.
func (e Encoding) Encode(text string) ([]byte, error) {
	if e.codec == nil {
		return []byte(text), nil
	}
	raw, n, err := transform.Bytes(e.codec.NewEncoder(), []byte(text))
	if err != nil {
		r, _ := utf8.DecodeRuneInString(text[n:])
		return nil, fmt.Errorf("%s cannot store %#U", e.Name, r)
	}
	return raw, nil
}

// Clip returns at most limit bytes from the start of text as valid UTF-8,
// and whether that left anything out.
func Clip(text []byte, limit int) (s string, clipped bool) {
	if len(text) <= limit && utf8.Valid(text) {
		return string(text), false
	}
	head, used := UTF8.Prefix(text, limit, true)
	return string(head), used < len(text)
}

// Around is Clip for a line of which the part at offset at must be seen.
func Around(line []byte, at, limit int) (s string, clipped bool) {
	from := max(0, min(at-limit/4, len(line)-limit))
	for from > 0 && from < at && !utf8.RuneStart(line[from]) {
		from++
	}
	s, clipped = Clip(line[from:], limit)
	return s, clipped || from > 0
}
