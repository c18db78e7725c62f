package confine

import (
	"crypto/rand"
	"net/url"
	"path/filepath"
	"slices"
	"strings"
	"unicode/utf8"

	"github.com/rpcd/rpcd/ack"
	"github.com/rpcd/rpcd/internal/ignore"
)

// A Tree is one folder under a policy, for the length of one call: it knows
// where the private files were when it was made. It holds nothing open and is
// safe for concurrent use.
//
// Paths within a tree are relative and slash-separated; "." is the tree.
type Tree struct {
	policy     *Policy
	base       string   // absolute, without links
	key        string   // of base
	roots      []string // keys
	private    []string // keys
	privateIDs []ID
}

// Tree returns the tree at base, which is a root or the Abs of a resolved path.
func (p *Policy) Tree(base string) *Tree {
	t := &Tree{policy: p, base: base, key: key(base)}
	for _, root := range p.roots {
		t.roots = append(t.roots, key(root))
	}
	for _, path := range p.locatePrivate() {
		t.private = append(t.private, key(path))
		if id := identify(path); id != (ID{}) {
			t.privateIDs = append(t.privateIDs, id)
		}
	}
	return t
}

// Abs returns the absolute form of a path in the tree.
func (t *Tree) Abs(path string) string { return filepath.Join(t.base, filepath.FromSlash(path)) }

// Rel undoes Abs.
func (t *Tree) Rel(abs string) (path string, ok bool) {
	rel, ok := inside(t.base, abs)
	return filepath.ToSlash(rel), ok
}

// Show returns a path as clients should see it. JSON cannot carry a name that
// is not UTF-8, so that one is shown as a file URI, which Resolve accepts.
func (t *Tree) Show(path string) string {
	if utf8.ValidString(path) {
		return path
	}
	abs := "/" + strings.TrimPrefix(filepath.ToSlash(t.Abs(path)), "/")
	return (&url.URL{Scheme: "file", Path: abs}).String()
}

// OpenRoot opens the nearest root at or above the tree, and returns the
// tree's path in it.
func (t *Tree) OpenRoot() (root *Dir, path string, err error) {
	nearest := ""
	for _, candidate := range t.policy.roots {
		if rel, ok := inside(candidate, t.base); ok && len(candidate) > len(nearest) {
			nearest, path = candidate, filepath.ToSlash(rel)
		}
	}
	root, err = openCanonical(nearest)
	return root, path, err
}

// Open opens a regular file in d for reading. It does not wait on a FIFO or a
// device, and refuses a hard link to a private file.
func (t *Tree) Open(d *Dir, name string) (*File, error) {
	f, err := d.open(name)
	if err == nil && slices.Contains(t.privateIDs, f.Info.ID) {
		f.Close()
		return nil, errPrivate
	}
	return f, err
}

func (t *Tree) keyOf(path string) string {
	if path == "." {
		return t.key
	}
	return t.key + "/" + fold(path)
}

// denial returns why the entry with key k is denied: a rule, or privacy.
func (t *Tree) denial(k string, isDir bool) (rule *ignore.Rule, private bool) {
	for _, p := range t.private {
		if _, ok := below(p, k); ok {
			return nil, true
		}
	}
	for _, root := range t.roots {
		if rel, _ := below(root, k); rel != "" {
			if r := t.policy.deny.Last(rel, isDir); r != nil && !r.Negated {
				return r, false
			}
		}
	}
	return nil, false
}

const tempPrefix = ".rpcd-tmp-"

// TempName returns a fresh name for something unfinished. Such names are not
// Visible.
func TempName() string { return tempPrefix + rand.Text() }

// Visible reports whether an entry of a reachable folder may be shown.
func (t *Tree) Visible(path string, isDir bool) bool {
	rule, private := t.denial(t.keyOf(path), isDir)
	return rule == nil && !private && !strings.Contains(path, tempPrefix)
}

// An Intent is what a caller means to do at a path.
type Intent int

const (
	// Read looks at what the path leads to.
	Read Intent = iota
	// Write changes or creates what the path leads to.
	Write
	// Rebind removes the entry or puts another there. A link at the end of
	// the path is not followed.
	Rebind
)

// Check applies the policy to an entry of a reachable folder. Its error
// speaks of the entry as subject.
func (t *Tree) Check(path string, isDir bool, intent Intent, subject string) error {
	k := t.keyOf(path)
	switch rule, private := t.denial(k, isDir); {
	case private:
		return Explain(errPrivate, subject)
	case rule != nil:
		return ack.Errorf("DENIED", "%s is withheld by the rule %q in workspace.deny", subject, rule.Source)
	case intent == Read:
		return nil
	}
	for _, root := range t.roots {
		if rel, _ := below(root, k); strings.Contains("/"+rel+"/", "/.git/") {
			return ack.Errorf("DENIED", "%s is part of .git, which only git may change", subject)
		}
	}
	if intent != Rebind {
		return nil
	}
	holds := func(other string) bool { _, ok := below(k, other); return ok }
	switch {
	case path == "." || slices.ContainsFunc(t.roots, holds):
		return ack.Errorf("DENIED", "%s is or holds the root of a workspace, which cannot be deleted, moved or replaced", subject)
	case slices.ContainsFunc(t.private, holds):
		return ack.Errorf("DENIED", "%s leads to the daemon's own files, so it cannot be deleted, moved or replaced", subject)
	}
	return nil
}
