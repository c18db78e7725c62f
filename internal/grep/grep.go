// Package grep finds the lines of a text file that match a query, whatever
// the file's size and encoding.
package grep

import (
	"bytes"
	"context"
	"errors"
	"io"
	"slices"

	"github.com/rpcd/rpcd/internal/charset"
)

const (
	// MaxText is the most bytes of one line that are reported.
	MaxText = 500

	blockSize = 128 << 10
	// A line longer than maxBlock is searched in pieces that overlap.
	maxBlock = 8 << 20
	overlap  = 64 << 10
)

// ErrBinary is what Search returns for a file that is not text.
var ErrBinary = errors.New("a binary file")

// A Line is a matching line or one near it, without its ending.
type Line struct {
	Number  int
	Text    string // valid UTF-8
	Clipped bool   // Text is the part of a long line around the match
	Context bool
}

// A Searcher searches one file after another, reusing its memory. It is not
// safe for concurrent use.
type Searcher struct {
	pattern *Pattern
	context int
	buf     []byte
	lowered []byte
	next    []int // for each needle, where it was last found

	file
}

// file is the state of one Search.
type file struct {
	yield    func(Line) bool
	stopped  bool
	enc      charset.Encoding
	settled  bool   // enc is final
	line     int    // the number of the line at the scanning position
	reported int    // the last line passed to yield
	owed     int    // lines of context still due after the last match
	earlier  []Line // the last lines of the blocks before this one
}

// NewSearcher returns a searcher that reports context lines on each side of
// a match.
func NewSearcher(p *Pattern, context int) *Searcher {
	return &Searcher{pattern: p, context: context, buf: make([]byte, blockSize), next: make([]int, len(p.needles))}
}

// Search passes the lines found in the size bytes of r to yield, in order,
// until that returns false.
func (s *Searcher) Search(ctx context.Context, r io.ReaderAt, size int64, yield func(Line) bool) error {
	filled, err := r.ReadAt(s.buf[:min(size, int64(len(s.buf)))], 0)
	if err != nil && !errors.Is(err, io.EOF) {
		return err
	}
	enc, isText := charset.Sniff(s.buf[:filled])
	if !isText {
		return ErrBinary
	}
	s.file = file{yield: yield, enc: charset.UTF8, settled: enc != charset.UTF8, line: 1}
	if enc == charset.UTF8 && int64(filled) == size {
		s.block(s.buf[:filled], true)
		return nil
	}
	bom := int64(len(enc.BOM))
	if enc.Wide() || bom > 0 {
		filled = 0
	}
	rest := max(bom, int64(filled))
	return s.stream(ctx, enc.Reader(io.NewSectionReader(r, rest, size-rest)), filled)
}

// stream cuts r into blocks of whole lines. s.buf already holds filled bytes.
func (s *Searcher) stream(ctx context.Context, r io.Reader, filled int) error {
	for !s.stopped {
		if err := ctx.Err(); err != nil {
			return err
		}
		n, err := io.ReadFull(r, s.buf[filled:])
		filled += n
		if errors.Is(err, io.EOF) || errors.Is(err, io.ErrUnexpectedEOF) {
			s.block(s.buf[:filled], true)
			break
		} else if err != nil {
			return err
		}
		switch end := bytes.LastIndexByte(s.buf, '\n') + 1; {
		case end > 0:
			s.block(s.buf[:end], false)
			filled = copy(s.buf, s.buf[end:])
		case len(s.buf) < maxBlock:
			s.buf = append(s.buf, make([]byte, len(s.buf))...)
		default:
			line, owed := s.line, s.owed
			s.owed = 0 // as context, the line is reported with its last piece
			s.block(s.buf, true)
			s.line, s.owed = line, max(owed, s.owed)
			filled = copy(s.buf, s.buf[len(s.buf)-overlap:])
		}
	}
	return nil
}

// block searches whole lines. After the last block nothing needs counting.
func (s *Searcher) block(text []byte, last bool) {
	text, hay := s.decode(text, last)
	pos := 0
	for start, at := s.find(text, hay, 0); start >= 0 && !s.stopped; start, at = s.find(text, hay, pos) {
		pos = s.repay(text, pos, start)
		s.line += bytes.Count(text[pos:start], newline)
		for _, l := range s.preceding(text, start) {
			s.report(l)
		}
		line, next := lineAt(text, start)
		l := Line{Number: s.line}
		l.Text, l.Clipped = charset.Around(line, min(at-start, len(line)), MaxText)
		s.report(l)
		pos, s.owed = next, s.context
		s.line++
	}
	pos = s.repay(text, pos, len(text))
	if !last {
		s.line += bytes.Count(text[pos:], newline)
		s.earlier = s.preceding(text, len(text))
	}
}

var newline = []byte("\n")

// decode returns a block as UTF-8, and prepares it.
func (s *Searcher) decode(raw []byte, last bool) (text, hay []byte) {
	text = s.enc.Decode(raw)
	hay = s.prepare(text)
	// Most blocks have nothing to report, and for ASCII needles that shows
	// without asking what the encoding is.
	barren := s.pattern.ascii && hay != nil && s.owed == 0 && (last || s.context == 0) && s.candidate(hay, 0) == len(hay)
	if s.settled || barren {
		return text, hay
	}
	if s.enc = charset.Narrow(raw); s.enc != charset.UTF8 {
		s.settled = true
		return s.decode(raw, last)
	}
	return text, hay
}

// prepare returns the text in which to look for needles, or nil to try every line.
func (s *Searcher) prepare(text []byte) []byte {
	for i := range s.next {
		s.next[i] = -1
	}
	switch {
	case !s.pattern.needlesSuffice(text):
		return nil
	case !s.pattern.fold:
		return text
	}
	s.lowered = slices.Grow(s.lowered[:0], len(text))[:len(text)]
	lower(s.lowered, text)
	return s.lowered
}

// candidate returns where the first needle from pos on is, or len(hay).
func (s *Searcher) candidate(hay []byte, pos int) int {
	first := len(hay)
	for i, n := range s.pattern.needles {
		if s.next[i] < pos {
			s.next[i] = len(hay)
			if at := n.index(hay[pos:]); at >= 0 {
				s.next[i] = pos + at
			}
		}
		first = min(first, s.next[i])
	}
	return first
}

// find returns where the first matching line from pos on starts, or -1, and
// where in text the match is.
func (s *Searcher) find(text, hay []byte, pos int) (start, at int) {
	for pos < len(text) {
		start = pos
		if hay != nil {
			if at = s.candidate(hay, pos); at == len(hay) {
				break
			}
			start += bytes.LastIndexByte(text[pos:at], '\n') + 1
			if s.pattern.exact {
				return start, at
			}
		}
		var line []byte
		if line, pos = lineAt(text, start); s.pattern.re.Match(line) {
			if len(line) > MaxText {
				return start, start + s.pattern.re.FindIndex(line)[0]
			}
			return start, start
		}
	}
	return -1, 0
}

func lineAt(text []byte, start int) (line []byte, next int) {
	line, rest, _ := bytes.Cut(text[start:], newline)
	return bytes.TrimSuffix(line, []byte("\r")), len(text) - len(rest)
}

func contextLine(number int, line []byte) Line {
	text, clipped := charset.Clip(line, MaxText)
	return Line{number, text, clipped, true}
}

// repay reports the context owed to the last match, as far as end.
func (s *Searcher) repay(text []byte, pos, end int) int {
	for ; s.owed > 0 && pos < end; s.owed-- {
		var line []byte
		line, pos = lineAt(text, pos)
		s.report(contextLine(s.line, line))
		s.line++
	}
	return pos
}

// preceding returns the unreported context before start, which is on s.line.
func (s *Searcher) preceding(text []byte, start int) []Line {
	want := min(s.context, s.line-1-s.reported)
	var lines []Line
	for len(lines) < want && start > 0 {
		start = bytes.LastIndexByte(text[:start-1], '\n') + 1
		line, _ := lineAt(text, start)
		lines = append(lines, contextLine(s.line-1-len(lines), line))
	}
	for i := len(s.earlier) - 1; len(lines) < want && i >= 0; i-- {
		lines = append(lines, s.earlier[i])
	}
	slices.Reverse(lines)
	return lines
}

func (s *Searcher) report(l Line) {
	if l.Number > s.reported && !s.stopped {
		s.reported, s.stopped = l.Number, !s.yield(l)
	}
}
