package lines

import (
	"bytes"
	"errors"
	"flag"
	"io"
	"slices"
	"strings"
	"testing"

	"pgregory.net/rapid"

	"github.com/rpcd/rpcd/internal/budget"
)

func init() { _ = flag.Set("rapid.seed", "1") }

// choppy gives its data in reads of the sizes given, over and over.
type choppy struct {
	data  []byte
	sizes []int
	reads int
}

func (c *choppy) Read(p []byte) (int, error) {
	c.reads++
	n := copy(p[:min(len(p), c.sizes[c.reads%len(c.sizes)])], c.data)
	if c.data = c.data[n:]; len(c.data) == 0 {
		return n, io.EOF
	}
	return n, nil
}

const tooLong = "\n(too long)"

// agree holds the Reader, however its input is cut up, to the plainest statement of the framing.
func agree(t rapid.TB, data []byte, limit int, sizes []int) {
	var want, got []string
	for line := range strings.SplitSeq(string(data), "\n") {
		if line = strings.TrimSuffix(strings.TrimPrefix(line, bom), "\r"); len(line) > limit {
			want = append(want, tooLong)
		} else if strings.Trim(line, " \t\r") != "" {
			want = append(want, line)
		}
	}
	r := NewReader(&choppy{data: data, sizes: sizes}, limit)
	r.Budget = budget.New(1 << 30)
	var kept, copied []byte
	for {
		line, err := r.Next()
		if !bytes.Equal(kept, copied) {
			t.Fatal("a detached line was overwritten")
		}
		if errors.Is(err, io.EOF) {
			break
		}
		if err != nil {
			line = []byte(tooLong)
		}
		if got = append(got, string(line)); len(got)%3 == 0 {
			kept, copied = line, bytes.Clone(line)
			r.Detach()
		}
	}
	if !slices.Equal(got, want) || r.Budget.Used() != 0 {
		t.Fatalf("got %.40q, want %.40q; %d bytes are still charged", got, want, r.Budget.Used())
	}
}

func TestAnySplit(t *testing.T) {
	edges := []int{1, 2, 7, idleSize, budget.Small, budget.Small + 1, chunkSize - 1, chunkSize, chunkSize + 1, 2*chunkSize + 5}
	piece := rapid.OneOf(
		rapid.SampledFrom([]string{"\n", "\n", "\r\n", "\r", " ", "\t", bom, "{}", "é"}),
		rapid.Map(rapid.SampledFrom(edges), func(n int) string { return strings.Repeat("0123456789", n/10+1)[:n] }),
	)
	rapid.Check(t, func(t *rapid.T) {
		data := strings.Join(rapid.SliceOfN(piece, 0, 12).Draw(t, "pieces"), "")
		sizes := append(rapid.SliceOfN(rapid.SampledFrom(edges), 0, 3).Draw(t, "reads"), 1000)
		agree(t, []byte(data), rapid.SampledFrom(edges).Draw(t, "limit"), sizes)
	})
}

type endless struct{}

func (endless) Read(p []byte) (int, error) { return copy(p, strings.Repeat("x", len(p))), nil }

func TestEndlessLineIsRefusedAtOnce(t *testing.T) {
	for _, busy := range []bool{false, true} {
		r := NewReader(endless{}, 1<<20)
		if r.Budget = budget.New(4 << 20); busy {
			r.Budget.Force(3 << 20)
		}
		before := r.Budget.Used()
		_, err := r.Next()
		if refusal, ok := errors.AsType[*Refusal](err); !ok || refusal.Busy != busy || len(refusal.Head) != headSize || r.Budget.Used() != before {
			t.Errorf("got %v, with %d bytes charged", err, r.Budget.Used()-before)
		}
	}
}

func TestIsHTTP(t *testing.T) {
	for line, want := range map[string]bool{"GET / HTTP/1.1": true, "OPTIONS * HTTP/1.1": true, "PROPFIND /a": true, "HELLO WORLD": false, "GET": false, `{"a":1}`: false, "": false} {
		if IsHTTP([]byte(line)) != want {
			t.Errorf("IsHTTP(%q) = %v", line, !want)
		}
	}
}

func FuzzReader(f *testing.F) {
	f.Add([]byte(bom+"a\r\n\n \nlonger line\nb"), uint8(4), uint8(2))
	f.Fuzz(func(t *testing.T, data []byte, limit, size uint8) { agree(t, data, int(limit), []int{int(size) + 1}) })
}
