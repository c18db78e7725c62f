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
// cell is cleaned, and the last column is cut to the terminal's width.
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
			if cell = Clean(cell); header != nil && i == len(widths)-1 && room >= minLastColumn {
				cell = truncate(cell, room)
			}
			var style Style
			if n == 0 && header != nil {
				style = Bold
			} else if i == 0 {
				style = Cyan
			}
			line += c.Paint(style, cell) + strings.Repeat(" ", widths[i]-textWidth(cell)) + gutter
			room -= widths[i] + len(gutter)
		}
		out.WriteString(strings.TrimRight(line, " ") + "\n")
	}
	_, err := io.WriteString(c, out.String())
	return err
}
