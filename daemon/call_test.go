//go:build unix

package daemon

import (
	"fmt"
	"log/slog"
	"regexp"
	"strings"
	"syscall"
	"testing"

	"github.com/rpcd/rpcd/internal/config"
	"github.com/rpcd/rpcd/server"
)

func TestInterruptCancelsTheCall(t *testing.T) {
	t.Parallel()
	h := newHome(t)
	daemon := h.serveDemo("--tcp", "0")
	call := h.waitingCall(daemon, "--addr", daemon.url("json-rpc"))
	call.signal(syscall.SIGINT)
	call.expect(130, &call.stderr, "")
	daemon.awaitLog("demo cancelled")
}

func TestStreamAnswersEachLineAsItIsTyped(t *testing.T) {
	t.Parallel()
	h := newHome(t)
	h.serveDemo()
	cmd := h.command("rpcd", "call", "demo/upper")
	in, err := cmd.StdinPipe()
	if err != nil {
		t.Fatal(err)
	}
	call := h.start(cmd)
	fmt.Fprintln(in, "a")
	call.await(`"A"`, &call.stdout)
	fmt.Fprintln(in, "quit") // the method ends while the input is still open
	call.expect(0, &call.stdout, `"data":1`)
}

func TestWatchCarriesOnAcrossARestart(t *testing.T) {
	t.Parallel()
	h := newHome(t)
	daemon := h.serve()
	watch := h.start(h.command("rpcd", "watch", "build.*", "--count", "2"))
	watch.awaitLog("watching build.*")
	h.must("call", "events/publish", "topic=other", "payload=0")
	h.must("call", "events/publish", "topic=build.start", "payload.n=1")
	watch.await("build.start", &watch.stdout)

	daemon.signal(syscall.SIGTERM)
	daemon.wait()
	watch.awaitLog("lost the daemon")
	h.serve()
	watch.awaitLog("events may have been missed")
	h.must("call", "events/publish", "topic=build.done", "payload=ok")

	const event = `\{"id":"[^"]+","topic":"build\.%s","ts":\d+,"source":"owner","payload":%s\}\n`
	want := regexp.MustCompile("^" + fmt.Sprintf(event, "start", `\{"n":1\}`) + fmt.Sprintf(event, "done", `"ok"`) + "$")
	if status := watch.wait(); status != 0 || !want.MatchString(watch.stdout.String()) {
		t.Errorf("status %d:\n%s", status, &watch.stdout)
	}
}

func TestGivingAToken(t *testing.T) {
	t.Parallel()
	h := newHome(t)
	h.env = append(h.env, "HOME="+h.dir)
	token := h.must("token", "create", "ci", "--scope", "system/echo")
	// UTF-16, as PowerShell's > writes it.
	h.write("token.txt", "\xff\xfe"+strings.Join(strings.Split(token+"\r\n", ""), "\x00")+"\x00")
	addr := "--addr=" + h.serve("--tcp", "0", "--auth").url("json-rpc")

	if _, stderr, status := h.run("call", addr, "system/ping"); status != 3 || !strings.Contains(stderr, "give a token with --token-file") {
		t.Errorf("without a token: status %d, %s", status, stderr)
	}
	for _, misplaced := range [][]string{{"status", "--addr", token}, {"status", token}, {"call", "system/echo", token}, {token}} {
		if _, stderr, status := h.run(misplaced...); status == 0 || strings.Contains(stderr, token) {
			t.Errorf("a misplaced token: status %d, %s", status, stderr)
		}
	}
	// No shell expands the ~ here, or in an MCP host's settings.
	if got := h.must("status", addr, "--token-file=~/token.txt"); !strings.HasSuffix(got, `"principal":{"name":"ci","scopes":["system/echo"]}}`) {
		t.Errorf("status with a narrow token: %s", got)
	}
}

// serveBare serves the demo methods with the framework alone.
func (h *home) serveBare() *server.Server {
	h.t.Helper()
	srv := server.New(&server.Options{Logger: slog.New(slog.DiscardHandler)})
	demoMethods(srv)
	l, err := srv.Listen(h.socket)
	if err != nil {
		h.t.Fatal(err)
	}
	go func() { _ = srv.Serve(l) }()
	h.t.Cleanup(func() { srv.Close() })
	return srv
}

func TestCommandsOnAServerWithoutSystemMethods(t *testing.T) {
	t.Parallel()
	h := newHome(t)
	h.serveBare()
	for command, want := range map[string]string{
		"call demo/types text=123 limit=5": `"data":{"text":"123","limit":5}`,
		"call demo/count to=2":             "1\n2\n{",
		"methods demo/count":               `"kind":"server-stream","params":{"type":"object","properties":{"to":{"type":"integer"}},"required":["to"]},"result":{"type":"string"}`,
		"status":                           `"principal":{"name":"owner"`,
	} {
		if got := h.must(strings.Fields(command)...); !strings.Contains(got, want) {
			t.Errorf("%s:\n got %s\nwant %s", command, got, want)
		}
	}
}

func TestLogKeepsCallersTextInert(t *testing.T) {
	for _, format := range []string{"text", "json"} {
		var log strings.Builder
		newLogger(&log, config.Log{Format: format}).Info(hostile, hostile, hostile)
		if record := strings.TrimSuffix(log.String(), "\n"); strings.ContainsAny(record, "\x1b\a\u009b\r\n") || !strings.Contains(record, "forged") {
			t.Errorf("%s: %q", format, record)
		}
	}
}
