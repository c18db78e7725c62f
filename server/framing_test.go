package server_test

import (
	"context"
	"encoding/json"
	"strings"
	"testing"
	"unicode/utf16"

	"github.com/rpcd/rpcd/internal/linetest"
	"github.com/rpcd/rpcd/server"
)

func TestLines(t *testing.T) {
	echo := func(id any, params string) string { return req(id, "t/echo", params) + "\n" }
	hi := `{"text":"hi"}`
	var wide []byte
	for _, u := range utf16.Encode([]rune("\ufeff" + req(1, "t/echo", hi))) {
		wide = append(wide, byte(u), byte(u>>8))
	}
	nested := strings.Repeat("[", 600) + strings.Repeat("]", 600)
	large := strings.Repeat("é", 400_000)

	for _, tt := range []struct {
		name, send string
		want       []string
		says       string
	}{
		{"call", echo(1, hi), []string{ok(1, hi)}, ""},
		{"notification", echo("", hi), nil, ""},
		{"unknown notification", req("", "no/such", "") + "\n", nil, ""},
		{"id as it came", echo("-7", hi) + echo("9007199254740993", hi) + echo("1.50", hi) + echo("null", hi) + echo(`"1"`, hi) + echo(0, hi),
			[]string{ok(-7, hi), ok("9007199254740993", hi), ok("1.50", hi), ok("null", hi), ok(`"1"`, hi), ok(0, hi)}, ""},
		{"repeated id", echo(1, hi) + echo(1, hi), []string{ok(1, hi), ok(1, hi)}, ""},
		{"id with U+2028", echo("\"a\u2028\"", hi), []string{ok(`"a\u2028"`, hi)}, `\u2028`},
		{"object as id", echo("{}", hi), []string{refused("null", "INVALID_REQUEST")}, "id must be"},
		{"the server's id", echo(`"rpc\u0064:1"`, hi), []string{refused(`"rpcd:1"`, "INVALID_REQUEST")}, "the server's"},
		{"id twice", `{"jsonrpc":"2.0","id":1,"id":2,"method":"t/echo"}` + "\n", []string{refused("null", "INVALID_REQUEST")}, "twice"},
		{"no version", `{"id":1,"method":"t/echo"}` + "\n", []string{refused(1, "INVALID_REQUEST")}, "2.0"},
		{"member in another case", `{"jsonrpc":"2.0","ID":1,"method":"t/echo"}` + "\n", []string{refused("null", "INVALID_REQUEST")}, "case-sensitive"},
		{"unknown envelope member", `{"jsonrpc":"2.0","id":1,"trace":"x","method":"t/echo","params":["hi"]}` + "\n", []string{ok(1, hi)}, ""},
		{"scalar params", echo(1, `"hi"`), []string{refused(1, "INVALID_REQUEST")}, "object or an array"},
		{"bad meta", withMeta(req(1, "t/echo", hi), `{"timeout_ms":"5"}`) + "\n", []string{refused(1, "INVALID_REQUEST")}, "meta.timeout_ms"},
		{"stray response", `{"jsonrpc":"2.0","id":9,"result":{}}` + "\n", nil, ""},
		{"near miss", req(1, "t/ehco", "") + "\n", []string{refused(1, "METHOD_NOT_FOUND")}, `did you mean \"t/echo\"`},
		{"no params, three ways", req(1, "auth/whoami", "") + "\n" + req(2, "auth/whoami", "null") + "\n" + req(3, "auth/whoami", "{}") + "\n",
			[]string{ok(1, `{"name":"owner"}`), ok(2, `{"name":"owner"}`), ok(3, `{"name":"owner"}`)}, ""},
		{"wrong type", echo(1, `{"text":5}`), []string{`{"id":1,"error":{"code":-32602,"data":{"field":"text"}}}`}, "string"},
		{"missing param", echo(1, `{}`), []string{`{"id":1,"error":{"code":-32602,"data":{"field":"text"}}}`}, ""},
		{"unknown param", echo(1, `{"text":"a","Text":"b"}`), []string{refused(1, "INVALID_PARAMS")}, "Text"},
		{"too many by position", echo(1, `["a","b"]`), []string{refused(1, "INVALID_PARAMS")}, ""},
		{"param twice", echo(1, `{"text":"a","t\u0065xt":"b"}`), []string{refused(1, "INVALID_REQUEST")}, "twice"},
		{"invalid UTF-8", echo(1, "[\"h\xe9\"]"), []string{refused(1, "PARSE_ERROR")}, "UTF-8"},
		{"lone surrogate, id last", `{"jsonrpc":"2.0","method":"t/echo","params":["\ud800"],"id":1}` + "\n", []string{refused(1, "PARSE_ERROR")}, "surrogate"},
		{"too deep, id last", `{"jsonrpc":"2.0","method":"t/echo","params":` + nested + `,"id":1}` + "\n", []string{refused(1, "INVALID_REQUEST")}, "max_depth"},
		{"blank lines, CRLF and a mark", "\n \t\r\n\xef\xbb\xbf" + req(1, "t/echo", hi) + "\r\n\r\n", []string{ok(1, hi)}, ""},
		{"broken over lines", echo(1, "\n"+hi), []string{refused("null", "PARSE_ERROR"), refused("null", "PARSE_ERROR")}, "one message per line"},
		{"two on a line", req(1, "t/echo", hi) + echo(2, hi), []string{refused("null", "PARSE_ERROR")}, "one message per line"},
		{"UTF-16", string(wide) + "\n", []string{refused("null", "PARSE_ERROR")}, "UTF-16"},
		{"U+2028 and U+2029", echo(1, "[\"a\u2028\u2029\"]"), []string{ok(1, `{"text":"a\u2028\u2029"}`)}, `a\u2028\u2029`},
		{"many chunks", echo(1, `["`+large+`"]`), []string{ok(1, `{"text":"`+large+`"}`)}, ""},
		{"oversize", echo(1, `["`+large+large+`"]`), []string{`{"id":1,"error":{"code":413,"data":{"limit":1048576,"setting":"limits.max_message"}}}`}, ""},
		{"oversize, id last", `{"params":["` + large + large + `"],"id":1}` + "\n", []string{refused("null", "MESSAGE_TOO_LARGE")}, ""},
		{"oversize answer", req(1, "t/big", `[1048570]`) + "\n", []string{refused(1, "RESPONSE_TOO_LARGE")}, "max_message"},
	} {
		t.Run(tt.name, func(t *testing.T) {
			f := start(t, server.Options{Limits: server.Limits{MaxMessage: 1 << 20}})
			c := f.dial()
			c.SendRaw(tt.send)
			wantText(t, c.Want(tt.want...), tt.says)
			alive(c)
			c.HalfClose()
			c.WantClosed()
			f.wantIdle()
		})
	}
}

func TestOneByteAtATime(t *testing.T) {
	c := start(t, server.Options{}).dial()
	for _, b := range []byte("\xef\xbb\xbf" + req(1, "t/echo", `["é漢😀"]`) + "\r\n") {
		c.SendRaw(string([]byte{b}))
	}
	c.Want(ok(1, `{"text":"é漢😀"}`))
}

func TestHTTPRequestClosesBeforeItsBodyRuns(t *testing.T) {
	for _, first := range []string{"POST / HTTP/1.1", "GET /" + strings.Repeat("a", 2<<20) + " HTTP/1.1", "OPTIONS * HTTP/1.1"} {
		f := startOn(t, "tcp", server.Options{Limits: server.Limits{MaxMessage: 1 << 20}})
		c := f.dial()
		_, _ = c.Write([]byte(first + "\r\nHost: a\r\n\r\n" + req(1, "t/wait", "") + "\n")) // the server may close first
		wantText(t, c.Want(refused("null", "PARSE_ERROR")), "not an HTTP listener")
		c.WantClosed()
		f.wantIdle()
		if len(f.entered) > 0 {
			t.Error("the body ran")
		}
	}
}

func TestRawResultsLeaveAsOneLine(t *testing.T) {
	f := start(t, server.Options{})
	add(t, f, "pretty", func(context.Context, *server.Call) (any, error) {
		return json.RawMessage("{\r\n  \"a\": [1,\n 2],\n  \"b\": \"x \u2028\"\n}\n"), nil
	})
	add(t, f, "broken", func(context.Context, *server.Call) (any, error) { return json.RawMessage(`1},"x":{`), nil })
	c := f.dial()
	c.Send(req(1, "t/pretty", ""))
	if got, want := c.Next(), ok(1, `{"a":[1,2],"b":"x \u2028"}`)+"\n"; got != want {
		t.Errorf("got %q, want %q", got, want)
	}
	c.Send(req(2, "t/broken", ""))
	c.Want(refused(2, "INTERNAL"))
}

func add(t *testing.T, f *fixture, name string, h server.Handler) {
	t.Helper()
	if err := f.Namespace("t").Add(server.Method{Name: name}, h); err != nil {
		t.Fatal(err)
	}
}

func TestResults(t *testing.T) {
	f := start(t, server.Options{})
	c := f.dial()
	for kind, want := range map[string]string{
		"plain":      `"result":{"success":false,"error":"plain"}`,
		"coded":      `"result":{"success":false,"error":"NOT_FOUND: opening: no such thing"}`,
		"EOF: early": `"result":{"success":false,"error":"UNKNOWN: EOF: early"}`,
		"protocol":   `"error":{"code":418,"message":"teapot","data":{"reason":"UNKNOWN"}}`,
		"panic":      `"error":{"code":-32603,"message":"t/fail failed inside the server; the log has the details","data":{"reason":"INTERNAL"}}`,
	} {
		c.Send(req(1, "t/fail", `["`+kind+`"]`))
		if got := c.Next(); got != `{"jsonrpc":"2.0","id":1,`+want+"}\n" {
			t.Errorf("%s: got %s", kind, got)
		}
	}
	wantText(t, f.log.String(), "secret detail", "fixture_test.go")

	stats := f.Stats().Methods[0]
	if stats.Name != "t/fail" || stats.Calls != 5 || stats.Failures != 3 || stats.Errors != 2 || stats.Buckets[len(stats.Buckets)-1].Count != 5 {
		t.Errorf("stats = %+v", stats)
	}
}

// The examples of the JSON-RPC 2.0 specification, with a namespace and ACKs.
func TestSpecificationExamples(t *testing.T) {
	type terms struct {
		Minuend    int `json:"minuend"`
		Subtrahend int `json:"subtrahend"`
	}
	f := start(t, server.Options{})
	ns := f.Namespace("m")
	server.Handle(ns, "subtract", func(_ context.Context, p terms) (int, error) { return p.Minuend - p.Subtrahend, nil })
	server.Handle(ns, "get_data", func(context.Context, none) ([]any, error) { return []any{"hello", 5}, nil })
	notified := make(chan string, 8)
	if err := ns.Fallback(func(_ context.Context, call *server.Call) (any, error) {
		var terms []int
		if call.Notification() {
			notified <- call.Method + string(call.Params)
		} else if err := json.Unmarshal(call.Params, &terms); err != nil {
			return nil, err
		}
		sum := 0
		for _, n := range terms {
			sum += n
		}
		return sum, nil
	}); err != nil {
		t.Fatal(err)
	}
	const bad, garbled = `{"id":null,"error":{"code":-32600}}`, `{"id":null,"error":{"code":-32700}}`

	c := f.dial()
	for _, tt := range [][2]string{
		{req(1, "m/subtract", `[42, 23]`), ok(1, "19")},
		{req(2, "m/subtract", `[23, 42]`), ok(2, "-19")},
		{req(3, "m/subtract", `{"subtrahend": 23, "minuend": 42}`), ok(3, "19")},
		{req(4, "m/subtract", `{"minuend": 42, "subtrahend": 23}`), ok(4, "19")},
		{req("", "m/update", `[1,2,3,4,5]`), ""},
		{req("", "foobar", ""), ""},
		{req(`"1"`, "foobar", ""), `{"id":"1","error":{"code":-32601}}`},
		{`{"jsonrpc": "2.0", "method": "foobar, "params": "bar", "baz]`, garbled},
		{`{"jsonrpc": "2.0", "method": 1, "params": "bar"}`, bad},
		{`[` + req(`"1"`, "m/sum", `[1,2,4]`) + `, {"jsonrpc": "2.0", "method"]`, garbled},
		{`[]`, bad},
		{`[1]`, `[` + bad + `]`},
		{`[1,2,3]`, `[` + bad + `,` + bad + `,` + bad + `]`},
		{
			array(req(`"1"`, "m/sum", `[1,2,4]`), req("", "m/notify_hello", `[7]`), req(`"2"`, "m/subtract", `[42,23]`),
				`{"foo": "boo"}`, req(`"5"`, "foo.get", `{"name": "myself"}`), req(`"9"`, "m/get_data", "")),
			array(ok(`"1"`, "7"), ok(`"2"`, "19"), bad, `{"id":"5","error":{"code":-32601}}`, ok(`"9"`, `["hello",5]`)),
		},
		{array(req("", "m/notify_sum", `[1,2,4]`), req("", "m/notify_hello", `[7]`)), ""},
	} {
		if c.Send(tt[0]); tt[1] != "" {
			c.Want(tt[1])
		}
		alive(c)
	}
	for _, want := range []string{"m/update[1,2,3,4,5]", "m/notify_hello[7]", "m/notify_sum[1,2,4]", "m/notify_hello[7]"} {
		if got := linetest.Receive(t, notified); got != want {
			t.Errorf("notified of %s, want %s", got, want)
		}
	}
}

func array(members ...string) string { return "[" + strings.Join(members, ",") + "]" }
