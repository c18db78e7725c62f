// Package msgpack translates between MessagePack and JSON, without building
// values in between.
//
// What JSON lacks is written as Go's JSON packages read it: binary as base64,
// a timestamp as RFC 3339, and a number or boolean used as a map key as its
// text. JavaScript's undefined, which msgpackr sends as extension 0, is treated
// as JSON.stringify treats it: left out of an object, null elsewhere.
package msgpack

import (
	"bytes"
	"encoding/base64"
	"errors"
	"fmt"
	"math"
	"strconv"
	"time"

	"github.com/go-json-experiment/json/jsontext"
	"github.com/tinylib/msgp/msgp"
)

// ErrMalformed marks input that is not MessagePack at all, as opposed to a
// value that JSON cannot hold or that is past a limit.
var ErrMalformed = errors.New("malformed MessagePack")

// The two JavaScript values that msgpackr has its own encodings for.
var (
	undefined   = []byte{0xd4, 0x00, 0x00}
	invalidDate = []byte{0xd4, 0xff, 0xff}
)

// IsMap reports whether a MessagePack map can start with b.
func IsMap(b byte) bool { return msgp.NextType([]byte{b}) == msgp.MapType }

// ToJSON returns the one value in src as JSON of at most maxSize bytes, nested
// at most maxDepth deep. Repeated keys are kept, for the JSON reader to refuse.
// With an error it returns the text so far, in which an id may be found.
func ToJSON(src []byte, maxDepth, maxSize int) ([]byte, error) {
	d := decoder{in: src, out: make([]byte, 0, len(src)+len(src)/4), maxDepth: maxDepth, maxSize: maxSize}
	if err := d.value(0); err != nil {
		return d.out, err
	}
	if len(d.in) > 0 {
		return d.out, fmt.Errorf("%w: %d bytes follow the value", ErrMalformed, len(d.in))
	}
	return d.out, nil
}

type decoder struct {
	in, out           []byte
	maxDepth, maxSize int
}

// take consumes the next item with one of msgp's readers.
func take[T any](d *decoder, read func([]byte) (T, []byte, error)) (T, error) {
	v, rest, err := read(d.in)
	if err != nil {
		return v, fmt.Errorf("%w: %w", ErrMalformed, err)
	}
	d.in = rest
	return v, nil
}

// skip consumes prefix if it comes next.
func (d *decoder) skip(prefix []byte) (ok bool) {
	d.in, ok = bytes.CutPrefix(d.in, prefix)
	return ok
}

func (d *decoder) value(depth int) (err error) {
	switch t := msgp.NextType(d.in); {
	case t != msgp.MapType && t != msgp.ArrayType:
		err = d.scalar(t)
	case depth == d.maxDepth:
		err = fmt.Errorf("the value is nested more than %d deep (limits.max_depth)", d.maxDepth)
	case t == msgp.MapType:
		err = d.object(depth + 1)
	default:
		err = d.array(depth + 1)
	}
	if err == nil && len(d.out) > d.maxSize {
		err = fmt.Errorf("the value is over %d bytes as JSON (limits.max_message)", d.maxSize)
	}
	return err
}

func (d *decoder) array(depth int) error {
	n, err := take(d, msgp.ReadArrayHeaderBytes)
	if err != nil {
		return err
	}
	d.out = append(d.out, '[')
	for i := range n {
		if i > 0 {
			d.out = append(d.out, ',')
		}
		if err := d.value(depth); err != nil {
			return err
		}
	}
	d.out = append(d.out, ']')
	return nil
}

func (d *decoder) object(depth int) error {
	n, err := take(d, msgp.ReadMapHeaderBytes)
	if err != nil {
		return err
	}
	d.out = append(d.out, '{')
	empty := len(d.out)
	for range n {
		start := len(d.out)
		if start > empty {
			d.out = append(d.out, ',')
		}
		if err := d.key(); err != nil {
			return err
		}
		if d.skip(undefined) {
			d.out = d.out[:start]
			continue
		}
		d.out = append(d.out, ':')
		if err := d.value(depth); err != nil {
			return err
		}
	}
	d.out = append(d.out, '}')
	return nil
}

func (d *decoder) key() error {
	switch t := msgp.NextType(d.in); t {
	case msgp.StrType, msgp.InvalidType:
		return d.scalar(t)
	case msgp.IntType, msgp.UintType, msgp.Float32Type, msgp.Float64Type, msgp.BoolType:
		d.out = append(d.out, '"')
		err := d.scalar(t)
		d.out = append(d.out, '"')
		return err
	default:
		return fmt.Errorf("a map key must be a string, number or boolean, not %s", t)
	}
}

func (d *decoder) scalar(t msgp.Type) error {
	if d.skip([]byte{0xc0}) || d.skip(undefined) || d.skip(invalidDate) {
		d.out = append(d.out, "null"...)
		return nil
	}
	switch t {
	case msgp.BoolType:
		v, err := take(d, msgp.ReadBoolBytes)
		d.out = strconv.AppendBool(d.out, v)
		return err
	case msgp.IntType:
		v, err := take(d, msgp.ReadInt64Bytes)
		d.out = strconv.AppendInt(d.out, v, 10)
		return err
	case msgp.UintType:
		v, err := take(d, msgp.ReadUint64Bytes)
		d.out = strconv.AppendUint(d.out, v, 10)
		return err
	case msgp.Float32Type, msgp.Float64Type:
		return d.float(t)
	case msgp.StrType:
		v, err := take(d, msgp.ReadStringZC)
		if err != nil {
			return err
		}
		if d.out, err = jsontext.AppendQuote(d.out, v); err != nil {
			return errors.New("a string is not UTF-8; send bytes as binary")
		}
		return nil
	case msgp.BinType:
		v, err := take(d, msgp.ReadBytesZC)
		d.out = append(base64.StdEncoding.AppendEncode(append(d.out, '"'), v), '"')
		return err
	case msgp.InvalidType:
		if len(d.in) == 0 {
			return fmt.Errorf("%w: it ends in the middle of a value", ErrMalformed)
		}
		return fmt.Errorf("%w: no value starts with %#02x", ErrMalformed, d.in[0])
	default:
		return d.extension()
	}
}

// float writes whole numbers without a fraction, so that they fill integer
// fields: JavaScript sends every integer past 32 bits as a float.
func (d *decoder) float(t msgp.Type) error {
	v, err := take(d, msgp.ReadFloat64Bytes)
	switch {
	case err != nil:
		return err
	case math.IsNaN(v) || math.IsInf(v, 0):
		return fmt.Errorf("JSON has no number %v", v)
	case v == math.Trunc(v) && math.Abs(v) < 1<<64:
		d.out = strconv.AppendFloat(d.out, v, 'f', 0, 64)
	case t == msgp.Float32Type:
		d.out = strconv.AppendFloat(d.out, v, 'g', -1, 32)
	default:
		d.out = strconv.AppendFloat(d.out, v, 'g', -1, 64)
	}
	return nil
}

func (d *decoder) extension() error {
	ext := msgp.RawExtension{Type: msgp.MsgTimeExtension}
	_, err := msgp.ReadExtensionBytes(d.in, &ext)
	if other, ok := errors.AsType[msgp.ExtensionTypeError](err); ok {
		return fmt.Errorf("extension type %d has no JSON form; send plain maps, arrays and values", other.Got)
	}
	v, err := take(d, msgp.ReadTimeUTCBytes)
	if err != nil {
		return err
	}
	d.out = append(v.AppendFormat(append(d.out, '"'), time.RFC3339Nano), '"')
	return nil
}
