// Package console writes for a person at a terminal or for a program in a
// pipe, and keeps other people's text from controlling the terminal.
package console

import (
	"fmt"
	"io"
	"os"
	"strings"
	"unicode"
	"unicode/utf8"

	"golang.org/x/term"
	"golang.org/x/text/width"
)

// A Console is an output stream that knows whether it is a terminal.
type Console struct {
	io.Writer
	Terminal bool
	Colour   bool
}

// New wraps w. Colour is on at a terminal, unless NO_COLOR or TERM=dumb says no.
func New(w io.Writer) *Console {
	terminal := IsTerminal(w)
	return &Console{w, terminal, terminal && os.Getenv("NO_COLOR") == "" && os.Getenv("TERM") != "dumb"}
}

// IsTerminal reports whether stream, a reader or a writer, is a terminal.
func IsTerminal(stream any) bool {
	f, ok := stream.(*os.File)
	return ok && term.IsTerminal(int(f.Fd()))
}

// columns returns the terminal's width, or 0 if there is none to keep within.
func (c *Console) columns() int {
	if f, ok := c.Writer.(*os.File); ok && c.Terminal {
		if n, _, err := term.GetSize(int(f.Fd())); err == nil {
			return n
		}
	}
	return 0
}

// A Style is the parameter of an SGR escape sequence.
type Style string

// The styles in use.
const (
	Bold   Style = "1"
	Dim    Style = "2"
	Red    Style = "31"
	Green  Style = "32"
	Yellow Style = "33"
	Blue   Style = "34"
	Cyan   Style = "36"
)

// Paint returns text in a style if colour is on. It does not [Clean] it.
func (c *Console) Paint(style Style, text string) string {
	if !c.Colour || style == "" || text == "" {
		return text
	}
	return "\x1b[" + string(style) + "m" + text + "\x1b[0m"
}

// Clean returns text fit for one line of a terminal: control characters, those
// that reorder text, and invalid UTF-8 are written out as Go escapes.
func Clean(text string) string {
	if utf8.ValidString(text) && !strings.ContainsFunc(text, controls) {
		return text
	}
	var b strings.Builder
	for len(text) > 0 {
		r, size := utf8.DecodeRuneInString(text)
		if controls(r) || r == utf8.RuneError && size == 1 {
			b.WriteString(strings.Trim(fmt.Sprintf("%+q", text[:size]), `"`))
		} else {
			b.WriteString(text[:size])
		}
		text = text[size:]
	}
	return b.String()
}

func controls(r rune) bool {
	return unicode.IsControl(r) || r > unicode.MaxLatin1 && unicode.In(r, unicode.Bidi_Control, unicode.Zl, unicode.Zp)
}

func runeWidth(r rune) int {
	if unicode.In(r, unicode.Mn, unicode.Me, unicode.Cf) {
		return 0
	}
	if kind := width.LookupRune(r).Kind(); kind == width.EastAsianWide || kind == width.EastAsianFullwidth {
		return 2
	}
	return 1
}

func textWidth(text string) (n int) {
	for _, r := range text {
		n += runeWidth(r)
	}
	return n
}

// truncate cuts text to at most n columns.
func truncate(text string, n int) string {
	if textWidth(text) <= n {
		return text
	}
	for i, r := range text {
		if n -= runeWidth(r); n < 1 {
			return text[:i] + "…"
		}
	}
	return text
}
