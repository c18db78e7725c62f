// Package pattern matches method names and topics against the one wildcard
// form that rpcd knows: a "*" that comes last and stands for all the rest.
package pattern

import (
	"errors"
	"fmt"
	"strings"
	"unicode"
	"unicode/utf8"
)

// Match reports whether s matches pattern. If s is itself a valid pattern, it
// reports whether pattern covers everything that s does.
func Match(pattern, s string) bool {
	if prefix, wild := strings.CutSuffix(pattern, "*"); wild {
		return strings.HasPrefix(s, prefix)
	}
	return pattern == s
}

// Check returns an error if pattern is empty, holds a space or an unprintable
// character, or has a "*" anywhere but at its end.
func Check(pattern string) error {
	if pattern == "" {
		return errors.New(`the pattern is empty; "*" matches everything`)
	}
	if !utf8.ValidString(pattern) || strings.ContainsFunc(pattern, invisible) {
		return fmt.Errorf("pattern %q holds a space or an unprintable character", pattern)
	}
	if i := strings.IndexByte(pattern, '*'); i >= 0 && i < len(pattern)-1 {
		return fmt.Errorf(`pattern %q: "*" can only come last, where it matches all the rest`, pattern)
	}
	return nil
}

func invisible(r rune) bool { return r == ' ' || !unicode.IsPrint(r) }
