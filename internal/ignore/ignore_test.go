package ignore

import (
	"strings"
	"testing"
)

func TestGitignoreSyntax(t *testing.T) {
	// A path that ends in a slash is a folder. Paths are separated by "|".
	for _, c := range []struct{ rules, ignored, kept string }{
		{"*.log", "a.log|x/y/a.log|.log|a.log/", "a.logs|log"},
		{"/top", "top|top/", "x/top"},
		{"build/", "build/|x/build/", "build"},
		{"doc/*.txt", "doc/a.txt", "doc/x/a.txt|x/doc/a.txt"},
		{"**/foo", "foo|a/b/foo", "afoo"},
		{"abc/**", "abc/x|abc/x/y", "abc/|abc"},
		{"a/**/b", "a/b|a/x/y/b", "a/xb|ab"},
		{"*.log\n!keep.log", "a.log", "keep.log|x/keep.log"},
		{"!keep.log\n*.log", "keep.log", "keep"},
		{"# note\n\\#hash\n\\!bang", "#hash|!bang", "# note|bang"},
		{"trailing  \r\nspace\\ \r\n", "trailing|space ", "trailing |space"},
		{"{a,b}", "{a,b}", "a|b"},
		{"f[0-9].[!c]\nv[[:digit:]]", "f1.h|v7", "f1.c|fx.h|vx"},
		{"[broken\nok", "ok", "[broken|b"},
		{"?.c", "a.c|é.c", "ab.c"},
	} {
		stack := (*Stack)(nil).Push("", Parse(c.rules))
		for want, paths := range map[bool]string{true: c.ignored, false: c.kept} {
			for path := range strings.SplitSeq(paths, "|") {
				if got := stack.Ignores(strings.CutSuffix(path, "/")); got != want {
					t.Errorf("rules %q, path %q: ignored = %t", c.rules, path, got)
				}
			}
		}
	}
}

func TestInnerRulesOverrideOuter(t *testing.T) {
	stack := (*Stack)(nil).Push("", Parse("*.gen\n/x")).Push("sub/", Parse("!keep.gen\n/y"))
	for path, want := range map[string]bool{"sub/a.gen": true, "sub/keep.gen": false, "sub/x": false, "sub/y": true, "sub/z/y": false} {
		if got := stack.Ignores(path, false); got != want {
			t.Errorf("%s: ignored = %t", path, got)
		}
	}
}

func TestCompile(t *testing.T) {
	r, err := Compile("./src/**/*.{ts,tsx}")
	if err != nil || !r.Match("src/a.tsx", false) || r.Match("x/src/a.ts", false) {
		t.Errorf("got %+v, %v", r, err)
	}
	for _, bad := range []string{"", "!", "[a", "{a"} {
		if _, err := Compile(bad); err == nil {
			t.Errorf("Compile(%q) succeeded", bad)
		}
	}
}
