package sdk

import (
	"os/exec"
	"path/filepath"
	"regexp"
	"testing"

	"github.com/rpcd/rpcd/interop/internal/harness"
)

// runSuite runs a library's own tests against the real daemon. The runner must
// print passed, since it also exits with 0 when it finds no test.
func runSuite(t *testing.T, cmd *exec.Cmd, passed string) {
	t.Helper()
	cmd.Env = append(cmd.Environ(), "RPCD_BIN="+harness.Binary(t))
	p := harness.Spawn(t, cmd)
	if err := p.Wait(); err != nil {
		t.Fatal(err)
	}
	summary := regexp.MustCompile(passed).FindString(p.Stdout() + p.Stderr())
	if summary == "" {
		t.Fatalf("no test ran:\n%s%s", p.Stdout(), p.Stderr())
	}
	t.Log(summary)
}

func TestPythonSuite(t *testing.T) {
	t.Parallel()
	tests := harness.Path("sdk", "python", "tests")
	runSuite(t, harness.Command(tests, python(t), "-B", "-m", "unittest"), `Ran [1-9]\d+ tests`)
}

func TestNodeSuite(t *testing.T) {
	t.Parallel()
	suite := filepath.Join(nodeProject(t), "suite")
	copyFiles(t, suite, harness.Path("sdk", "node", "test"), "*.js")
	runSuite(t, harness.Command(suite, "node", "--test", "--test-reporter=tap"), `# pass [1-9]\d+`)
}

func TestRustSuite(t *testing.T) {
	t.Parallel()
	runSuite(t, harness.Cargo(t, harness.Path("sdk", "rust"), "test", "--quiet", "--locked"), `[1-9]\d+ passed`)
}
