package grep

import (
	"bytes"
	"encoding/binary"
	"strings"
)

// byFrequency lists the bytes most common in source code and prose, the
// commonest first.
const byFrequency = " e\tt\nrnaisolc0,du.p/fm)(x_g\"h1=bvy:2ASTERIC{}-kw3NOLP4DM86F*5[]B;U79GV'X&HW<>"

// A needle is found by its rarest byte. Looking for one byte is vectorised
// and runs at the speed of memory; the rarer it is, the fewer the stops.
type needle struct {
	text []byte
	rare int // an index into text
}

func newNeedle(text []byte) needle {
	n, best := needle{text: text}, -1
	for i, b := range text {
		rank := strings.IndexByte(byFrequency, b)
		switch {
		case b >= 0xc0:
			rank = 0 // a lead byte is shared by a whole script
		case rank < 0:
			rank = len(byFrequency)
		}
		if rank > best {
			n.rare, best = i, rank
		}
	}
	return n
}

// index is bytes.Index.
func (n needle) index(hay []byte) int {
	last := len(hay) - len(n.text)
	for at, stops := 0, 0; at <= last; at++ {
		i := bytes.IndexByte(hay[at+n.rare:last+n.rare+1], n.text[n.rare])
		if i < 0 {
			break
		}
		at += i
		if hay[at] == n.text[0] && bytes.HasPrefix(hay[at:], n.text) {
			return at
		}
		if stops++; stops > 16+at/16 { // the byte is not rare here
			if i = bytes.Index(hay[at:], n.text); i < 0 {
				break
			}
			return at + i
		}
	}
	return -1
}

// lower copies src to dst with ASCII letters in lower case, eight at a time.
func lower(dst, src []byte) {
	const ones = 0x0101010101010101
	for len(src) >= 8 && len(dst) >= 8 {
		x := binary.LittleEndian.Uint64(src)
		low := x & (0x7f * ones)
		isUpper := (low + (0x80-'A')*ones) &^ (low + (0x7f-'Z')*ones) &^ x & (0x80 * ones)
		binary.LittleEndian.PutUint64(dst, x|isUpper>>2)
		dst, src = dst[8:], src[8:]
	}
	for i, b := range src {
		if b >= 'A' && b <= 'Z' {
			b += 'a' - 'A'
		}
		dst[i] = b
	}
}
