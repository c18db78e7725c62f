package schema

import (
	"fmt"
	"reflect"
	"slices"
	"strings"
	"testing"

	"github.com/invopop/jsonschema"
)

func wantVerdicts(t *testing.T, doc string, accepted, refused []string) *Schema {
	t.Helper()
	s, err := Compile([]byte(doc))
	if err != nil {
		t.Fatalf("%s: %v", doc, err)
	}
	for i, data := range slices.Concat(accepted, refused) {
		if _, err := s.Check([]byte(data)); (err == nil) != (i < len(accepted)) {
			t.Errorf("%s on %s: %v", doc, data, err)
		}
	}
	return s
}

func TestForeignPatterns(t *testing.T) {
	for source, texts := range map[string][2][]string{
		`^(?!\.)(?!.*\.\.)[\w.]+@[a-z.]+$`: {{"a.b@c.d"}, {".a@c.d", "a..b@c.d", "a"}},
		`^(?=.*[)|(])(?=.*(\d|#)).{3,}$`:   {{"a)1", "#|#"}, {"a)b", "ab1", ")1"}},
		`^(?!^[-+.]*$)[+-]?\d*\.?\d*$`:     {{"-1.5"}, {"-.", "x"}},
		`^[\u4e00-\u9fa5]\u{41}\\u0041$`:   {{`中A\u0041`}, {`aA\u0041`, "中AA"}},
		`^\ud83d\ude00$`:                   {{"😀"}, {"a"}},
		`^a\s\S[\s-x][\S-]\Z`:              {{"a\u00a0b-c", "a b\u3000c"}, {"a \u00a0-c", "a bac", "a b- "}},
		`^[^]*x[a]$`:                       {{"\nxa"}, {"a"}},
		`^[^]][[:alpha:]|]\Q\s(\E$`:        {{`a|\s(`}, {`]|\s(`}},
	} {
		for i := range texts {
			for j, text := range texts[i] {
				texts[i][j] = string(quote(text))
			}
		}
		for _, form := range []string{`{"pattern":%s}`, `{"allOf":[{"pattern":%s},{}]}`} { // the plan, and the generic validator
			wantVerdicts(t, fmt.Sprintf(form, quote(source)), texts[0], texts[1])
		}
	}
}

func TestUncheckablePatternsRefuseNothing(t *testing.T) {
	for _, source := range []string{`a(?=b)`, `^(?=a)a|b`, `^(?=a)?b`, `(?<!a)b`, `(a)\1`, `^.{1,2000}$`, `\p{Extended_Pictographic}`, `a++`, `[\ud800-\udbff]`} {
		doc := fmt.Sprintf(`{"type":"string","pattern":%s}`, quote(source))
		if s := wantVerdicts(t, doc, []string{`"x"`}, []string{`1`}); string(s.JSON()) != doc || !slices.Equal(s.Unchecked(), []string{source}) {
			t.Errorf("%s is published as %s, with %q unchecked", doc, s.JSON(), s.Unchecked())
		}
	}
	for doc, values := range map[string][2][]string{
		`{"type":"string","not":{"pattern":"@"}}`:                                                 {{`"x"`}, {`1`}},
		`{"oneOf":[{"type":"string","pattern":"@"},{"const":"x"}]}`:                               {{`"x"`, `"ab"`}, {`1`}},
		`{"if":{"pattern":"@"},"then":{"minLength":2},"maxLength":3}`:                             {{`"x"`}, {`"long"`}},
		`{"contains":{"pattern":"@"},"maxContains":1}`:                                            {{`["ab","x"]`}, {`[]`}},
		`{"patternProperties":{"@":{},"^n":{"type":"integer"}},"additionalProperties":false}`:     {{`{"ab":1}`}, {`{"n":""}`}},
		`{"allOf":[{"patternProperties":{"@":{}}},{}],"unevaluatedProperties":false}`:             {{`{"ab":1}`}, nil},
		`{"not":{"$ref":"#/$defs/a"},"$defs":{"a":{"pattern":"@","items":{"$ref":"#/$defs/a"}}}}`: {{`["x"]`}, nil},
	} {
		wantVerdicts(t, strings.ReplaceAll(doc, "@", "a(?=b)"), values[0], values[1])
	}
}

func TestReferencesByName(t *testing.T) {
	for _, doc := range []string{
		`{"items":{"$ref":"#n"},"$defs":{"a/b":{"$anchor":"n","type":"integer"}},"default":{"$anchor":"n"}}`,
		`{"items":{"$ref":"#n"},"definitions":{"a":{"anyOf":[{"$id":"#n","type":"integer"}]}}}`,
		`{"$id":"urn:a","items":{"$ref":"urn:a#n"},"properties":{"id":{"$anchor":"n","type":"integer"}}}`,
		`{"items":{"$id":"T0","anyOf":[{"type":"integer"},{"type":"array","items":{"$ref":"T0"}}]}}`,
		`{"items":{"$ref":"urn:b#/not"},"$defs":{"b":{"$id":"urn:b","not":{"type":"integer"}}}}`,
	} {
		s := wantVerdicts(t, doc, []string{`[1]`}, []string{`["a"]`, `[["a"]]`})
		wantVerdicts(t, string(s.JSON()), []string{`[1]`}, []string{`["a"]`})
	}
}

func TestOpenAPIKeywords(t *testing.T) {
	wantVerdicts(t, `{"type":"string","enum":["a"],"nullable":true}`, []string{`null`, `"a"`}, []string{`"b"`})
	wantVerdicts(t, `{"items":{"$ref":"#/$defs/n","nullable":true},"$defs":{"n":{"type":"integer"}}}`, []string{`[null,1]`}, []string{`["b"]`})
	s := must(Compile([]byte(`{"discriminator":{"propertyName":"k","mapping":{"a":"#/$defs/A"}},"oneOf":[{"$ref":"#/$defs/A"}],"$defs":{"A":{}}}`)))
	if want := `{"discriminator":{"propertyName":"k"},"oneOf":[{}]}`; string(s.JSON()) != want {
		t.Errorf("got %s, want %s", s.JSON(), want)
	}
}

type Paging struct {
	Page int `json:"page"`
}

func (Paging) JSONSchemaExtend(s *jsonschema.Schema) { s.Description = "Paged." }

type selfDecoding struct {
	N int `json:"n" jsonschema:"minimum=1"`
}

func (d *selfDecoding) UnmarshalJSON(data []byte) error {
	_, err := fmt.Sscanf(string(data), `{"n":%d}`, &d.N)
	return err
}

func TestTypesWithMethods(t *testing.T) {
	if doc := paramsOf[struct{ *Paging }]().JSON(); !strings.Contains(string(doc), "Paged.") {
		t.Errorf("the promoted hook was not run: %s", doc)
	}
	var d selfDecoding
	s := paramsOf[selfDecoding]()
	if err := s.Decode([]byte(`{"n":0}`), &d); err == nil {
		t.Error("the tag of a type with UnmarshalJSON was ignored")
	}
	if err := s.Decode([]byte(`{"n":2}`), &d); err != nil || d.N != 2 {
		t.Errorf("got %v, %v", d, err)
	}
}

func TestTypesThatCouldNotBeServed(t *testing.T) {
	for want, typ := range map[string]reflect.Type{
		"export that type": reflect.TypeFor[struct{ *base }](),
		`pattern "a(?=b)"`: reflect.TypeFor[struct {
			A string `jsonschema:"pattern=a(?=b)"`
		}](),
		`"type=string"`: reflect.TypeFor[struct {
			A any `jsonschema:"default=a"`
		}](),
	} {
		if _, err := ForParams(typ); err == nil || !strings.Contains(err.Error(), want) {
			t.Errorf("%v: got %v, want %s", typ, err, want)
		}
	}
}
