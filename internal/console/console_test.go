package console

import (
	"encoding/json"
	"regexp"
	"strings"
	"testing"
)

const hostile = "a\x1b[2J\u009b\x7f\u202e\r\nb"

func TestClean(t *testing.T) {
	for text, want := range map[string]string{
		`plain "é" 日本 \n`: `plain "é" 日本 \n`,
		hostile:           `a\x1b[2J\u009b\x7f\u202e\r\nb`,
		"\x9b\ufffd":      `\x9b` + "\ufffd",
	} {
		if got := Clean(text); got != want {
			t.Errorf("Clean(%q) = %s, want %s", text, got, want)
		}
	}
}

func TestJSON(t *testing.T) {
	value := map[string]any{`k":`: []any{hostile + `\`, -1.5, nil}}
	const line = `{"k\":":["a\u001b[2J\u009b\u007f\u202e\r\nb\\",-1.5,null]}` + "\n"

	var piped, coloured strings.Builder
	if err := New(&piped).JSON(value); err != nil || piped.String() != line {
		t.Errorf("in a pipe: %s %v", &piped, err)
	}
	if err := (&Console{&coloured, true, true}).JSON(json.RawMessage(line)); err != nil {
		t.Fatal(err)
	}
	if want := "{\n  \x1b[34m\"k\\\":\"\x1b[0m: [\n    \x1b[32m\"a"; !strings.HasPrefix(coloured.String(), want) {
		t.Errorf("at a terminal: %q", &coloured)
	}
	if bare := regexp.MustCompile(`\x1b\[\d+m|\s`).ReplaceAllString(coloured.String(), ""); bare+"\n" != line {
		t.Errorf("without its colours: %s", bare)
	}
}

func TestTable(t *testing.T) {
	var out strings.Builder
	err := New(&out).Table([]string{"NAME", "NOTE"}, [][]string{{"日本語", "wide"}, {"e\u0301", "\x1b"}, {"x", ""}})
	if want := "NAME    NOTE\n日本語  wide\ne\u0301       \\x1b\nx\n"; err != nil || out.String() != want {
		t.Errorf("got %v\n%swant\n%s", err, &out, want)
	}
	if got := wrap("one two three four five six seven eight nine", 2, 23); got != "one two three four five\n  six seven eight nine" {
		t.Errorf("wrap gave %q", got)
	}
	if got := truncate("日本語です", 6); got != "日本…" {
		t.Errorf("truncate gave %q", got)
	}
}

func TestBar(t *testing.T) {
	var piped, screen strings.Builder
	New(&piped).Bar().Draw(1, 2, "half")
	if piped.Len() > 0 {
		t.Errorf("drew in a pipe: %q", &piped)
	}

	bar := (&Console{Writer: &screen, Terminal: true}).Bar()
	bar.Draw(12, 0, "\x1b")
	_ = bar.Above(func() error { _, err := screen.WriteString("item\n"); return err })
	bar.Close()
	bar.Draw(1, 2, "too late")
	const drawn, erased = "\r12 \\x1b", "\r       \r"
	if want := drawn + erased + "item\n" + drawn + erased; screen.String() != want {
		t.Errorf("got %q, want %q", &screen, want)
	}

	screen.Reset()
	(&Console{Writer: &screen, Terminal: true}).Bar().Draw(9, 3, strings.Repeat("x", 200))
	if got := screen.String()[1:]; !strings.Contains(got, "█ 100% x") || textWidth(got) != 79 {
		t.Errorf("got %q", got)
	}
}
