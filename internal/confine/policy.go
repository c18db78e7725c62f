// Package confine resolves the paths that clients send to files inside a
// folder, and to nothing else.
//
// A path is walked one name at a time, each relative to the open folder before
// it. The system never follows a link: this package reads it and walks its
// target the same way. So the name that the policy approved is the name that
// gets opened, however the tree changes during the call.
//
// Errors are coded failures (see package ack), fit to show to the client.
package confine

import (
	"errors"
	"io/fs"
	"os"
	"path/filepath"
	"slices"
	"strings"
	"unicode"
	"unicode/utf8"

	"golang.org/x/text/unicode/norm"

	"github.com/rpcd/rpcd/internal/ignore"
)

// A Policy says which folders are served and what in them is not. It is
// immutable.
type Policy struct {
	roots   []string
	deny    ignore.Rules
	private []string
}

// NewPolicy serves roots, which must be existing folders, except what matches
// a deny glob (relative to each root) and what is at or below a private path,
// whether or not that exists yet.
func NewPolicy(roots, deny, private []string) (*Policy, error) {
	p := new(Policy)
	for _, root := range roots {
		path, err := canonicalFolder(root)
		if err != nil {
			return nil, &fs.PathError{Op: "cannot serve", Path: root, Err: err}
		}
		p.roots = append(p.roots, path)
	}
	for _, glob := range deny {
		rules, err := p.compile(glob)
		if err != nil {
			return nil, err
		}
		p.deny = append(p.deny, rules...)
	}
	for _, path := range private {
		if path == "" {
			continue
		}
		abs, err := filepath.Abs(path)
		if err != nil {
			return nil, err
		}
		p.private = append(p.private, abs)
	}
	return p, nil
}

func canonicalFolder(path string) (string, error) {
	info, err := os.Stat(path)
	switch {
	case errors.Is(err, fs.ErrNotExist):
		return "", errors.New("it does not exist: create it, or name another folder")
	case err != nil:
		return "", errors.Unwrap(err)
	case !info.IsDir():
		return "", errors.New("it is not a folder")
	}
	if path, err = filepath.Abs(path); err != nil {
		return "", err
	}
	return filepath.EvalSymlinks(path)
}

// compile also understands a glob written as a path into a root, absolute or
// from "~", which would otherwise deny nothing, silently.
func (p *Policy) compile(glob string) (rules ignore.Rules, err error) {
	forms, abs := []string{glob}, glob
	if home, err := os.UserHomeDir(); err == nil && strings.HasPrefix(glob, "~/") {
		abs = filepath.Join(home, glob[len("~/"):])
	}
	for _, root := range p.roots {
		if rel, ok := enter(root, abs); ok {
			forms = append(forms, "/"+filepath.ToSlash(rel))
		}
	}
	for _, form := range forms {
		rule, err := ignore.Compile(fold(form))
		if err != nil {
			return nil, err
		}
		rule.Source = glob
		rules = append(rules, rule)
	}
	return rules, nil
}

// Roots returns the roots in order, as absolute paths without links.
func (p *Policy) Roots() []string { return slices.Clone(p.roots) }

// fold maps together the names that some file system takes for the same:
// those that differ in case, composition or invisible characters.
func fold(path string) string {
	for i := range len(path) {
		if path[i] >= utf8.RuneSelf {
			return strings.Map(func(r rune) rune {
				if unicode.Is(unicode.Cf, r) {
					return -1
				}
				return unicode.ToLower(unicode.ToUpper(r))
			}, norm.NFC.String(path))
		}
	}
	return strings.ToLower(path)
}

// key is the form in which absolute paths are compared: folded, with slashes,
// and with none at the end.
func key(abs string) string { return strings.TrimSuffix(fold(filepath.ToSlash(abs)), "/") }

// below returns the part of the key path that lies under the key dir.
func below(dir, path string) (rel string, ok bool) {
	if len(path) > len(dir) && path[len(dir)] == '/' && path[:len(dir)] == dir {
		return path[len(dir)+1:], true
	}
	return "", path == dir
}

// aliases returns path and each path that it turns into as its links are
// followed, one at a time. Its end need not exist.
func aliases(path string) []string {
	all := []string{path}
	for end := len(filepath.VolumeName(path)) + 1; end <= len(path) && len(all) <= maxLinks; end++ {
		if end < len(path) && !os.IsPathSeparator(path[end]) {
			continue
		}
		if target, err := os.Readlink(path[:end]); err == nil {
			if !filepath.IsAbs(target) {
				target = filepath.Join(filepath.Dir(path[:end]), target)
			}
			path = filepath.Join(target, path[end:])
			all = append(all, path)
			end = len(filepath.VolumeName(path))
		}
	}
	return all
}

// locatePrivate returns every path by which a private file is reached now.
// Links directly in a private folder count: that is how a plugin under
// development is installed.
func (p *Policy) locatePrivate() (paths []string) {
	for _, path := range p.private {
		paths = append(paths, aliases(path)...)
		entries, _ := os.ReadDir(path) // most are files, or absent
		for _, e := range entries {
			if e.Type() == fs.ModeSymlink {
				paths = append(paths, aliases(filepath.Join(path, e.Name()))...)
			}
		}
	}
	return paths
}
