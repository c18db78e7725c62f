package callargs

import (
	"bufio"
	"bytes"
	"encoding/json"
	"errors"
	"fmt"
	"io"
	"unicode/utf8"

	"github.com/rpcd/rpcd/internal/bom"
	"github.com/rpcd/rpcd/internal/jsonscan"
)

// maxValue is far over any server's limit: it only keeps input that never
// ends from taking all memory.
const maxValue = 1 << 30

// An Input reads params and stream items from standard input.
type Input struct {
	source  *io.LimitedReader // refilled for each value
	decoder *json.Decoder
	lines   *bufio.Reader // takes over from decoder for items that are text
	count   int
}

// NewInput returns an Input that reads nothing until it is asked to.
func NewInput(r io.Reader) *Input {
	source := &io.LimitedReader{R: bom.NewReader(r)}
	return &Input{source: source, decoder: json.NewDecoder(source)}
}

// Params reads one JSON value. If it has to be the last, it reads to the end.
func (in *Input) Params(last bool) (json.RawMessage, error) {
	params, err := in.value()
	switch {
	case errors.Is(err, io.EOF):
		return nil, errors.New("standard input is empty; with - it must hold the params, as JSON")
	case err != nil:
		return nil, fmt.Errorf("params on standard input: %w", err)
	case typeOf(params) != "object" && typeOf(params) != "array" && typeOf(params) != "null":
		return nil, fmt.Errorf("params on standard input: expected a JSON object or array, not a %s", typeOf(params))
	case last:
		if _, err := in.value(); !errors.Is(err, io.EOF) {
			return nil, errors.New("standard input goes on after the params, and this method reads no items")
		}
	}
	return params, nil
}

// Item reads the next item, or returns io.EOF. Items are JSON values, laid out
// in any way. Where shape takes only strings, each line is an item: as it is,
// unless it is a JSON string.
func (in *Input) Item(shape Shape) (item json.RawMessage, err error) {
	if in.count++; in.count == 1 && shape.only("string") {
		in.lines = bufio.NewReader(io.MultiReader(in.decoder.Buffered(), in.source))
		if in.decoder.InputOffset() > 0 {
			_, _ = in.line() // the rest of the params' line; an error comes again below
		}
	}
	if in.lines != nil {
		item, err = in.line()
	} else {
		item, err = in.value()
	}
	if err != nil && !errors.Is(err, io.EOF) {
		err = fmt.Errorf("item %d on standard input: %w", in.count, err)
	}
	return item, err
}

var (
	errTooLong = errors.New("it is over 1 GiB long")
	errNotUTF8 = errors.New("it is not UTF-8")
)

func (in *Input) value() (value json.RawMessage, _ error) {
	in.source.N = maxValue
	switch err := in.decoder.Decode(&value); {
	case in.source.N == 0:
		return nil, errTooLong
	case errors.Is(err, io.EOF):
		return nil, io.EOF
	case err != nil:
		return nil, fmt.Errorf("not JSON: %w", err)
	case !utf8.Valid(value):
		return nil, errNotUTF8
	}
	return value, nil
}

func (in *Input) line() (json.RawMessage, error) {
	in.source.N = maxValue
	line, err := in.lines.ReadBytes('\n')
	switch {
	case in.source.N == 0:
		return nil, errTooLong
	case len(line) == 0:
		return nil, err
	case !utf8.Valid(line):
		return nil, errNotUTF8
	}
	line = bytes.TrimSuffix(bytes.TrimSuffix(line, []byte("\n")), []byte("\r"))
	if bytes.HasPrefix(line, []byte(`"`)) && json.Valid(line) {
		return line, nil
	}
	return jsonscan.AppendString(nil, string(line)), nil
}
