package workspace

import (
	"cmp"
	"context"
	"encoding/base64"
	"strings"

	"github.com/rpcd/rpcd/ack"
	"github.com/rpcd/rpcd/internal/charset"
	"github.com/rpcd/rpcd/internal/confine"
	"github.com/rpcd/rpcd/internal/ignore"
	"github.com/rpcd/rpcd/internal/walk"
)

const (
	pageSize     = 1000
	cursorFormat = "1" // then the last path listed, in base64
)

type listParams struct {
	Path           string `json:"path,omitempty" jsonschema:"description=The folder; by default the whole workspace"`
	Depth          int    `json:"depth,omitempty" jsonschema:"minimum=1,description=How many levels to list; by default 1, or all of them with glob"`
	Glob           string `json:"glob,omitempty" jsonschema:"description=Only what matches, such as *.go or src/**/*.{ts,tsx}. Without a slash it matches names at any depth. A leading ! excludes"`
	Cursor         string `json:"cursor,omitempty" jsonschema:"description=From the previous page, with the other parameters unchanged"`
	Limit          int    `json:"limit,omitempty" jsonschema:"minimum=1,description=The most entries on a page; 1000 by default"`
	IncludeIgnored bool   `json:"include_ignored,omitempty" jsonschema:"description=Also list what .gitignore names"`
	IncludeBinary  bool   `json:"include_binary,omitempty" jsonschema:"description=Also list images and other binary files; a file tree wants this"`
	in
}

type entry struct {
	Path string `json:"path"`
	Type string `json:"type" jsonschema:"enum=file,enum=dir,enum=symlink,enum=other"`
	Size int64  `json:"size"`
}

// skipped counts what a listing or a search left out, other than by rule.
type skipped struct {
	Binary     int `json:"skipped_binary,omitempty"`
	Unreadable int `json:"skipped_unreadable,omitempty"`
}

type listResult struct {
	Entries []entry `json:"entries"`
	Cursor  string  `json:"cursor,omitempty"`
	skipped
	Note string `json:"note,omitempty" jsonschema:"description=How to see what was left out"`
}

func walkOptions(glob string, includeIgnored bool) (walk.Options, error) {
	opts := walk.Options{Ignoring: !includeIgnored}
	if glob != "" {
		rule, err := ignore.Compile(glob)
		if err != nil {
			return opts, ack.Errorf("INVALID", "%w", err)
		}
		opts.Glob = &rule
	}
	return opts, nil
}

func (p listParams) options() (walk.Options, error) {
	opts, err := walkOptions(p.Glob, p.IncludeIgnored)
	if opts.Depth = p.Depth; p.Depth == 0 && p.Glob == "" {
		opts.Depth = 1
	}
	if err != nil || p.Cursor == "" {
		return opts, err
	}
	encoded, ok := strings.CutPrefix(p.Cursor, cursorFormat)
	after, err := base64.RawURLEncoding.DecodeString(encoded)
	if !ok || err != nil || len(after) == 0 {
		return opts, ack.Errorf("INVALID", "the cursor is not one that list returned: leave it out to start again")
	}
	opts.After = string(after)
	return opts, nil
}

// A listed entry has its path in the tree, not yet as clients see it.
type listed struct {
	entry
	binary bool
}

func (s *service) list(ctx context.Context, p listParams) (r listResult, err error) {
	opts, err := p.options()
	if err != nil {
		return r, err
	}
	n, err := s.find(p.in, p.Path, confine.Read)
	if err != nil {
		return r, err
	}
	defer n.Close()
	last, room := "", resultBudget
	r.Unreadable, err = walk.Map(ctx, n, opts, func() walk.Worker[listed] { return lister(n.Tree, !p.IncludeBinary) }, func(l listed) bool {
		shown := n.Tree.Show(l.Path)
		if room -= itemWeight + weight(shown); last != "" && (room < 0 || len(r.Entries) == cmp.Or(p.Limit, pageSize)) {
			r.Cursor = cursorFormat + base64.RawURLEncoding.EncodeToString([]byte(last))
			return false
		}
		if last = l.Path; l.binary {
			r.Binary++
		} else {
			r.Entries = append(r.Entries, entry{shown, l.Type, l.Size})
		}
		return true
	})
	if r.Binary > 0 {
		r.Note = "binary files, such as images, were left out: set include_binary to list them"
	}
	return r, confine.Explain(err, n.String())
}

func lister(tree *confine.Tree, sniff bool) walk.Worker[listed] {
	buf := make([]byte, charset.SniffLen)
	return func(e walk.Entry, emit func(listed) bool) {
		info, err := e.Dir.Lstat(e.Name)
		if err != nil {
			return // gone since its folder was read
		}
		l := listed{entry: entry{e.Path, confine.Kind(info.Mode), sizeOf(info)}}
		if sniff && l.Size > 0 {
			if f, err := tree.Open(e.Dir, e.Name); err == nil {
				l.binary = isBinary(f, buf)
				f.Close()
			}
		}
		emit(l)
	}
}
