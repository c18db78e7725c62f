package manifest

import (
	"bytes"
	"cmp"
	"errors"
	"fmt"
	"os"
	"reflect"
	"strings"
	"unicode/utf8"

	jsonv2 "github.com/go-json-experiment/json"

	"github.com/rpcd/rpcd/internal/charset"
	"github.com/rpcd/rpcd/internal/codec"
	"github.com/rpcd/rpcd/internal/jsonscan"
)

const (
	maxFile  = 16 << 20
	maxDepth = 128
)

// readText reads a file that an editor saved in any Unicode encoding. A legacy
// code page would be a guess, so it is refused.
func readText(path string) ([]byte, error) {
	switch info, err := os.Stat(path); {
	case err != nil:
		return nil, err
	case !info.Mode().IsRegular() || info.Size() > maxFile:
		return nil, fmt.Errorf("%s is not a regular file of at most %d MiB", path, maxFile>>20)
	}
	raw, err := os.ReadFile(path)
	if err != nil {
		return nil, err
	}
	text := raw
	if encoding, isText := charset.Sniff(raw); isText {
		text = encoding.Decode(raw[len(encoding.BOM):])
	}
	if !utf8.Valid(text) || bytes.IndexByte(text, 0) >= 0 {
		return nil, fmt.Errorf("%s is not UTF-8 text: save it again as UTF-8", path)
	}
	return text, nil
}

// decode is codec.Unmarshal with errors for someone who has the file open.
func decode(text []byte, v any) error {
	if fault := jsonscan.Walk(text, maxDepth, func(_, _ []byte) {}); fault != nil {
		return fmt.Errorf("line %d is not valid JSON (no comments or trailing commas): %w", lineAt(text, fault.Offset), fault)
	}
	err := codec.Unmarshal(text, v)
	if e, ok := errors.AsType[*jsonv2.SemanticError](err); ok {
		return fmt.Errorf("line %d: %s", lineAt(text, int(e.ByteOffset)), Explain(e))
	}
	return err
}

// Explain words an error of codec.Unmarshal for a plugin's author, who knows
// the JSON and not our Go types.
func Explain(err error) string {
	e, ok := errors.AsType[*jsonv2.SemanticError](err)
	if !ok || e.GoType == nil {
		return err.Error()
	}
	field := cmp.Or(strings.ReplaceAll(strings.TrimPrefix(string(e.JSONPointer), "/"), "/", "."), "the whole")
	if e.Err != nil && reflect.PointerTo(e.GoType).Implements(reflect.TypeFor[jsonv2.Unmarshaler]()) {
		return field + ": " + e.Err.Error()
	}
	return field + " must be " + describe(e.GoType)
}

func lineAt(text []byte, offset int) int {
	return 1 + bytes.Count(text[:min(offset, len(text))], []byte("\n"))
}

func describe(t reflect.Type) string {
	switch t.Kind() {
	case reflect.String:
		return "a string"
	case reflect.Bool:
		return "true or false"
	case reflect.Int, reflect.Int64:
		return "a whole number"
	case reflect.Float64:
		return "a number"
	case reflect.Slice:
		return "an array"
	}
	return "an object"
}
