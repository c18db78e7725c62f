package textedit

import (
	"flag"
	"fmt"
	"os"
	"regexp"
	"strconv"
	"strings"
	"testing"

	"pgregory.net/rapid"

	"github.com/rpcd/rpcd/ack"
	"github.com/rpcd/rpcd/internal/charset"
)

func TestMain(m *testing.M) {
	_ = flag.Set("rapid.seed", "1") // the command line overrides these
	_ = flag.Set("rapid.checks", "3000")
	os.Exit(m.Run())
}

func TestLineEndings(t *testing.T) {
	for _, c := range []struct{ text, old, new, want string }{
		{"a\r\nb\r\n", "a\nb", "x\ny\nz", "x\r\ny\r\nz\r\n"},
		{"a\r\nb\r\n", "a", "a\nx", "a\r\nx\r\nb\r\n"},
		{"a\r\nb", "b", "b\nc", "a\r\nb\r\nc"},
		{"a\r\nb\r\n", "\nb", "", "a\r\n"},
		{"a\r\nb\r\n", "a", "a\r\nx", "a\r\nx\r\nb\r\n"},
		{"a\r\nb\nc\r\nd\n", "a\nb\nc\nd", "a\nb\nC\nd", "a\r\nb\nC\r\nd\n"},
		{"a\r\nb\nc\r\n", "b", "b\nx", "a\r\nb\nx\nc\r\n"},
		{"a\r\nb", "a\r\nb", "a\nb", "a\nb"},
		{"a\rb\r", "a\rb", "x\ry", "x\ry\r"},
		{"one", "one", "$1 \\n $&", "$1 \\n $&"},
	} {
		r, err := Apply(t.Context(), []byte(c.text), charset.UTF8, []Edit{{Old: c.old, New: c.new}})
		if err != nil || string(r.Data) != c.want {
			t.Errorf("%+q: got %+v, %v", c, r, err)
		}
	}
}

func TestFailuresSayWhereToLook(t *testing.T) {
	const text = "package a\n\nfunc one() {\n\treturn 1\n}\n\nfunc two() {\n\treturn 2\n}\nzzz\ncafe\u0301"
	for old, want := range map[string]string{
		"return":                         "AMBIGUOUS: edit 1 of 1: old occurs 2 times, on lines 4, 8",
		"zz":                             "old occurs 2 times, on line 10",
		"func two() {\n    return 2":     `other spaces, tabs or line endings at line 7, which reads "func two() {"`,
		"func two() {\n\treturn 3\n}":    `at line 8, which reads "\treturn 2" where old has "\treturn 3"`,
		"def one() {\n\treturn 1\n}\n\n": `at line 3, which reads "func one() {" where old has "def one() {"`,
		"café":                           "another Unicode form (NFC or NFD) at line 11",
		"nothing similar":                "NO_MATCH: edit 1 of 1: old does not occur, nor does anything like it",
	} {
		_, err := Apply(t.Context(), []byte(text), charset.UTF8, []Edit{{Old: old}})
		if err == nil || !strings.Contains(err.Error(), want) {
			t.Errorf("old %q: %v\nwant %s", old, err, want)
		}
	}
}

func TestBounds(t *testing.T) {
	for _, c := range []struct{ count, grown int }{{maxReplacements + 1, 1}, {1000, 1 << 20}} {
		edit := Edit{"a", strings.Repeat("b", c.grown), true}
		if _, err := Apply(t.Context(), []byte(strings.Repeat("a", c.count)), charset.UTF8, []Edit{edit}); ack.Code(err) != "TOO_LARGE" {
			t.Errorf("%+v: %v", c, err)
		}
	}
}

func TestATrailByteIsNotACharacter(t *testing.T) {
	enc, _ := charset.Lookup("shift_jis")
	r, err := Apply(t.Context(), []byte("\x95\x5c \\"), enc, []Edit{{`\`, "/", true}}) // 表 ends in a backslash
	if err != nil || string(r.Data) != "\x95\x5c /" {
		t.Errorf("got %+v, %v", r, err)
	}
}

func TestScatteredChangesGiveASmallDiff(t *testing.T) {
	var text strings.Builder
	for i := range 10_000 {
		if fmt.Fprintln(&text, i); i%10 == 0 {
			text.WriteString("mark\n")
		}
	}
	r, err := Apply(t.Context(), []byte(text.String()), charset.UTF8, []Edit{{"mark", "two\nlines", true}})
	if err != nil {
		t.Fatal(err)
	}
	diff, err := r.Diff("f")
	if removed := strings.Count(diff, "\n-"); err != nil || removed != 1000 {
		t.Errorf("%d lines removed, %v", removed, err)
	}
	if got := patch(t, text.String(), diff); got != string(r.Data) {
		t.Error("the diff does not give the result")
	}
}

func TestDiffAppliesProperty(t *testing.T) {
	piece := rapid.SampledFrom([]string{"a", "b", "c", "é", "è", "\n", "\n", "\r\n", "\r", "\n\n\n\n\n\n\n"})
	text := func(t *rapid.T, least, most int) string {
		return strings.Join(rapid.SliceOfN(piece, least, most).Draw(t, "text"), "")
	}
	rapid.Check(t, func(t *rapid.T) {
		before := text(t, 0, 60)
		var edits []Edit
		var last *Result
		for range 6 {
			next := append(edits, Edit{text(t, 1, 2), text(t, 0, 4), rapid.Bool().Draw(t, "all")})
			if r, err := Apply(t.Context(), []byte(before), charset.UTF8, next); err == nil {
				edits, last = next, r
			}
		}
		if last == nil {
			return
		}
		diff, err := last.Diff("f")
		if got := patch(t, before, diff); err != nil || got != string(last.Data) {
			t.Fatalf("the diff %q gives %q, not %q (%v)", diff, got, last.Data, err)
		}
	})
}

var hunkHeader = regexp.MustCompile(`^@@ -(\d+)(,0)?\S* \+(\d+)(,0)?\S* @@\n$`)

// patch applies a unified diff, checking every position and old line in it.
func patch(t interface{ Fatalf(string, ...any) }, before, diff string) string {
	old := strings.SplitAfter(before, "\n")
	var out []string
	at := 0
	lines := strings.SplitAfter(diff, "\n")
	for i := 2; i < len(lines)-1; i++ {
		if m := hunkHeader.FindStringSubmatch(lines[i]); m != nil {
			start := func(number, empty string) int {
				n, _ := strconv.Atoi(number)
				if empty == "" {
					n--
				}
				return n
			}
			out, at = append(out, old[at:start(m[1], m[2])]...), start(m[1], m[2])
			if len(out) != start(m[3], m[4]) {
				t.Fatalf("the hunk %q comes after %d lines", lines[i], len(out))
			}
			continue
		}
		op, line := lines[i][0], lines[i][1:]
		if strings.HasPrefix(lines[i+1], `\`) {
			line = strings.TrimSuffix(line, "\n")
			i++
		}
		if op != '+' {
			if old[at] != line {
				t.Fatalf("line %d is %q, not %q", at+1, old[at], line)
			}
			at++
		}
		if op != '-' {
			out = append(out, line)
		}
	}
	return strings.Join(append(out, old[at:]...), "")
}
