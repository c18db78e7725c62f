package workspace

import (
	"cmp"
	"context"
	"errors"
	"io/fs"

	"github.com/rpcd/rpcd/ack"
	"github.com/rpcd/rpcd/internal/confine"
	"github.com/rpcd/rpcd/internal/grep"
	"github.com/rpcd/rpcd/internal/walk"
)

const defaultMatches = 500

type searchParams struct {
	Query          string `json:"query" jsonschema:"minLength=1,maxLength=16384,description=The text to find within a line, literal unless regex"`
	Regex          bool   `json:"regex,omitempty" jsonschema:"description=query is a regular expression in RE2 syntax"`
	IgnoreCase     bool   `json:"ignore_case,omitempty" jsonschema:"description=Match upper and lower case alike"`
	Glob           string `json:"glob,omitempty" jsonschema:"description=Only files that match, such as *.go or src/**/*.{ts,tsx}. A leading ! excludes"`
	Context        int    `json:"context,omitempty" jsonschema:"minimum=0,maximum=100,description=Also give this many lines before and after each match"`
	Limit          int    `json:"limit,omitempty" jsonschema:"minimum=1,description=The most matching lines; 500 by default"`
	Path           string `json:"path,omitempty" jsonschema:"description=Search only this folder or file"`
	IncludeIgnored bool   `json:"include_ignored,omitempty" jsonschema:"description=Also search what .gitignore names"`
	in
}

type foundLine struct {
	Path    string `json:"path"`
	Line    int    `json:"line"`
	Text    string `json:"text"`
	Context bool   `json:"context,omitempty" jsonschema:"description=The line is near a match, and is not one"`
	Clipped bool   `json:"clipped,omitempty" jsonschema:"description=text is only part of a long line"`
}

type searchTotals struct {
	Matches   int  `json:"matches"`
	Files     int  `json:"files" jsonschema:"description=Files with a match"`
	Searched  int  `json:"searched" jsonschema:"description=Files searched"`
	Truncated bool `json:"truncated" jsonschema:"description=There is more than was sent"`
	skipped
}

// A finding is some lines of one file. The file's last says how its search ended.
type finding struct {
	path  string
	lines []grep.Line
	last  bool
	err   error
}

func (s *service) search(ctx context.Context, p searchParams, send func(foundLine) error) (searchTotals, error) {
	pattern, err := grep.Compile(p.Query, p.Regex, p.IgnoreCase)
	if err != nil {
		return searchTotals{}, ack.Errorf("INVALID", "query: %w", err)
	}
	opts, err := walkOptions(p.Glob, p.IncludeIgnored)
	if err != nil {
		return searchTotals{}, err
	}
	n, err := s.find(p.in, p.Path, confine.Read)
	if err != nil {
		return searchTotals{}, err
	}
	defer n.Close()
	t := tally{params: p, tree: n.Tree, send: send}
	unreadable, err := walk.Map(ctx, n, opts, func() walk.Worker[finding] {
		return searcher(ctx, n.Tree, grep.NewSearcher(pattern, p.Context))
	}, t.add)
	t.Unreadable += unreadable
	return t.searchTotals, cmp.Or(t.err, confine.Explain(err, n.String()))
}

func searcher(ctx context.Context, tree *confine.Tree, s *grep.Searcher) walk.Worker[finding] {
	const chunk = 64
	return func(e walk.Entry, emit func(finding) bool) {
		if !e.Type.IsRegular() {
			return
		}
		var lines []grep.Line
		f, err := tree.Open(e.Dir, e.Name)
		if err == nil {
			err = s.Search(ctx, f, f.Info.Size, func(l grep.Line) bool {
				if lines = append(lines, l); len(lines) < chunk {
					return true
				}
				full := finding{path: e.Path, lines: lines}
				lines = nil
				return emit(full)
			})
			f.Close()
		}
		emit(finding{e.Path, lines, true, err})
	}
}

// A tally sends lines up to the limit, and counts.
type tally struct {
	searchTotals
	params searchParams
	tree   *confine.Tree
	send   func(foundLine) error
	err    error

	weight    int
	lastPath  string // of the last match
	lastMatch int
}

func (t *tally) add(f finding) (more bool) {
	for _, l := range f.lines {
		if !t.line(f.path, l) {
			t.Searched++
			return false
		}
	}
	switch {
	case !f.last, errors.Is(f.err, fs.ErrNotExist):
	case f.err == nil:
		t.Searched++
	case errors.Is(f.err, grep.ErrBinary):
		t.Binary++
	default:
		t.Unreadable++
	}
	return true
}

func (t *tally) line(path string, l grep.Line) (more bool) {
	shown := t.tree.Show(path)
	if t.params.Limit == 0 { // whoever sets a limit takes care of the size
		t.weight += itemWeight + weight(shown) + weight(l.Text)
	}
	// At the limit, only the context after the last match is still due.
	due := t.Matches < cmp.Or(t.params.Limit, defaultMatches) ||
		l.Context && path == t.lastPath && l.Number <= t.lastMatch+t.params.Context
	if t.Truncated = !due || t.weight > resultBudget; t.Truncated {
		return false
	}
	if !l.Context {
		if t.Matches++; path != t.lastPath {
			t.Files++
		}
		t.lastPath, t.lastMatch = path, l.Number
	}
	t.err = t.send(foundLine{shown, l.Number, l.Text, l.Context, l.Clipped})
	return t.err == nil
}
