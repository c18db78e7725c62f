// Package sdk tests the Python, Node and Rust libraries as their users get
// them: built into packages, and installed outside the checkout.
package sdk

import (
	"fmt"
	"os"
	"path/filepath"
	"strings"
	"sync"
	"testing"

	"github.com/rpcd/rpcd/interop/internal/harness"
)

// scratch holds the installations, which all tests share.
var scratch string

func TestMain(m *testing.M) {
	var err error
	if scratch, err = os.MkdirTemp("", "rpcd-sdk"); err != nil {
		fmt.Fprintln(os.Stderr, err)
		os.Exit(1)
	}
	defer os.RemoveAll(scratch)
	m.Run()
}

// shared makes install run for the first test that needs it.
func shared(install func(*testing.T) string) func(*testing.T) string {
	var once sync.Once
	var result string
	return func(t *testing.T) string {
		t.Helper()
		once.Do(func() { result = install(t) })
		if result == "" {
			t.Fatal("the installation failed in an earlier test")
		}
		return result
	}
}

// python returns the interpreter of an environment that holds only our wheel.
var python = shared(func(t *testing.T) string {
	wheels, venv := filepath.Join(scratch, "wheels"), filepath.Join(scratch, "venv")
	interpreter := filepath.Join(venv, "bin", "python")
	run(t, "", "python3", "-m", "pip", "wheel", "--quiet", "--wheel-dir", wheels, harness.Path("sdk", "python"))
	run(t, "", "python3", "-m", "venv", venv)
	// With no index, a dependency on anything would fail.
	run(t, "", interpreter, "-m", "pip", "install", "--quiet", "--no-index", only(t, wheels, "*.whl"))
	return interpreter
})

// nodeProject returns a project that depends only on our tarball.
var nodeProject = shared(func(t *testing.T) string {
	// Packed from a copy with nothing installed or built, as a fresh clone is.
	source, project := filepath.Join(scratch, "node-source"), filepath.Join(scratch, "node")
	copyFiles(t, source, harness.Path("sdk", "node"), "*.json", "src/*")
	run(t, source, "npm", "pack", "--silent")
	harness.WriteFile(t, filepath.Join(project, "package.json"), `{"type": "module", "private": true}`)
	run(t, project, "npm", "install", "--offline", "--no-audit", "--no-fund", only(t, source, "*.tgz"))
	only(t, project, "node_modules/[^.]*")
	return project
})

// compileTypeScript checks a file of nodeProject against the package's own
// types alone, and writes the JavaScript beside it.
func compileTypeScript(t *testing.T, file string) {
	t.Helper()
	tsc := filepath.Join(scratch, "node-source", "node_modules", ".bin", "tsc")
	run(t, nodeProject(t), tsc, "--strict", "--skipDefaultLibCheck", "--module", "nodenext", "--target", "es2022", file)
}

// rustProject returns a copy of the Rust peer that depends on our unpacked crate.
var rustProject = shared(func(t *testing.T) string {
	packed, project := filepath.Join(scratch, "packed"), filepath.Join(scratch, "rust")
	harness.Run(t, harness.Cargo(t, harness.Path("sdk", "rust"),
		"package", "--quiet", "--locked", "--allow-dirty", "--no-verify", "--target-dir", packed))
	// Cargo packs files with a fixed date, which its build cache would take for unchanged.
	run(t, packed, "tar", "-xmzf", only(t, packed, "package/*.crate"))

	copyFiles(t, project, "peers/rust", "Cargo.*", "src/*")
	manifest := filepath.Join(project, "Cargo.toml")
	before, after, found := strings.Cut(readFile(t, manifest), "../../../../sdk/rust")
	if !found {
		t.Fatal("the peer's manifest does not name the library")
	}
	harness.WriteFile(t, manifest, before+only(t, packed, "rpcd-*")+after)
	return project
})

func run(t *testing.T, dir, name string, args ...string) {
	t.Helper()
	harness.Run(t, harness.Command(dir, name, args...))
}

// only returns the one file in dir that matches pattern.
func only(t *testing.T, dir, pattern string) string {
	t.Helper()
	found, err := filepath.Glob(filepath.Join(dir, pattern))
	if len(found) != 1 {
		t.Fatalf("want one %s in %s, got %v (%v)", pattern, dir, found, err)
	}
	return found[0]
}

func copyFiles(t *testing.T, to, from string, patterns ...string) {
	t.Helper()
	for _, pattern := range patterns {
		found, err := filepath.Glob(filepath.Join(from, pattern))
		if len(found) == 0 {
			t.Fatalf("no %s in %s (%v)", pattern, from, err)
		}
		for _, file := range found {
			harness.WriteFile(t, filepath.Join(to, strings.TrimPrefix(file, from)), readFile(t, file))
		}
	}
}

func readFile(t *testing.T, path string) string {
	t.Helper()
	data, err := os.ReadFile(path)
	if err != nil {
		t.Fatal(err)
	}
	return string(data)
}
