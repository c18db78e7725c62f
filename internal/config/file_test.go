package config

import (
	"strings"
	"testing"
	"time"

	"golang.org/x/text/encoding"
	"golang.org/x/text/encoding/unicode"
	"golang.org/x/text/encoding/unicode/utf32"
)

func TestFilesAsEditorsSaveThem(t *testing.T) {
	isolate(t)
	const text = "# réglages\ndata_dir: /données # où\nlimits:\n  call_timeout: 5s\n"
	encode := func(e encoding.Encoding) string {
		s, err := e.NewEncoder().String(strings.ReplaceAll(text, "\n", "\r\n"))
		if err != nil {
			t.Fatal(err)
		}
		return s
	}
	for name, saved := range map[string]string{
		"BOM":                   encode(unicode.UTF8BOM),
		"CRLF":                  encode(unicode.UTF8),
		"CR":                    strings.ReplaceAll(text, "\n", "\r"),
		"UTF-16LE":              encode(unicode.UTF16(unicode.LittleEndian, unicode.UseBOM)),
		"UTF-16BE":              encode(unicode.UTF16(unicode.BigEndian, unicode.UseBOM)),
		"UTF-16LE without BOM":  encode(unicode.UTF16(unicode.LittleEndian, unicode.IgnoreBOM)),
		"UTF-16BE without BOM":  encode(unicode.UTF16(unicode.BigEndian, unicode.IgnoreBOM)),
		"UTF-32":                encode(utf32.UTF32(utf32.LittleEndian, utf32.UseBOM)),
		"code page in comments": strings.NewReplacer("ré", "r\xe9", "où", "o\xf9").Replace(text),
		"no last newline":       strings.TrimSpace(text),
		"blank lines with tabs": strings.ReplaceAll(text, "\n", " \n\t\n"),
		"document markers":      "---\n" + text + "---\n",
		"anchors":               "limits: {read_timeout: &t 5s, call_timeout: *t}\ndata_dir: /données",
		"JSON":                  `{"data_dir": "/données", "limits": {"call_timeout": "5s"}}`,
	} {
		c, err := Load(file(t, saved))
		if err != nil {
			t.Errorf("%s: %v", name, err)
		} else if c.DataDir != "/données" || c.Limits.CallTimeout != 5*time.Second {
			t.Errorf("%s: read %q and %v", name, c.DataDir, c.Limits.CallTimeout)
		}
	}
	for _, empty := range []string{"", "\n", "\ufeff", "\xff\xfe", "# nothing\n", "---\n", "{}", "limits:\n", "limits: ~", "limits: {rate: ~}"} {
		if keys := differing(load(t, ""), load(t, file(t, empty))); keys != nil {
			t.Errorf("%q changes %v", empty, keys)
		}
	}
}

func TestMistakesAreNamed(t *testing.T) {
	isolate(t)
	for text, want := range map[string]string{
		"limits:\n  max_mesage: 1MiB":        `:2: unknown key "limits.max_mesage"; did you mean limits.max_message?`,
		"limit:\n  rate: 1":                  `:1: unknown key "limit"; did you mean limits?`,
		"Log:\n  level: info":                `:1: unknown key "Log"; did you mean log?`,
		"listen:\ntcp: 7000":                 `:2: unknown key "tcp"; did you mean listen.tcp?`,
		"log:\n  colour: on":                 `:2: unknown key "log.colour"; the keys here are level, format`,
		"log:\n  level: info\n  level: warn": ":3: log.level: already set on line 2",
		"listen: 7000":                       `:1: listen: expected "key: value" lines`,
		"log:\n  level:debug":                "with a space after the colon",
		"version: 2":                         ":1: version: this rpcd reads version 1 only",
		"log: {level: debgu}":                "did you mean debug?",
		"limits: {call_timeout: 30}":         "limits.call_timeout: 30 needs a unit: write 30s",
		"limits: {call_timeout: -1s}":        "expected a duration above zero",
		"limits: {max_message: 16 Mbit}":     `expected a size such as 16MiB, 500 kB or 65536, not "16 Mbit"`,
		"limits: {max_message: 16}":          "leaves no room for a reply",
		"limits:\n  max_message: 1,5 MB":     "expected a size",
		"limits: {max_batch: 1.000}":         "expected a whole number",
		"limits: {max_batch: 0}":             "expected a whole number above zero",
		"limits: {rate: 0}":                  "or off",
		"limits: {rate: nan}":                "expected calls a second",
		"limits: {rate: [1]}":                "expected one value, not a list",
		"limits: {max_buffered: 32MiB}":      "limits.max_buffered: 32MiB cannot hold a message of limits.max_message (16MiB) and its answer; give at least 34953KiB",
		"listen: {allow_hosts: ['*.lan']}":   "listen.allow_hosts: expected one host name, with no wildcard",
		"limits: {methods: [{rate: 1}]}":     "limits.methods[0]: needs a match",
		"limits: {methods: [{mach: a/b}]}":   "did you mean limits.methods[0].match?",
		"listen: {tcp: 70000}":               "listen.tcp: address",
		"listen: {tcp: true}":                "expected a port or host:port",
		"listen: {tcp: 'tls://:1'}":          "tls.cert",
		"listen: {socket: 7000}":             "belongs in listen.tcp",
		"listen: {socket_mode: 0999}":        "expected an octal mode",
		"listen: {tcp: 7000, http: 7000}":    "listen.http: 127.0.0.1:7000 is already the address of listen.tcp",
		"listen: {allow_from: [10.0.0/8]}":   "expected an address or a range",
		"listen: {allow_origins: ['*']}":     "no wildcard",
		"workspace: {roots: ~}":              "write ~/ for the home folder",
		"log:\u00a0\n  level: info":          "no-break space",
		"workspace:\n  deny:\n    - !a.pem":  `:3: workspace.deny: put a value that starts with "!" in quotes`,
		"auth: {required: maybe}":            "expected true or false",
		"tls: {cert: a.pem}":                 "tls.cert: needs tls.key too",
		"data_dir: $RPCD_NOWHERE/d":          "RPCD_NOWHERE is not set",
		"workspace: {deny: ['[a']}":          "expected a glob",
		"mcp: {include: ['*/read']}":         "can only come last",
		"mcp: {upstreams: [{name: a}]}":      "mcp.upstreams[0]: needs a command or a url",
		"plugins: {runner: sh -c 'a b'}":     "write it as a list",
		"wires: {irpc: {addr: 7000}}":        "needs wires.irpc.methods",
		"log:\n\tlevel: info":                ":2: not valid YAML: indent with spaces",
		"\nworkspace:\n  deny: [*.pem]":      `:3: not valid YAML: put a value that starts with "*" in quotes`,
		"listen:\n  tcp: [::1]:7000":         ":2: not valid YAML: put an IPv6 address in quotes",
		`data_dir: "C:\Users\me"`:            "single quotes",
		"version: 1\n---\nversion: 1":        "a second document",
		"\ndata_dir: /donn\xe9es":            ":2: this line is in a legacy code page",
		"a: &a {log: *a}\nlog: *a":           `unknown key "log.log"`,

		"mcp: {upstreams: [{name: a, command: a}, {name: a, command: b}]}": `two of them are named "a"`,
		"log: {level: x, format: y}\nother: 1":                             "\n", // all at once
	} {
		path := file(t, text)
		if _, err := Load(path); err == nil || !strings.HasPrefix(err.Error(), path+":") || !strings.Contains(err.Error(), want) {
			t.Errorf("%q:\n got %v\nwant %s", text, err, want)
		}
	}
}

func TestMistakesOutsideTheFileAreNamed(t *testing.T) {
	isolate(t)
	t.Setenv("RPCD_LIMITS_MAX_MESAGE", "1MiB")
	t.Setenv("RPCD_LOG_FORMAT", "xml")
	t.Setenv("RPCD_MCP_UPSTREAMS", "[{")
	_, err := Load("", Flag{"tcp", "listen.tcp", []string{"x"}})
	for _, want := range []string{
		"RPCD_LIMITS_MAX_MESAGE: unknown setting; did you mean RPCD_LIMITS_MAX_MESSAGE?",
		"RPCD_LOG_FORMAT: log.format: expected one of text, json",
		"RPCD_MCP_UPSTREAMS: mcp.upstreams: expected a YAML or JSON list",
		"--tcp: listen.tcp: expected a port",
	} {
		if err == nil || !strings.Contains(err.Error(), want) {
			t.Errorf("got %v\nwant %s", err, want)
		}
	}
}

func FuzzParseFile(f *testing.F) {
	f.Add("limits:\n  max_message: 16 MB\n  methods: [{match: a/*, rate: 1/s}]\n")
	f.Add("mcp: {upstreams: [&a {name: a, command: ./a b, env: {A: b}}, *a]}")
	f.Add("\xff\xfel\x00o\x00g\x00:\x00")
	f.Fuzz(func(t *testing.T, text string) {
		c, err := Load(file(t, text))
		if err != nil {
			return
		}
		if _, err := c.JSON(); err != nil {
			t.Errorf("loaded, but cannot be shown: %v", err)
		}
	})
}
