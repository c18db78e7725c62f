package jsonrpc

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

// holds checks what must be true of any input: the answer to it is one line of
// strict JSON, and what is accepted is what a general parser finds in it.
func holds(t rapid.TB, line []byte) {
	var m, general Message
	if parseUsual(line, 3, &m) && (parseAny(line, 3, &general) != nil || !reflect.DeepEqual(m, general)) {
		t.Fatalf("the shortcut read %q as %q, and not as %q", line, m, general)
	}
	Salvage(line, &m)
	if answer := AppendResult(nil, m.ID, []byte("0")); !jsontext.Value(answer).IsValid() {
		t.Fatalf("%q, cut short, is answered with %q", line, answer)
	}
	if IsBatch(line) {
		var want []json.RawMessage
		if members, err := Split(line, 1<<20); err == nil && json.Unmarshal(line, &want) == nil && len(members) != len(want) {
			t.Fatalf("%q has %d members", line, len(members))
		}
		return
	}
	if err := Parse(line, 64, &m); err != nil {
		if answer := AppendError(nil, m.ID, err); !jsontext.Value(answer).IsValid() || bytes.ContainsAny(answer, "\n\u2028\u2029") {
			t.Fatalf("%q is answered with %q", line, answer)
		}
		return
	}
	var want map[string]json.RawMessage
	if !jsontext.Value(line).IsValid() || json.Unmarshal(line, &want) != nil {
		t.Fatalf("%q was accepted", line)
	}
	if m.IsResponse() {
		return
	}
	method, _ := jsonscan.String(want["method"])
	if string(m.Method) != method || !bytes.Equal(m.Params, want["params"]) || !bytes.Equal(Key(m.ID), Key(want["id"])) {
		t.Fatalf("%q was read as %q", line, m)
	}
}

var members = []string{
	`"jsonrpc":"2.0"`, `"jsonrpc":2`, `"id":1`, `"id":-1.50`, `"id":null`, `"id":"a\u0062"`, "\"id\":\"\xff\"", "\"id\":\"\u2028\"", `"id":[]`, `"\u0069d":"x"`,
	`"method":"a/b"`, `"method":""`, `"method":7`, `"params":{"a":[1]}`, `"params":null`, `"params":[[[]]]`, `"id":"rpcd:1"`, `"params":3`, `"meta":{}`, `"result":1`, `"error":{}`, `"Id":1`, `"x":"\ud800"`,
}

func TestAnyEnvelope(t *testing.T) {
	rapid.Check(t, func(t *rapid.T) {
		for range 30 {
			drawn := rapid.SliceOfN(rapid.SampledFrom(members), 0, 3).Draw(t, "members")
			if rapid.Bool().Draw(t, "complete") {
				drawn = append(drawn, members[0], `"method":"m"`)
			}
			line := "{" + strings.Join(rapid.Permutation(drawn).Draw(t, "order"), rapid.SampledFrom([]string{",", ", ", " , "}).Draw(t, "comma")) + "}"
			holds(t, []byte(line))
			holds(t, []byte("["+line+",1]"))
			holds(t, []byte(line[:rapid.IntRange(0, len(line)).Draw(t, "cut")]))
		}
	})
}

func TestSalvageTakesOnlyAWholeID(t *testing.T) {
	for head, want := range map[string]string{`{"id":12,"params":["aa`: "12", `{"id":"a","x`: `"a"`, `{"id":12`: "", `{"id":"ab`: "", `{"params":["aa`: ""} {
		var m Message
		if Salvage([]byte(head), &m); string(m.ID) != want {
			t.Errorf("the id of %s is %q", head, m.ID)
		}
	}
}

func FuzzParse(f *testing.F) {
	for _, member := range members {
		f.Add([]byte(`{"jsonrpc":"2.0","method":"m",` + member + "}"))
	}
	f.Add([]byte(`[{},1]`))
	f.Fuzz(func(t *testing.T, line []byte) { holds(t, line) })
}
