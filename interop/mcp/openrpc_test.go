package mcp_test

import (
	"encoding/json"
	"path/filepath"
	"strings"
	"testing"

	"github.com/rpcd/rpcd/interop/internal/harness"
)

func TestDiscoveryIsValidOpenRPC(t *testing.T) {
	home := harness.New(t)
	verdict := func(document string) string {
		return harness.Run(t, harness.Command("", node(t), "openrpc.mjs", harness.WriteFile(t, filepath.Join(home.Dir, "openrpc.json"), document)))
	}
	for method, command := range map[string][]string{
		"workspace/read":   {harness.Binary(t), "serve", "--stdio"},
		"test/simple_text": {fixture(t)},
	} {
		cmd := home.Program(command[0], command[1:]...)
		cmd.Stdin = strings.NewReader(`{"jsonrpc":"2.0","id":1,"method":"rpc.discover"}`)
		var response struct{ Result json.RawMessage }
		must(t, json.Unmarshal([]byte(harness.Run(t, cmd)), &response))
		document := string(response.Result)
		if !strings.Contains(document, `"`+method+`"`) {
			t.Errorf("%s is missing from %s", method, document)
		}
		if got := verdict(document); got != "valid" {
			t.Errorf("%s: %s", command[0], got)
		}
		if verdict(strings.ReplaceAll(document, `"schema":`, `"scheme":`)) == "valid" {
			t.Error("the validator takes a broken document too")
		}
	}
}
