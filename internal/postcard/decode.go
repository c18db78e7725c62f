package postcard

import (
	"encoding/base64"
	"encoding/binary"
	"errors"
	"fmt"
	"math"
	"slices"
	"strconv"
	"time"

	"github.com/go-json-experiment/json/jsontext"
)

var errShort = errors.New("the message ends too soon")

// ToJSON returns the one value in src as JSON of at most maxSize bytes, nested
// at most maxDepth deep. An optional field that is None is left out.
func (t *Type) ToJSON(src []byte, maxDepth, maxSize int) ([]byte, error) {
	value, rest, err := t.Cut(src, maxDepth, maxSize)
	if len(rest) > 0 {
		return nil, fmt.Errorf("%d bytes follow the value", len(rest))
	}
	return value, err
}

// Cut is ToJSON for the first value in src, and also returns what follows it.
func (t *Type) Cut(src []byte, maxDepth, maxSize int) (value, rest []byte, err error) {
	d := decoder{in: src, out: make([]byte, 0, len(src)+64), maxDepth: maxDepth, maxSize: maxSize}
	if err := d.value(t, 0); err != nil {
		return nil, nil, err
	}
	return d.out, d.in, nil
}

type decoder struct {
	in, out           []byte
	maxDepth, maxSize int
	named             bool // the error under way has been given its field
}

func (d *decoder) take(n uint64) ([]byte, error) {
	if n > uint64(len(d.in)) {
		return nil, errShort
	}
	b := d.in[:n]
	d.in = d.in[n:]
	return b, nil
}

// uint reads an unsigned integer: a byte as it is, anything wider as a varint.
func (d *decoder) uint(bits int) (uint64, error) {
	if len(d.in) == 0 {
		return 0, errShort
	}
	v, n := uint64(d.in[0]), 1
	if bits > 8 {
		v, n = binary.Uvarint(d.in)
	}
	switch {
	case n == 0:
		return 0, errShort
	case n < 0 || n > (bits+6)/7 || v>>bits != 0:
		return 0, fmt.Errorf("the number does not fit in %d bits", bits)
	}
	d.in = d.in[n:]
	return v, nil
}

// flag reads a bool, or the tag of an Option.
func (d *decoder) flag() (bool, error) {
	v, err := d.uint(8)
	if v > 1 {
		return false, fmt.Errorf("expected 00 or 01, got %02x", v)
	}
	return v == 1, err
}

func (d *decoder) length(t *Type) (uint64, error) {
	if t.fixed {
		return uint64(t.length), nil
	}
	return d.uint(64)
}

func (d *decoder) value(t *Type, depth int) (err error) {
	switch {
	case t.kind == kindOption:
		var some bool
		if some, err = d.flag(); some {
			return d.value(t.elem, depth)
		}
		d.out = append(d.out, "null"...)
	case t.kind < kindOption:
		err = d.scalar(t)
	case depth == d.maxDepth:
		err = fmt.Errorf("the value is nested more than %d deep (limits.max_depth)", d.maxDepth)
	case t.kind == kindStruct:
		err = d.fields(t, depth+1)
	default:
		err = d.elements(t, depth+1)
	}
	// This also ends a long list of (), which takes no input.
	if err == nil && len(d.out) > d.maxSize {
		err = fmt.Errorf("the value is over %d bytes as JSON (limits.max_message)", d.maxSize)
	}
	return err
}

func (d *decoder) fields(t *Type, depth int) error {
	d.out = append(d.out, '{')
	empty := len(d.out)
	for _, f := range t.fields {
		start, in := len(d.out), d.in
		if start > empty {
			d.out = append(d.out, ',')
		}
		d.out = append(d.out, f.prefix...)
		if err := d.value(f.typ, depth); err != nil {
			if !d.named {
				d.named, err = true, fmt.Errorf("field %s: %w", f.name, err)
			}
			return err
		}
		// In postcard every zero value, None among them, is all zero bytes.
		if f.omitZero && !slices.ContainsFunc(in[:len(in)-len(d.in)], func(b byte) bool { return b != 0 }) {
			d.out = d.out[:start]
		}
	}
	d.out = append(d.out, '}')
	return nil
}

func (d *decoder) elements(t *Type, depth int) error {
	n, err := d.length(t)
	if err != nil {
		return err
	}
	brackets := "[]"
	if t.kind == kindMap {
		brackets = "{}"
	}
	d.out = append(d.out, brackets[0])
	for i := range n {
		if i > 0 {
			d.out = append(d.out, ',')
		}
		if t.kind == kindMap {
			if err := d.scalar(t.key); err != nil {
				return err
			}
			d.out = append(d.out, ':')
		}
		if err := d.value(t.elem, depth); err != nil {
			return err
		}
	}
	d.out = append(d.out, brackets[1])
	return nil
}

func (d *decoder) scalar(t *Type) error {
	switch t.kind {
	case kindBool:
		v, err := d.flag()
		d.out = strconv.AppendBool(d.out, v)
		return err
	case kindUint:
		v, err := d.uint(t.bits)
		d.out = strconv.AppendUint(d.out, v, 10)
		return err
	case kindInt:
		v, err := d.uint(t.bits)
		n := int64(v>>1) ^ -int64(v&1) // zigzag
		if t.bits == 8 {
			n = int64(int8(v))
		}
		d.out = strconv.AppendInt(d.out, n, 10)
		return err
	case kindFloat:
		return d.float(t.bits)
	case kindQuoted:
		d.out = append(d.out, '"')
		err := d.scalar(t.elem)
		d.out = append(d.out, '"')
		return err
	case kindDuration:
		return d.duration()
	default:
		return d.text(t)
	}
}

func (d *decoder) text(t *Type) error {
	n, err := d.length(t)
	if err != nil {
		return err
	}
	b, err := d.take(n)
	if err != nil {
		return err
	}
	if t.kind == kindBytes {
		d.out = append(base64.StdEncoding.AppendEncode(append(d.out, '"'), b), '"')
	} else if d.out, err = jsontext.AppendQuote(d.out, b); err != nil {
		return errors.New("the string is not UTF-8")
	}
	return nil
}

func (d *decoder) float(bits int) error {
	b, err := d.take(uint64(bits / 8))
	if err != nil {
		return err
	}
	v := float64(math.Float32frombits(binary.LittleEndian.Uint32(b)))
	if bits == 64 {
		v = math.Float64frombits(binary.LittleEndian.Uint64(b))
	}
	if math.IsNaN(v) || math.IsInf(v, 0) {
		return fmt.Errorf("JSON has no number %v", v)
	}
	d.out = strconv.AppendFloat(d.out, v, 'g', -1, bits)
	return nil
}

func (d *decoder) duration() error {
	seconds, err := d.uint(64)
	if err != nil {
		return err
	}
	nanos, err := d.uint(32)
	if err != nil {
		return err
	}
	if seconds > (math.MaxInt64-nanos)/1e9 {
		return errors.New("the duration is over 292 years")
	}
	d.out = append(append(append(d.out, '"'), time.Duration(seconds*1e9+nanos).String()...), '"')
	return nil
}
