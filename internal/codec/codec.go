// Package codec is rpcd's one dialect of JSON for Go values.
//
// It is encoding/json/v2 with the choices that users of encoding/json expect:
// omitempty also drops false and 0, the "string" option also quotes booleans,
// map keys are sorted and a json.Number is a number. A time.Duration is a
// string such as "1.5s". A nil slice is [] and a nil map {}.
package codec

import (
	"bytes"
	stdjson "encoding/json"
	"errors"
	"reflect"
	"sync"
	"time"

	"github.com/go-json-experiment/json"
	"github.com/go-json-experiment/json/jsontext"
	jsonv1 "github.com/go-json-experiment/json/v1"
)

var encodeOptions = []json.Options{json.JoinOptions(
	jsontext.AllowInvalidUTF8(true), // replaced with U+FFFD: one odd file name must not fail a listing
	jsontext.EscapeForJS(true),
	json.Deterministic(true),
	jsonv1.OmitEmptyWithLegacySemantics(true),
	jsonv1.StringifyWithLegacySemantics(true),
	json.WithMarshalers(json.JoinMarshalers(
		json.MarshalToFunc(encodeDuration),
		json.MarshalToFunc(encodeNumber),
	)),
)}

var decodeOptions = []json.Options{json.JoinOptions(
	jsonv1.StringifyWithLegacySemantics(true),
	json.WithUnmarshalers(json.JoinUnmarshalers(
		json.UnmarshalFromFunc(decodeDuration),
		json.UnmarshalFromFunc(decodeNumber),
	)),
)}

// buffers holds empty shells: the encoder appends in place to a bytes.Buffer.
var buffers = sync.Pool{New: func() any { return new(bytes.Buffer) }}

// Append appends v to dst as one line of valid UTF-8 with U+2028 and U+2029
// escaped, and no newline. On an error it returns dst at its old length.
// Passing a pointer saves a copy of the value.
func Append(dst []byte, v any) ([]byte, error) {
	if value := reflect.ValueOf(v); v != nil {
		if encode := plainEncoderOf(value.Type()); encode != nil {
			return encode(dst, value), nil
		}
	}
	buf := buffers.Get().(*bytes.Buffer)
	*buf = *bytes.NewBuffer(dst)
	err := json.MarshalWrite(buf, v, encodeOptions...)
	if err == nil {
		dst = buf.Bytes()
	}
	*buf = bytes.Buffer{}
	buffers.Put(buf)
	return dst, err
}

// Marshal is Append to a new slice.
func Marshal(v any) ([]byte, error) {
	data, err := json.Marshal(v, encodeOptions...)
	if err != nil {
		return nil, err
	}
	return data, nil
}

// Unmarshal decodes data into v, a pointer, and keeps no reference to data.
// Names are case-sensitive and unknown members are ignored. Duplicate names
// and invalid UTF-8 are errors.
func Unmarshal(data []byte, v any) error {
	return json.Unmarshal(data, v, decodeOptions...)
}

var (
	errDuration = errors.New(`expected a duration such as "1.5s" or "2h45m"`)
	errNumber   = errors.New("expected a number")
)

func encodeDuration(enc *jsontext.Encoder, d *time.Duration) error {
	return enc.WriteToken(jsontext.String(d.String()))
}

func decodeDuration(dec *jsontext.Decoder, d *time.Duration) error {
	tok, err := dec.ReadToken()
	if err != nil {
		return err
	}
	switch tok.Kind() {
	case 'n':
		*d = 0
		return nil
	case '"':
		if *d, err = time.ParseDuration(tok.String()); err == nil {
			return nil
		}
	}
	return errDuration
}

func encodeNumber(enc *jsontext.Encoder, n *stdjson.Number) error {
	if *n == "" {
		return enc.WriteToken(jsontext.Int(0))
	}
	value := jsontext.Value(*n)
	if value.Kind() != '0' {
		return errNumber
	}
	return enc.WriteValue(value)
}

func decodeNumber(dec *jsontext.Decoder, n *stdjson.Number) error {
	value, err := dec.ReadValue()
	if err != nil {
		return err
	}
	switch value.Kind() {
	case 'n':
		*n = ""
	case '0':
		*n = stdjson.Number(value)
	default:
		return errNumber
	}
	return nil
}
