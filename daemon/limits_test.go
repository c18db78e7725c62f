package daemon

import (
	"strings"
	"testing"
)

func TestTheLeastMaxBufferedCarriesTheLargestCall(t *testing.T) {
	h := newHome(t)
	h.configure("limits: {max_message: 1MiB, max_buffered: 2MiB}")
	_, stderr, status := h.run("serve")
	_, remedy, _ := strings.Cut(stderr, "give at least ")
	least, _, ok := strings.Cut(remedy, ",")
	if status != exitUsage || !ok {
		t.Fatalf("status %d: %s", status, stderr)
	}

	h.configure("limits: {max_message: 1MiB, max_buffered: " + least + "}")
	h.serve()
	const envelope = 100
	text := strings.Repeat("a", 1<<20-envelope)
	call := h.command("rpcd", "call", "system/echo", "-")
	call.Stdin = strings.NewReader(`{"text":"` + text + `"}`)
	if p := h.start(call); p.wait() != 0 || !strings.Contains(p.stdout.String(), text) {
		t.Errorf("with max_buffered at %s: %s", least, &p.stderr)
	}
}
