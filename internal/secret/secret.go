// Package secret makes rpcd's tokens, and finds them in text that is about to
// be logged, stored or quoted.
package secret

import (
	"crypto/rand"
	"encoding/hex"
	"strings"
)

const (
	prefix    = "rpcd_"
	minDigits = 16 // a token that has lost its end still gives away much of itself
)

// New returns a token: a prefix that people and scanners recognise, then 256
// random bits in hexadecimal, which a double click selects whole.
func New() string {
	var random [32]byte
	_, _ = rand.Read(random[:]) // documented never to fail
	return prefix + hex.EncodeToString(random[:])
}

// In reports whether text holds a token.
func In(text string) bool {
	_, _, found := cut(text)
	return found
}

// Redact returns text with every token in it replaced by "[token]".
func Redact(text string) string {
	before, after, found := cut(text)
	if !found {
		return text
	}
	var b strings.Builder
	for ; found; before, after, found = cut(after) {
		b.WriteString(before)
		b.WriteString("[token]")
	}
	b.WriteString(before)
	return b.String()
}

// cut is [strings.Cut] around the first token.
func cut(text string) (before, after string, found bool) {
	for rest := text; ; {
		_, digits, ok := strings.Cut(rest, prefix)
		if !ok {
			return text, "", false
		}
		if rest = strings.TrimLeft(digits, "0123456789abcdef"); len(digits)-len(rest) >= minDigits {
			return text[:len(text)-len(digits)-len(prefix)], rest, true
		}
	}
}
