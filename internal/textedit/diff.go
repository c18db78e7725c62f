package textedit

import (
	"bytes"
	"cmp"
	"slices"
	"strconv"
	"strings"

	udiff "github.com/aymanbagabas/go-udiff"
)

// A region is a part of the edited text that may differ from the original.
// Tracking these keeps a diff minimal, and its cost that of the changes,
// however many and scattered they are.
type region struct {
	from, to int
	grown    int // how much longer it is than in the original
	growing  int // how much the edit being applied adds
}

// compose returns the regions after spans are replaced.
func compose(regions []region, spans []span) []region {
	for _, s := range spans {
		regions = append(regions, region{from: s.from, to: s.to, growing: len(s.text) - (s.to - s.from)})
	}
	slices.SortFunc(regions, func(a, b region) int { return cmp.Compare(a.from, b.from) })
	regions = merge(regions)
	shift := 0
	for i, r := range regions {
		regions[i] = region{from: r.from + shift, to: r.to + shift + r.growing, grown: r.grown + r.growing}
		shift += r.growing
	}
	return regions
}

// merge joins sorted regions that touch.
func merge(regions []region) []region {
	out := regions[:0]
	for _, r := range regions {
		if len(out) == 0 || r.from > out[len(out)-1].to {
			out = append(out, r)
			continue
		}
		last := &out[len(out)-1]
		last.to = max(last.to, r.to)
		last.grown += r.grown
		last.growing += r.growing
	}
	return out
}

// wholeLines widens regions to the lines of text that they touch.
func wholeLines(regions []region, text []byte) []region {
	regions = slices.Clone(regions)
	done := 0 // the end of the last region's last line
	for i := range regions {
		r := &regions[i]
		if r.from > done {
			r.from = done + bytes.LastIndexByte(text[done:r.from], '\n') + 1
		}
		if r.to >= done {
			done = len(text)
			if n := bytes.IndexByte(text[r.to:], '\n'); n >= 0 {
				done = r.to + n + 1
			}
		}
		r.to = done
	}
	return merge(regions)
}

// Diff returns the unified diff of the decoded text, or "" if it is the same.
func (r *Result) Diff(path string) (string, error) {
	before := string(r.before)
	var edits []udiff.Edit
	shift := 0
	for _, c := range wholeLines(r.changed, r.after) {
		from := c.from - shift
		shift += c.grown
		for _, e := range udiff.Lines(before[from:c.to-shift], string(r.after[c.from:c.to])) {
			edits = append(edits, udiff.Edit{Start: from + e.Start, End: from + e.End, New: e.New})
		}
	}
	return udiff.ToUnified(label("a/"+path), label("b/"+path), before, edits, udiff.DefaultContextLines)
}

// label quotes a name that would break the header, as git does.
func label(name string) string {
	if strings.ContainsFunc(name, func(r rune) bool { return r < ' ' || r == '"' || r == '\\' }) {
		return strconv.Quote(name)
	}
	return name
}
