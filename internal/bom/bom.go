// Package bom reads text as Windows programs write it: behind a byte-order
// mark, in UTF-8 or UTF-16.
package bom

import (
	"bufio"
	"io"

	"golang.org/x/text/encoding/unicode"
	"golang.org/x/text/transform"
)

// NewReader returns r as UTF-8 without its mark. Text that has no mark passes
// unchanged and undelayed, so r may be a person typing.
func NewReader(r io.Reader) io.Reader { return &reader{in: bufio.NewReader(r)} }

type reader struct {
	in   *bufio.Reader
	text io.Reader // nil until the first Read
}

func (r *reader) Read(p []byte) (int, error) {
	if r.text == nil {
		first, err := r.in.Peek(1)
		if err != nil {
			return 0, err
		}
		if r.text = r.in; first[0] >= 0xef {
			r.text = transform.NewReader(r.in, unicode.BOMOverride(transform.Nop))
		}
	}
	return r.text.Read(p)
}
