package postcard

import (
	"encoding/hex"
	"encoding/json"
	"flag"
	"net/netip"
	"reflect"
	"strings"
	"testing"
	"time"

	"github.com/go-json-experiment/json/jsontext"
	"pgregory.net/rapid"

	"github.com/rpcd/rpcd/internal/codec"
)

func init() { _ = flag.Set("rapid.seed", "1") }

func unhex(s string) []byte {
	b, err := hex.DecodeString(strings.ReplaceAll(s, " ", ""))
	if err != nil {
		panic(err)
	}
	return b
}

func typeOf[T any]() *Type {
	p, err := For(reflect.TypeFor[T]())
	if err != nil {
		panic(err)
	}
	return p
}

type Base struct {
	ID uint16 `json:"id"`
}

type options struct {
	Base
	Note    *string `json:"note"`
	Limit   int     `json:"limit,omitempty"`
	Deep    bool    `json:"deep,omitempty" jsonschema:"default=true"`
	Ignored any     `json:"-"`
}

type tree struct{ Children []tree }

func TestKnownBytes(t *testing.T) {
	for _, tc := range []struct {
		typ         *Type
		bytes, json string
	}{
		{typeOf[uint64](), "9001", `144`},
		{typeOf[int64](), "03", `-2`},
		{typeOf[int8](), "fe", `-2`},
		{typeOf[uint8](), "ff", `255`},
		{typeOf[int16](), "ffff03", `-32768`},
		{typeOf[float32](), "000600c2", `-32.00586`},
		{typeOf[*string](), "010162", `"b"`},
		{typeOf[*string](), "00", `null`},
		{typeOf[struct{}](), "", `{}`},
		{typeOf[[]byte](), "0200ff", `"AP8="`},
		{typeOf[[2]byte](), "00ff", `"AP8="`},
		{typeOf[[2]bool](), "0100", `[true,false]`},
		{typeOf[map[int]string](), "01 02 0161", `{"1":"a"}`},
		{typeOf[time.Duration](), "01 80cab5ee01", `"1.5s"`},
		{typeOf[netip.Addr](), "03 3a3a31", `"::1"`},
		{typeOf[options](), "07 00 00 00", `{"id":7,"note":null,"deep":false}`},
		{typeOf[options](), "07 0100 02 01", `{"id":7,"note":"","limit":1,"deep":true}`},
		{typeOf[tree](), "0100", `{"Children":[{"Children":[]}]}`},
	} {
		if got, err := tc.typ.ToJSON(unhex(tc.bytes), 8, 100); err != nil || string(got) != tc.json {
			t.Errorf("%s: got %s, %v; want %s", tc.bytes, got, err, tc.json)
		}
		if got, err := tc.typ.Append(nil, []byte(tc.json)); err != nil || string(got) != string(unhex(tc.bytes)) {
			t.Errorf("%s: got %x, %v; want %s", tc.json, got, err, tc.bytes)
		}
	}
}

func TestAppendOrdersFields(t *testing.T) {
	got, err := typeOf[options]().Append([]byte{9}, []byte(`{"deep":true,"id":7}`))
	if err != nil || hex.EncodeToString(got) != "0907000001" {
		t.Errorf("got %x, %v", got, err)
	}
}

func TestRefusals(t *testing.T) {
	decode := func(typ *Type, in string) error { _, err := typ.ToJSON(unhex(in), 8, 100); return err }
	encode := func(typ *Type, in string) error { _, err := typ.Append(nil, []byte(in)); return err }
	compile := func(v any) error { _, err := For(reflect.TypeOf(v)); return err }
	const huge = "ffffffffffffffff7f"
	for _, tc := range []struct {
		err  error
		want string
	}{
		{decode(typeOf[bool](), "02"), "00 or 01"},
		{decode(typeOf[bool](), "0000"), "1 bytes follow"},
		{decode(typeOf[uint16](), "ffff04"), "16 bits"},
		{decode(typeOf[uint16](), "80808000"), "16 bits"},
		{decode(typeOf[uint64](), "ffffffffffffffffff02"), "64 bits"},
		{decode(typeOf[string](), huge), "too soon"},
		{decode(typeOf[[]int](), huge), "too soon"},
		{decode(typeOf[[]struct{}](), huge), "max_message"},
		{decode(typeOf[tree](), strings.Repeat("01", 50)), "max_depth"},
		{decode(typeOf[options](), "07 01 01ff"), "field note: the string is not UTF-8"},
		{decode(typeOf[float32](), "0000807f"), "+Inf"},
		{decode(typeOf[time.Duration](), huge+"00"), "292 years"},
		{encode(typeOf[options](), `{"id":"7"}`), `"/id"`},
		{encode(typeOf[options](), `{"other":1}`), `no field "other"`},
		{encode(typeOf[uint8](), `256`), "out of range"},
		{encode(typeOf[[2]int](), `[1]`), "expected 2 elements"},
		{encode(typeOf[time.Duration](), `"-1s"`), "negative"},
		{compile(struct{ A []map[string]any }{}), "field A: interface {} has no fixed shape"},
		{compile(json.RawMessage{}), "no fixed shape"},
		{compile(map[Base]int{}), "keys must be"},
		{compile(struct{ *Base }{}), "only a struct can be embedded"},
		{compile(new(*int)), "no form"},
		{compile(1i), "no form"},
	} {
		if tc.err == nil || !strings.Contains(tc.err.Error(), tc.want) {
			t.Errorf("got %v, want %q", tc.err, tc.want)
		}
	}
}

type everything struct {
	Base
	Bool   bool `json:",omitempty"`
	Small  int8
	Int    int   `json:"int,omitzero"`
	Quoted int64 `json:",string"`
	Flag   *bool `json:",string"`
	Uint   uint32
	Single float32
	Double float64 `json:",omitempty"`
	Text   string
	Bytes  []byte
	Hash   [4]byte
	Pair   [2]uint16
	Maybe  *Base
	List   []*string
	Table  map[int16][]Base
	Unit   struct{}
}

// The JSON on either side is what the server writes and reads for the type.
func TestRoundTrip(t *testing.T) {
	typ := typeOf[everything]()
	rapid.Check(t, func(t *rapid.T) {
		want, err := codec.Marshal(rapid.Make[everything]().Draw(t, "value"))
		if err != nil {
			t.Fatal(err)
		}
		packed, err := typ.Append(nil, want)
		if err != nil {
			t.Fatal(err)
		}
		text, err := typ.ToJSON(packed, 8, 1<<24)
		if err != nil {
			t.Fatal(err)
		}
		var back everything
		err = codec.Unmarshal(text, &back)
		if got, _ := codec.Marshal(back); err != nil || string(got) != string(want) {
			t.Fatalf("%s became %s, %v", want, got, err)
		}
	})
}

func FuzzToJSON(f *testing.F) {
	typ := typeOf[struct {
		All  everything
		Tree tree
		Wait time.Duration
	}]()
	f.Add(typ.appendZero(nil))
	f.Fuzz(func(t *testing.T, in []byte) {
		out, err := typ.ToJSON(in, 16, 1<<12)
		if err == nil && (len(out) > 1<<12 || !jsontext.Value(out).IsValid(jsontext.AllowDuplicateNames(true))) {
			t.Fatalf("%x became %s", in, out)
		}
	})
}
