package sock

import (
	"strings"
	"testing"
)

func TestParse(t *testing.T) {
	for in, want := range map[string]string{
		"/run/a.sock":          "unix:///run/a.sock",
		"a.sock":               "unix://a.sock",
		"./a:1":                "unix://./a:1",
		`C:\run\a.sock`:        `unix://C:\run\a.sock`,
		"unix:///run/a.sock":   "unix:///run/a.sock",
		"unix://7000":          "unix://7000",
		"7000":                 "tcp://127.0.0.1:7000",
		" :7000\n":             "tcp://127.0.0.1:7000",
		"box:7000":             "tcp://box:7000",
		"[::1]:0":              "tcp://[::1]:0",
		"tcp://:7000":          "tcp://127.0.0.1:7000",
		"TCP://0.0.0.0:7000/":  "tcp://0.0.0.0:7000",
		"tls://box.local:7000": "tls://box.local:7000",
		"tls://7000":           "tls://127.0.0.1:7000",
	} {
		got, err := Parse(in)
		if err != nil || got.String() != want {
			t.Errorf("Parse(%q) = %v, %v; want %s", in, got, err, want)
		}
		if again, err := Parse(got.String()); err != nil || again != got {
			t.Errorf("%v reads back as %v, %v", got, again, err)
		}
	}
}

func TestParseErrors(t *testing.T) {
	for in, want := range map[string]string{
		"":             "empty",
		"unix://":      "empty",
		"ftp://box:21": "unknown scheme",
		"tcp://box":    "host:port",
		"localhost":    "host:port",
		"127.0.0.1":    "host:port",
		"::1":          "host:port",
		"box:":         "port must be",
		"box:http":     "port must be",
		"70000":        "port must be",
	} {
		if _, err := Parse(in); err == nil || !strings.Contains(err.Error(), want) {
			t.Errorf("Parse(%q): %v; want %q", in, err, want)
		}
	}
}
