package textedit

import (
	"bytes"
	"fmt"
	"slices"
	"strconv"
	"strings"

	"golang.org/x/text/unicode/norm"

	"github.com/rpcd/rpcd/ack"
	"github.com/rpcd/rpcd/internal/charset"
)

const (
	maxPlaces = 10  // named in a message
	maxQuote  = 200 // bytes of a line in a message
)

func lineOf(text []byte, offset int) int { return 1 + bytes.Count(text[:offset], lf) }

func ambiguous(text []byte, starts []int) *ack.Error {
	count := strconv.Itoa(len(starts))
	if len(starts) > maxPlaces {
		count, starts = "more than "+strconv.Itoa(maxPlaces), starts[:maxPlaces]
	}
	var lines []string
	for _, start := range starts {
		lines = append(lines, strconv.Itoa(lineOf(text, start)))
	}
	noun := "lines"
	if lines = slices.Compact(lines); len(lines) == 1 {
		noun = "line"
	}
	return &ack.Error{Code: "AMBIGUOUS", Message: fmt.Sprintf(
		"old occurs %s times, on %s %s: add the text around the one you mean, or set all", count, noun, strings.Join(lines, ", "))}
}

// noMatch says where the text comes nearest to Old.
func noMatch(text []byte, edit Edit) *ack.Error {
	fail := func(format string, a ...any) *ack.Error {
		return &ack.Error{Code: "NO_MATCH", Message: "old does not occur" + fmt.Sprintf(format, a...)}
	}
	if at := indexIgnoringSpace(text, []byte(edit.Old)); at >= 0 {
		return fail(" as given, but does with other spaces, tabs or line endings at line %d, which reads %s", lineOf(text, at), quote(text, at))
	}
	old := []byte(edit.Old)
	// The two would look the same if they were quoted side by side.
	composed := norm.NFC.Bytes(text)
	if at := bytes.Index(composed, norm.NFC.Bytes(old)); at >= 0 {
		return fail(" as given, but does in another Unicode form (NFC or NFD) at line %d: copy the text from read", lineOf(composed, at))
	}
	headAt, head := longest(len(old), func(n int) int { return bytes.Index(text, old[:n]) })
	tailAt, tail := longest(len(old), func(n int) int { return bytes.Index(text, old[len(old)-n:]) })
	at, atOld := headAt+head, head
	if tail > head {
		at, atOld = max(tailAt-1, 0), len(old)-tail-1
	}
	if max(head, tail) < min(8, (len(old)+1)/2) {
		return fail(", nor does anything like it: read the file again, or search for the text")
	}
	return fail("; the nearest text parts from it at line %d, which reads %s where old has %s", lineOf(text, at), quote(text, at), quote(old, atOld))
}

// longest finds the greatest n below limit for which index succeeds.
func longest(limit int, index func(n int) int) (at, n int) {
	for limit-n > 1 {
		mid := (n + limit) / 2
		if i := index(mid); i >= 0 {
			at, n = i, mid
		} else {
			limit = mid
		}
	}
	return at, n
}

func indexIgnoringSpace(text, sub []byte) int {
	isSpace := func(b byte) bool { return b == ' ' || b >= '\t' && b <= '\r' }
	sub = slices.DeleteFunc(slices.Clone(sub), isSpace)
	skip := bytes.Index(slices.DeleteFunc(slices.Clone(text), isSpace), sub)
	if skip < 0 || len(sub) == 0 {
		return -1
	}
	return slices.IndexFunc(text, func(b byte) bool {
		if !isSpace(b) {
			skip--
		}
		return skip < 0
	})
}

// quote shows the line that holds offset.
func quote(text []byte, offset int) string {
	start := bytes.LastIndexByte(text[:offset], '\n') + 1
	line, _, _ := bytes.Cut(text[start:], lf)
	s, _ := charset.Around(line, min(offset-start, len(line)), maxQuote)
	return strconv.Quote(s)
}
