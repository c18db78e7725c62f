package mcp_test

import (
	"bytes"
	"context"
	"encoding/json"
	"fmt"
	"regexp"
	"strings"
	"testing"
	"time"

	"github.com/santhosh-tekuri/jsonschema/v6"

	"github.com/rpcd/rpcd/ack"
	"github.com/rpcd/rpcd/mcp"
	"github.com/rpcd/rpcd/server"
)

func nothing(context.Context, *server.Call) (any, error) { return nil, nil }

func TestToolListing(t *testing.T) {
	w := newWorld(t, &mcp.Options{Include: []string{"calc/also*", "auth/*"}, Exclude: []string{"calc/also/not", "calc/hidden"}})
	for _, m := range []server.Method{
		{Name: "private"}, {Name: "also/v1.2"}, {Name: "also/not"}, {Name: "hidden", Tool: true},
		{Name: "also/upload", Kind: server.KindClientStream},
		{Name: "wipe", Tool: true, Destructive: true, Idempotent: true},
	} {
		must(t, w.calc.Add(m, nothing))
	}
	h := w.legacy()
	h.call("tools/list", "").
		has("result.tools.*.name", `["auth_whoami","calc_also_v1_2","calc_divide","calc_wipe"]`).
		has("result.tools.1.annotations", "null").
		has("result.tools.1.inputSchema", `{"type":"object","properties":{}}`).
		has("result.tools.2.title", `"Division"`).has("result.tools.2.description", `"Divide."`).
		has("result.tools.2.inputSchema.required", `["a","b"]`).
		has("result.tools.2.annotations", `{"readOnlyHint":true,"destructiveHint":false,"idempotentHint":false}`).
		has("result.tools.3.annotations", `{"readOnlyHint":false,"destructiveHint":true,"idempotentHint":true}`)
	h.callTool("calc_also_v1_2", "{}").gives("null")
	h.callTool("calc_hidden", "{}").has("error.code", "-32602")
	h.callTool("calc_divid", "{}").has("error.code", "-32602").says("error.message", "did you mean calc_divide")
}

func TestToolNames(t *testing.T) {
	w := newWorld(t, nil)
	long := strings.Repeat("x", 80)
	must(t, w.calc.Add(server.Method{Name: long + "1", Tool: true}, nothing))
	must(t, w.calc.Add(server.Method{Name: long + "2", Tool: true}, nothing))
	must(t, w.calc.Add(server.Method{Name: "a_b", Tool: true}, nothing))
	err := w.calc.Add(server.Method{Name: "a/b", Tool: true}, nothing)
	if err == nil || !strings.Contains(err.Error(), "calc/a_b and calc/a/b would both be the MCP tool calc_a_b") {
		t.Errorf("a second method of one tool name: %v", err)
	}
	if w.calc.Add(server.Method{Name: "upload", Kind: server.KindBidiStream, Tool: true}, nothing) == nil {
		t.Error("a method that reads items became a tool")
	}
	h := w.legacy()
	names := h.call("tools/list", "").at("result.tools.*.name").([]any)
	if len(names) != 4 {
		t.Fatalf("the tools are %q", names)
	}
	for _, name := range names {
		if !regexp.MustCompile(`^[A-Za-z0-9_-]{1,64}$`).MatchString(name.(string)) {
			t.Errorf("bad name %q", name)
		}
	}
	h.callTool(names[3].(string), "{}").gives("null")

	srv := server.New(nil)
	must(t, srv.Namespace("a").Add(server.Method{Name: "b_c"}, nothing))
	must(t, srv.Namespace("a_b").Add(server.Method{Name: "c"}, nothing))
	if _, err := mcp.Register(srv, &mcp.Options{Include: []string{"*"}}); err == nil {
		t.Error("Register took two methods of one tool name")
	}
}

func TestPagingSurvivesChanges(t *testing.T) {
	eras(t, &mcp.Options{PageSize: 2}, func(t *testing.T, w *world, h *host) {
		for _, name := range []string{"a", "b", "c"} {
			must(t, w.calc.Add(server.Method{Name: name, Tool: true}, nothing))
		}
		cursor := h.call("tools/list", "").has("result.tools.*.name", `["calc_a","calc_b"]`).text("result.nextCursor")
		w.calc.Remove("a")
		w.calc.Remove("b")
		h.call("tools/list", `"cursor":%q`, cursor).has("result.tools.*.name", `["calc_c","calc_divide"]`).has("result.nextCursor", "null")
		h.call("tools/list", `"cursor":"nonsense"`).has("error.code", "-32602")
	})
}

func TestArguments(t *testing.T) {
	eras(t, nil, func(_ *testing.T, _ *world, h *host) {
		h.callTool("calc_divide", `{"a":"6","b":3,"also":"[1,2]"}`).gives("4")
		h.callTool("calc_divide", `{"a":6,"b":3,"also":null}`).gives("2")
		h.callTool("calc_divide", `"{\"a\":6,\"b\":\"3\"}"`).gives("2")
		h.callTool("calc_divide", `{"a":"six","b":3}`).fails("INVALID_PARAMS: ", "integer", "six")
		h.callTool("calc_divide", `{"a":6}`).fails("INVALID_PARAMS: ", "b")
		h.callTool("calc_divide", `[6,3]`).fails("arguments must be an object")
		h.callTool("calc_divide", `{"a":6,"b":0}`).fails("DIVIDE_BY_ZERO: ").
			has("result.content.0.text", `"{\"success\":false,\"error\":\"DIVIDE_BY_ZERO: b must not be 0\"}"`)
		h.meta = ""
		h.call("calc/divide", `"a":"6","b":3`).has("error.code", "-32602") // for tools only
	})
}

func TestToolsTakeThePathOfAnyCall(t *testing.T) {
	limit := func(o *server.Options) {
		o.Limits.Methods = []server.MethodLimit{{Match: "calc/once", Rate: 0.001, Burst: 1}}
	}
	eras(t, nil, func(_ *testing.T, w *world, h *host) {
		w.tool("once", func(context.Context) (any, error) { return 1, nil }, server.With(func(server.Handler) server.Handler {
			return func(context.Context, *server.Call) (any, error) { return "middleware", nil }
		}))
		w.tool("stuck", func(ctx context.Context) (any, error) { <-ctx.Done(); return nil, nil }, server.Timeout(time.Millisecond))
		w.tool("panic", func(context.Context) (any, error) { panic("secret") })
		h.callTool("calc_once", "{}").gives(`"middleware"`)
		h.callTool("calc_once", "{}").has("error.code", "429")
		h.callTool("calc_stuck", "{}").has("error.code", "408")
		h.callTool("calc_panic", "{}").has("error.data.reason", `"INTERNAL"`)

		h = w.plain().login("ada=calc/divide").stateless("{}")
		h.call("tools/list", "").has("result.tools.*.name", `["calc_divide"]`)
		h.callTool("calc_stuck", "{}").has("error.code", "403")
		h.callTool("calc_stuk", "{}").says("error.message", "tools/list shows")
	}, limit)
}

func TestContent(t *testing.T) {
	w := newWorld(t, nil)
	raw, err := mcp.RawContent(json.RawMessage("{\"type\": \"text\",\n\"text\":\"t\",\"_meta\":{\"n\":12345678901234567890}}"))
	must(t, err)
	w.tool("show", func(ctx context.Context) (any, error) {
		mcp.AddContent(ctx, mcp.Text(""), mcp.Image("image/png", []byte{1}), mcp.Audio("audio/wav", []byte{2}))
		mcp.AddContent(ctx, mcp.Embed(mcp.ResourceContents{URI: "a://b", Blob: []byte{}}), mcp.Link("a://c", "c"), raw)
		return 7, nil
	})
	got := w.legacy().callTool("calc_show", "{}").gives("7").has("result.content", `[
		{"type":"text","text":""}, {"type":"image","mimeType":"image/png","data":"AQ=="}, {"type":"audio","mimeType":"audio/wav","data":"Ag=="},
		{"type":"resource","resource":{"uri":"a://b","blob":""}}, {"type":"resource_link","uri":"a://c","name":"c"},
		{"type":"text","text":"t","_meta":{"n":12345678901234567890}}]`)
	if !bytes.Contains(got.raw, []byte("12345678901234567890")) {
		t.Errorf("a raw block was changed: %s", got.raw)
	}
	w.plain().handshake("2024-11-05", "{}").callTool("calc_show", "{}").has("result.content.*.type", `["text","image","text","resource","text","text"]`)
	w.plain().call("calc/show", "").has("result", `{"success":true,"data":7}`)
	for _, bad := range []string{"", "null", "[]", `{"text":"t"}`, `{"type":"text"`} {
		if _, err := mcp.RawContent(json.RawMessage(bad)); err == nil {
			t.Errorf("RawContent took %q", bad)
		}
	}
}

func TestResultTooLarge(t *testing.T) {
	eras(t, &mcp.Options{MaxResult: 2000}, func(_ *testing.T, w *world, h *host) {
		w.tool("text", func(context.Context) (any, error) { return strings.Repeat("x", 1100), nil })
		w.tool("image", func(ctx context.Context) (any, error) {
			mcp.AddContent(ctx, mcp.Image("image/png", make([]byte, 2000)))
			return nil, nil
		})
		h.callTool("calc_text", "{}").fails("RESULT_TOO_LARGE: ", "mcp.max_result", "ask for less")
		h.callTool("calc_image", "{}").fails("RESULT_TOO_LARGE: ").has("result.content.*.type", `["text"]`)
	})
}

type countParams struct {
	To    int    `json:"to"`
	Pad   int    `json:"pad,omitempty"`
	After string `json:"after,omitempty"`
}

func count(ctx context.Context, p countParams, send func(string) error) (string, error) {
	for i := 0; i != p.To; i++ {
		if err := send(fmt.Sprintf("%*d", p.Pad, i)); err != nil {
			return "", err
		}
	}
	switch p.After {
	case "fail":
		return "", ack.Errorf("BROKEN", "it broke")
	case "wait":
		<-ctx.Done()
	}
	return "done", ctx.Err()
}

func TestStreamAsATool(t *testing.T) {
	eras(t, &mcp.Options{MaxItems: 3, MaxResult: 4000}, func(_ *testing.T, w *world, h *host) {
		server.HandleServerStream(w.calc, "count", count, server.Tool())
		const data = "result.structuredContent.data."
		h.callTool("calc_count", `{"to":0}`).gives(`{"items":[],"truncated":false,"result":"done"}`)
		h.callTool("calc_count", `{"to":3}`).gives(`{"items":["0","1","2"],"truncated":false,"result":"done"}`)
		h.callTool("calc_count", `{"to":-1}`).has(data+"items", `["0","1","2"]`).has(data+"truncated", "true").says(data+"note", "item limit")
		h.callTool("calc_count", `{"to":3,"pad":600}`).has(data+"items.1", "null").says(data+"note", "after 1 items", "size limit")
		h.callTool("calc_count", `{"to":1,"after":"fail"}`).fails("BROKEN: ")
	})
}

func TestEndlessStreamIsStoppedInTime(t *testing.T) {
	w := newWorld(t, nil, func(o *server.Options) { o.Limits.CallTimeout = time.Second })
	server.HandleServerStream(w.calc, "count", count, server.Tool())
	w.modern().callTool("calc_count", `{"to":1,"after":"wait"}`).
		has("result.structuredContent.data.items", `["0"]`).says("result.structuredContent.data.note", "time limit")
}

type tree struct {
	Children []tree `json:"children"`
}

func TestOutputSchemaAdmitsWhatIsSent(t *testing.T) {
	w := newWorld(t, &mcp.Options{MaxItems: 1})
	leafy := tree{[]tree{{[]tree{{}}}}}
	server.Handle(w.calc, "tree", func(context.Context, none) (tree, error) { return leafy, nil }, server.Tool())
	server.HandleServerStream(w.calc, "wood", func(_ context.Context, p countParams, send func(tree) error) (*tree, error) {
		for range p.To {
			_ = send(leafy)
		}
		return &leafy, nil
	}, server.Tool())
	h := w.legacy()
	list := h.call("tools/list", "")
	for i, calls := range [][]string{{`{"a":1,"b":1}`, `{"a":1,"b":0}`}, {"{}"}, {`{"to":1}`, `{"to":2}`, "{}"}} {
		at := fmt.Sprintf("result.tools.%d.", i)
		c := jsonschema.NewCompiler()
		must(t, c.AddResource("mem:///output", list.has(at+"outputSchema.type", `"object"`).at(at+"outputSchema")))
		output, err := c.Compile("mem:///output")
		must(t, err)
		for _, arguments := range calls {
			must(t, output.Validate(h.callTool(list.text(at+"name"), arguments).at("result.structuredContent")))
		}
		if output.Validate(map[string]any{"success": true, "data": "text"}) == nil {
			t.Errorf("the schema of %s says nothing about its data", list.text(at+"name"))
		}
	}
}

func TestProgress(t *testing.T) {
	eras(t, nil, func(_ *testing.T, w *world, h *host) {
		w.tool("work", func(ctx context.Context) (any, error) {
			for _, done := range []float64{0, 2, 2, 1, 3} {
				server.CallFrom(ctx).Progress(server.Progress{Done: done, Total: 3, Message: "working"})
			}
			return nil, nil
		})
		h.callTool("calc_work", "{}").gives("null")
		h.meta = join(h.meta, `"progressToken":"p"`)
		h.start("tools/call", `"name":"calc_work"`)
		for _, done := range []int{0, 2, 3} {
			h.next().has("params", fmt.Sprintf(`{"progressToken":"p","progress":%d,"total":3,"message":"working"}`, done))
		}
		h.next().gives("null")
	})
}

// blocker is a tool that reports, waits to be cancelled, and tries to say more.
func (w *world) blocker() (ended <-chan none) {
	done := make(chan none, 1)
	w.tool("block", func(ctx context.Context) (any, error) {
		server.CallFrom(ctx).Progress(server.Progress{Done: 1})
		<-ctx.Done()
		server.CallFrom(ctx).Progress(server.Progress{Done: 2})
		mcp.Log(ctx, 100, "late")
		done <- none{}
		return "late", nil
	})
	return done
}

func TestNothingFollowsCancellation(t *testing.T) {
	w := newWorld(t, nil)
	ended := w.blocker()
	for _, h := range []*host{w.legacy(), w.modern()} {
		h.meta = join(h.meta, `"progressToken":1`, `"io.modelcontextprotocol/logLevel":"debug"`)
		h.start("tools/call", `"name":"calc_block"`)
		h.read().has("params.progress", "1")
		h.write(`{"jsonrpc":"2.0","method":"notifications/cancelled","params":{"requestId":%d}}`, h.id)
		await(t, ended)
		h.quiet()
		h.quiet()
	}
}

func TestResultsFitASmallMessageLimit(t *testing.T) {
	eras(t, nil, func(t *testing.T, w *world, h *host) {
		w.tool("text", func(context.Context) (any, error) { return strings.Repeat("x", 3000), nil })
		h.callTool("calc_text", "{}").fails("RESULT_TOO_LARGE: ", "limits.max_message", "ask for less")
		for i := range 20 {
			must(t, w.calc.Add(server.Method{Name: fmt.Sprint("t", i), Tool: true}, nothing))
		}
		cursor := h.call("tools/list", "").has("error", "null").text("result.nextCursor")
		h.call("tools/list", `"cursor":%q`, cursor).says("result.tools.0.name", "calc_t")
	}, func(o *server.Options) { o.Limits.MaxMessage = 4096 })
}
