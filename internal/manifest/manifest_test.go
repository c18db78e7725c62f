package manifest

import (
	"fmt"
	"os"
	"path/filepath"
	"reflect"
	"strings"
	"testing"
	"unicode/utf16"
)

func folder(t *testing.T, files map[string]string) string {
	t.Helper()
	dir := t.TempDir()
	for name, text := range files {
		path := filepath.Join(dir, name)
		if err := os.MkdirAll(filepath.Dir(path), 0o700); err != nil {
			t.Fatal(err)
		}
		if err := os.WriteFile(path, []byte(text), 0o600); err != nil {
			t.Fatal(err)
		}
	}
	return dir
}

func withFields(fields string) string {
	return `{"name": "demo", "backend": {"command": ["x"]}, ` + fields + `}`
}

func TestAManifestOfTheOriginalRuntimeLoads(t *testing.T) {
	m, err := Load(folder(t, map[string]string{"src/index.ts": "", File: `{
		"name": "polls", "version": "0.1.0", "api_version": "^1.0", "author": "A", "description": "Polls", "type": "standalone",
		"backend": {"entry": "src/index.ts"}, "frontend": {"entry": "index.html"}, "sidebar": {"contributes": true},
		"resources": {"memory_mb": 64}, "permissions": ["data.sql:self", "runtime.log"], "theme": "dark",
		"settings": [{"key": "n", "label": "N", "type": "number", "stops": [{"value": 1, "label": "one"}]}],
		"public_schema": {"polls": {"columns": ["id"], "description": "All"}}}`}))
	if err != nil {
		t.Fatal(err)
	}
	if m.Name != "polls" || m.Methods != nil || m.Settings[0].Default != 0.0 || len(m.Warnings) != 1 || !strings.Contains(m.Warnings[0], `"theme"`) {
		t.Errorf("got %+v", m)
	}
}

func TestUnicodeEncodings(t *testing.T) {
	text := withFields(`"description": "Café ☕"`) + "\r\n"
	var wide []byte
	for _, unit := range utf16.Encode([]rune("\uFEFF" + text)) {
		wide = append(wide, byte(unit), byte(unit>>8))
	}
	for _, saved := range []string{text, "\uFEFF" + text, string(wide)} {
		if m, err := Load(folder(t, map[string]string{File: saved})); err != nil || m.Description != "Café ☕" {
			t.Errorf("%q: %+v, %v", saved[:4], m, err)
		}
	}
}

func TestMistakesAreNamed(t *testing.T) {
	for text, want := range map[string]string{
		``:                                  "line 1 is not valid JSON",
		`[]`:                                "must be an object",
		"{\n\"name\": \"a\",\n}":            "line 3 is not valid JSON",
		withFields("\"version\": \"\xe9\""): "save it again as UTF-8",
		`{"name": "../up"}`:                 `name is "../up"`,
		`{"name": "a"}`:                     "there is nothing to run",
		`{"name": "a", "backend": {"command": "python3 main.py"}}`:                 "backend.command must be an array",
		`{"name": "a", "backend": {"comand": ["x"]}}`:                              `"backend.comand"; did you mean "command"?`,
		`{"name": "a", "backend": {"entry": "../x.js"}}`:                           "inside the plugin's folder",
		`{"name": "a", "backend": {"entry": "gone.js"}}`:                           "gone.js",
		`{"name": "a", "backend": {"entry": "x", "command": ["x"]}}`:               "keep one",
		withFields(`"permission": []`):                                             `did you mean "permissions"?`,
		withFields(`"api_version": "^2.0"`):                                        "this host speaks 1.0.0",
		withFields(`"permissions": ["kv"]`):                                        `"resource.action"`,
		withFields(`"permissions": ["http.fetch:*.example.com"]`):                  `"prefix.*"`,
		withFields(`"permissions": ["data.read:notes.*"]`):                         "must name each table",
		withFields(`"permissions": ["events.subscribe:*"]`):                        "a topic or a prefix",
		withFields(`"settings": [{"key": "k", "type": "int"}]`):                    "use string, secret, number or boolean",
		withFields(`"settings": [{"type": "string"}]`):                             "needs a key",
		withFields(`"public_schema": {"t": {}}`):                                   "lists no columns",
		withFields(`"methods": [{"name": "a", "kind": "bidi-stream"}]`):            "no streams",
		withFields(`"settings": [{"key": "k", "type": "number", "default": "5"}]`): "the default of k must be a number",
	} {
		_, err := Load(folder(t, map[string]string{File: text}))
		if got := fmt.Sprint(err); !strings.Contains(got, want) || !strings.Contains(got, File) {
			t.Errorf("%s\n got %s\nwant %s", text, got, want)
		}
	}
}

func TestCapabilities(t *testing.T) {
	p := Permissions{"data.kv:self", "data.sql", "runtime.schedule", "events.subscribe:build.*", "http.fetch:*", "data.read:a.b"}
	for capability, want := range map[string]bool{
		"data.kv:self": true, "data.kv": false, "data.kv:*": false, "data.sql:self": false,
		"runtime.schedule": true, "runtime.schedule:x": false,
		"events.subscribe:build.done": true, "events.subscribe:build.a.*": true, "events.subscribe:build.*": true,
		"events.subscribe:build": false, "events.subscribe:build.": false, "events.subscribe:builder.x": false,
		"events.subscribe:*": false, "events.publish:build.done": false,
		"http.fetch:example.com": true, "http.fetch:": false,
		"data.read:a.b": true, "data.read:a.bc": false,
	} {
		if p.Allows(capability) != want {
			t.Errorf("Allows(%q) = %v", capability, !want)
		}
	}
}

func TestAChoiceThatNoLongerFitsFallsBack(t *testing.T) {
	m, err := parse([]byte(withFields(`"settings": [
		{"key": "size", "type": "number", "default": 5, "min": 1, "max": 9},
		{"key": "mode", "type": "string", "default": "a", "enum": ["a", "b"]},
		{"key": "key", "type": "secret", "max_length": 2}, {"key": "on", "type": "boolean"}]`)))
	if err != nil {
		t.Fatal(err)
	}
	good := map[string]any{"size": 9.0, "mode": "b", "key": "éé", "on": true}
	if got := m.Values(good); !reflect.DeepEqual(got, good) {
		t.Errorf("got %v", got)
	}
	got := m.Values(map[string]any{"size": 10.0, "mode": "c", "key": "abc", "on": "yes", "gone": 1.0})
	if want := (map[string]any{"size": 5.0, "mode": "a", "key": "", "on": false}); !reflect.DeepEqual(got, want) {
		t.Errorf("got %v", got)
	}
}

func TestMigrationsAreInNumericOrder(t *testing.T) {
	got, err := Migrations(folder(t, map[string]string{
		"migrations/10_c.sql": "c", "migrations/2_b.sql": "\uFEFFb", "migrations/README.md": "", "migrations/._2_b.sql": "",
	}))
	if want := []Migration{{2, "2_b.sql", "b"}, {10, "10_c.sql", "c"}}; err != nil || !reflect.DeepEqual(got, want) {
		t.Errorf("got %v, %v", got, err)
	}
	for name, want := range map[string]string{"init.sql": "NUMBER_NAME.sql", "01_twin.sql": "the same number"} {
		_, err := Migrations(folder(t, map[string]string{"migrations/1_a.sql": "", "migrations/" + name: ""}))
		if !strings.Contains(fmt.Sprint(err), want) {
			t.Errorf("%s: %v", name, err)
		}
	}
}
