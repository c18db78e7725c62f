// Package excerpt reads some lines of a text file of any size and encoding,
// in memory proportional to what it returns.
package excerpt

import (
	"bytes"
	"context"
	"errors"
	"io"
	"math"

	"github.com/rpcd/rpcd/internal/charset"
)

// blockSize is a multiple of every code unit's size.
const blockSize = 64 << 10

// A Request selects text by Start and End, by Tail, or from Offset.
type Request struct {
	Start, End int   // lines from 1, inclusive; zero leaves that side open
	Tail       int   // this many last lines
	Offset     int64 // a Next from an earlier Excerpt
	Limit      int   // bytes of UTF-8; at least 4
	Count      bool  // go through the whole file to number its lines
	Sampled    bool  // the encoding is that of the file's beginning, so the excerpt may show that it is not UTF-8
}

// An Excerpt is valid UTF-8 with the file's own line endings.
type Excerpt struct {
	Text        string
	Encoding    charset.Encoding
	First, Last int   // line numbers; zero if unknown or Text is empty
	Total       int   // lines in the file; negative if unknown
	Truncated   bool  // Limit left out some of what was selected
	Next        int64 // where the part cut from the end begins, or zero
	Lossy       bool  // undecodable bytes are shown as U+FFFD
}

type file struct {
	ctx     context.Context
	r       io.ReaderAt
	begin   int64 // after the byte-order mark
	size    int64
	newline []byte
	block   []byte
}

// Read takes an excerpt from the size bytes of r.
func Read(ctx context.Context, r io.ReaderAt, size int64, enc charset.Encoding, req Request) (Excerpt, error) {
	f := file{ctx, r, int64(len(enc.BOM)), size, []byte(enc.Newline), make([]byte, min(blockSize, size+4))}
	x := Excerpt{Encoding: enc, Total: -1}
	from, to, err := f.selection(req, &x)
	if err != nil {
		return x, err
	}
	// No character is stored in more than four times its UTF-8 length.
	raw, err := f.read(make([]byte, min(to-from, 4*int64(req.Limit+1))), from)
	if err != nil {
		return x, err
	}
	whole := int64(len(raw)) == to-from
	if req.Sampled && enc == charset.UTF8 {
		sample := raw
		if !whole { // it may end within a character
			sample = bytes.TrimRight(raw, "\ufffd")
		}
		x.Encoding = charset.Narrow(sample)
	}
	text, used := x.Encoding.Prefix(raw, req.Limit, whole)
	if !whole || used < len(raw) {
		// Stop after a whole line if there is one.
		if end := bytes.LastIndexByte(text, '\n') + 1; end > 0 {
			text, used = x.Encoding.Prefix(raw, end, true)
		}
		x.Truncated, x.Next = true, from+int64(used)
	}
	x.Text = string(text)
	if bytes.Contains(text, []byte("\ufffd")) {
		again, err := x.Encoding.Encode(x.Text)
		x.Lossy = err != nil || !bytes.Equal(again, raw[:used])
	}
	if req.Count {
		if err := f.number(from, &x); err != nil {
			return x, err
		}
	}
	if len(text) == 0 {
		x.First = 0
	} else if x.First > 0 {
		x.Last = x.First + bytes.Count(text[:len(text)-1], []byte("\n"))
	}
	return x, nil
}

// selection returns the stored bytes that req asks for.
func (f *file) selection(req Request, x *Excerpt) (from, to int64, err error) {
	switch {
	case req.Tail > 0:
		from, x.Truncated, err = f.tail(req.Tail, int64(req.Limit)*int64(len(f.newline)))
		return from, f.size, err
	case req.Offset > 0:
		from = min(max(req.Offset, f.begin), f.size)
		return from - from%int64(len(f.newline)), f.size, nil
	}
	x.First = max(req.Start, 1)
	if from, _, err = f.skip(f.begin, f.size, x.First-1); err != nil || req.End == 0 {
		return from, f.size, err
	}
	// What lies beyond the limit need not be looked at.
	to, _, err = f.skip(from, min(f.size, from+4*int64(req.Limit+8)), req.End-x.First+1)
	return from, to, err
}

// number fills in x.First and x.Total.
func (f *file) number(from int64, x *Excerpt) error {
	_, before, err := f.skip(f.begin, from, math.MaxInt)
	if err != nil {
		return err
	}
	x.First, x.Total = before+1, 0
	if f.size > f.begin {
		// An ending at the very end does not begin another line.
		_, x.Total, err = f.skip(f.begin, f.size-1, math.MaxInt)
		x.Total++
	}
	return err
}

func (f *file) read(buf []byte, at int64) ([]byte, error) {
	if err := f.ctx.Err(); err != nil {
		return nil, err
	}
	if n, err := f.r.ReadAt(buf, at); n < len(buf) {
		if errors.Is(err, io.EOF) {
			err = errors.New("it shrank while it was read; try again")
		}
		return nil, err
	}
	return buf, nil
}

// skip passes up to n line endings between from and to.
func (f *file) skip(from, to int64, n int) (end int64, passed int, err error) {
	unit := len(f.newline)
	for ; from < to && passed < n; from += blockSize {
		block, err := f.read(f.block[:min(blockSize, to-from)], from)
		if err != nil {
			return 0, 0, err
		}
		if unit == 1 {
			if count := bytes.Count(block, f.newline); passed+count < n {
				passed += count
				continue
			}
		}
		for i := 0; i+unit <= len(block); i += unit {
			if f.endsLine(block[i:]) {
				if passed++; passed == n {
					return from + int64(i+unit), n, nil
				}
			}
		}
	}
	return min(from, to), passed, nil
}

func (f *file) endsLine(b []byte) bool { return b[0] == f.newline[0] && bytes.HasPrefix(b, f.newline) }

// tail returns where the last n lines begin. If they take more than limit
// bytes it leaves out the earliest, since the latest are what is wanted.
func (f *file) tail(n int, limit int64) (from int64, short bool, err error) {
	unit := int64(len(f.newline))
	from = -1
	// The file's last code unit ends the last line, whatever it is.
	for end := f.size - f.size%unit - unit; end > f.begin; end -= blockSize {
		start := max(f.begin, end-blockSize)
		block, err := f.read(f.block[:end-start], start)
		if err != nil {
			return 0, false, err
		}
		for i := end - start - unit; i >= 0; i -= unit {
			if from >= 0 && f.size-(start+i+unit) > limit {
				return from, true, nil
			}
			if f.endsLine(block[i:]) {
				from = start + i + unit
				if n--; n == 0 {
					return from, false, nil
				}
			}
		}
	}
	if from >= 0 && f.size-f.begin > limit {
		return from, true, nil
	}
	return f.begin, false, nil
}
