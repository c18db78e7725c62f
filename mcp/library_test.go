package mcp_test

import (
	"context"
	"fmt"
	"strconv"
	"strings"
	"testing"

	"github.com/rpcd/rpcd/ack"
	"github.com/rpcd/rpcd/mcp"
	"github.com/rpcd/rpcd/server"
)

type pathParams struct {
	Path string `json:"path"`
}

func readPath(_ context.Context, p pathParams) (string, error) {
	switch p.Path {
	case "missing":
		return "", ack.Errorf("NOT_FOUND", "no such file")
	case "locked":
		return "", ack.Errorf("LOCKED", "in use")
	}
	return "at " + p.Path, nil
}

func giving[R any](w *world, name string, result R) string {
	server.Handle(w.calc, name, func(context.Context, none) (R, error) { return result, nil }, server.Doc("About "+name+"."))
	return "calc/" + name
}

// files adds the template file:///{+path}, whose scope takes the path.
func (w *world) files() {
	server.Handle(w.calc, "file", readPath, server.ScopeArg("path"))
	must(w.t, w.AddResource(mcp.Resource{URI: "file:///{+path}", Method: "calc/file", MIMEType: "text/plain"}))
}

func TestResources(t *testing.T) {
	eras(t, nil, func(t *testing.T, w *world, h *host) {
		w.files()
		for _, r := range []mcp.Resource{
			{URI: "a://blob", Method: giving(w, "blob", []byte{1}), MIMEType: "image/png", Name: "picture"},
			{URI: "a://json", Method: giving(w, "json", map[string]int{"n": 1})},
			{URI: "a://many", Method: giving(w, "many", []mcp.ResourceContents{{Text: ""}, {URI: "a://other", MIMEType: "a/b", Blob: []byte{}}})},
			{URI: "div://{a}/{b}{?also}", Method: "calc/divide"},
			{URI: "file:///special/{path}", Method: "calc/file"},
		} {
			must(t, w.AddResource(r))
		}
		h.call("resources/list", "").has("result.resources.*.uri", `["a://blob","a://json","a://many"]`).
			has("result.resources.0", `{"uri":"a://blob","name":"picture","description":"About blob.","mimeType":"image/png"}`)
		h.call("resources/templates/list", "").
			has("result.resourceTemplates.*.uriTemplate", `["div://{a}/{b}{?also}","file:///special/{path}","file:///{+path}"]`)
		for uri, contents := range map[string]string{
			"a://blob":                  `{"uri":"a://blob","mimeType":"image/png","blob":"AQ=="}`,
			"a://json":                  `{"uri":"a://json","mimeType":"application/json","text":"{\"n\":1}"}`,
			"a://many":                  `{"uri":"a://many","text":""},{"uri":"a://other","mimeType":"a/b","blob":""}`,
			"div://6/3":                 `{"uri":"div://6/3","mimeType":"application/json","text":"2"}`,
			"div://6/3?also=1,2":        `{"uri":"div://6/3?also=1,2","mimeType":"application/json","text":"4"}`,
			"file:///a/caf%C3%A9%20b,c": `{"uri":"file:///a/caf%C3%A9%20b,c","mimeType":"text/plain","text":"at a/café b,c"}`,
			"file:///special/x":         `{"uri":"file:///special/x","text":"at x"}`,
		} {
			h.call("resources/read", `"uri":%q`, uri).has("result.contents", "["+contents+"]")
		}

		notFound := map[bool]string{true: "-32002", false: "-32602"}[h.meta == ""]
		for _, uri := range []string{"a://nothing", "file:///missing", "file:///%", "file:///%4", ""} {
			h.call("resources/read", `"uri":%q`, uri).has("error.code", notFound).has("error.data.uri", strconv.Quote(uri))
		}
		h.call("resources/read", `"uri":"file:///locked"`).has("error.code", "-32603").says("error.message", "LOCKED: in use")
		h.call("resources/read", `"uri":"div://six/3"`).has("error.code", "-32602")
		w.plain().call("resources/read", `"uri":"file:///x"`).has("result.data.contents.0.text", `"at x"`)
		w.plain().call("resources/read", `"uri":"file:///missing"`).has("result", `{"success":false,"error":"NOT_FOUND: no such file"}`)

		w.calc.Remove("blob")
		if w.RemoveResource("a://blob") || !w.RemoveResource("a://json") {
			t.Error("a resource must go with its method, or when it is removed")
		}
		h.call("resources/list", "").has("result.resources.*.uri", `["a://many"]`)
	})
}

func TestBadResourcesAndPrompts(t *testing.T) {
	w := newWorld(t, nil)
	w.files()
	server.HandleServerStream(w.calc, "count", count)
	must(t, w.AddPrompt(mcp.Prompt{Method: "calc/file"}))
	for want, err := range map[string]error{
		`no method "calc/nope"`:            w.AddResource(mcp.Resource{URI: "a://b", Method: "calc/nope"}),
		"only a plain call":                w.AddPrompt(mcp.Prompt{Method: "calc/count"}),
		"with a scheme":                    w.AddResource(mcp.Resource{URI: "readme", Method: "calc/file"}),
		"put {path} in the URI":            w.AddResource(mcp.Resource{URI: "a://b", Method: "calc/file"}),
		`no param "line"`:                  w.AddResource(mcp.Resource{URI: "a://{path}/{line}", Method: "calc/file"}),
		"incomplete":                       w.AddResource(mcp.Resource{URI: "a://{path", Method: "calc/file"}),
		`"calc_file" has already been add`: w.AddPrompt(mcp.Prompt{Method: "calc/file"}),
	} {
		if err == nil || !strings.Contains(err.Error(), want) {
			t.Errorf("got %v, want an error that says %q", err, want)
		}
	}
}

type reviewParams struct {
	Tone  string `json:"tone" jsonschema:"enum=kind,enum=keen,enum=blunt,description=How to say it"`
	Lines int    `json:"lines,omitempty"`
}

func TestPromptsAndCompletion(t *testing.T) {
	eras(t, nil, func(t *testing.T, w *world, h *host) {
		server.Handle(w.calc, "review", func(_ context.Context, p reviewParams) (string, error) {
			return fmt.Sprint(p.Tone, " ", p.Lines), nil
		}, server.Doc("Review."))
		must(t, w.AddPrompt(mcp.Prompt{Name: "review", Method: "calc/review"}))
		must(t, w.AddPrompt(mcp.Prompt{Method: giving(w, "talk", []mcp.Message{mcp.User(mcp.Text("hi")), mcp.Assistant(mcp.Image("a/b", nil))})}))
		must(t, w.AddPrompt(mcp.Prompt{Method: giving(w, "wrong", 5)}))
		must(t, w.AddResource(mcp.Resource{URI: "div://{a}/{b}", Method: "calc/divide", Complete: func(_ context.Context, c mcp.Completion) (values []string, _ error) {
			for i := range 150 {
				values = append(values, fmt.Sprint(c.Argument, c.Others["a"], c.Value, i))
			}
			return values, nil
		}}))

		h.call("prompts/list", "").has("result.prompts.*.name", `["calc_talk","calc_wrong","review"]`).
			has("result.prompts.2.arguments", `[{"name":"tone","description":"How to say it","required":true},{"name":"lines","required":false}]`)
		h.call("prompts/get", `"name":"review","arguments":{"tone":"kind","lines":"3"}`).has("result.description", `"Review."`).
			has("result.messages", `[{"role":"user","content":{"type":"text","text":"kind 3"}}]`)
		h.call("prompts/get", `"name":"review","arguments":{"tone":"kind","lines":""}`).has("result.messages.0.content.text", `"kind 0"`)
		h.call("prompts/get", `"name":"calc_talk"`).has("result.messages.*.role", `["user","assistant"]`).has("result.messages.1.content.data", `""`)
		h.call("prompts/get", `"name":"review"`).has("error.code", "-32602").says("error.message", "tone")
		h.call("prompts/get", `"name":"reviw"`).has("error.code", "-32602").says("error.message", "did you mean review")
		h.call("prompts/get", `"name":"calc_wrong"`).has("error.code", "-32603")

		h.call("completion/complete", `"ref":{"type":"ref/prompt","name":"review"},"argument":{"name":"tone","value":"K"}`).
			has("result.completion", `{"values":["kind","keen"],"total":2,"hasMore":false}`)
		h.call("completion/complete", `"ref":{"type":"ref/prompt","name":"review"},"argument":{"name":"lines","value":""}`).has("result.completion.values", "[]")
		h.call("completion/complete", `"ref":{"type":"ref/resource","uri":"div://{a}/{b}"},"argument":{"name":"b","value":"-"},"context":{"arguments":{"a":"="}}`).
			has("result.completion.values.99", `"b=-99"`).has("result.completion.values.100", "null").has("result.completion.hasMore", "true")
		h.call("completion/complete", `"ref":{"type":"ref/tool"},"argument":{"name":"b","value":""}`).has("error.code", "-32602")
	})
}

func TestScopesCoverResourcesAndPrompts(t *testing.T) {
	w := newWorld(t, nil)
	w.files()
	must(t, w.AddPrompt(mcp.Prompt{Method: "calc/divide"}))
	must(t, w.AddResource(mcp.Resource{URI: "a://secret", Method: giving(w, "secret", "s")}))
	h := w.plain().login("ada=calc/file:docs/*").handshake("2025-11-25", "{}")
	h.call("resources/list", "").has("result.resources", "[]")
	h.call("prompts/list", "").has("result.prompts", "[]")
	h.call("resources/read", `"uri":"file:///docs/a"`).has("result.contents.0.text", `"at docs/a"`)
	h.call("resources/subscribe", `"uri":"file:///docs/a"`).has("result", "{}")
	for _, uri := range []string{"file:///src/a", "a://secret"} {
		h.call("resources/read", `"uri":%q`, uri).has("error.code", "403")
		h.call("resources/subscribe", `"uri":%q`, uri).has("error.code", "403")
	}
	h.call("prompts/get", `"name":"calc_divide"`).has("error.code", "403")
	h.call("completion/complete", `"ref":{"type":"ref/prompt","name":"calc_divide"},"argument":{"name":"a","value":""}`).has("error.code", "403")

	// Nor is the client told of changes that it cannot see.
	must(t, w.calc.Add(server.Method{Name: "new", Tool: true}, nothing))
	w.ResourceUpdated("file:///docs/a")
	h.read().has("method", `"notifications/resources/updated"`)
}

func TestSessionHearsOfChanges(t *testing.T) {
	w := newWorld(t, nil)
	w.files()
	h, stranger := w.legacy(), w.plain()
	stranger.quiet()

	provided, err := w.srv.Claim("extra")
	must(t, err)
	must(t, provided.Add(server.Method{Name: "thing", Tool: true}, nothing))
	h.read().has("method", `"notifications/tools/list_changed"`)
	h.callTool("extra_thing", "{}").gives("null")
	must(t, w.AddPrompt(mcp.Prompt{Method: "extra/thing"}))
	h.read().has("method", `"notifications/prompts/list_changed"`)
	provided.Close()
	h.read().has("method", `"notifications/tools/list_changed"`)
	h.read().has("method", `"notifications/prompts/list_changed"`)
	h.call("tools/list", "").has("result.tools.*.name", `["calc_divide"]`)

	h.call("resources/subscribe", `"uri":"file:///a"`).has("result", "{}")
	h.call("resources/subscribe", `"uri":"file:///b"`)
	h.call("resources/subscribe", `"uri":"nothing://"`).has("error.code", "-32002")
	h.call("resources/unsubscribe", `"uri":"file:///a"`).has("result", "{}")
	w.ResourceUpdated("file:///a")
	w.ResourceUpdated("file:///b")
	h.read().has("method", `"notifications/resources/updated"`).has("params", `{"uri":"file:///b"}`)
	stranger.quiet()

	for i := 1; i < 1024; i++ {
		h.call("resources/subscribe", `"uri":"file:///%d"`, i).has("result", "{}")
	}
	h.call("resources/subscribe", `"uri":"file:///more"`).says("error.message", "1024")
}

func TestListen(t *testing.T) {
	w := newWorld(t, nil)
	w.files()
	h := w.modern()
	const meta = `{"io.modelcontextprotocol/subscriptionId":%d}`
	h.start("subscriptions/listen", `"notifications":{"toolsListChanged":true,"resourceSubscriptions":["file:///a","nothing://"]}`)
	h.read().has("method", `"notifications/subscriptions/acknowledged"`).has("params._meta", fmt.Sprintf(meta, 1)).
		has("params.notifications", `{"toolsListChanged":true,"resourceSubscriptions":["file:///a"]}`)
	must(t, w.AddPrompt(mcp.Prompt{Method: "calc/file"})) // not asked for
	w.ResourceUpdated("file:///a")
	h.read().has("params.uri", `"file:///a"`).has("params._meta", fmt.Sprintf(meta, 1))
	w.calc.Remove("divide")
	h.read().has("method", `"notifications/tools/list_changed"`).has("params._meta", fmt.Sprintf(meta, 1))

	h.write(`{"jsonrpc":"2.0","method":"notifications/cancelled","params":{"requestId":1}}`)
	h.call("subscriptions/listen", "").has("error.code", "-32602")
	w.ResourceUpdated("file:///a")
	h.start("subscriptions/listen", `"notifications":{}`)
	h.read().has("params._meta", fmt.Sprintf(meta, 3))
	must(t, w.srv.Shutdown(t.Context()))
	h.read().has("id", "3").has("result", `{"resultType":"complete","_meta":`+fmt.Sprintf(meta, 3)+"}")
}

func TestCompletionStaysWithinANarrowedScope(t *testing.T) {
	w := newWorld(t, nil)
	server.Handle(w.calc, "file", readPath, server.ScopeArg("path"))
	must(t, w.AddPrompt(mcp.Prompt{Method: "calc/file", Complete: func(context.Context, mcp.Completion) ([]string, error) {
		return []string{"docs/a", "src/secret"}, nil
	}}))
	const ref = `"ref":{"type":"ref/prompt","name":"calc_file"},`
	const path, line = ref + `"argument":{"name":"path","value":""}`, ref + `"argument":{"name":"line","value":""}`
	w.legacy().call("completion/complete", path).has("result.completion.total", "2")

	h := w.plain().login("ada=calc/file:docs/*").stateless("{}")
	h.call("completion/complete", path).has("result.completion", `{"values":["docs/a"],"total":1,"hasMore":false}`)
	h.call("completion/complete", line+`,"context":{"arguments":{"path":"docs/a"}}`).has("result.completion.total", "2")
	h.call("completion/complete", line+`,"context":{"arguments":{"path":"src/secret"}}`).has("error.code", "403")
	h.call("completion/complete", line).has("error.code", "403")
}

func TestListenBoundsWhatItMatches(t *testing.T) {
	uris := strings.Repeat(`"a://`+strings.Repeat("x", 8000)+`",`, 40)
	newWorld(t, nil).modern().call("subscriptions/listen", `"notifications":{"resourceSubscriptions":[%s"a://b"]}`, uris).
		has("error.code", "-32602").says("error.message", "128 KiB")
}
