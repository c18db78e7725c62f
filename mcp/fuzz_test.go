package mcp_test

import (
	"encoding/json"
	"testing"

	"github.com/rpcd/rpcd/auth"
	"github.com/rpcd/rpcd/internal/rpcerr"
	"github.com/rpcd/rpcd/mcp"
	"github.com/rpcd/rpcd/server"
)

// No params make an MCP method panic, or build a result that is not JSON.
func FuzzParams(f *testing.F) {
	w := newWorld(f, nil)
	w.files()
	w.greeter()
	must(f, w.AddPrompt(mcp.Prompt{Method: "calc/divide"}))
	must(f, w.AddResource(mcp.Resource{URI: "div://{a}/{b}{?also}", Method: "calc/divide"}))

	for _, members := range []string{
		divideCall, `"cursor":"MTph"`, `"uri":"file:///a%20b"`, `"uri":"div://1/2?also=3,4"`, `"level":"debug"`, `"protocolVersion":"2024-11-05"`,
		greetParams + `,"inputResponses":{"who":` + ada + `}`, greetParams + `,"requestState":"AQ"`,
		`"ref":{"type":"ref/prompt","name":"calc_divide"},"argument":{"name":"a","value":""}`,
	} {
		f.Add([]byte("{" + members + "}"))
		f.Add([]byte("{" + members + `,"_meta":{"progressToken":1,` + statelessMeta(allCapabilities) + "}}"))
	}
	f.Fuzz(func(t *testing.T, params []byte) {
		conn, err := w.srv.Attach(server.Origin{Principal: &auth.Principal{Name: auth.Owner, Scopes: []string{"*"}}}, nil)
		must(t, err)
		defer conn.Close()
		for _, method := range []string{
			"initialize", "server/discover", "ping", "logging/setLevel", "tools/list", "tools/call", "resources/read",
			"resources/subscribe", "resources/unsubscribe", "prompts/get", "completion/complete",
		} {
			result, err := conn.Dispatch(t.Context(), server.Request{Method: method, Params: params, ID: json.RawMessage("1")})
			if rpcerr.ReasonOf(err) == rpcerr.Internal || err == nil && result[0] != '{' {
				t.Fatalf("%s: %s, %v", method, result, err)
			}
		}
	})
}
