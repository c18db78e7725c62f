package msgpack

import (
	"bytes"
	"errors"
	"fmt"
	"io"
	"math"
	"strconv"

	"github.com/go-json-experiment/json/jsontext"
	"github.com/tinylib/msgp/msgp"
)

// A Dialect says how integers too wide for 32 bits are written.
type Dialect int

const (
	// Standard writes them as 64-bit integers.
	Standard Dialect = iota
	// JavaScript writes them as floats while that is exact. msgpackr reads a
	// 64-bit integer as a BigInt, which does not mix with numbers.
	JavaScript
)

// Append appends the JSON value src to dst as MessagePack, each item in its
// smallest format.
func (d Dialect) Append(dst, src []byte) ([]byte, error) {
	sizes, err := containerSizes(src)
	if err != nil {
		return nil, err
	}
	for dec := jsontext.NewDecoder(bytes.NewBuffer(src)); ; {
		tok, err := dec.ReadToken()
		if err != nil {
			return nil, err
		}
		switch tok.Kind() {
		case '{':
			dst, sizes = msgp.AppendMapHeader(dst, sizes[0]/2), sizes[1:]
		case '[':
			dst, sizes = msgp.AppendArrayHeader(dst, sizes[0]), sizes[1:]
		case 'n':
			dst = msgp.AppendNil(dst)
		case 't', 'f':
			dst = msgp.AppendBool(dst, tok.Bool())
		case '"':
			dst = msgp.AppendString(dst, tok.String())
		case '0':
			if dst, err = d.appendNumber(dst, tok.String()); err != nil {
				return nil, err
			}
		}
		if dec.StackDepth() == 0 {
			return dst, nil
		}
	}
}

// containerSizes counts the names and values in each object and array, in the
// order they open. MessagePack gives a container's size before its contents.
func containerSizes(src []byte) ([]uint32, error) {
	var sizes []uint32
	var open []int
	for dec := jsontext.NewDecoder(bytes.NewBuffer(src)); ; {
		_, length := dec.StackIndex(dec.StackDepth())
		tok, err := dec.ReadToken()
		if errors.Is(err, io.EOF) {
			return sizes, nil
		} else if err != nil {
			return nil, err
		}
		switch tok.Kind() {
		case '{', '[':
			open, sizes = append(open, len(sizes)), append(sizes, 0)
		case '}', ']':
			last := len(open) - 1
			sizes[open[last]], open = uint32(length), open[:last]
		}
	}
}

func (d Dialect) appendNumber(dst []byte, text string) ([]byte, error) {
	const maxExact = 1<<53 - 1
	if n, err := strconv.ParseInt(text, 10, 64); err == nil {
		wide := n < math.MinInt32 || n > math.MaxUint32
		switch {
		case d == JavaScript && wide && -maxExact <= n && n <= maxExact:
			return msgp.AppendFloat64(dst, float64(n)), nil
		case n < 0:
			return msgp.AppendInt64(dst, n), nil
		}
	}
	if n, err := strconv.ParseUint(text, 10, 64); err == nil {
		return msgp.AppendUint64(dst, n), nil
	}
	f, err := strconv.ParseFloat(text, 64)
	if err != nil {
		return nil, fmt.Errorf("the number %.40s is too large for MessagePack", text)
	}
	return msgp.AppendFloat64(dst, f), nil
}
