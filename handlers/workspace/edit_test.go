package workspace_test

import (
	"strings"
	"testing"

	"pgregory.net/rapid"
)

func TestEdit(t *testing.T) {
	const text = "a.b\nsame\nsame\n"
	f := serve(t, files{"f": text})
	before := f.call("read", obj{"path": "f"})["version"]
	edits := []obj{{"old": "a.b", "new": "$0 next"}, {"old": "same", "new": "other", "all": true}, {"old": "next", "new": "last"}}
	const diff = "--- a/f\n+++ b/f\n@@ -1,3 +1,3 @@\n-a.b\n-same\n-same\n+$0 last\n+other\n+other\n"

	f.gives("edit", obj{"path": "f", "edits": edits, "dry_run": true}, obj{"diff": diff, "version": before})
	f.gives("edit", obj{"path": "f", "edits": swap("a.b", "a.b")}, obj{"diff": "", "version": before})
	f.fails("edit", obj{"path": "f", "edits": append(swap("a.b", "x"), swap("same", "y")...)}, "AMBIGUOUS", "edit 2 of 2", "lines 2, 3")
	f.fails("edit", obj{"path": "f", "edits": append(swap("a.b", "x"), swap("same\nsane", "y")...)}, "NO_MATCH", "edit 2 of 2", "line 3")
	f.fails("edit", obj{"path": "f", "edits": swap("a.*", "x")}, "NO_MATCH")
	f.fails("edit", obj{"path": "no/file", "edits": edits}, "NOT_FOUND")
	f.holds(files{"f": text})

	after := f.gives("edit", obj{"path": "f", "edits": edits}, obj{"diff": diff, "replacements": 4})["version"]
	f.gives("read", obj{"path": "f"}, obj{"content": "$0 last\nother\nother\n", "version": after})
}

func TestEditInTheFilesEncoding(t *testing.T) {
	f := serve(t, files{
		"crlf":  "\xef\xbb\xbfa\r\nb\r\nunix\nend",
		"utf16": "\xff\xfea\x00\r\x00\n\x00b\x00",
		"latin": "caf\xe9 cr\xe8me br\xfbl\xe9e \xe0 la fran\xe7aise \x81\n",
		"stray": "é é \xff a",
	})
	f.call("edit", obj{"path": "crlf", "edits": swap("a\nb", "x\ny\nz")})
	f.call("edit", obj{"path": "utf16", "edits": swap("a\nb", "é\n🎉")})
	f.call("edit", obj{"path": "latin", "edits": swap("café", "thé €")})
	f.call("edit", obj{"path": "stray", "edits": swap("a", "ü")})
	f.fails("edit", obj{"path": "latin", "edits": swap("thé", "🎉")}, "ENCODING", "windows-1252 cannot store U+1F389")
	f.holds(files{
		"crlf":  "\xef\xbb\xbfx\r\ny\r\nz\r\nunix\nend",
		"utf16": "\xff\xfe\xe9\x00\r\x00\n\x00\x3c\xd8\x89\xdf",
		"latin": "th\xe9 \x80 cr\xe8me br\xfbl\xe9e \xe0 la fran\xe7aise \x81\n",
		"stray": "é é \xff ü",
	})
}

// Whatever surrounds the edited span stays, byte for byte. The expected file
// is assembled from stored forms written out here, without any encoder.
func TestEditProperty(t *testing.T) {
	type encoding struct {
		name, bom string
		ascii     func(string) string
		letters   [][2]string // as text, and as stored
		odd       []string    // bytes that do not survive decoding and encoding
	}
	same := func(s string) string { return s }
	le := func(s string) string { return strings.Join(strings.Split(s, ""), "\x00") + "\x00" }
	be := func(s string) string { return "\x00" + strings.Join(strings.Split(s, ""), "\x00") }
	encodings := []encoding{
		{"utf-8", "", same, [][2]string{{"é", "é"}, {"è", "è"}, {"🎉", "🎉"}}, []string{"\xff", "\xc3 "}},
		{"utf-8", "\xef\xbb\xbf", same, [][2]string{{"é", "é"}}, []string{"\x80"}},
		{"utf-16le", "\xff\xfe", le, [][2]string{{"é", "\xe9\x00"}, {"\u0a0d", "\r\n"}, {"🎉", "\x3c\xd8\x89\xdf"}}, []string{"\x00\xd8 \x00"}},
		{"utf-16be", "\xfe\xff", be, [][2]string{{"é", "\x00\xe9"}, {"㰼", "<<"}}, []string{"\xdc\x00\x00 "}},
		{"windows-1252", "", same, [][2]string{{"é", "\xe9"}, {"€", "\x80"}}, []string{"\x81", "\x9d"}},
		{"shift_jis", "", same, [][2]string{{"表", "\x95\x5c"}, {"ｱ", "\xb1"}}, []string{"\x87\x90", "\xfd"}},
	}
	f := serve(t, nil)
	rapid.Check(t, func(t *rapid.T) {
		e := encodings[rapid.IntRange(0, len(encodings)-1).Draw(t, "encoding")]
		ending := rapid.SampledFrom([]string{"\n", "\r\n"}).Draw(t, "ending")
		pieces := append([][2]string{{"a", e.ascii("a")}, {"$1", e.ascii("$1")}, {"\n", e.ascii(ending)}}, e.letters...)
		draw := func(from [][2]string) (text, stored string) {
			for _, p := range rapid.SliceOfN(rapid.SampledFrom(from), 0, 8).Draw(t, "pieces") {
				text, stored = text+p[0], stored+p[1]
			}
			return text, stored
		}
		around := append([][2]string{{"", e.ascii("\n")}, {"", e.ascii("\r\n")}, {"", e.ascii("\r")}}, pieces...)
		for _, odd := range e.odd {
			around = append(around, [2]string{"", odd})
		}
		old, oldStored := draw(pieces)
		replacement, newStored := draw(pieces)
		_, lead := draw(around)
		before, want := e.bom+lead, e.bom+lead
		count := rapid.IntRange(1, 3).Draw(t, "count")
		for range count {
			_, rest := draw(around)
			before += e.ascii("<") + oldStored + e.ascii(">"+ending) + rest
			want += newStored + e.ascii(ending) + rest
		}

		f.put(files{"f": before})
		params := obj{"path": "f", "edits": []obj{{"old": "<" + old + ">", "new": replacement, "all": count > 1}}}
		if e.bom == "" {
			params["encoding"] = e.name
		}
		if _, err := f.try("edit", params); err != nil || f.content("f") != want {
			t.Fatalf("%q in %q:\n got %q, %v\nwant %q", params, before, f.content("f"), err, want)
		}
	})
}
