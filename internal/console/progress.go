package console

import (
	"cmp"
	"fmt"
	"strconv"
	"strings"
	"sync"
)

const barCells = 24

// A Bar draws progress on the last line of a terminal, and nothing elsewhere.
// It is safe for concurrent use.
type Bar struct {
	c *Console

	mu   sync.Mutex // guards the fields below, and orders writes to the terminal
	line string     // what is on the screen
	done bool
}

// Bar returns a bar that has drawn nothing yet.
func (c *Console) Bar() *Bar { return &Bar{c: c} }

// Draw replaces the bar. A total of zero is unknown.
func (b *Bar) Draw(done, total float64, message string) {
	line := strconv.FormatFloat(done, 'f', -1, 64)
	if total > 0 {
		share := min(max(done/total, 0), 1)
		full := int(share * barCells)
		line = fmt.Sprintf("%s%s %3d%%", strings.Repeat("█", full), strings.Repeat("░", barCells-full), int(share*100))
	}
	// One column short: a line that wraps cannot be drawn over.
	line = truncate(strings.TrimSpace(line+" "+Clean(message)), cmp.Or(b.c.columns(), 80)-1)

	b.mu.Lock()
	defer b.mu.Unlock()
	if b.c.Terminal && !b.done && line != b.line {
		b.show(line)
	}
}

// Above runs print with the bar out of the way.
func (b *Bar) Above(print func() error) error {
	b.mu.Lock()
	defer b.mu.Unlock()
	if line := b.line; line != "" {
		b.show("")
		defer b.show(line)
	}
	return print()
}

// Close removes the bar for good.
func (b *Bar) Close() {
	b.mu.Lock()
	defer b.mu.Unlock()
	if b.done = true; b.line != "" {
		b.show("")
	}
}

// show overwrites with spaces, which every terminal understands.
func (b *Bar) show(line string) {
	out := "\r" + line + strings.Repeat(" ", max(textWidth(b.line)-textWidth(line), 0))
	if b.line = line; line == "" {
		out += "\r"
	}
	fmt.Fprint(b.c, out)
}
