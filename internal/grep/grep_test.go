package grep

import (
	"bytes"
	"context"
	"flag"
	"os"
	"regexp"
	"slices"
	"strings"
	"testing"

	"pgregory.net/rapid"

	"github.com/rpcd/rpcd/internal/charset"
)

func TestMain(m *testing.M) {
	_ = flag.Set("rapid.seed", "1") // the command line overrides these
	_ = flag.Set("rapid.checks", "1500")
	os.Exit(m.Run())
}

func search(t rapid.TB, s *Searcher, data []byte) (lines []Line) {
	err := s.Search(context.Background(), bytes.NewReader(data), int64(len(data)), func(l Line) bool {
		lines = append(lines, l)
		return true
	})
	if err != nil {
		t.Fatal(err)
	}
	return lines
}

// naive tries the regexp on every line.
func naive(re *regexp.Regexp, text string, context int) (found []Line) {
	var lines []string
	for line := range strings.Lines(text) {
		lines = append(lines, strings.TrimSuffix(strings.TrimSuffix(line, "\n"), "\r"))
	}
	for i, line := range lines {
		if slices.ContainsFunc(lines[max(0, i-context):min(len(lines), i+context+1)], re.MatchString) {
			found = append(found, Line{Number: i + 1, Text: line, Context: !re.MatchString(line)})
		}
	}
	return found
}

func TestAgreesWithNaiveSearchProperty(t *testing.T) {
	letters := []string{"a", "b", "A", "k", "S", "\u212a", "\u017f", "é", "É", "日", ".", " ", "\r"}
	join := func(t *rapid.T, pieces []string, least, most int) string {
		return strings.Join(rapid.SliceOfN(rapid.SampledFrom(pieces), least, most).Draw(t, "pieces"), "")
	}
	rapid.Check(t, func(t *rapid.T) {
		text := join(t, append(letters, "\n", "\n", "\n", "\r\n", "\na\nb\n\nab\nk\n"), 0, 80)
		isRegexp, ignoreCase := rapid.Bool().Draw(t, "regexp"), rapid.Bool().Draw(t, "ignore case")
		query := join(t, letters, 1, 3)
		expr := regexp.QuoteMeta(query)
		if isRegexp {
			query = join(t, append(letters, "|", "^", "$", "b*", "a+", "(ab|k)", "(?i:s)", "a{0,2}", `\b`, `\s`, `\n`, "[aA]", "[^a]"), 1, 4)
			expr = query
		}
		if ignoreCase {
			expr = "(?i)" + expr
		}
		p, err := Compile(query, isRegexp, ignoreCase)
		if err != nil {
			t.Fatal(err)
		}
		enc, _ := charset.Lookup(rapid.SampledFrom([]string{"utf-8", "utf-16be"}).Draw(t, "encoding"))
		raw, _ := enc.Encode(text)
		s := NewSearcher(p, rapid.IntRange(0, 3).Draw(t, "context"))
		s.buf = s.buf[:rapid.SampledFrom([]int{4, 16, blockSize}).Draw(t, "block")]
		got, want := search(t, s, append([]byte(enc.BOM), raw...)), naive(regexp.MustCompile(expr), text, s.context)
		if !slices.Equal(got, want) {
			t.Fatalf("%q in %q:\n got %+v\nwant %+v", expr, text, got, want)
		}
	})
}

func TestLineLongerThanABlock(t *testing.T) {
	p, _ := Compile("needle", false, false)
	for _, at := range []int{10, maxBlock - 3, maxBlock + 100} {
		data := slices.Concat([]byte("first\n"), bytes.Repeat([]byte("x"), maxBlock+1000), []byte("\nlast needle\n"))
		copy(data[len("first\n")+at:], "needle")
		got := search(t, NewSearcher(p, 1), data)
		if len(got) != 3 || got[1].Number != 2 || !got[1].Clipped || got[1].Context || !strings.Contains(got[1].Text, "needle") ||
			got[2] != (Line{Number: 3, Text: "last needle"}) {
			t.Errorf("needle at %d: %+v", at, got)
		}
	}
}

func TestLegacyText(t *testing.T) {
	for _, c := range []struct{ encoding, text, query, want string }{
		{"windows-1252", "one\ncrème brûlée\n", "brûlée", "crème brûlée"},
		{"windows-1252", "one\ncrème brûlée\n", "me br", "crème brûlée"},
		{"shift_jis", "これは表です\na\\b\n", `\`, `a\b`}, // 表 ends in a backslash
	} {
		enc, _ := charset.Lookup(c.encoding)
		raw, _ := enc.Encode(c.text)
		p, _ := Compile(c.query, false, false)
		if got := search(t, NewSearcher(p, 0), raw); !slices.Equal(got, []Line{{Number: 2, Text: c.want}}) {
			t.Errorf("%+v: got %+v", c, got)
		}
	}
}

func TestLowerChangesOnlyASCIICapitals(t *testing.T) {
	for b := range 256 {
		got, want := bytes.Repeat([]byte{byte(b)}, 11), byte(b)
		if b >= 'A' && b <= 'Z' {
			want += 'a' - 'A'
		}
		if lower(got, got); bytes.Count(got, []byte{want}) != len(got) {
			t.Errorf("%#x became %x", b, got)
		}
	}
}

func TestNeedleWhoseRareByteIsEverywhere(t *testing.T) {
	hay := []byte(strings.Repeat("Z", 1000) + "eZ")
	if found, missing := newNeedle([]byte("eZ")).index(hay), newNeedle([]byte("tZ")).index(hay); found != 1000 || missing != -1 {
		t.Errorf("got %d and %d", found, missing)
	}
}
