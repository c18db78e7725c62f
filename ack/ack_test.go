package ack_test

import (
	"errors"
	"fmt"
	"io/fs"
	"testing"

	"github.com/rpcd/rpcd/ack"
)

func Example() {
	result := ack.Failure(ack.Errorf("NOT_FOUND", "%s does not exist", "a.md"))
	fmt.Println(string(result))

	_, err := ack.Parse(result)
	fmt.Println(ack.Code(err))
	// Output:
	// {"success":false,"error":"NOT_FOUND: a.md does not exist"}
	// NOT_FOUND
}

func TestFailureRoundTrip(t *testing.T) {
	for _, tt := range []struct {
		err           error
		code, message string
	}{
		{errors.New("plain"), "", "plain"},
		{errors.New(""), "", ""},
		{errors.New("EOF: early"), "UNKNOWN", "EOF: early"},
		{errors.New("EOF:early"), "", "EOF:early"},
		{errors.New("9X: no code"), "", "9X: no code"},
		{errors.New("AbC: no code"), "", "AbC: no code"},
		{errors.New("two\nlines \u2028 \xff"), "", "two\nlines \u2028 \ufffd"},
		{ack.Errorf("E_2", "A: b"), "E_2", "A: b"},
		{ack.Errorf("lower", "x"), "", "lower: x"},
		{ack.Errorf("A: B", "x"), "UNKNOWN", "A: B: x"},
		{fmt.Errorf("saving: %w", ack.Errorf("FULL", "no room")), "FULL", "saving: no room"},
	} {
		_, err := ack.Parse(ack.Failure(tt.err))
		if e, ok := errors.AsType[*ack.Error](err); !ok || e.Code != tt.code || e.Message != tt.message {
			t.Errorf("%q came back as %#v", tt.err, err)
		}
	}
	if !errors.Is(ack.From(ack.Errorf("X", "%w", fs.ErrNotExist)), fs.ErrNotExist) {
		t.Error("the cause is lost")
	}
}

func TestParse(t *testing.T) {
	for result, want := range map[string]string{
		string(ack.Success(nil)):              "null",
		string(ack.Success([]byte("[1]"))):    "[1]",
		` { "data" : 0 , "success" : true } `: "0",
	} {
		if data, err := ack.Parse([]byte(result)); string(data) != want || err != nil {
			t.Errorf("Parse(%s) = %s, %v", result, data, err)
		}
	}
	for _, result := range []string{
		``, `null`, `[]`, `[true]`, `{}`, `{"success":true}`, `{"success":"true","data":1}`, `{"Success":true,"data":1}`,
		`{"success":true,"data":1,"error":null}`, `{"success":true,"data":1,"more":1}`, `{"success":true,"data":1,"":1}`,
		`{"success":false}`, `{"success":false,"error":{}}`, `{"success":false,"error":"x","data":null}`,
		`{"success":true,"data":1,"data":2}`, `{"success":true,"data":1`,
	} {
		if _, err := ack.Parse([]byte(result)); !errors.Is(err, ack.ErrViolation) {
			t.Errorf("Parse(%s) = %v", result, err)
		}
	}
}
