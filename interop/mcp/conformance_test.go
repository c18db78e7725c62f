package mcp_test

import (
	"os"
	"path/filepath"
	"regexp"
	"strings"
	"testing"

	"github.com/rpcd/rpcd/interop/internal/harness"
)

func fixture(t *testing.T) string { return harness.GoBuild(t, harness.Path("interop", "mcpfixture")) }

func serveFixture(t *testing.T) (url string) {
	server := harness.Spawn(t, harness.Command("", fixture(t), "-http", "127.0.0.1:0"))
	server.AwaitOutput("/mcp\n")
	return regexp.MustCompile(`http://\S+`).FindString(server.Stderr())
}

func TestConformance(t *testing.T) {
	suite := filepath.Join(harness.Npm(t, "."), "node_modules", "@modelcontextprotocol", "conformance")
	for _, revision := range []struct {
		name     string
		required int
		unscored []string // that rpcd passes as well
	}{
		{handshake, 30, []string{"server-session-lifecycle"}},
		{stateless, 37, []string{"http-header-validation", "http-custom-header-server-validation"}},
	} {
		t.Run(revision.name, func(t *testing.T) {
			output := harness.Run(t, harness.Command(t.TempDir(), node(t), filepath.Join(suite, "dist", "index.js"),
				"server", "--url", serveFixture(t), "--requirements", revision.name))
			passed := func(scenarios []string) (n int) {
				for _, name := range scenarios {
					if regexp.MustCompile(`(?m)^✓ ` + name + `: [1-9]\d* passed, 0 failed`).MatchString(output) {
						n++
					} else {
						t.Errorf("%s did not pass", name)
					}
				}
				return n
			}
			n := passed(requiredScenarios(t, filepath.Join(suite, "requirements", revision.name+".yaml")))
			passed(revision.unscored)
			t.Logf("%d of %d required scenarios passed", n, revision.required)
			if t.Failed() || n != revision.required {
				t.Fatal(output)
			}
		})
	}
}

// requiredScenarios reads the list under "server:" in one of the suite's files.
func requiredScenarios(t *testing.T, path string) (names []string) {
	text, err := os.ReadFile(path)
	must(t, err)
	for line := range strings.Lines(regexp.MustCompile(`(?m)^server:\n(  - .*\n)+`).FindString(string(text))) {
		if name, ok := strings.CutPrefix(strings.TrimSpace(line), "- "); ok {
			names = append(names, name)
		}
	}
	return names
}
