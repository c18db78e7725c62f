package schema

import (
	"encoding/json"
	"errors"
	"reflect"
	"strings"
	"testing"
	"time"
)

type item struct {
	Name  string `json:"name" jsonschema:"pattern=^[a-z]+$,maxLength=3"`
	Count uint8  `json:"count" jsonschema:"default=2"`
}

type order struct {
	Text   string           `json:"text"`
	Limit  int              `json:"limit" jsonschema:"default=10,minimum=1,maximum=100"`
	Mode   string           `json:"mode,omitempty" jsonschema:"enum=fast,enum=safe"`
	Ratio  float64          `json:"ratio,omitempty" jsonschema:"exclusiveMinimum=0,multipleOf=0.1"`
	On     bool             `json:"on,omitempty"`
	Items  []item           `json:"items,omitempty" jsonschema:"maxItems=2"`
	ByName map[string]*item `json:"by_name,omitempty"`
	Tags   []string         `json:"tags,omitempty" jsonschema:"uniqueItems=true,minLength=1"`
	Scores map[string]int   `json:"scores,omitempty" jsonschema:"minimum=0"`
	Parent *int64           `json:"parent,omitempty"`
	Colour colour           `json:"colour,omitempty"`
	Tree   *tree            `json:"tree,omitempty"`
	Wait   time.Duration    `json:"wait,omitempty"`
	At     time.Time        `json:"at,omitzero"`
	Blob   []byte           `json:"blob,omitempty"`
	Raw    json.RawMessage  `json:"raw,omitempty"`
}

func TestDecode(t *testing.T) {
	data := []byte(` { "te\u0078t" : "a\\" , "items":[{"name":"x"},{"count":5.0,"name":"y"}], "by_name":{"k":{"name":"z"},"n":null},
		"parent":9007199254740993.0, "ratio":0.3, "mode":"s\u0061fe", "tree":{"name":"t","children":[{"name":"u","weight":0}]},
		"wait":"1.5s", "raw":{"a": 1.0} } `)
	var got order
	if err := paramsOf[order]().Decode(data, &got); err != nil {
		t.Fatal(err)
	}
	clear(data)
	_ = paramsOf[order]().Decode([]byte(`{"text":"`+strings.Repeat("-", 500)+`"}`), new(order)) // reuses the buffers
	want := order{
		Text: `a\`, Limit: 10, Mode: "safe", Ratio: 0.3, Items: []item{{"x", 2}, {"y", 5}},
		ByName: map[string]*item{"k": {"z", 2}, "n": nil}, Parent: new(int64(9007199254740993)),
		Tree: &tree{Name: "t", Weight: 1, Children: []tree{{Name: "u"}}},
		Wait: 1500 * time.Millisecond, Raw: json.RawMessage(`{"a": 1.0}`),
	}
	if !reflect.DeepEqual(got, want) {
		t.Errorf("\n got %+v\nwant %+v", got, want)
	}
}

func TestRefusals(t *testing.T) {
	s := paramsOf[order]()
	for _, tc := range []struct{ members, field, reason string }{
		{`"limit":"5"`, "limit", `expected an integer, got the string "5"`},
		{`"limit":null`, "limit", `expected an integer, got null`},
		{`"limit":1.5`, "limit", `expected an integer, got 1.5`},
		{`"limit":1e999999999`, "limit", `expected an integer, got 1e999999999`},
		{`"limit":0`, "limit", `expected at least 1, got 0`},
		{`"limit":101`, "limit", `expected at most 100, got 101`},
		{`"limt":1`, "limt", `unknown field; did you mean "limit"?`},
		{`"Limit":1`, "Limit", `unknown field; did you mean "limit"?`},
		{`"mode":"slow\n"`, "mode", `expected one of "fast", "safe", got the string "slow\n"`},
		{`"colour":"blue"`, "colour", `expected one of "red", "green", got the string "blue"`},
		{`"ratio":0.0`, "ratio", `expected more than 0, got 0.0`},
		{`"ratio":0.25`, "ratio", `expected a multiple of 0.1, got 0.25`},
		{`"ratio":1e-999999999`, "ratio", `expected a number of ordinary size, got 1e-999999999`},
		{`"items":null`, "items", `expected an array, got null`},
		{`"items":[{"name":"a"},{}]`, "items[1].name", `required field is missing; expected a string`},
		{`"items":[{"name":"A"}]`, "items[0].name", `expected a string that matches ^[a-z]+$, got the string "A"`},
		{`"items":[{"name":"éééé"}]`, "items[0].name", `expected at most 3 characters, got 4`},
		{`"items":[{"name":"a","count":256}]`, "items[0].count", `expected at most 255, got 256`},
		{`"items":[{"zzzzzzzz":1}]`, "items[0].zzzzzzzz", `unknown field; expected one of (name, count)`},
		{`"items":[{"name":"a"},{"name":"a"},{"name":"a"}]`, "items", `expected at most 2 items, got 3`},
		{`"by_name":{"a\u001b b":[]}`, `by_name["a\x1b b"]`, `expected an object or null, got an array`},
		{`"tags":["a","\u0061"]`, "tags", `expected distinct items, but items 0 and 1 are equal`},
		{`"tags":[""]`, "tags[0]", `expected at least 1 character, got 0`},
		{`"scores":{"a":-1}`, "scores.a", `expected at least 0, got -1`},
		{`"scores":{"0":9223372036854775808}`, "scores.0", `expected a value that fits int, got 9223372036854775808`},
		{`"tree":{"name":"a","twin":{"name":"b","children":[{"name":1}]}}`, "tree.twin.children[0].name", `expected a string, got 1`},
		{`"wait":"soon"`, "wait", `expected a duration such as "1.5s" or "2h45m", got the string "soon"`},
		{`"at":"today"`, "at", `expected an RFC 3339 time such as "2006-01-02T15:04:05Z", got the string "today"`},
		{`"blob":"*"`, "blob", `expected bytes in base64, got the string "*"`},
	} {
		err := s.Decode([]byte(`{"text":"",`+tc.members+`}`), new(order))
		want := Error{tc.field, tc.field + ": " + tc.reason}
		if got, ok := errors.AsType[*Error](err); !ok || *got != want {
			t.Errorf("%s:\n got %#v\nwant %#v", tc.members, err, want)
		}
	}
	for _, broken := range []string{``, `{`, `{"text":"a","text":"b"}`, "{\"text\":\"\xff\"}", `{"text":""} 1`, `{"text" ""}`} {
		if err := s.Decode([]byte(broken), new(order)); err == nil || !strings.HasPrefix(err.Error(), "not valid JSON") {
			t.Errorf("%q: %v", broken, err)
		}
	}
	huge := strings.Repeat("é", 1<<16)
	for _, data := range []string{`{"` + huge + `":1}`, `{"limit":"` + huge + `"}`, `{"text":"","at":"` + huge + `"}`} {
		if err := s.Decode([]byte(data), new(order)); err == nil || len(err.Error()) > 500 {
			t.Errorf("a huge value gave %.600v", err)
		}
	}
}

func TestKeywordsBeyondThePlan(t *testing.T) {
	type params struct {
		Path  string `json:"path,omitempty" jsonschema:"oneof_required=file"`
		URL   string `json:"url,omitempty" jsonschema:"oneof_required=web"`
		Value either `json:"value,omitzero"`
	}
	s := paramsOf[params]()
	for data, want := range map[string]string{
		`{"path":"a","value":"ab"}`:      "",
		`{"url":"a","value":1}`:          "",
		`{}`:                             "missing property 'path'",
		`{"path":"a","url":"b"}`:         "oneOf",
		`{"url":"a","value":0}`:          "value: cannot accept 0",
		`{"url":"a","value":1e99999999}`: "value: expected an integer",
	} {
		if err := s.Decode([]byte(data), new(params)); (err == nil) != (want == "") || err != nil && !strings.Contains(err.Error(), want) {
			t.Errorf("%s: got %v, want %q", data, err, want)
		}
	}
}

func TestObject(t *testing.T) {
	s := paramsOf[item]()
	for params, want := range map[string]string{
		``:              `{}`,
		`null`:          `{}`,
		` [ ] `:         `{}`,
		`["a"]`:         `{"name":"a"}`,
		`["]", [1, 2]]`: `{"name":"]","count":[1, 2]}`,
		`{"x": 1}`:      `{"x": 1}`,
		`[1,2,3]`:       `expected at most 2 params by position (name, count), got 3`,
		`5`:             `expected an object or an array, got 5`,
	} {
		got, err := s.Object([]byte(params))
		if err != nil {
			got = []byte(err.Error())
		}
		if string(got) != want {
			t.Errorf("Object(%s) = %s, want %s", params, got, want)
		}
	}
}

func TestCoerce(t *testing.T) {
	s := paramsOf[order]()
	for data, want := range map[string]string{
		`{"text":"5","limit":"5","on":"true","ratio":" 0.5"}`:   `{"text":"5","limit":5,"on":true,"ratio":0.5}`,
		`{"items":"[{\"name\":\"a\",\n\"count\":\"1\"}]"}`:      `{"items":[{"name":"a","count":1}]}`,
		`{"items":"[{\"count\":\"1\",\"name\":\"2\"}]"}`:        `{"items":[{"count":1,"name":"2"}]}`,
		`{"parent":"7","by_name":{"a":"{\"count\":null}"}}`:     `{"parent":7,"by_name":{"a":{}}}`,
		`{"limit":null,"mode":null,"text":"a","on":null}`:       `{"text":"a"}`,
		`{"text":"a","limit":null,"parent":null}`:               `{"text":"a","parent":null}`,
		`"{\"limit\":\"1\"}"`:                                   `{"limit":1}`,
		`{"text":null,"raw":"5","limit":"five","on":"1"}`:       ``,
		`{"limit":"","items":"{}","tags":["1"],"other":"true"}`: ``,
		`{"limit":"5"`: ``,
	} {
		got, changed := s.Coerce([]byte(data))
		if changed != (want != "") || changed && string(got) != want || !changed && string(got) != data {
			t.Errorf("Coerce(%s) = %s, %t; want %s", data, got, changed, want)
		}
	}
}

func TestDefaultsCannotMultiplyAValue(t *testing.T) {
	s := must(Compile([]byte(`{"items":{"properties":{"a":{"default":"` + strings.Repeat("x", 50_000) + `"}}}}`)))
	if _, err := s.Check([]byte("[" + strings.Repeat("{},", 1000) + "{}]")); err == nil || !strings.Contains(err.Error(), "defaults would add") {
		t.Errorf("got %v", err)
	}
}

type echo struct {
	Text  string `json:"text"`
	Times int    `json:"times" jsonschema:"default=1,minimum=1"`
}

func BenchmarkDecode(b *testing.B) {
	s := paramsOf[echo]()
	for name, data := range map[string]string{
		"64B":     `{"text":"` + strings.Repeat("x", 64) + `","times":2}`,
		"default": `{"text":"` + strings.Repeat("x", 64) + `"}`,
		"64KiB":   `{"text":"` + strings.Repeat("x", 64<<10) + `","times":2}`,
	} {
		b.Run(name, func(b *testing.B) {
			b.ReportAllocs()
			for data := []byte(data); b.Loop(); {
				if err := s.Decode(data, new(echo)); err != nil {
					b.Fatal(err)
				}
			}
		})
	}
}

func BenchmarkForParams(b *testing.B) {
	for b.Loop() {
		paramsOf[echo]()
	}
}
