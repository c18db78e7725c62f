package harness

import (
	"os"
	"os/exec"
	"path/filepath"
	"sync"
	"testing"
)

// goBuilt holds the programs that this process has already brought up to date.
var goBuilt sync.Map

// Binary returns the path of the rpcd command, built from the checkout.
func Binary(t testing.TB) string {
	t.Helper()
	return GoBuild(t, Path("cmd", "rpcd"))
}

// GoBuild builds the main package in dir and returns the program's path.
func GoBuild(t testing.TB, dir string) string {
	t.Helper()
	dir = abs(t, dir)
	program := filepath.Join(Cache(t, "go", digest(dir)), filepath.Base(dir))
	defer lock(t, program)()
	if _, ok := goBuilt.Load(program); !ok {
		Run(t, Command(dir, "go", "build", "-buildvcs=false", "-o", program, "."))
		goBuilt.Store(program, true)
	}
	return program
}

// Npm installs what dir's package-lock.json pins into dir/node_modules, and
// returns the absolute path of dir.
func Npm(t testing.TB, dir string) string {
	t.Helper()
	dir = abs(t, dir)
	install(t, filepath.Join(dir, "node_modules"), read(t, filepath.Join(dir, "package-lock.json")), func() {
		Run(t, Command(dir, "npm", "ci", "--no-audit", "--no-fund", "--prefer-offline"))
	})
	return dir
}

// Venv returns the interpreter of a virtual environment that holds what the
// requirements file pins. The environment is shared: install nothing into it.
func Venv(t testing.TB, requirements string) (python string) {
	t.Helper()
	pins := read(t, requirements)
	dir := Cache(t, "venv", digest(pins))
	python = filepath.Join(dir, "bin", "python")
	install(t, dir, pins, func() {
		Run(t, Command("", "python3", "-m", "venv", "--clear", dir))
		Run(t, Command("", python, "-m", "pip", "install", "--quiet", "-r", requirements))
	})
	return python
}

// install runs fill unless dir was already filled, to the end, from these pins.
func install(t testing.TB, dir, pins string, fill func()) {
	t.Helper()
	defer lock(t, dir)()
	stamp := filepath.Join(dir, ".installed")
	if have, _ := os.ReadFile(stamp); string(have) != digest(pins) {
		fill()
		WriteFile(t, stamp, digest(pins))
	}
}

// cargoTarget is inside the checkout: Cargo goes by relative paths and file
// times, so in a shared folder it would take another clone's build for ours.
var cargoTarget = Path(".ci", "target")

// Cargo returns a cargo command that runs in dir. All crates share one target
// folder and one profile, so a common dependency is compiled once.
// .ci/lint-polyglot uses the same settings.
func Cargo(t testing.TB, dir string, args ...string) *exec.Cmd {
	t.Helper()
	cmd := Command(dir, "cargo", args...)
	cmd.Env = append(os.Environ(),
		"CARGO_TARGET_DIR="+cargoTarget, "CARGO_PROFILE_DEV_DEBUG=false", "CARGO_INCREMENTAL=0")
	return cmd
}

// CargoBuild builds a binary of the crate in dir, as its Cargo.lock pins it,
// and returns the program's path. The name must be unique among our crates.
func CargoBuild(t testing.TB, dir, bin string) string {
	t.Helper()
	Run(t, Cargo(t, dir, "build", "--quiet", "--locked", "--bin", bin))
	return filepath.Join(cargoTarget, "debug", bin)
}
