// Package suggest finds the name that a mistyped one was meant to be.
package suggest

import "strings"

// maxLength bounds the work that a caller's text can cause.
const maxLength = 256

// Nearest returns the candidate that is the fewest edits from word, ignoring
// case, or "" if none is close enough to be what was meant. A candidate that
// only adds a leading part to word ("echo" for "system/echo") is close.
func Nearest(word string, candidates []string) string {
	if word == "" || len(word) > maxLength {
		return ""
	}
	word = strings.ToLower(word)
	best, fewest := "", max(2, len(word)/3)+1
	for _, candidate := range candidates {
		c := strings.ToLower(candidate)
		edits := fewest
		if strings.HasSuffix(c, "/"+word) || strings.HasSuffix(c, "."+word) {
			edits = 2
		} else if max(len(c)-len(word), len(word)-len(c)) < fewest {
			edits = distance(word, c)
		}
		if edits < fewest {
			best, fewest = candidate, edits
		}
	}
	return best
}

// distance counts the insertions, deletions, replacements and swaps of
// neighbouring bytes that turn a into b.
func distance(a, b string) int {
	n := len(b) + 1
	rows := make([]int, 3*n)
	older, above, row := rows[:n], rows[n:2*n], rows[2*n:]
	for j := range above {
		above[j] = j
	}
	for i := 1; i <= len(a); i++ {
		row[0] = i
		for j := 1; j < n; j++ {
			replace := above[j-1]
			if a[i-1] != b[j-1] {
				replace++
			}
			row[j] = min(replace, above[j]+1, row[j-1]+1)
			if i > 1 && j > 1 && a[i-1] == b[j-2] && a[i-2] == b[j-1] {
				row[j] = min(row[j], older[j-2]+1)
			}
		}
		older, above, row = above, row, older
	}
	return above[n-1]
}
