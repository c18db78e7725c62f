package jsonscan_test

import (
	"bytes"
	"encoding/json"
	"flag"
	"reflect"
	"strings"
	"testing"

	"github.com/go-json-experiment/json/jsontext"
	"pgregory.net/rapid"

	"github.com/rpcd/rpcd/internal/jsonscan"
)

func init() { _ = flag.Set("rapid.seed", "1") }

var pieces = []string{
	`{`, `}`, `[`, `]`, `,`, `:`, ` `, "\n", `"`, `\`, `"a"`, `"\u0061"`, `"b"`, `""`, `"\\"`, `"\""`, `"\ud83d\ude00"`, `"\ud83d"`, `"\ude00x"`,
	`"\u12"`, "\"\u2028\u2014\u2029\"", "\"\xff\"", "\"\x01\"", `"` + strings.Repeat("x", 45) + `é"`, `0`, `-0`, `01`, `1.`, `1.5e+3`, `1e`, `-`, `true`, `nul`, `null`,
	`{"a":1,"b":2,"c":3,"d":4,"e":5,"f":6,"g":7,"h":8,"i":9,"j":0`, `,"j":1}`, `{"a":`,
}

func decode(data []byte) (v any) {
	d := json.NewDecoder(bytes.NewReader(data))
	d.UseNumber()
	_ = d.Decode(&v)
	return v
}

// agree holds the package to the strict decoder of the JSON library, and its readers to encoding/json.
func agree(t rapid.TB, data []byte) {
	members, elements := map[string]any{}, []any{}
	for name, value := range jsonscan.Members(data) {
		members[string(name)] = decode(value)
	}
	for value := range jsonscan.Elements(data) {
		elements = append(elements, decode(value))
	}
	line, lineErr := jsonscan.AppendLine(nil, data)
	err := jsonscan.Check(data, 10_000)
	if valid := jsontext.Value(data).IsValid(); valid != (err == nil) || valid != (lineErr == nil) {
		t.Fatalf("%q: valid is %v, Check gave %v and AppendLine %v", data, valid, err, lineErr)
	}
	if err != nil {
		return
	}
	want := decode(data)
	if bytes.ContainsAny(line, "\r\n\u2028\u2029") || !reflect.DeepEqual(decode(line), want) {
		t.Fatalf("%q became the line %q", data, line)
	}
	var got any
	switch want.(type) {
	case map[string]any:
		got = members
	case []any:
		got = elements
	case string:
		got, _ = jsonscan.String(bytes.TrimSpace(data))
	default:
		return
	}
	if !reflect.DeepEqual(got, want) {
		t.Fatalf("%q was read as %v", data, got)
	}
}

func quotes(t rapid.TB, text string) {
	quoted := jsonscan.AppendString(nil, text)
	if jsonscan.Check(quoted, 1) != nil || bytes.ContainsAny(quoted, "\n\u2028\u2029") || decode(quoted) != string([]rune(text)) {
		t.Fatalf("%q was quoted as %q", text, quoted)
	}
}

func TestAgreesWithTheLibraries(t *testing.T) {
	rapid.Check(t, func(t *rapid.T) {
		for range 100 {
			text := strings.Join(rapid.SliceOfN(rapid.SampledFrom(pieces), 0, 5).Draw(t, "pieces"), "")
			for _, data := range []string{text, "[" + text + "]", `{"a":` + text + "}"} {
				agree(t, []byte(data))
			}
			quotes(t, text)
		}
	})
}

// The scan works a word at a time, so every byte is tried at every place in one.
func TestEveryByteAtEveryOffset(t *testing.T) {
	for c := range 256 {
		for at := range 80 {
			text := []byte(strings.Repeat("a", 80))
			text[at] = byte(c)
			agree(t, []byte(`"`+string(text)+`"`))
			quotes(t, string(text))
		}
	}
}

func TestCount(t *testing.T) {
	for raw, want := range map[string]int64{"0": 0, "17": 17, "5.0": 5, "1e3": 1000, "9007199254740992": 1 << 53, "": -1, "-1": -1, "1.5": -1, `"1"`: -1, "1e30": -1} {
		if n, ok := jsonscan.Count([]byte(raw)); ok != (want >= 0) || ok && n != want {
			t.Errorf("Count(%s) = %d, %v", raw, n, ok)
		}
	}
}

func FuzzScan(f *testing.F) {
	for _, piece := range pieces {
		f.Add([]byte(piece))
	}
	f.Fuzz(func(t *testing.T, data []byte) {
		if bytes.Count(data, []byte("["))+bytes.Count(data, []byte("{")) < 9000 { // the libraries' depth limits differ
			agree(t, data)
		}
		quotes(t, string(data))
	})
}
