package sdk

import (
	"strings"
	"testing"

	"github.com/rpcd/rpcd/ack"
	"github.com/rpcd/rpcd/client"
	"github.com/rpcd/rpcd/internal/rpcerr"
	"github.com/rpcd/rpcd/interop/internal/harness"
)

func TestProviderWithOnlyASocketAndJSON(t *testing.T) {
	t.Parallel()
	d := harness.Start(t)
	// -I -S: nothing that is installed can be imported.
	provider := harness.Spawn(t, d.Program("python3", "-I", "-S", harness.Path("examples", "provider", "provider.py"), d.Socket))
	provider.AwaitOutput("providing text/reverse")

	if got := d.Run("call", "text/reverse", "text=stressed"); !strings.Contains(got, `"desserts"`) {
		t.Errorf("rpcd call printed %s", got)
	}
	c := connect(t, d)
	tool := object{"name": "text_reverse", "arguments": object{"text": "é\u2028😀"}}
	if got, err := client.Call[string](t.Context(), c, "tools/call", tool); got != "😀\u2028é" {
		t.Errorf("the tool gave %q, %v", got, err)
	}
	if _, err := client.Call[string](t.Context(), c, "text/reverse", object{"text": ""}); ack.Code(err) != "EMPTY" {
		t.Errorf("an empty text gave %v", err)
	}
	if _, err := client.Call[string](t.Context(), c, "text/reverse", object{"text": 1}); rpcerr.ReasonOf(err) != rpcerr.InvalidParams {
		t.Errorf("a number gave %v", err)
	}
	d.Stop()
	if err := provider.Wait(); err != nil {
		t.Errorf("when the daemon stopped, the provider ended with %v", err)
	}
}
