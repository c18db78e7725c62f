// Package ignore matches slash-separated paths against patterns in the syntax
// of .gitignore.
package ignore

import (
	"fmt"
	"slices"
	"strings"

	"github.com/bmatcuk/doublestar/v4"
)

// A Rule is one pattern. Without a slash it matches a name at any depth; with
// one, a whole path. A trailing slash restricts it to folders.
type Rule struct {
	Source  string // as it was written
	Negated bool   // it began with "!"

	glob     string
	prefix   string // the literal ends of glob, which reject most paths cheaply
	suffix   string
	anchored bool
	dirOnly  bool
}

// Compile parses a pattern typed by a user. Unlike in a .gitignore file,
// {a,b} offers alternatives and a leading "./" anchors the pattern.
func Compile(pattern string) (Rule, error) {
	r := Rule{Source: pattern}
	glob, negated := strings.CutPrefix(pattern, "!")
	r.Negated = negated
	glob, r.dirOnly = strings.CutSuffix(glob, "/")
	r.anchored = strings.Contains(glob, "/")
	glob = strings.TrimPrefix(strings.TrimPrefix(glob, "./"), "/")
	if strings.HasSuffix(glob, "/**") {
		glob += "/*" // what is inside a folder, not the folder itself
	}
	if strings.Contains(glob, "[:") {
		glob = posixClasses.Replace(glob)
	}
	if glob == "" || !doublestar.ValidatePattern(glob) {
		return Rule{}, fmt.Errorf("%q is not a glob: use *, **, ?, [a-z] and {a,b}, and a backslash before a literal one", pattern)
	}
	r.glob, r.prefix = glob, glob
	const special = `*?[]{}\`
	if first := strings.IndexAny(glob, special); first >= 0 {
		// "**/" may match nothing, taking its slash with it.
		r.prefix = strings.TrimSuffix(glob[:first], "/")
		r.suffix = strings.TrimPrefix(glob[strings.LastIndexAny(glob, special)+1:], "/")
	}
	return r, nil
}

var posixClasses = strings.NewReplacer(
	"[:alpha:]", "a-zA-Z", "[:digit:]", "0-9", "[:alnum:]", "a-zA-Z0-9", "[:upper:]", "A-Z",
	"[:lower:]", "a-z", "[:xdigit:]", "0-9a-fA-F", "[:blank:]", " \t", "[:space:]", " \t-\r")

// Match reports whether the pattern, leaving aside its "!", matches path.
func (r *Rule) Match(path string, isDir bool) bool {
	return r.match(path, base(path), isDir)
}

func (r *Rule) match(path, name string, isDir bool) bool {
	if r.dirOnly && !isDir {
		return false
	}
	if !r.anchored {
		path = name
	}
	return strings.HasPrefix(path, r.prefix) && strings.HasSuffix(path, r.suffix) &&
		doublestar.MatchUnvalidated(r.glob, path)
}

func base(path string) string { return path[strings.LastIndexByte(path, '/')+1:] }

// Rules is a list in which a later rule overrides an earlier one.
type Rules []Rule

// Parse reads the text of a .gitignore file. As git does, it passes over a
// pattern that is malformed.
func Parse(text string) Rules {
	var rules Rules
	for line := range strings.Lines(text) {
		line = strings.TrimRight(line, "\r\n")
		pattern := strings.TrimRight(line, " ")
		if strings.HasSuffix(pattern, `\`) && pattern != line {
			pattern += " "
		}
		if pattern == "" || pattern[0] == '#' || strings.HasPrefix(pattern, "./") {
			continue
		}
		if r, err := Compile(literalBraces.Replace(pattern)); err == nil {
			rules = append(rules, r)
		}
	}
	return rules
}

var literalBraces = strings.NewReplacer(`\\`, `\\`, `\{`, `\{`, `\}`, `\}`, "{", `\{`, "}", `\}`)

// Last returns the rule that decides about path, or nil. It does not look at
// the folders above path: callers descend, and stop at one that matches.
func (rs Rules) Last(path string, isDir bool) *Rule {
	name := base(path)
	for i := range slices.Backward(rs) {
		if rs[i].match(path, name, isDir) {
			return &rs[i]
		}
	}
	return nil
}

// A Stack holds the rules in force in one folder: its own and those of the
// folders above. It is immutable, and nil ignores nothing.
type Stack struct {
	above *Stack
	skip  int // the length of the folder's path, with its slash
	rules Rules
}

// Push adds the rules of the folder whose paths begin with prefix.
func (s *Stack) Push(prefix string, rules Rules) *Stack {
	if len(rules) == 0 {
		return s
	}
	return &Stack{above: s, skip: len(prefix), rules: rules}
}

// Ignores reports whether path, which lies in the stack's folder, is ignored.
func (s *Stack) Ignores(path string, isDir bool) bool {
	for ; s != nil; s = s.above {
		if r := s.rules.Last(path[s.skip:], isDir); r != nil {
			return !r.Negated
		}
	}
	return false
}
