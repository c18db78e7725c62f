package callargs

import (
	"errors"
	"io"
	"strings"
	"testing"
	"testing/iotest"
)

var sample = ShapeOf([]byte(`{"type":"object","required":["text"],"properties":{
	"text":   {"type":"string","description":"Words"},
	"limit":  {"type":"integer","default":10},
	"ratio":  {"type":"number"},
	"loud":   {"type":"boolean"},
	"mode":   {"enum":["1","fast"]},
	"note":   {"anyOf":[{"type":"string"},{"type":"null"}]},
	"count":  {"type":["integer","null"]},
	"either": {"oneOf":[{"type":"string"},{"type":"integer"}]},
	"tags":   {"type":"array","items":{"type":"string"}},
	"ids":    {"type":"array","items":{"type":"integer"}},
	"tree":   {"$ref":"#/$defs/tree"},
	"loop":   {"$ref":"#/$defs/loop"},
	"labels": {"type":"object","additionalProperties":{"type":"string"}},
	"a.b":    {"type":"string"},
	"any":    {}
},"$defs":{
	"tree": {"type":"object","properties":{"name":{"type":"string"},"left":{"$ref":"#/$defs/tree"}}},
	"loop": {"anyOf":[{"$ref":"#/$defs/loop"},{"$ref":"#/$defs/loop"}]}
}}`))

func TestParams(t *testing.T) {
	for line, want := range map[string]string{
		`text=123 limit=5`:                 `{"text":"123","limit":5}`,
		`text= note=null count=null`:       `{"text":"","note":"null","count":null}`,
		`text=a=b:=c`:                      `{"text":"a=b:=c"}`,
		`text="q"`:                         `{"text":"\"q\""}`,
		`text:=123 note:=null`:             `{"text":123,"note":null}`,
		`limit=007 ratio=.5`:               `{"limit":7,"ratio":0.5}`,
		`limit=12345678901234567890123`:    `{"limit":12345678901234567890123}`,
		`limit=five ratio=NaN loud=maybe`:  `{"limit":"five","ratio":"NaN","loud":"maybe"}`,
		`loud=yes mode=1`:                  `{"loud":true,"mode":"1"}`,
		`either=5`:                         `{"either":5}`,
		`either=true`:                      `{"either":"true"}`,
		`tags=1 tags=[a-z] ids=1 ids=2`:    `{"tags":["1","[a-z]"],"ids":[1,2]}`,
		`ids=[1,2] tags=a,b`:               `{"ids":[1,2],"tags":["a,b"]}`,
		`tree.left.name=1 tree.name=2`:     `{"tree":{"left":{"name":"1"},"name":"2"}}`,
		`labels.x.y=1 a.b=2`:               `{"labels":{"x.y":"1"},"a.b":"2"}`,
		`any=5 loop=x unknown={"a":false}`: `{"any":5,"loop":"x","unknown":{"a":false}}`,
		`any=007`:                          `{"any":"007"}`,
		`{"text":1e400}`:                   `{"text":1e400}`,
		`["a=b"]`:                          `["a=b"]`,
		``:                                 ``,

		`hello`:                `error: argument "hello" is not key=value; did you mean text=hello?`,
		`=1`:                   `error: argument "=1" is not key=value`,
		`text=a text=b`:        `error: text: given twice`,
		`tree.name=a tree:={}`: `error: tree: given twice`,
		`tree={} tree.name=a`:  `error: tree.name: given twice`,
		`text:=abc`:            `error: text: the value after :=: not JSON`,
		`{text:hi}`:            `error: params: not JSON`,
		`{"text": "hi"}`:       `error: JSON params must be the only argument`,
		"text=caf\xe9":         `error: argument "text=caf\xe9" is not UTF-8`,
	} {
		params, err := Params(strings.Fields(line), sample)
		if got := string(params); err != nil && !strings.HasPrefix("error: "+err.Error(), want) || err == nil && got != want {
			t.Errorf("%s:\n got %s %v\nwant %s", line, got, err, want)
		}
	}
}

func TestFields(t *testing.T) {
	var got []string
	for _, f := range sample.Fields() {
		got = append(got, f.Name+" "+f.String())
	}
	const want = "text string, limit integer, ratio number, loud boolean, mode 1|fast, note string|null, count integer|null, " +
		"either string|integer, tags [string], ids [integer], tree object, loop any, labels object, a.b string, any any"
	if strings.Join(got, ", ") != want {
		t.Errorf("got %q", got)
	}
	if f := sample.Fields(); !f[0].Required || f[0].Description != "Words" || f[1].Required || string(f[1].Default) != "10" {
		t.Errorf("got %+v", f[:2])
	}
}

func TestInput(t *testing.T) {
	text := ShapeOf([]byte(`{"type":"string"}`))
	for _, tc := range []struct {
		input  string
		params bool
		shape  Shape
		want   string
	}{
		{input: "1\n\n2 3\r\n[\n4]", want: "1|2|3|[\n4]"},
		{input: "\ufeff1", want: "1"},
		{input: "\xff\xfe1\x00\r\x00\n\x002\x00", want: "1|2"},
		{input: "1\nx", want: "1|item 2 on standard input: not JSON: invalid character 'x' looking for beginning of value"},
		{input: "a b\r\n\n12\n\"q\\n\"\n\"open", shape: text, want: `"a b"|""|"12"|"q\n"|"\"open"`},
		{input: "caf\xe9\n", shape: text, want: "item 1 on standard input: it is not UTF-8"},
		{input: "{}\nline\n", params: true, shape: text, want: `{}|"line"`},
		{input: "{} 1", params: true, want: `{}|1`},
		{input: "5", params: true, want: "params on standard input: expected a JSON object or array, not a number"},
		{input: " ", params: true, want: "standard input is empty; with - it must hold the params, as JSON"},
	} {
		in := NewInput(iotest.OneByteReader(strings.NewReader(tc.input)))
		var got []string
		for first := true; ; first = false {
			next := func() ([]byte, error) { return in.Item(tc.shape) }
			if first && tc.params {
				next = func() ([]byte, error) { return in.Params(false) }
			}
			value, err := next()
			if err != nil {
				if !errors.Is(err, io.EOF) {
					got = append(got, err.Error())
				}
				break
			}
			got = append(got, string(value))
		}
		if strings.Join(got, "|") != tc.want {
			t.Errorf("%q:\n got %q\nwant %q", tc.input, strings.Join(got, "|"), tc.want)
		}
	}
	if _, err := NewInput(strings.NewReader("{} {}")).Params(true); err == nil {
		t.Error("a second value after the params was dropped silently")
	}
}

// A person who types one short line must see it sent before typing the next.
func TestItemDoesNotWaitForMoreInput(t *testing.T) {
	for _, shape := range []Shape{{}, ShapeOf([]byte(`{"type":"string"}`))} {
		in := NewInput(io.MultiReader(strings.NewReader("1\n"), readerFunc(func() { t.Error("read past the line") })))
		if item, err := in.Item(shape); err != nil || strings.Trim(string(item), `"`) != "1" {
			t.Errorf("got %s, %v", item, err)
		}
	}
}

type readerFunc func()

func (f readerFunc) Read([]byte) (int, error) {
	f()
	return 0, io.EOF
}
