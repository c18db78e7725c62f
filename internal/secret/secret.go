// Package secret makes rpcd's tokens, and finds them in text that is about to
// be logged, stored or quoted.
package secret

import (
	"crypto/rand"
	"encoding/hex"
	"regexp"
	"strings"
)

const prefix = "rpcd_"

// A token that has lost its end still gives away much of itself.
var tokenLike = regexp.MustCompile(prefix + `[0-9a-f]{16,}`)

// New returns a token: a prefix that people and scanners recognise, then 256
// random bits in hexadecimal, which a double click selects whole.
func New() string {
	var random [32]byte
	_, _ = rand.Read(random[:]) // documented never to fail
	return prefix + hex.EncodeToString(random[:])
}

// In reports whether text holds a token.
func In(text string) bool { return strings.Contains(text, prefix) && tokenLike.MatchString(text) }

// Redact returns text with every token in it replaced by "[token]".
func Redact(text string) string {
	if !In(text) {
		return text
	}
	return tokenLike.ReplaceAllLiteralString(text, "[token]")
}
