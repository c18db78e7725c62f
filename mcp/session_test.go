package mcp_test

import (
	"context"
	"log/slog"
	"strconv"
	"strings"
	"testing"

	"github.com/rpcd/rpcd/mcp"
	"github.com/rpcd/rpcd/server"
)

func TestHandshakeSettlesOnARevision(t *testing.T) {
	w := newWorld(t, &mcp.Options{Instructions: "Be kind."})
	for asked, want := range map[string]string{
		"2024-11-05": "2024-11-05", "2025-03-26": "2025-03-26", "2025-06-18": "2025-06-18", "2025-11-25": "2025-11-25",
		"2026-07-28": "2025-11-25", "1999-01-01": "2025-11-25",
	} {
		w.plain().call("initialize", `"protocolVersion":%q,"capabilities":{}`, asked).
			has("result.protocolVersion", strconv.Quote(want)).has("result.instructions", `"Be kind."`).
			has("result.capabilities.tools.listChanged", "true").has("result.resultType", "null")
	}
	w.plain().call("initialize", "").has("error.code", "-32602").has("error.data.field", `"protocolVersion"`)
}

func TestShapeFollowsTheCaller(t *testing.T) {
	h := newWorld(t, nil).plain()
	h.callTool("calc_divide", `{"a":6,"b":3}`).has("result", `{"success":true,"data":2}`)
	h.callTool("calc_divide", `{"a":6,"b":0}`).has("result", `{"success":false,"error":"DIVIDE_BY_ZERO: b must not be 0"}`)
	h.call("tools/list", "").has("result.success", "true").has("result.data.tools.*.name", `["calc_divide"]`)
	h.call("ping", "").has("result", "{}")
	h.call("server/discover", "").has("result.resultType", `"complete"`).has("result.supportedVersions.0", `"2026-07-28"`)

	h.stateless("{}").callTool("calc_divide", `{"a":6,"b":3}`).gives("2").has("result.resultType", `"complete"`).
		has("result._meta", `{"io.modelcontextprotocol/serverInfo":{"name":"test","version":"1"}}`)
	h.call("tools/list", "").has("result.ttlMs", "0").has("result.cacheScope", `"private"`)
	h.meta = "" // a stateless request leaves nothing behind
	h.callTool("calc_divide", `{"a":6,"b":3}`).has("result", `{"success":true,"data":2}`)

	h.handshake("2025-11-25", "{}").callTool("calc_divide", `{"a":6,"b":3}`).has("result",
		`{"content":[{"type":"text","text":"{\"success\":true,\"data\":2}"}],"structuredContent":{"success":true,"data":2},"isError":false}`)
	h.call("ping", "").has("result", "{}")
	h.call("logging/setLevel", `"level":"info"`).has("result", "{}")
	h.call("calc/divide", `"a":6,"b":3`).has("result", `{"success":true,"data":2}`)
}

func TestRequestPipelinedBehindTheHandshake(t *testing.T) {
	w := newWorld(t, nil)
	for range 50 {
		h := w.plain()
		h.write(`{"jsonrpc":"2.0","id":1,"method":"initialize","params":{"protocolVersion":"2025-11-25"}}` + "\n" +
			`{"jsonrpc":"2.0","id":2,"method":"tools/list"}`)
		h.read().has("id", "1")
		h.read().has("result.tools.*.name", `["calc_divide"]`)
	}
}

func TestStatelessMetadataIsChecked(t *testing.T) {
	h := newWorld(t, nil).plain()
	h.meta = `"io.modelcontextprotocol/protocolVersion":"2031-01-01"`
	h.call("tools/list", "").has("error.code", "-32022").has("error.data.requested", `"2031-01-01"`).has("error.data.supported.0", `"2026-07-28"`)
	h.meta = `"io.modelcontextprotocol/protocolVersion":"2026-07-28"`
	h.call("tools/list", "").has("error.code", "-32602").says("error.message", "clientCapabilities")
	h.meta = join(statelessMeta("{}"), `"io.modelcontextprotocol/logLevel":"loud"`)
	h.call("tools/list", "").has("error.code", "-32602").says("error.message", "debug, info")
	h.stateless("{}").call("logging/setLevel", `"level":"info"`).has("error.code", "-32601")
}

func TestLogFollowsTheClientsLevel(t *testing.T) {
	w := newWorld(t, nil)
	w.tool("chatty", func(ctx context.Context) (any, error) {
		mcp.Log(ctx, slog.LevelDebug, "detail")
		mcp.Log(ctx, slog.LevelInfo+1, map[string]int{"n": 1})
		mcp.Log(ctx, slog.LevelError+100, context.Canceled)
		return nil, nil
	})
	logged := func(h *host, want ...string) {
		t.Helper()
		h.start("tools/call", `"name":"calc_chatty"`)
		for _, params := range want {
			h.read().has("method", `"notifications/message"`).has("params", params)
		}
		h.read().has("id", strconv.Itoa(h.id))
	}
	const debug, info, worst = `{"level":"debug","data":"detail"}`, `{"level":"info","data":{"n":1}}`, `{"level":"emergency","data":"context canceled"}`
	logged(w.plain())
	h := w.legacy()
	logged(h, info, worst)
	h.call("logging/setLevel", `"level":"debug"`)
	logged(h, debug, info, worst)
	h = w.modern()
	logged(h)
	h.meta = join(h.meta, `"io.modelcontextprotocol/logLevel":"warning"`)
	logged(h, worst)
}

func TestBadOptions(t *testing.T) {
	for want, opts := range map[string]*mcp.Options{
		"can only come last": {Include: []string{"*/read"}},
		"negative":           {MaxResult: -1},
		"at least 32":        {StateKey: []byte("short")},
		"allowed origin":     {AllowOrigins: []string{"example.org"}},
	} {
		if _, err := mcp.Register(server.New(nil), opts); err == nil || !strings.Contains(err.Error(), want) {
			t.Errorf("got %v, want an error that says %q", err, want)
		}
	}
}
