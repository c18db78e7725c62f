package postcard

import (
	"bytes"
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

// AppendString appends s as a Rust String.
func AppendString(dst []byte, s string) []byte {
	return append(binary.AppendUvarint(dst, uint64(len(s))), s...)
}

// Append appends the JSON value src to dst as postcard. Null, like a missing
// member, stands for the zero value. JSON of another shape than t is an error.
func (t *Type) Append(dst, src []byte) ([]byte, error) {
	return t.encode(dst, jsontext.NewDecoder(bytes.NewBuffer(src)))
}

func (t *Type) encode(dst []byte, dec *jsontext.Decoder) ([]byte, error) {
	if t.kind == kindOption && dec.PeekKind() != 'n' {
		return t.elem.encode(append(dst, 1), dec)
	}
	tok, err := dec.ReadToken()
	if err != nil {
		return nil, err
	}
	switch k := tok.Kind(); {
	case k == 'n':
		return t.appendZero(dst), nil
	case k == '{' && t.kind == kindStruct:
		return t.encodeFields(dst, dec)
	case k == '{' && t.kind == kindMap, k == '[' && t.kind == kindList:
		return t.encodeElements(dst, dec)
	case (k == 't' || k == 'f') && t.kind == kindBool,
		k == '0' && (t.kind == kindInt || t.kind == kindUint || t.kind == kindFloat):
		return t.appendLiteral(dst, tok.String())
	case k == '"' && t.kind == kindQuoted:
		return t.elem.appendLiteral(dst, tok.String())
	case k == '"' && t.kind == kindString:
		return AppendString(dst, tok.String()), nil
	case k == '"' && t.kind == kindBytes:
		return t.appendBytes(dst, tok.String())
	case k == '"' && t.kind == kindDuration:
		return appendDuration(dst, tok.String())
	default:
		return nil, fmt.Errorf("the %v at %q does not fit the declared type", k, dec.StackPointer())
	}
}

func (t *Type) encodeFields(dst []byte, dec *jsontext.Decoder) ([]byte, error) {
	// Members come in any order, so each is encoded behind the last and they
	// are then put in the order of the fields.
	start := len(dst)
	parts := make([][]byte, len(t.fields))
	for dec.PeekKind() != '}' {
		tok, err := dec.ReadToken()
		if err != nil {
			return nil, err
		}
		name := tok.String()
		i := slices.IndexFunc(t.fields, func(f field) bool { return f.name == name })
		if i < 0 {
			return nil, fmt.Errorf("the declared type has no field %q", name)
		}
		from := len(dst)
		if dst, err = t.fields[i].typ.encode(dst, dec); err != nil {
			return nil, err
		}
		parts[i] = dst[from:]
	}
	end := len(dst)
	for i, part := range parts {
		if len(part) == 0 {
			dst = t.fields[i].typ.appendZero(dst)
		}
		dst = append(dst, part...)
	}
	_, err := dec.ReadToken()
	return slices.Delete(dst, start, end), err
}

func (t *Type) encodeElements(dst []byte, dec *jsontext.Decoder) (_ []byte, err error) {
	start, n := len(dst), 0
	for ; dec.PeekKind() != ']' && dec.PeekKind() != '}'; n++ {
		if t.kind == kindMap {
			if dst, err = t.key.encode(dst, dec); err != nil {
				return nil, err
			}
		}
		if dst, err = t.elem.encode(dst, dec); err != nil {
			return nil, err
		}
	}
	if _, err := dec.ReadToken(); err != nil {
		return nil, err
	}
	return t.insertLength(dst, start, n)
}

func (t *Type) appendBytes(dst []byte, text string) ([]byte, error) {
	out, err := base64.StdEncoding.AppendDecode(dst, []byte(text))
	if err != nil {
		return nil, err
	}
	return t.insertLength(out, len(dst), len(out)-len(dst))
}

// insertLength puts the count n before the elements that begin at start.
func (t *Type) insertLength(dst []byte, start, n int) ([]byte, error) {
	if !t.fixed {
		return slices.Insert(dst, start, binary.AppendUvarint(nil, uint64(n))...), nil
	}
	if n != t.length {
		return nil, fmt.Errorf("expected %d elements, got %d", t.length, n)
	}
	return dst, nil
}

func (t *Type) appendLiteral(dst []byte, text string) ([]byte, error) {
	switch t.kind {
	case kindBool:
		v, err := strconv.ParseBool(text)
		if v {
			return append(dst, 1), nil
		}
		return append(dst, 0), err
	case kindInt:
		v, err := strconv.ParseInt(text, 10, t.bits)
		if t.bits == 8 {
			return append(dst, byte(v)), err
		}
		return binary.AppendVarint(dst, v), err
	case kindUint:
		v, err := strconv.ParseUint(text, 10, t.bits)
		if t.bits == 8 {
			return append(dst, byte(v)), err
		}
		return binary.AppendUvarint(dst, v), err
	default:
		v, err := strconv.ParseFloat(text, t.bits)
		if t.bits == 32 {
			return binary.LittleEndian.AppendUint32(dst, math.Float32bits(float32(v))), err
		}
		return binary.LittleEndian.AppendUint64(dst, math.Float64bits(v)), err
	}
}

func appendDuration(dst []byte, text string) ([]byte, error) {
	d, err := time.ParseDuration(text)
	if d < 0 {
		return nil, errors.New("a Duration cannot be negative in Rust")
	}
	return binary.AppendUvarint(binary.AppendUvarint(dst, uint64(d/time.Second)), uint64(d%time.Second)), err
}

func (t *Type) appendZero(dst []byte) []byte {
	switch {
	case t.kind == kindStruct:
		for _, f := range t.fields {
			dst = f.typ.appendZero(dst)
		}
		return dst
	case t.fixed:
		for range t.length {
			dst = t.elem.appendZero(dst)
		}
		return dst
	case t.kind == kindQuoted:
		return t.elem.appendZero(dst)
	case t.kind == kindString:
		return AppendString(dst, t.zero)
	case t.kind == kindFloat:
		return append(dst, make([]byte, t.bits/8)...)
	case t.kind == kindDuration:
		return append(dst, 0, 0)
	default:
		return append(dst, 0)
	}
}
