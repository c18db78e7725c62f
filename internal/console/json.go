package console

import (
	"bytes"
	"encoding/json"
	"fmt"
	"unicode/utf8"

	"github.com/rpcd/rpcd/internal/codec"
)

// JSON writes v, which may be a json.RawMessage: indented and in colour at a
// terminal, and otherwise as one plain line.
func (c *Console) JSON(v any) error { return c.writeJSON(v, c.Terminal) }

// JSONLine is [Console.JSON] on one line, at a terminal too.
func (c *Console) JSONLine(v any) error { return c.writeJSON(v, false) }

func (c *Console) writeJSON(v any, indent bool) error {
	data, err := codec.Marshal(v)
	if err != nil {
		return err
	}
	if indent {
		var indented bytes.Buffer
		if err := json.Indent(&indented, data, "", "  "); err != nil {
			return err
		}
		data = indented.Bytes()
	}
	if data = CleanJSON(data); c.Colour {
		data = c.highlight(data)
	}
	_, err = c.Write(append(data, '\n'))
	return err
}

// CleanJSON escapes the characters that JSON allows in a string but a terminal
// acts on. The result means the same.
func CleanJSON(data []byte) []byte {
	risky := func(r rune) bool { return r >= 0x7f && controls(r) }
	var out []byte
	for {
		i := bytes.IndexFunc(data, risky)
		if i < 0 && out == nil {
			return data
		} else if i < 0 {
			return append(out, data...)
		}
		r, size := utf8.DecodeRune(data[i:])
		out, data = fmt.Appendf(append(out, data[:i]...), `\u%04x`, r), data[i+size:]
	}
}

// highlight colours the tokens of valid JSON.
func (c *Console) highlight(data []byte) []byte {
	const between = "{}[],: \n"
	var out []byte
	for len(data) > 0 {
		n, style := bytes.IndexAny(data, between), Yellow
		switch {
		case n == 0:
			n, style = 1, ""
		case data[0] == '"':
			for n = 1; data[n] != '"'; n++ {
				if data[n] == '\\' {
					n++
				}
			}
			if n, style = n+1, Green; n < len(data) && data[n] == ':' {
				style = Blue
			}
		case n < 0:
			n = len(data)
		}
		out, data = append(out, c.Paint(style, string(data[:n]))...), data[n:]
	}
	return out
}
