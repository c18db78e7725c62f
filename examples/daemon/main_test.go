package main

import (
	"os"
	"testing"

	"github.com/rogpeppe/go-internal/testscript"
)

func TestMain(m *testing.M) {
	os.Setenv("GORACE", os.Getenv("GORACE")+" atexit_sleep_ms=0")
	testscript.Main(m, map[string]func(){"notesd": main})
}

func TestNotes(t *testing.T) {
	testscript.Run(t, testscript.Params{Dir: "testdata", Setup: privateHome})
}

func privateHome(env *testscript.Env) error {
	env.Setenv("XDG_CONFIG_HOME", env.WorkDir+"/config")
	env.Setenv("XDG_DATA_HOME", env.WorkDir+"/data")
	return nil
}
