package schema

import (
	"fmt"
	"net/http"
	"net/http/httptest"
	"os"
	"path/filepath"
	"strings"
	"testing"
)

func TestCompileNormalises(t *testing.T) {
	for doc, want := range map[string]string{
		`true`:                `{}`,
		`false`:               `{"not":{}}`,
		`{ "type":"object" }`: `{"type":"object","properties":{}}`,
		`{"$schema":"http://json-schema.org/draft-07/schema#","$id":"urn:a","properties":{"z":true,"$id":{"type":["string","null"]}}}`: `{"properties":{"z":{},"$id":{"anyOf":[{"type":"string"},{"type":"null"}]}}}`,
		`{"items":{"$ref":"#/definitions/a~1b","title":"Mine"},"definitions":{"a/b":{"type":"string","title":"Theirs"}}}`:              `{"items":{"type":"string","title":"Mine"}}`,
		`{"$ref":"#/$defs/n","maximum":5,"$defs":{"n":{"maximum":9}}}`:                                                                 `{"maximum":5,"allOf":[{"maximum":9}]}`,
		`{"$id":"urn:a","items":{"allOf":[{"$ref":"urn:a#/not"}],"default":1},"not":{"const":1}}`:                                      `{"items":{"const":1,"default":1},"not":{"const":1}}`,
		`{"items":[true],"additionalItems":false}`:                                                                                     `{"prefixItems":[{}],"items":{"not":{}}}`,
		`{"minimum":1,"exclusiveMinimum":true,"dependencies":{"a":["b"]}}`:                                                             `{"exclusiveMinimum":1,"dependentRequired":{"a":["b"]}}`,
		`{"items":{"$ref":"#"}}`:      `{"items":{"$ref":"#/$defs/root"},"$defs":{"root":{"items":{"$ref":"#/$defs/root"}}}}`,
		`{"const":{"$ref":"file:a"}}`: `{"const":{"$ref":"file:a"}}`,
	} {
		if s, err := Compile([]byte(doc)); err != nil {
			t.Errorf("%s: %v", doc, err)
		} else if string(s.JSON()) != want {
			t.Errorf("%s:\n got %s\nwant %s", doc, s.JSON(), want)
		}
	}
}

func TestCompileRefuses(t *testing.T) {
	for doc, want := range map[string]string{
		``:                                     "not valid JSON",
		`{"type":"string","type":"object"}`:    "not valid JSON",
		`"object"`:                             "must be an object",
		`null`:                                 "must be an object",
		`{"properties":{"a":{"type":"text"}}}`: `properties.a.type: cannot accept the string "text"`,
		`{"properties":{"a":5}}`:               "properties.a",
		`{"required":"a"}`:                     "required",
		`{"pattern":"(a"}`:                     "pattern",
		`{"minimum":1e999999999}`:              "ordinary size",
		`{"$ref":"#/$defs/none"}`:              "points at nothing",
		`{"$ref":"#none"}`:                     "must point into the schema",
		`{"pattern":"^(?=a"}`:                  "missing closing )",
		`{"pattern":"` + strings.Repeat("[", 100_000) + `"}`: "pattern",
		`{"$ref":5}`:           "must point into the schema",
		`{"$dynamicRef":"#a"}`: "not supported",
		strings.Repeat(`{"not":`, 200) + `{}` + strings.Repeat(`}`, 200): "nested more than",
		`{"title":"` + strings.Repeat("x", maxDocument) + `"}`:           "at most 1048576",
	} {
		if _, err := Compile([]byte(doc)); err == nil || !strings.Contains(err.Error(), want) {
			t.Errorf("%.60s: got %v, want %q", doc, err, want)
		}
	}
}

func TestCompileLoadsNothing(t *testing.T) {
	web := httptest.NewServer(http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
		t.Errorf("%s was fetched", r.URL)
	}))
	defer web.Close()
	file := filepath.Join(t.TempDir(), "schema.json")
	if err := os.WriteFile(file, []byte(`{}`), 0o600); err != nil {
		t.Fatal(err)
	}
	for _, location := range []string{web.URL + "/schema.json", "file://" + filepath.ToSlash(file)} {
		doc := fmt.Appendf(nil, `{"$ref":%q}`, location)
		if _, err := Compile(doc); err == nil || !strings.Contains(err.Error(), "never loaded") {
			t.Errorf("%s: %v", doc, err)
		}
		if _, err := compileGeneric(doc); err == nil {
			t.Errorf("the generic validator loaded %s", location)
		}
		if _, err := Compile(fmt.Appendf(nil, `{"$schema":%q}`, location)); err != nil {
			t.Error(err)
		}
	}
}

func TestReferencesAreBounded(t *testing.T) {
	defs := `"d40":{"type":"integer"}`
	for i := range 40 { // inlined in full, this is 2^40 schemas
		defs += fmt.Sprintf(`,"d%d":{"properties":{"a":{"$ref":"#/$defs/d%d"},"b":{"$ref":"#/$defs/d%[2]d"}}}`, i, i+1)
	}
	s := must(Compile([]byte(`{"$ref":"#/$defs/d0","$defs":{` + defs + `}}`)))
	nested := func(leaf string) []byte { return []byte(strings.Repeat(`{"b":`, 40) + leaf + strings.Repeat("}", 40)) }
	if _, err := s.Check(nested("1")); err != nil || len(s.JSON()) > 2*inlineBudget {
		t.Errorf("%d bytes, %v", len(s.JSON()), err)
	}
	if _, err := s.Check(nested("true")); err == nil {
		t.Error("the innermost schema was lost")
	}
	for _, loop := range []string{`{"$ref":"#"}`, `{"anyOf":[{"$ref":"#"},{"type":"null"}]}`, `{"allOf":[{"$ref":"#"},{}]}`} {
		if _, err := must(Compile([]byte(loop))).Check([]byte(`1`)); err == nil {
			t.Errorf("%s accepts a value", loop)
		}
	}
}

func TestCheck(t *testing.T) {
	s := must(Compile([]byte(`{"type":"object","required":["n"],"properties":{
		"n":{"type":"integer"},
		"opts":{"default":{},"properties":{"deep":{"default":true}}},
		"name":{"type":"string","default":null},
		"pair":{"prefixItems":[{"type":"string"},{"minimum":0}]}}}`)))
	for data, want := range map[string]string{
		`{"n":2.0e1,"extra":1.0}`:            `{"n":20,"extra":1.0,"opts":{"deep":true}}`,
		`{"n":1,"opts":{ }}`:                 `{"n":1,"opts":{ "deep":true}}`,
		`{"n":1,"opts":{"deep":false}}`:      `{"n":1,"opts":{"deep":false}}`,
		`{}`:                                 `n: required field is missing; expected an integer`,
		`{"n":1,"pair":["a",-1]}`:            `pair[1]: cannot accept -1: minimum: got -1, want 0`,
		`{"n":1,"pair":["a",1e99999999999]}`: `pair[1]: expected a number of ordinary size, got 1e99999999999`,
	} {
		got, err := s.Check([]byte(data))
		if err != nil {
			got = []byte(err.Error())
		}
		if string(got) != want {
			t.Errorf("Check(%s) = %s, want %s", data, got, want)
		}
	}
}
