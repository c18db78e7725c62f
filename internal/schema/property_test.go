package schema

import (
	"flag"
	"os"
	"reflect"
	"strings"
	"testing"
	"time"

	"pgregory.net/rapid"

	"github.com/rpcd/rpcd/internal/jsonscan"
)

func TestMain(m *testing.M) {
	// Defaults, which the command line overrides.
	_ = flag.Set("rapid.seed", "1")
	_ = flag.Set("rapid.checks", "600")
	_ = flag.Set("rapid.nofailfile", "true")
	os.Exit(m.Run())
}

// Small pools, so that values often meet the bounds and names of schemas.
var (
	someNumbers = strings.Fields(`0 -0 1 1.0 10e-1 2 -1 0.5 0.1 0.3 1.5 100 101 256 1e2 9007199254740992 9007199254740993 1e30 1.0000000000000000001`)
	someStrings = strings.Fields(`"" "a" "\u0061" "ab" "abcd" "é" "😀" "fast" "red" "5" "true" "{}" "\"" "\\"`)
	someNames   = []string{"a", "b", "é"}
	someTypes   = strings.Fields(`"string" "integer" "number" "boolean" "object" "array" "null"`)
)

func pick[T any](t *rapid.T, from ...T) T { return rapid.SampledFrom(from).Draw(t, "") }

func several(t *rapid.T, least, most int, draw func() string) string {
	parts := make([]string, rapid.IntRange(least, most).Draw(t, ""))
	for i := range parts {
		parts[i] = draw()
	}
	return strings.Join(parts, pick(t, ",", " , "))
}

func someMembers(t *rapid.T, names []string, draw func(name string) string) string {
	var parts []string
	for _, name := range rapid.SliceOfNDistinct(rapid.SampledFrom(names), 0, min(len(names), 4), rapid.ID).Draw(t, "") {
		parts = append(parts, `"`+name+`":`+draw(name))
	}
	return "{" + strings.Join(parts, ",") + "}"
}

func someValue(t *rapid.T, depth int) string {
	switch rapid.IntRange(0, 2+2*min(depth, 1)).Draw(t, "") {
	case 0:
		return pick(t, someNumbers...)
	case 1:
		return pick(t, someStrings...)
	case 2:
		return pick(t, "null", "true", "false")
	case 3:
		return "[" + several(t, 0, 3, func() string { return someValue(t, depth-1) }) + "]"
	}
	return someMembers(t, someNames, func(string) string { return someValue(t, depth-1) })
}

var someKeywords = strings.Fields(`type properties required additionalProperties items anyOf oneOf enum const default
	minimum maximum exclusiveMinimum exclusiveMaximum multipleOf minLength maxLength pattern
	minItems maxItems uniqueItems minProperties maxProperties patternProperties prefixItems`)

func someSchema(t *rapid.T, depth int) string {
	if depth == 0 {
		return pick(t, `true`, `false`, `{"type":"null"}`, `{"type":`+pick(t, someTypes...)+`}`)
	}
	branch := func() string { return someSchema(t, pick(t, 0, depth-1)) }
	child := func() string { // only here may a schema recur, since the value gets smaller
		if pick(t, 0, 1, 2, 3) == 3 {
			return pick(t, `{"$ref":"#"}`, `{"anyOf":[{"$ref":"#"},{"type":"null"}]}`)
		}
		return branch()
	}
	return someMembers(t, someKeywords, func(keyword string) string {
		switch keyword {
		case "type":
			return pick(t, pick(t, someTypes...), `["integer","null"]`, `["object","array"]`)
		case "properties", "patternProperties":
			return someMembers(t, someNames, func(string) string { return child() })
		case "required":
			return pick(t, `[]`, `["a"]`, `["b","é"]`)
		case "additionalProperties", "items":
			return child()
		case "anyOf", "oneOf", "prefixItems":
			return "[" + several(t, 1, 3, branch) + "]"
		case "enum":
			return "[" + several(t, 1, 4, func() string { return someValue(t, 1) }) + "]"
		case "const", "default":
			return someValue(t, 1)
		case "multipleOf":
			return pick(t, "0.1", "0.5", "2")
		case "pattern":
			return pick(t, `"^a"`, `"^.$"`)
		case "uniqueItems":
			return pick(t, "true", "false")
		case "minimum", "maximum", "exclusiveMinimum", "exclusiveMaximum":
			return pick(t, someNumbers...)
		}
		return pick(t, "0", "1", "2.0")
	})
}

// The plan on the normalised schema must judge as the generic validator does on
// the original: alike if it covers every keyword, and else never more harshly.
func TestPlanAgreesWithValidator(t *testing.T) {
	rapid.Check(t, func(t *rapid.T) {
		doc := someSchema(t, 3)
		s, err := Compile([]byte(doc))
		if err != nil {
			t.Fatalf("%s: %v", doc, err)
		}
		reference := must(compileGeneric([]byte(doc)))
		for range 20 {
			data := []byte(someValue(t, 2))
			want := validateGeneric(reference, data)
			checked, got := s.Check(data)
			if (got == nil) != (want == nil) {
				t.Fatalf("schema %s\nas %s\nvalue %s\nplan: %v\nvalidator: %v", doc, s.JSON(), data, got, want)
			}
			coerced, changed := s.Coerce(data)
			if got == nil && (changed || jsonscan.Check(checked, maxSteps) != nil) || jsonscan.Check(coerced, maxSteps) != nil {
				t.Fatalf("schema %s\nvalue %s\nchecked %s\ncoerced %s", doc, data, checked, coerced)
			}
		}
	})
}

func TestDecodeAgreesWithValidator(t *testing.T) {
	s := paramsOf[order]()
	reference := must(compileGeneric(s.JSON()))
	// Members whose Go types take whatever their schemas allow.
	names := strings.Fields("limit mode ratio on items by_name tags colour tree raw other")
	rapid.Check(t, func(t *rapid.T) {
		someItem := func() string {
			return `{"name":` + pick(t, someStrings...) + pick(t, "", `,"count":`+pick(t, someNumbers...)) + `}`
		}
		rest := someMembers(t, names, func(name string) string {
			switch {
			case pick(t, 0, 1, 2, 3) == 3:
				return someValue(t, 1)
			case name == "limit", name == "ratio":
				return pick(t, someNumbers...)
			case name == "items":
				return "[" + several(t, 0, 3, someItem) + "]"
			case name == "by_name":
				return someMembers(t, someNames, func(string) string { return someItem() })
			case name == "tags":
				return "[" + several(t, 0, 3, func() string { return pick(t, someStrings...) }) + "]"
			case name == "tree":
				return `{"name":"a","children":[` + several(t, 0, 4, someItem) + `]}`
			}
			return pick(t, someStrings...)
		})
		data := parseObject([]byte(rest)).set("text", []byte(`""`)).encode()
		if got, want := s.Decode(data, new(order)), validateGeneric(reference, data); (got == nil) != (want == nil) {
			t.Fatalf("value %s\nplan: %v\nvalidator: %v", data, got, want)
		}
	})
}

func FuzzDecode(f *testing.F) {
	f.Add([]byte(`{"text":"a\"","items":[{"name":"a","count":1.0}],"tags":["a","b"],"tree":{"name":"t"},"limit":null,"on":"true"}`))
	f.Add([]byte(`{"text":"","tree":{"name":"t","weight":1.0`))
	f.Add([]byte(`["a",{]`))
	s := paramsOf[order]()
	f.Fuzz(func(t *testing.T, data []byte) {
		_, _ = s.Object(data)
		if coerced, changed := s.Coerce(data); changed && jsonscan.Check(coerced, maxSteps) != nil {
			t.Errorf("coerced to %s", coerced)
		}
		_, checkErr := s.Check(data)
		if err := s.Decode(data, new(order)); err == nil && checkErr != nil {
			t.Errorf("Decode accepts what Check refuses: %v", checkErr)
		}
	})
}

func FuzzCompile(f *testing.F) {
	f.Add([]byte(paramsOf[tree]().JSON()), []byte(`{"name":"a","twin":null}`))
	f.Add([]byte(`{"items":[{"type":["string","null"]}],"dependencies":{"a":{"allOf":[true]}},"enum":[[1]]}`), []byte(`[1.0]`))
	f.Fuzz(func(t *testing.T, doc, data []byte) {
		s, err := Compile(doc)
		if err != nil {
			return
		}
		if _, err := Compile(s.JSON()); err != nil && len(s.JSON()) < inlineBudget/100 {
			t.Errorf("its normal form %s does not compile: %v", s.JSON(), err)
		}
		if checked, err := s.Check(data); err == nil && jsonscan.Check(checked, 2*maxSteps) != nil {
			t.Errorf("checked to %s", checked)
		}
	})
}

type scalars struct {
	base
	Text  string        `json:"text,omitempty" jsonschema:"maxLength=2"`
	Mode  colour        `json:"mode" jsonschema:"default=red"`
	On    bool          `json:"on" jsonschema:"default=true"`
	Small int8          `json:"small" jsonschema:"default=1"`
	Size  uint64        `json:"size,omitempty" jsonschema:"exclusiveMaximum=9007199254740993"`
	Ratio float32       `json:"ratio,omitempty"`
	Whole float64       `json:"whole,omitempty" jsonschema:"type=integer"`
	Wait  time.Duration `json:"wait,omitempty"`
	Count int           `json:"count,string,omitempty"`
	Maybe *int          `json:"maybe,omitempty"`
}

func TestShortcutAgreesWithFullDecode(t *testing.T) {
	quick := paramsOf[scalars]()
	full := *quick
	full.flat = nil
	taken := 0
	rapid.Check(t, func(t *rapid.T) {
		rest := someMembers(t, strings.Fields("text mode on size ratio whole wait count maybe other"), func(name string) string {
			switch {
			case pick(t, 0, 1, 2, 3) == 3:
				return someValue(t, 1)
			case name == "text", name == "mode", name == "count":
				return pick(t, someStrings...)
			case name == "on":
				return pick(t, "true", "false")
			}
			return pick(t, someNumbers...)
		})
		head := pick(t, `{"id":1,"name":"\n","small":-128}`, `{"name":"","small":0,"id":-5}`, `{"id":1,"name":""}`, `{"id":1}`, `{"id":1,"name":"","id":1}`)
		data := append(parseObject([]byte(head)), parseObject([]byte(rest))...).encode()
		var checked, scanned scalars
		took := quick.flat.decode(data, &checked, false)
		if jsonscan.Check(data, 100) == nil && (quick.flat.decode(data, &scanned, true) != took || !reflect.DeepEqual(checked, scanned)) {
			t.Fatalf("%s is %+v, but %+v if it is known to be JSON", data, checked, scanned)
		}
		if took {
			taken++
		}
		var got, want scalars
		gotErr, wantErr := quick.Decode(data, &got), full.Decode(data, &want)
		if !reflect.DeepEqual(gotErr, wantErr) || gotErr == nil && !reflect.DeepEqual(got, want) {
			t.Fatalf("value %s\nshortcut: %+v, %v\nfull: %+v, %v", data, got, gotErr, want, wantErr)
		}
	})
	if taken == 0 {
		t.Error("the shortcut was never taken")
	}
}
