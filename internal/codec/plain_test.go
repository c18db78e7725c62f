package codec

import (
	stdjson "encoding/json"
	"flag"
	"net/netip"
	"reflect"
	"testing"
	"time"

	"github.com/go-json-experiment/json"
	"pgregory.net/rapid"
)

func init() { _ = flag.Set("rapid.seed", "1") }

type leaf struct {
	Name string `json:"name,omitempty"`
	N    int8   `json:",omitzero"`
}

type everyPlainForm struct {
	Text     string
	Flag     bool     `json:"flag,omitempty"`
	Big      uint64   `json:"big_1"`
	List     []leaf   `json:"list,omitempty"`
	Zero     []string `json:"zero,omitzero"`
	Always   []*int   `json:"always"`
	Pointer  *string  `json:"pointer,omitempty"`
	Nested   leaf     `json:"nested,omitempty"`
	Optional leaf     `json:"optional,omitzero"`
	Empty    struct{}
}

func TestPlainEncoderWritesWhatTheLibraryDoes(t *testing.T) {
	encode := plainEncoderOf(reflect.TypeFor[everyPlainForm]())
	rapid.Check(t, func(t *rapid.T) {
		v := rapid.Make[everyPlainForm]().Draw(t, "value")
		for _, b := range rapid.SliceOf(rapid.Byte()).Draw(t, "bytes") {
			v.Text += string([]byte{b}) + "\u2028"[:b%4]
		}
		want, err := json.Marshal(v, encodeOptions...)
		if got := encode(nil, reflect.ValueOf(v)); err != nil || string(got) != string(want) {
			t.Fatalf("got %s, want %s, %v", got, want, err)
		}
	})
}

func TestOtherTypesAreLeftToTheLibrary(t *testing.T) {
	type tree struct{ Kids []tree }
	for _, v := range []any{
		time.Second, stdjson.Number("1"), stdjson.RawMessage{}, []byte{}, netip.Addr{}, new(time.Time), map[string]int{}, tree{}, 1.5,
		struct{ leaf }{}, struct{ A any }{},
		struct {
			A int `json:"-"`
		}{},
		struct {
			A int `json:"a,string"`
		}{},
		struct {
			A int
			B int `json:"A"`
		}{},
	} {
		if plainEncoderOf(reflect.TypeOf(v)) != nil {
			t.Errorf("%T takes the shortcut", v)
		}
	}
}
