package mcp_test

import (
	"bufio"
	"bytes"
	"encoding/json"
	"fmt"
	"io"
	"net/http"
	"net/http/httptest"
	"slices"
	"strings"
	"testing"
	"time"

	"github.com/rpcd/rpcd/mcp"
	"github.com/rpcd/rpcd/server"
)

// A webHost speaks Streamable HTTP to a world by hand.
type webHost struct {
	t       testing.TB
	web     *httptest.Server
	headers []string // "Name: value"; a later one replaces an earlier, and an empty one removes it
}

func (w *world) web() webHost { return w.webBehind(w.Service) }

func (w *world) webBehind(handler http.Handler) webHost {
	web := httptest.NewServer(handler)
	web.Client().Timeout = patience
	w.t.Cleanup(web.Close)
	return webHost{w.t, web, []string{"Content-Type: application/json", "Accept: application/json, text/event-stream"}}
}

func (h webHost) with(headers ...string) webHost {
	h.headers = slices.Concat(h.headers, headers)
	return h
}

type webResponse struct {
	*http.Response
	t  testing.TB
	in *bufio.Reader
}

func (h webHost) do(method, body string, status int) webResponse {
	h.t.Helper()
	req, err := http.NewRequest(method, h.web.URL, strings.NewReader(body))
	must(h.t, err)
	for _, header := range h.headers {
		if name, value, _ := strings.Cut(header, ": "); name == "Host" {
			req.Host = value
		} else if req.Header.Set(name, value); value == "" {
			req.Header.Del(name)
		}
	}
	resp, err := h.web.Client().Do(req)
	must(h.t, err)
	h.t.Cleanup(func() { resp.Body.Close() })
	r := webResponse{resp, h.t, bufio.NewReader(resp.Body)}
	if resp.StatusCode != status {
		h.t.Fatalf("status %d, want %d: %s", resp.StatusCode, status, r.read().raw)
	}
	return r
}

func (h webHost) post(status int, method, members string) webResponse {
	h.t.Helper()
	return h.do("POST", fmt.Sprintf(`{"jsonrpc":"2.0","id":7,"method":%q,"params":{%s}}`, method, members), status)
}

// read returns the body, or the next event of a stream; at the end, nothing.
func (r webResponse) read() message {
	r.t.Helper()
	if r.Header.Get("Content-Type") != "text/event-stream" {
		body, err := io.ReadAll(r.in)
		must(r.t, err)
		return message{r.t, body}
	}
	for {
		line, err := r.in.ReadBytes('\n')
		if data, ok := bytes.CutPrefix(line, []byte("data: ")); ok || err == io.EOF {
			return message{r.t, data}
		}
		must(r.t, err)
	}
}

func (r webResponse) ends() {
	r.t.Helper()
	if m := r.read(); len(m.raw) > 0 {
		r.t.Fatalf("got %s, want the end of the response", m.raw)
	}
}

func (h webHost) session(version string) webHost {
	h.t.Helper()
	r := h.post(200, "initialize", fmt.Sprintf(`"protocolVersion":%q,"capabilities":%s`, version, allCapabilities))
	r.read().has("result.serverInfo.name", `"test"`)
	h = h.with("Mcp-Session-Id: "+r.Header.Get("Mcp-Session-Id"), "MCP-Protocol-Version: "+version)
	h.do("POST", `{"jsonrpc":"2.0","method":"notifications/initialized"}`, 202).ends()
	return h
}

func (h webHost) stateless(method, name string) webHost {
	return h.with("MCP-Protocol-Version: 2026-07-28", "Mcp-Method: "+method, "Mcp-Name: "+name)
}

const divideCall = `"name":"calc_divide","arguments":{"a":6,"b":3}`

var webMeta = `"_meta":{"progressToken":1,` + statelessMeta("{}") + "}"

func TestHTTPRefusals(t *testing.T) {
	h := newWorld(t, nil, func(o *server.Options) { o.Limits.MaxMessage = 4096 }).web()
	h.do("GET", "", 405)
	h.do("PUT", "", 405)
	h.with("Origin: http://elsewhere.example").post(403, "ping", "")
	h.with("Host: elsewhere.example").post(403, "ping", "")
	h.with("Content-Type: text/plain").post(415, "ping", "")
	h.with("Accept: text/html").post(406, "ping", "")
	h.do("POST", "{", 400).read().has("error.code", "-32700")
	h.do("POST", strings.Repeat(" ", 5000), 413)
	h.post(400, "tools/list", "").read().has("id", "7").says("error.message", "send initialize")
	h.with("Mcp-Session-Id: unknown").post(404, "tools/list", "")

	s := h.session("2025-11-25")
	s.with("MCP-Protocol-Version: 1999-01-01").post(400, "ping", "").read().has("error.code", "-32022")
	s.post(200, "calc/divide", `"a":1,"b":1`).read().has("error.code", "-32601").says("error.message", "tools/call")
	s.do("POST", `[{"jsonrpc":"2.0","id":1,"method":"ping"}]`, 400).read().says("error.message", "no batches")
	s.with("Accept: application/json").do("GET", "", 406)
}

func TestHTTPStatelessHeaders(t *testing.T) {
	w := newWorld(t, nil)
	w.greeter()
	must(t, w.calc.Add(server.Method{Name: "routed", Tool: true, Params: json.RawMessage(`{"type":"object","properties":{
		"region":{"type":"string","x-mcp-header":"Region"},
		"deep":{"type":"object","properties":{"n":{"type":"integer","x-mcp-header":"N"}}}}}`)}, nothing))
	h, call := w.web().stateless("tools/call", "calc_divide"), join(divideCall, webMeta)

	r := h.with("Mcp-Session-Id: ignored").post(200, "tools/call", call)
	if r.read().gives("2"); r.Header.Get("Mcp-Session-Id") != "" {
		t.Error("a stateless request was given a session")
	}
	h.with("Mcp-Name: =?base64?Y2FsY19kaXZpZGU=?=", "Accept: text/event-stream").post(200, "tools/call", call).read().gives("2")
	for _, header := range []string{"Mcp-Name: other", "Mcp-Name: ", "Mcp-Name: =?base64?!?=", "Mcp-Method: Tools/call", "Mcp-Method: ",
		"MCP-Protocol-Version: 2025-11-25", "MCP-Protocol-Version: "} {
		h.with(header).post(400, "tools/call", call).read().has("id", "7").has("error.code", "-32020")
	}
	h.post(400, "tools/call", divideCall).read().has("error.code", "-32602")
	h.stateless("ping", "").post(404, "ping", webMeta).read().has("error.code", "-32601")
	h.stateless("calc/divide", "").post(404, "calc/divide", webMeta).read().has("error.code", "-32601")
	h.stateless("tools/call", "calc_greet").post(400, "tools/call", join(greetParams, webMeta)).read().has("error.code", "-32021")

	h = h.stateless("tools/call", "calc_routed")
	routed := func(arguments string) string { return join(`"name":"calc_routed","arguments":`+arguments, webMeta) }
	h.post(200, "tools/call", routed("{}")).read().gives("null")
	h.with("Mcp-Param-Region: =?base64?w6k=?=", "Mcp-Param-N: 42").post(200, "tools/call", routed(`{"region":"é","deep":{"n":42.0}}`)).read().gives("null")
	h.with("Mcp-Param-Region: west").post(400, "tools/call", routed(`{"region":"east"}`))
	h.with("Mcp-Param-Region: west").post(400, "tools/call", routed(`{}`))
	h.post(400, "tools/call", routed(`{"deep":{"n":1}}`))
	h.post(400, "tools/call", routed(`"{\"region\":\"east\"}"`))
}

func TestHTTPSession(t *testing.T) {
	w := newWorld(t, nil)
	w.greeter()
	s := w.web().session("2025-11-25")
	s.post(200, "tools/call", divideCall).read().gives("2")

	call := s.post(200, "tools/call", greetParams)
	s.do("POST", fmt.Sprintf(`{"jsonrpc":"2.0","id":%q,"result":%s}`, call.read().has("method", `"elicitation/create"`).text("id"), ada), 202)
	call.read().gives(greetedAda)
	call.ends()

	w.calc.Remove("greet") // before there is a stream to say so on
	first := s.do("GET", "", 200)
	first.read().has("method", `"notifications/tools/list_changed"`)
	second := s.do("GET", "", 200)
	first.ends()
	s.do("DELETE", "", 204)
	second.ends()
	s.post(404, "ping", "")
}

func TestHTTPBatchOfAnOldClient(t *testing.T) {
	s := newWorld(t, nil).web().session("2025-03-26")
	s.do("POST", `[{"jsonrpc":"2.0","id":1,"method":"ping"},{"jsonrpc":"2.0","method":"notifications/initialized"},5,`+
		`{"jsonrpc":"2.0","id":2,"method":"tools/call","params":{`+divideCall+`}}]`, 200).
		read().has("*.id", "[1,null,2]").has("2.result.isError", "false")
}

func TestHTTPCancellation(t *testing.T) {
	w := newWorld(t, nil)
	ended, h := w.blocker(), w.web()
	r := h.stateless("tools/call", "calc_block").post(200, "tools/call", join(`"name":"calc_block"`, webMeta))
	r.read().has("params.progress", "1")
	r.Body.Close()
	await(t, ended)

	s := h.session("2025-11-25")
	r = s.post(200, "tools/call", `"name":"calc_block","_meta":{"progressToken":1}`)
	r.read().has("params.progress", "1")
	s.do("POST", `{"jsonrpc":"2.0","method":"notifications/cancelled","params":{"requestId":7}}`, 202)
	await(t, ended)
	r.ends()
}

func TestHTTPTokens(t *testing.T) {
	tokens := new(scopeTokens)
	h := newWorld(t, nil, func(o *server.Options) { o.RequireToken, o.Authenticator = true, tokens }).web()
	if r := h.post(401, "initialize", ""); !strings.HasPrefix(r.Header.Get("WWW-Authenticate"), "Bearer") {
		t.Error("a 401 has no challenge")
	}
	h.with("Authorization: Bearer wrong").post(401, "initialize", "")
	h.stateless("tools/call", "calc_divide").post(401, "tools/call", join(divideCall, webMeta))

	s := h.with("Authorization: Bearer ada=other/*").session("2025-11-25")
	s.post(200, "tools/call", divideCall).read().has("error.code", "403")
	s.with("Authorization: ").post(401, "ping", "")
	s.with("Authorization: Bearer bob=*").post(404, "ping", "")
	s.with("Authorization: Bearer bob=*").do("DELETE", "", 404)
	s.post(200, "ping", "").read().has("result", "{}")

	stream := s.do("GET", "", 200)
	tokens.revoked.Store(true)
	stream.ends()
	s.post(401, "ping", "")
}

func TestHTTPSessionsAreBounded(t *testing.T) {
	h := newWorld(t, &mcp.Options{MaxSessions: 2}).web()
	listening, idle := h.session("2025-11-25"), h.session("2025-11-25")
	listening.do("GET", "", 200)
	newest := h.session("2025-11-25")
	idle.post(404, "ping", "")
	listening.post(200, "ping", "")
	newest.post(200, "ping", "")

	// One caller cannot keep the table to itself, nor push out another's only session.
	bob := h.with("Authorization: Bearer bob=*").session("2025-11-25")
	newest.post(404, "ping", "")
	h.with("Authorization: Bearer eve=*").post(503, "initialize", `"protocolVersion":"2025-11-25"`)
	h.post(503, "initialize", `"protocolVersion":"2025-11-25"`)
	bob.post(200, "ping", "")
}

func TestHTTPSessionsLeaveRoomForConnections(t *testing.T) {
	w := newWorld(t, nil, func(o *server.Options) { o.Limits.MaxConnections = 16 })
	h := w.web()
	for range 20 {
		h.session("2025-11-25")
	}
	w.plain().quiet()
}

func TestHTTPListenEndsWithItsResponse(t *testing.T) {
	w := newWorld(t, nil)
	served := make(chan none, 1)
	h := w.webBehind(http.HandlerFunc(func(out http.ResponseWriter, r *http.Request) {
		if w.ServeHTTP(out, r); r.Header.Get("Watched") != "" {
			served <- none{}
		}
	}))
	defer w.srv.Close()
	h.session("2025-11-25").with("Watched: yes").post(200, "subscriptions/listen", `"notifications":{}`).Body.Close()
	await(t, served)

	h.stateless("subscriptions/listen", "").with("Accept: application/json").post(406, "subscriptions/listen", join(`"notifications":{}`, webMeta))
}

func TestHTTPIdleSessionsExpire(t *testing.T) {
	w := newWorld(t, &mcp.Options{SessionIdle: 10 * time.Millisecond})
	h := w.web()
	id := h.post(200, "initialize", `"protocolVersion":"2025-11-25"`).Header.Get("Mcp-Session-Id")
	for deadline := time.Now().Add(patience); w.srv.Stats().Connections > 0; time.Sleep(time.Millisecond) {
		if time.Now().After(deadline) {
			t.Fatal("the session still holds a connection slot")
		}
	}
	h.with("Mcp-Session-Id: "+id).post(404, "ping", "")
}

func TestHTTPStreamsEndAtShutdown(t *testing.T) {
	w := newWorld(t, nil)
	h := w.web()
	get := h.session("2025-11-25").do("GET", "", 200)
	listen := h.stateless("subscriptions/listen", "").post(200, "subscriptions/listen", join(`"notifications":{"toolsListChanged":true}`, webMeta))
	listen.read().has("method", `"notifications/subscriptions/acknowledged"`)
	must(t, w.srv.Shutdown(t.Context()))
	get.ends()
	listen.read().has("result.resultType", `"complete"`)
	h.post(503, "initialize", "")
}
