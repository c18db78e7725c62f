package daemon

import (
	"fmt"
	"strings"
	"testing"
)

func TestTokensReachNeitherAChildNorTheLog(t *testing.T) {
	for _, format := range []string{"text", "json"} {
		h := newHome(t)
		ours, given := h.must("token", "create", "ours", "--scope", "*"), h.must("token", "create", "given", "--scope", "*")
		h.env = append(h.env, "RPCD_TOKEN="+ours, "COPY="+ours)
		h.configure(fmt.Sprintf(`
log: {format: %s}
mcp: {upstreams: [{name: up, env: [GIVEN=%s], command: [sh, -c, 'env >&2; echo that is all >&2; cat >/dev/null']}]}
`, format, given))
		daemon := h.start(h.command("rpcd", "serve"))
		daemon.awaitLog("that is all")
		log := daemon.stderr.String() + h.must("plugin", "logs", "up")
		if strings.Contains(log, "RPCD_TOKEN") || strings.Contains(log, "COPY=") {
			t.Errorf("the child inherited a token:\n%s", log)
		}
		if strings.Contains(log, given) || !strings.Contains(log, "GIVEN=[token]") {
			t.Errorf("the token that the child printed is not redacted:\n%s", log)
		}
	}
}
