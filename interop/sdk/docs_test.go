package sdk

import (
	"fmt"
	"path/filepath"
	"regexp"
	"strings"
	"testing"

	"github.com/rpcd/rpcd/interop/internal/harness"
)

// TestDocs runs every program in the libraries' pages. One that is followed by
// a text block must print it. Any other is a provider, and keeps running.
func TestDocs(t *testing.T) {
	t.Parallel()
	// Each function saves a program under a name, and returns the command that runs it.
	pages := map[string]func(t *testing.T, name, source string) []string{
		"python": func(t *testing.T, name, source string) []string {
			return []string{python(t), harness.WriteFile(t, filepath.Join(scratch, name+".py"), source)}
		},
		"node": func(t *testing.T, name, source string) []string {
			path := filepath.Join(nodeProject(t), name)
			harness.WriteFile(t, path+".mts", source)
			compileTypeScript(t, path+".mts")
			return []string{"node", path + ".mjs"}
		},
		"rust": func(t *testing.T, name, source string) []string {
			harness.WriteFile(t, filepath.Join(rustProject(t), "src", "bin", name+".rs"), source)
			return []string{harness.CargoBuild(t, rustProject(t), name)}
		},
	}
	example := regexp.MustCompile("(?s)```(?:python|ts|rust)\n(.*?)```\n(?:\n```text\n(.*?)```)?")
	namespace := regexp.MustCompile(`(?:Namespace|Namespace::new|provide)\("(\w+)"`)

	for language, save := range pages {
		t.Run(language, func(t *testing.T) {
			examples := example.FindAllStringSubmatch(readFile(t, harness.Path("docs", "sdk-"+language+".md")), -1)
			if len(examples) == 0 {
				t.Fatal("the page has no examples")
			}
			d := harness.Start(t)
			for i, found := range examples {
				source, want := found[1], found[2]
				command := save(t, fmt.Sprintf("sdk-doc-%d", i), source)
				cmd := d.Program(command[0], command[1:]...)
				if want == "" {
					method := `"` + namespace.FindStringSubmatch(source)[1] + "/"
					harness.Spawn(t, cmd).Await(method, func() bool { return strings.Contains(d.Run("call", "system/methods"), method) })
				} else if got := harness.Run(t, cmd); got != want {
					t.Errorf("%s\nprinted:\n%s\nbut the page says:\n%s", source, got, want)
				}
			}
		})
	}
}
