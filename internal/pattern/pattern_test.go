package pattern_test

import (
	"testing"

	"github.com/rpcd/rpcd/internal/pattern"
)

func TestMatch(t *testing.T) {
	for _, c := range []struct {
		pattern, s string
		want       bool
	}{
		{"*", "", true},
		{"*", "a/b", true},
		{"a/b", "a/b", true},
		{"a/b", "a/bc", false},
		{"a/b", "A/b", false},
		{"a/*", "a/b/c", true},
		{"a/*", "ab/c", false},
		{"a/*", "a", false},
		{"build.*", "build.*", true},
		{"build.*", "build.go.*", true},
		{"build.*", "*", false},
		{"build.*", "build*", false},
		{"build", "build*", false},
		{"", "a", false},
	} {
		if got := pattern.Match(c.pattern, c.s); got != c.want {
			t.Errorf("Match(%q, %q) = %v", c.pattern, c.s, got)
		}
	}
}

func TestCheck(t *testing.T) {
	for _, good := range []string{"*", "a/b", "a/*", "a/get*", "größe.*"} {
		if err := pattern.Check(good); err != nil {
			t.Error(err)
		}
	}
	for _, bad := range []string{"", "*/read", "a/**", "a b", "a\n", "a\x1b[0m", "a\xff", "a\u00a0"} {
		if pattern.Check(bad) == nil {
			t.Errorf("Check(%q) passed", bad)
		}
	}
}
