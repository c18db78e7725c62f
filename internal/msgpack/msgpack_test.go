package msgpack

import (
	"encoding/hex"
	"encoding/json"
	"errors"
	"flag"
	"reflect"
	"strings"
	"testing"

	"github.com/go-json-experiment/json/jsontext"
	"pgregory.net/rapid"
)

func init() { _ = flag.Set("rapid.seed", "1") }

func unhex(s string) []byte {
	b, err := hex.DecodeString(strings.ReplaceAll(s, " ", ""))
	if err != nil {
		panic(err)
	}
	return b
}

var decoded = map[string]string{
	"de0002 a66d6574686f64 a3616464 a6706172616d73 920102": `{"method":"add","params":[1,2]}`,
	"83 a161 d40000 a162 01 a163 d40000":                   `{"b":1}`,
	"92 d40000 d4ffff":                                     `[null,null]`,
	"83 01 c3 c2 c0 cb3ff8000000000000 90":                 `{"1":true,"false":null,"1.5":[]}`,
	"cb 4278bcfe56800000":                                  `1700000000000`,
	"ca 3dcccccd":                                          `0.1`,
	"cf ffffffffffffffff":                                  `18446744073709551615`,
	"d3 8000000000000000":                                  `-9223372036854775808`,
	"c4 03 00ff10":                                         `"AP8Q"`,
	"d6ff 00000001":                                        `"1970-01-01T00:00:01Z"`,
	"d7ff 77359400 00000001":                               `"1970-01-01T00:00:01.5Z"`,
	"c70cff 00000000 ffffffffffffffff":                     `"1969-12-31T23:59:59Z"`,
	"a3 22 0a 00":                                          `"\"\n\u0000"`,
}

func TestToJSON(t *testing.T) {
	for in, want := range decoded {
		if got, err := ToJSON(unhex(in), 8, 100); err != nil || string(got) != want {
			t.Errorf("%s: got %s, %v; want %s", in, got, err, want)
		}
	}
}

func TestToJSONRefuses(t *testing.T) {
	for _, tc := range []struct {
		in, want  string
		malformed bool
	}{
		{"", "ends in the middle", true},
		{"c1", "0xc1", true},
		{"01 02", "1 bytes follow", true},
		{"dd ffffffff 01", "ends in the middle", true},
		{"db ffffffff 61", "too few bytes", true},
		{"c9 ffffffff ff", "too few bytes", true},
		{"cb 7ff8000000000000", "NaN", false},
		{"a1 ff", "not UTF-8", false},
		{"d4 72 40", "extension type 114", false},
		{"c7 0c 05 000000000000000000000000", "extension type 5", false},
		{"81 90 01", "map key", false},
		{strings.Repeat("91", 9) + "01", "max_depth", false},
		{"dc 0020" + strings.Repeat("c2", 32), "max_message", false},
	} {
		_, err := ToJSON(unhex(tc.in), 8, 100)
		if err == nil || !strings.Contains(err.Error(), tc.want) || errors.Is(err, ErrMalformed) != tc.malformed {
			t.Errorf("%s: got %v; want %q, malformed %v", tc.in, err, tc.want, tc.malformed)
		}
	}
}

func TestAppend(t *testing.T) {
	for _, tc := range []struct {
		dialect  Dialect
		in, want string
	}{
		{Standard, ` {"a": [1, -1, {}], "b": null} `, "82 a161 93 01 ff 80 a162 c0"},
		{Standard, `4294967296`, "cf 0000000100000000"},
		{JavaScript, `4294967295`, "ce ffffffff"},
		{JavaScript, `4294967296`, "cb 41f0000000000000"},
		{JavaScript, `-2147483649`, "cb c1e0000000200000"},
		{JavaScript, `9007199254740993`, "cf 0020000000000001"},
	} {
		if got, err := tc.dialect.Append(nil, []byte(tc.in)); err != nil || string(got) != string(unhex(tc.want)) {
			t.Errorf("%s: got %x, %v; want %s", tc.in, got, err, tc.want)
		}
	}
	for _, in := range []string{``, `[1`, `1e999`} {
		if got, err := Standard.Append(nil, []byte(in)); err == nil {
			t.Errorf("%q: got %x, want an error", in, got)
		}
	}
}

func values(depth int) *rapid.Generator[any] {
	kinds := []*rapid.Generator[any]{
		rapid.Just[any](nil), rapid.Bool().AsAny(), rapid.Int64().AsAny(), rapid.Uint64().AsAny(),
		rapid.Float64Range(-1e300, 1e300).AsAny(), rapid.String().AsAny(),
	}
	if depth > 0 {
		kinds = append(kinds, rapid.SliceOf(values(depth-1)).AsAny(), rapid.MapOf(rapid.String(), values(depth-1)).AsAny())
	}
	return rapid.OneOf(kinds...)
}

func TestRoundTrip(t *testing.T) {
	rapid.Check(t, func(t *rapid.T) {
		in, _ := json.Marshal(rapid.SliceOf(values(3)).Draw(t, "value"))
		packed, err := rapid.SampledFrom([]Dialect{Standard, JavaScript}).Draw(t, "dialect").Append(nil, in)
		if err != nil {
			t.Fatal(err)
		}
		out, err := ToJSON(packed, 8, 1<<24)
		var want, got any
		if err := errors.Join(err, json.Unmarshal(in, &want), json.Unmarshal(out, &got)); err != nil || !reflect.DeepEqual(got, want) {
			t.Fatalf("%s became %s, %v", in, out, err)
		}
	})
}

func FuzzToJSON(f *testing.F) {
	for in := range decoded {
		f.Add(unhex(in))
	}
	f.Fuzz(func(t *testing.T, in []byte) {
		out, err := ToJSON(in, 16, 1<<12)
		if err == nil && (len(out) > 1<<12 || !jsontext.Value(out).IsValid(jsontext.AllowDuplicateNames(true))) {
			t.Fatalf("%x became %s", in, out)
		}
	})
}
