package schema

import (
	"encoding/json"
	"io"
	"math/big"
	"net"
	"net/netip"
	"reflect"
	"strings"
	"testing"
	"time"

	"github.com/invopop/jsonschema"

	"github.com/rpcd/rpcd/internal/codec"
)

func must[T any](v T, err error) T {
	if err != nil {
		panic(err)
	}
	return v
}

func paramsOf[T any]() *Schema { return must(ForParams(reflect.TypeFor[T]())) }

type tree struct {
	Name     string `json:"name" jsonschema:"minLength=1"`
	Weight   int    `json:"weight" jsonschema:"default=1"`
	Children []tree `json:"children,omitempty" jsonschema:"maxItems=3"`
	Twin     *tree  `json:"twin,omitempty"`
}

type colour string

func (colour) JSONSchemaExtend(s *jsonschema.Schema) { s.Enum = []any{"red", "green"} }

type shape struct{}

func (shape) MarshalJSON() ([]byte, error) { return []byte(`[1,2]`), nil }

type either struct{ json.RawMessage }

func (either) JSONSchema() *jsonschema.Schema {
	return &jsonschema.Schema{OneOf: []*jsonschema.Schema{{Type: "string", Pattern: "^a"}, {Type: "integer", Minimum: "1"}}}
}

type level int

func (l level) MarshalText() ([]byte, error) { return []byte("high"), nil }

type base struct {
	ID     int    `json:"id"`
	Hidden string `json:"name"`
}

type Extra struct {
	Note string `json:"note"`
}

func TestPublishedForm(t *testing.T) {
	for _, tc := range []struct {
		value any
		want  string
	}{
		{struct{}{}, `{"properties":{},"additionalProperties":false,"type":"object"}`},
		{map[string]any{}, `{"additionalProperties":{},"type":"object","properties":{}}`},
		{json.RawMessage{}, `{"type":"object","properties":{}}`},
		{&struct {
			Z int  `json:"z" jsonschema:"description=First, and foremost,minimum=1"`
			A *int `json:"a" jsonschema:"default=3,maximum=9,description=Second"`
			M any  `json:"m,omitzero"`
		}{}, `{"properties":{"z":{"type":"integer","minimum":1,"description":"First, and foremost"},` +
			`"a":{"anyOf":[{"type":"integer","maximum":9},{"type":"null"}],"description":"Second","default":3},"m":{}},` +
			`"additionalProperties":false,"type":"object","required":["z"]}`},
		{struct {
			base
			*Extra
			Name []uint16 `json:"name" jsonschema:"default=1,default=2,maximum=7,uniqueItems"`
			_    struct{} `jsonschema:"additionalProperties=true"`
		}{}, `{"properties":{"id":{"type":"integer"},"note":{"type":"string"},` +
			`"name":{"items":{"type":"integer","maximum":7,"minimum":0},"type":"array","uniqueItems":true,"default":[1,2]}},` +
			`"type":"object","required":["id"]}`},
		{struct {
			Code string         `jsonschema:"pattern=^a{1,3}$" jsonschema_description:"A code"`
			Rest map[string]int `json:",embed"`
		}{}, `{"properties":{"Code":{"type":"string","pattern":"^a{1,3}$","description":"A code"}},` +
			`"additionalProperties":{"type":"integer"},"type":"object","required":["Code"]}`},
	} {
		s, err := ForParams(reflect.TypeOf(tc.value))
		if err != nil {
			t.Errorf("%T: %v", tc.value, err)
		} else if string(s.JSON()) != tc.want || s.generic != nil {
			t.Errorf("%T (generic validator: %t):\n got %s\nwant %s", tc.value, s.generic != nil, s.JSON(), tc.want)
		}
	}
}

func TestRecursiveType(t *testing.T) {
	s := paramsOf[tree]()
	root := parseObject(s.JSON())
	if string(root.get("type")) != `"object"` || len(s.Fields()) != 4 || parseObject(root.get("$defs")).get("tree") == nil {
		t.Fatalf("schema: %s", s.JSON())
	}
	const good, bad = `[{"name":"a","twin":{"name":"b"}}]`, `[{"name":"a","twin":{"name":""}}]`
	embedded := `{"items":` + string(Rebase(s.JSON(), "/items")) + `}`
	for _, doc := range []string{string(s.Fields()[2].Schema), embedded} {
		generic := must(compileGeneric([]byte(doc)))
		if validateGeneric(generic, []byte(good)) != nil || validateGeneric(generic, []byte(bad)) == nil {
			t.Errorf("%s lost its references", doc)
		}
	}
}

type list []list

type everything struct {
	base
	*Extra
	Name     bool `json:"name"`
	Pointer  *int
	Twice    **string `json:",omitempty"`
	Slice    []*tree
	List     list
	Map      map[int]*float32
	Keys     map[netip.Addr]bool
	Bytes    []byte
	Digest   [2]byte
	Pair     [2]int8
	Time     time.Time
	When     *time.Time
	Wait     time.Duration
	Raw      json.RawMessage
	RawPtr   *json.RawMessage
	Any      any
	Number   json.Number
	Shape    shape
	Level    level
	Big      *big.Int
	IP       net.IP
	Quoted   int64  `json:",string"`
	QuotedP  *bool  `json:",string"`
	Unlisted int    `jsonschema:"-"`
	Skipped  func() `json:"-"`
}

func TestWhatWeSendValidates(t *testing.T) {
	var none *string
	full := everything{
		Extra: &Extra{}, Pointer: new(1), Twice: &none, Slice: []*tree{nil, {Name: "a", Twin: &tree{Name: "b"}}},
		List: list{nil, {{}}}, Map: map[int]*float32{-1: nil, 2: new(float32(1.5))}, Keys: map[netip.Addr]bool{netip.IPv6Loopback(): true},
		Bytes: []byte{1}, Time: time.Now(), When: new(time.Now()), Wait: time.Minute, Raw: json.RawMessage(`[1]`),
		Any: map[string]any{"a": nil}, Number: "1.5", Big: big.NewInt(5), IP: net.IPv6loopback, Quoted: -1, QuotedP: new(true),
	}
	for _, value := range []any{everything{}, full, (*everything)(nil), &full, []int(nil), map[string]int(nil), list(nil), (*tree)(nil), time.Second, "", uint8(255)} {
		s, err := ForValue(reflect.TypeOf(value))
		if err != nil {
			t.Fatal(err)
		}
		data := must(codec.Marshal(value))
		if _, err := s.Check(data); err != nil {
			t.Errorf("%T: the plan refuses %s: %v", value, data, err)
		}
		if err := validateGeneric(must(compileGeneric(s.JSON())), data); err != nil {
			t.Errorf("%T: the validator refuses %s: %v", value, data, err)
		}
		for _, banned := range []string{`"$schema"`, `"$id"`, `:true`, `"type":[`} {
			if strings.Contains(string(s.JSON()), banned) {
				t.Errorf("%T: %s has %s", value, s.JSON(), banned)
			}
		}
	}
}

func TestUnusableTypes(t *testing.T) {
	field := func(v any, tag reflect.StructTag) reflect.Type {
		return reflect.StructOf([]reflect.StructField{{Name: "F", Type: reflect.TypeOf(v), Tag: tag}})
	}
	for typ, want := range map[reflect.Type]string{
		reflect.TypeFor[int]():                      "params must be a struct",
		reflect.TypeFor[[]string]():                 "params must be a struct",
		reflect.TypeFor[time.Time]():                "params must be a struct",
		reflect.TypeFor[struct{ R io.Reader }]():    "field R: JSON cannot be decoded into the interface io.Reader",
		reflect.TypeFor[struct{ secret int }]():     "no exported fields",
		field([]chan int{}, ""):                     "field F: chan int cannot be encoded",
		field(1i, ""):                               "complex128 cannot be encoded",
		field(map[base]int{}, ""):                   "keys must be",
		field([]int{}, `json:",string"`):            `"string" option does not apply`,
		field(0, `jsonschema:"minimun=1"`):          `did you mean "minimum"?`,
		field(0, `jsonschema:"title=T,maximun=1"`):  `did you mean "maximum"?`,
		field(0, `jsonschema:"How many there are"`): `a tag looks like`,
		field(0, `jsonschema:"minimum"`):            "needs a value",
		field(0, `jsonschema:"minimum=few"`):        `needs a number, got "few"`,
		field(0, `jsonschema:"multipleOf=0"`):       "multipleOf cannot be 0",
		field(0, `jsonschema:"type=int"`):           "not a JSON type",
		field("", `jsonschema:"minimum=1"`):         "minimum does not apply to string",
		field("", `jsonschema:"maxLength=-1"`):      "needs a count",
		field("", `jsonschema:"pattern=("`):         "missing closing )",
		field(true, `jsonschema:"default=yes"`):     "needs true or false",
		field(0, `jsonschema:"default=0,enum=1"`):   `the default of "F": expected 1, got 0`,
		field(time.Hour, `jsonschema:"default=5"`):  "its default: expected a duration",
	} {
		if _, err := ForParams(typ); err == nil || !strings.Contains(err.Error(), want) {
			t.Errorf("%v: got %v, want %q", typ, err, want)
		}
	}
}
