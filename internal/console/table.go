package console

import (
	"io"
	"strings"
)

const (
	gutter        = "  "
	minLastColumn = 20
)

// Table writes rows in aligned columns under header, which may be nil. Every
// cell is cleaned. The last column is kept within the terminal: cut short under
// a header, since a listing is read by its rows, and otherwise wrapped.
func (c *Console) Table(header []string, rows [][]string) error {
	if header != nil {
		rows = append([][]string{header}, rows...)
	}
	var widths []int
	for _, row := range rows {
		for i, cell := range row {
			if i == len(widths) {
				widths = append(widths, 0)
			}
			widths[i] = max(widths[i], textWidth(Clean(cell)))
		}
	}
	columns := c.columns()
	var out strings.Builder
	for n, row := range rows {
		line, room := "", columns
		for i, cell := range row {
			cell = Clean(cell)
			padding := strings.Repeat(" ", widths[i]-textWidth(cell)) + gutter
			if last := i == len(widths)-1; last && header == nil {
				cell = c.Wrap(cell, columns-room)
			} else if last && room >= minLastColumn {
				cell = truncate(cell, room)
			}
			var style Style
			if n == 0 && header != nil {
				style = Bold
			} else if i == 0 {
				style = Cyan
			}
			line += c.Paint(style, cell) + padding
			room -= widths[i] + len(gutter)
		}
		out.WriteString(strings.TrimRight(line, " ") + "\n")
	}
	_, err := io.WriteString(c, out.String())
	return err
}

// Wrap breaks text, which starts at the column indent, between words so that it
// stays within the terminal.
func (c *Console) Wrap(text string, indent int) string {
	return wrap(text, indent, c.columns()-indent)
}

func wrap(text string, indent, room int) string {
	if room < minLastColumn {
		return text
	}
	var out strings.Builder
	used := 0
	for i, word := range strings.Split(text, " ") {
		switch n := textWidth(word); {
		case i == 0:
			used = n
		case used+1+n > room:
			out.WriteString("\n" + strings.Repeat(" ", indent))
			used = n
		default:
			out.WriteByte(' ')
			used += 1 + n
		}
		out.WriteString(word)
	}
	return out.String()
}
