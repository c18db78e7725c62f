package codec

import (
	"encoding/json"
	"math"
	"reflect"
	"strings"
	"testing"
	"time"
)

type sample struct {
	Count   int             `json:"count,omitempty"`
	On      bool            `json:"on,omitempty"`
	Quoted  bool            `json:"quoted,string,omitempty"`
	Wait    time.Duration   `json:"wait,omitempty"`
	Number  json.Number     `json:"number,omitempty"`
	Raw     json.RawMessage `json:"raw,omitempty"`
	Content []byte          `json:"content,omitempty"`
}

func TestAppend(t *testing.T) {
	long := strings.Repeat("x", 100_000)
	for _, tc := range []struct {
		in   any
		want string
	}{
		{nil, `null`},
		{sample{}, `{}`},
		{&sample{Quoted: true, Wait: 1500 * time.Millisecond, Number: "1e400"}, `{"quoted":"true","wait":"1.5s","number":1e400}`},
		{json.RawMessage("{\n  \"a\": \"\u2028\"\n}\n"), `{"a":"\u2028"}`},
		{json.RawMessage(nil), `null`},
		{"<\u2029\xff\n", "\"<\\u2029\ufffd\\n\""},
		{map[string]any{"b": []int(nil), "a": time.Second, "c": map[int]int(nil)}, `{"a":"1s","b":[],"c":{}}`},
		{[]string{long, long}, `["` + long + `","` + long + `"]`},
	} {
		got, err := Append([]byte("head "), tc.in)
		if err != nil || string(got) != "head "+tc.want {
			t.Errorf("Append(%.40v) = %.80q, %v; want %.80q", tc.in, got, err, tc.want)
		}
		if got, err := Marshal(tc.in); err != nil || string(got) != tc.want {
			t.Errorf("Marshal(%.40v) = %.80q, %v; want %.80q", tc.in, got, err, tc.want)
		}
	}
}

func TestAppendFailureLeavesDst(t *testing.T) {
	for _, in := range []any{[]any{1, math.NaN()}, make(chan int), json.RawMessage(`{`), json.Number(`"5"`)} {
		if got, err := Append([]byte("head"), in); err == nil || string(got) != "head" {
			t.Errorf("Append(%v) = %q, %v; want dst and an error", in, got, err)
		}
	}
}

func TestUnmarshal(t *testing.T) {
	data := []byte(`{"COUNT":9,"other":1,"wait":"2m","number":12345678901234567890,"raw":[1],"content":"aGk="}`)
	var got sample
	if err := Unmarshal(data, &got); err != nil {
		t.Fatal(err)
	}
	clear(data)
	want := sample{Wait: 2 * time.Minute, Number: "12345678901234567890", Raw: json.RawMessage(`[1]`), Content: []byte("hi")}
	if !reflect.DeepEqual(got, want) {
		t.Errorf("got %+v, want %+v", got, want)
	}
	for _, bad := range []string{`{"wait":5}`, `{"wait":"soon"}`, `{"wait":{}}`, `{"number":"5"}`, `{"on":true,"on":true}`, "{\"raw\":\"\xff\"}", `{} {}`} {
		if err := Unmarshal([]byte(bad), new(sample)); err == nil {
			t.Errorf("Unmarshal(%q) succeeded", bad)
		}
	}
}
