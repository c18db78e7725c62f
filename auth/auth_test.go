package auth_test

import (
	"strings"
	"testing"

	"github.com/rpcd/rpcd/auth"
)

func TestScopes(t *testing.T) {
	for _, c := range []struct {
		scopes, method, arg string
		allows, allowsArg   bool
	}{
		{"", "a/b", "", false, false},
		{"*", "a/b/c", "x", true, true},
		{"a/*", "a/b/c", "x", true, true},
		{"a/*", "ab/c", "x", false, false},
		{"a/b", "a/bc", "", false, false},
		{"a/b:x.*", "a/b", "x.y", true, true},
		{"a/b:x.*", "a/b", "x.*", true, true},
		{"a/b:x.*", "a/b", "*", true, false},
		{"a/b:x.*", "a/b", "", true, false},
		{"a/b:x:y", "a/b", "x:y", true, true},
		{"a/b:x a/b:y", "a/b", "y", true, true},
		{"a/b:x a/c:y", "a/b", "y", true, false}, // scopes do not mix
	} {
		p := auth.Principal{Scopes: strings.Fields(c.scopes)}
		if got, gotArg := p.Allows(c.method), p.AllowsArg(c.method, c.arg); got != c.allows || gotArg != c.allowsArg {
			t.Errorf("%q on %s(%s): Allows %v, AllowsArg %v", c.scopes, c.method, c.arg, got, gotArg)
		}
	}
}

func TestScopeChecksDoNotAllocate(t *testing.T) {
	p := auth.Principal{Scopes: []string{"a/*", "b/c:d.*"}}
	if n := testing.AllocsPerRun(10, func() { _ = p.Allows("b/c") && p.AllowsArg("b/c", "d.e") }); n != 0 {
		t.Errorf("%v allocations", n)
	}
}

func TestCheckName(t *testing.T) {
	for _, good := range []string{"ci", "ana@example.org", "build-7", "José", "田中", "owners"} {
		if err := auth.CheckName(good); err != nil {
			t.Error(err)
		}
	}
	for _, bad := range []string{"", "owner", "Owner", "anonymous", "uid:0", "plugin:x", "rpcd", "-x", "a b", "a\n", "a\x1b", strings.Repeat("a", 65)} {
		if auth.CheckName(bad) == nil {
			t.Errorf("CheckName(%q) passed", bad)
		}
	}
}
