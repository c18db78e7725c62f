// Package textedit makes literal replacements in a text file's bytes, in the
// file's own encoding and line endings, and describes them as a diff.
package textedit

import (
	"bytes"
	"context"
	"strings"
	"unicode/utf8"

	"github.com/rpcd/rpcd/ack"
	"github.com/rpcd/rpcd/internal/charset"
)

const (
	// MaxSize is the most that a file may hold, before or after.
	MaxSize = 32 << 20

	maxReplacements = 100_000
)

// An Edit replaces the one occurrence of Old, or with All every one.
//
// If Old has no CR, each LF in it also matches CRLF, and each LF in New takes
// the ending of the line on which the match begins. If Old has a CR, both are
// taken byte for byte, which is how line endings are changed on purpose.
type Edit struct {
	Old, New string
	All      bool
}

// A Result is an edited file.
type Result struct {
	Data         []byte
	Replacements int

	before, after []byte   // decoded
	changed       []region // of after
}

// A span of the decoded text, and what takes its place.
type span struct {
	from, to int
	text     string
}

// Apply makes the edits in order, each on the outcome of the one before, or
// returns a coded failure. It does not modify data.
func Apply(ctx context.Context, data []byte, enc charset.Encoding, edits []Edit) (*Result, error) {
	r := &Result{Data: data, before: enc.Decode(data[len(enc.BOM):])}
	r.after = r.before
	for i, edit := range edits {
		if err := ctx.Err(); err != nil {
			return nil, err
		}
		if fail := r.apply(enc, edit); fail != nil {
			return nil, ack.Errorf(fail.Code, "edit %d of %d: %s; nothing was changed", i+1, len(edits), fail.Message)
		}
	}
	return r, nil
}

func (r *Result) apply(enc charset.Encoding, edit Edit) *ack.Error {
	spans, fail := locate(r.after, edit, maxReplacements-r.Replacements)
	if fail != nil {
		return fail
	}
	out := append(make([]byte, 0, len(r.Data)+len(edit.New)), enc.BOM...)
	rest, at := r.Data[len(enc.BOM):], 0
	for _, s := range spans {
		stored, err := enc.Encode(s.text)
		if err != nil {
			return &ack.Error{Code: "ENCODING", Message: "the file's encoding " + err.Error() +
				": leave that out, name the right encoding, or write the file anew with encoding utf-8"}
		}
		kept := enc.Stored(rest, s.from-at)
		out = append(append(out, rest[:kept]...), stored...)
		rest = rest[kept:]
		rest, at = rest[enc.Stored(rest, s.to-s.from):], s.to
		if len(out) > MaxSize {
			break
		}
	}
	if len(out)+len(rest) > MaxSize {
		return &ack.Error{Code: "TOO_LARGE", Message: "the file would grow past 32 MiB"}
	}
	r.Data = append(out, rest...)
	r.Replacements += len(spans)
	text := enc.Decode(r.Data[len(enc.BOM):])
	if !bytes.Equal(text, splice(r.after, spans)) {
		// A stray lead byte, say, would swallow the first new character.
		return &ack.Error{Code: "ENCODING", Message: "the new text would not read back in " + enc.Name + ": name the right encoding"}
	}
	r.after, r.changed = text, compose(r.changed, spans)
	return nil
}

func splice(text []byte, spans []span) []byte {
	out, at := make([]byte, 0, len(text)), 0
	for _, s := range spans {
		out = append(append(out, text[at:s.from]...), s.text...)
		at = s.to
	}
	return append(out, text[at:]...)
}

// locate finds what an edit changes. Where Old and New begin or end alike,
// that part is context and is left out of the span, so its bytes stay.
func locate(text []byte, edit Edit, limit int) ([]span, *ack.Error) {
	if edit.Old == "" {
		return nil, &ack.Error{Code: "INVALID", Message: "old is empty: give the text to replace, or use write"}
	}
	loose, view := !strings.Contains(edit.Old, "\r"), text
	if loose && bytes.Contains(text, crlf) {
		view = bytes.ReplaceAll(text, crlf, lf)
	}
	step := 1 // overlapping occurrences are ambiguous too
	if edit.All {
		step = len(edit.Old)
	} else {
		limit = maxPlaces
	}
	starts := occurrences(view, []byte(edit.Old), step, limit+1)
	switch {
	case len(starts) == 0:
		return nil, noMatch(view, edit)
	case len(starts) > 1 && !edit.All:
		return nil, ambiguous(view, starts)
	case len(starts) > limit:
		return nil, &ack.Error{Code: "TOO_LARGE", Message: "one call makes at most 100,000 replacements: write the file anew"}
	}

	head, tail := sharedEnds(edit.Old, edit.New)
	middle := edit.New[head : len(edit.New)-tail]
	withCR := strings.ReplaceAll(strings.ReplaceAll(middle, "\r\n", "\n"), "\n", "\r\n")
	pos := cursor{text: text, view: view}
	ends := endings{text: text, newline: -1}
	spans := make([]span, len(starts))
	for i, start := range starts {
		spans[i].text = middle
		if loose && ends.crlfAt(pos.seek(start)) {
			spans[i].text = withCR
		}
		spans[i].from, spans[i].to = pos.seek(start+head), pos.seek(start+len(edit.Old)-tail)
	}
	return spans, nil
}

var crlf, lf = []byte("\r\n"), []byte("\n")

func occurrences(text, sub []byte, step, limit int) (starts []int) {
	for at := 0; len(starts) < limit; at += step {
		i := bytes.Index(text[at:], sub)
		if i < 0 {
			break
		}
		at += i
		starts = append(starts, at)
	}
	return starts
}

// sharedEnds measures what a and b have in common at each end, in whole
// characters, counting CRLF as one.
func sharedEnds(a, b string) (head, tail int) {
	splits := func(s string, i int) bool {
		return i > 0 && i < len(s) && (!utf8.RuneStart(s[i]) || s[i-1:i+1] == "\r\n")
	}
	shorter := min(len(a), len(b))
	for head < shorter && a[head] == b[head] {
		head++
	}
	for splits(a, head) || splits(b, head) {
		head--
	}
	for head+tail < shorter && a[len(a)-1-tail] == b[len(b)-1-tail] {
		tail++
	}
	for tail > 0 && (splits(a, len(a)-tail) || splits(b, len(b)-tail)) {
		tail--
	}
	return head, tail
}

// A cursor maps rising offsets in view, where CRLF may have become LF, to text.
type cursor struct {
	text, view     []byte
	inText, inView int
}

func (c *cursor) seek(offset int) int {
	if len(c.text) == len(c.view) {
		return offset
	}
	for ; c.inView < offset; c.inView++ {
		if c.text[c.inText] != c.view[c.inView] {
			c.inText++
		}
		c.inText++
	}
	return c.inText
}

// endings tells, for rising offsets, how the line there ends. A last line
// without an ending goes by the line before it.
type endings struct {
	text    []byte
	newline int // where the last line looked at ends
	crlf    bool
}

func (e *endings) crlfAt(offset int) bool {
	if offset > e.newline {
		i := bytes.IndexByte(e.text[offset:], '\n')
		e.newline = offset + i
		end := e.newline
		if i < 0 {
			e.newline, end = len(e.text), bytes.LastIndexByte(e.text, '\n')
		}
		e.crlf = end > 0 && e.text[end-1] == '\r'
	}
	return e.crlf
}
