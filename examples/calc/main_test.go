package main

import (
	"context"
	"os"
	"os/exec"
	"strings"
	"testing"
	"time"

	"github.com/rpcd/rpcd/client"
)

func TestMain(m *testing.M) {
	if os.Getenv("CALC_TEST_SERVE") != "" {
		main()
	}
	os.Exit(m.Run())
}

func TestServes(t *testing.T) {
	self, err := os.Executable()
	if err != nil {
		t.Fatal(err)
	}
	t.Chdir(t.TempDir())
	cmd := exec.Command(self)
	cmd.Env, cmd.Stderr = append(os.Environ(), "CALC_TEST_SERVE=1"), os.Stderr
	if err := cmd.Start(); err != nil {
		t.Fatal(err)
	}
	defer func() { _, _ = cmd.Process.Kill(), cmd.Wait() }()

	ctx, cancel := context.WithTimeout(t.Context(), time.Minute)
	defer cancel()
	c := client.New("./calc.sock", &client.Options{Wait: true})
	defer c.Close()
	for method, params := range map[string]any{
		"calc/add":   AddParams{2, 3},
		"tools/call": map[string]any{"name": "calc_add", "arguments": AddParams{2, 3}},
	} {
		if sum, err := client.Call[int](ctx, c, method, params); sum != 5 || err != nil {
			t.Errorf("%s = %d, %v", method, sum, err)
		}
	}
}

func TestIsTheREADMEsProgram(t *testing.T) {
	source, _ := os.ReadFile("main.go")
	readme, _ := os.ReadFile("../../README.md")
	if _, program, _ := strings.Cut(string(source), "\npackage main\n"); program == "" || !strings.Contains(string(readme), program) {
		t.Error("README.md does not show this program")
	}
}

func TestLinksNothingHeavy(t *testing.T) {
	deps, err := exec.Command("go", "list", "-deps", ".").Output()
	if err != nil {
		t.Fatal(err)
	}
	for _, heavy := range []string{"viper", "sqlite", "quic", "prometheus", "go-sdk"} {
		if strings.Contains(string(deps), heavy) {
			t.Errorf("a program on server and mcp links %s", heavy)
		}
	}
}
