// Package systems checks the code for operating systems that the tests do not run on.
package systems

import (
	"os"
	"testing"

	"golang.org/x/tools/go/packages"

	"github.com/rpcd/rpcd/interop/internal/harness"
)

// Type-checking from source takes a tenth of the time of a cold cross-build,
// which .ci/release does.
func TestOtherSystemsTypeCheck(t *testing.T) {
	for system, arch := range map[string]string{"darwin": "arm64", "windows": "amd64"} {
		t.Run(system, func(t *testing.T) {
			loaded, err := packages.Load(&packages.Config{
				Mode: packages.LoadAllSyntax,
				Dir:  harness.Path(),
				Env:  append(os.Environ(), "GOOS="+system, "GOARCH="+arch, "CGO_ENABLED=0"),
			}, "./...")
			if err != nil || len(loaded) == 0 {
				t.Fatalf("loaded %d packages: %v", len(loaded), err)
			}
			for pkg := range packages.Postorder(loaded) {
				for _, err := range pkg.Errors {
					t.Error(err)
				}
			}
		})
	}
}
