package excerpt

import (
	"bytes"
	"flag"
	"os"
	"slices"
	"strings"
	"testing"

	"pgregory.net/rapid"

	"github.com/rpcd/rpcd/internal/charset"
)

func TestMain(m *testing.M) {
	_ = flag.Set("rapid.seed", "1") // the command line overrides these
	_ = flag.Set("rapid.checks", "300")
	os.Exit(m.Run())
}

type sample struct {
	lines []string
	read  func(Request) Excerpt
}

func draw(t *rapid.T, long string) sample {
	enc, _ := charset.Lookup(rapid.SampledFrom([]string{"utf-8", "utf-16le", "utf-16be", "utf-32le", "gb18030"}).Draw(t, "encoding"))
	// In UTF-16, U+0A05 and U+0100 side by side hold the bytes of a newline.
	piece := rapid.SampledFrom([]string{"a", "é", "日", "🎉", "\u0a05\u0100\u0a05", "\n", "\n", "\r\n", long})
	text := strings.Join(rapid.SliceOfN(piece, 0, 25).Draw(t, "text"), "")
	raw, _ := enc.Encode(text)
	raw = append([]byte(enc.BOM), raw...)
	return sample{slices.Collect(strings.Lines(text)), func(req Request) Excerpt {
		x, err := Read(t.Context(), bytes.NewReader(raw), int64(len(raw)), enc, req)
		if err != nil || x.Lossy || len(x.Text) > req.Limit {
			t.Fatalf("%+v: %d bytes, lossy %t, %v", req, len(x.Text), x.Lossy, err)
		}
		return x
	}}
}

func TestSelectionProperty(t *testing.T) {
	rapid.Check(t, func(t *rapid.T) {
		s := draw(t, strings.Repeat("x", blockSize/2-1))
		req := Request{Limit: 1 << 20, Count: true}
		n := rapid.IntRange(1, 8).Draw(t, "n")
		from, to := max(0, len(s.lines)-n), len(s.lines)
		if rapid.Bool().Draw(t, "tail") {
			req.Tail = n
		} else {
			req.Start = rapid.IntRange(1, 8).Draw(t, "start")
			req.End = req.Start + n - 1
			from, to = min(req.Start-1, to), min(req.End, to)
		}
		x := s.read(req)
		if x.Text != strings.Join(s.lines[from:to], "") || x.Truncated || x.Total != len(s.lines) ||
			from < to && (x.First != from+1 || x.Last != to) {
			t.Fatalf("%+v: lines %d to %d of %d, want %d to %d of %d", req, x.First, x.Last, x.Total, from+1, to, len(s.lines))
		}
	})
}

func TestPagesAddUpProperty(t *testing.T) {
	rapid.Check(t, func(t *rapid.T) {
		s := draw(t, "a longer piece")
		req := Request{Limit: rapid.IntRange(4, 20).Draw(t, "limit")}
		var got string
		for more := true; more; {
			x := s.read(req)
			if more = x.Truncated; more && x.Next <= req.Offset {
				t.Fatalf("no progress at %d", req.Offset)
			}
			got, req.Offset = got+x.Text, x.Next
		}
		if want := strings.Join(s.lines, ""); got != want {
			t.Fatalf("got %q, want %q", got, want)
		}
	})
}

func TestATailOverTheLimitKeepsTheLatestLines(t *testing.T) {
	const text = "one\ntwo\nthree\nfour\n"
	x, err := Read(t.Context(), strings.NewReader(text), int64(len(text)), charset.UTF8, Request{Tail: 3, Limit: 12})
	if err != nil || x.Text != "three\nfour\n" || !x.Truncated {
		t.Errorf("got %+v, %v", x, err)
	}
}
