package workspace_test

import (
	"encoding/base64"
	"os"
	"runtime"
	"strings"
	"testing"
	"time"
)

func TestReadLines(t *testing.T) {
	f := serve(t, files{"a": "one\r\ntwo\nthree\nfour", "empty": "", "d/": ""})
	f.gives("read", obj{"path": "a"}, obj{"content": "one\r\ntwo\nthree\nfour", "encoding": "utf-8", "truncated": false, "size": 19, "total_lines": 4})
	f.gives("read", obj{"path": "a", "start_line": 2, "end_line": 3}, obj{"content": "two\nthree\n", "start_line": 2, "end_line": 3})
	f.gives("read", obj{"path": "a", "end_line": 1}, obj{"content": "one\r\n", "truncated": false})
	f.gives("read", obj{"path": "a", "start_line": 4, "end_line": 99}, obj{"content": "four"})
	f.gives("read", obj{"path": "a", "start_line": 5}, obj{"content": "", "total_lines": 4})
	f.gives("read", obj{"path": "a", "tail": 2}, obj{"content": "three\nfour", "start_line": 3})
	f.gives("read", obj{"path": "empty", "tail": 2}, obj{"content": "", "total_lines": 0})
	f.fails("read", obj{"path": "a", "start_line": 3, "end_line": 2}, "INVALID")
	f.fails("read", obj{"path": "a", "start_line": 1, "tail": 2}, "INVALID")
	f.fails("read", obj{"path": "a", "base64": true, "tail": 2}, "INVALID")
	f.fails("read", obj{"path": "d/absent"}, "NOT_FOUND", "d/absent does not exist")
	f.fails("read", obj{"path": "d"}, "NOT_A_FILE", "folder")
	f.fails("read", obj{"path": "a/b"}, "NOT_A_DIRECTORY", "a is not a folder")
}

func TestReadEncodings(t *testing.T) {
	const png = "\x89PNG\r\n\x1a\n\x00\x00\x00\r"
	f := serve(t, files{
		"bom": "\xef\xbb\xbfé\n", "le": "\xff\xfea\x00\n\x00\xe9\x00", "be": "\xfe\xff\x00a\x00\n\x00\xe9",
		"latin": "caf\xe9 \x80\n", "sjis": "\x93\xfa\x96\x7b\x8c\xea", "stray": "é é \xff", "real": "\ufffd", "png": png,
	})
	f.gives("read", obj{"path": "bom"}, obj{"content": "é\n", "encoding": "utf-8", "bom": true})
	f.gives("read", obj{"path": "le"}, obj{"content": "a\né", "encoding": "utf-16le", "encoding_guessed": nil})
	f.gives("read", obj{"path": "be", "start_line": 2}, obj{"content": "é", "encoding": "utf-16be"})
	f.gives("read", obj{"path": "latin"}, obj{"content": "café €\n", "encoding": "windows-1252", "encoding_guessed": true})
	f.gives("read", obj{"path": "latin", "encoding": "cp1251"}, obj{"content": "cafй Ђ\n", "encoding": "windows-1251", "encoding_guessed": nil})
	f.gives("read", obj{"path": "sjis"}, obj{"content": "日本語", "encoding": "shift_jis"})
	f.gives("read", obj{"path": "stray"}, obj{"content": "é é \ufffd", "encoding": "utf-8", "lossy": true})
	f.gives("read", obj{"path": "real"}, obj{"content": "\ufffd", "lossy": nil})
	f.fails("read", obj{"path": "latin", "encoding": "klingon"}, "ENCODING")

	f.fails("read", obj{"path": "png"}, "BINARY", "binary file of 12 bytes", "base64")
	f.fails("edit", obj{"path": "png", "edits": swap("PNG", "GIF")}, "BINARY")
	f.gives("stat", obj{"path": "png"}, obj{"binary": true})
	f.gives("read", obj{"path": "png", "base64": true}, obj{"content": base64.StdEncoding.EncodeToString([]byte(png)), "encoding": "base64"})
	f.gives("read", obj{"path": "png", "base64": true, "offset": 1, "max_bytes": 5}, obj{"content": "UE5HDQo=", "truncated": true, "next_offset": 6})
}

func TestTruncationIsStatedAndOnABoundary(t *testing.T) {
	long := "x" + strings.Repeat("🎉", 100_000)
	f := serve(t, files{"long": long, "lines": "one\ntwo\nthree\n"})
	first := f.gives("read", obj{"path": "long"}, obj{"truncated": true, "content": long[:1+4*65535], "lossy": nil})
	f.gives("read", obj{"path": "long", "offset": first["next_offset"]}, obj{"truncated": false, "content": long[1+4*65535:], "version": first["version"]})
	f.gives("read", obj{"path": "long", "max_bytes": len(long)}, obj{"truncated": false, "content": long})
	f.gives("read", obj{"path": "lines", "max_bytes": 10}, obj{"truncated": true, "content": "one\ntwo\n", "end_line": 2, "next_offset": 8})
}

func TestTenLinesOfAGigabyteTakeLittleMemory(t *testing.T) {
	head, ten := strings.Repeat("a line of the log\n", 10_000), strings.Repeat("a line of the log\n", 10)
	f := serve(t, files{"log": head})
	log, err := os.OpenFile(f.abs("log"), os.O_WRONLY, 0)
	f.check(err)
	defer log.Close()
	_, err = log.WriteAt([]byte("\n"+ten+"caf\xe9\n"), 1<<30) // the hole before it takes no disk
	f.check(err)

	var before, after runtime.MemStats
	runtime.ReadMemStats(&before)
	version := f.gives("read", obj{"path": "log", "end_line": 10}, obj{"content": ten, "truncated": false})["version"]
	f.gives("read", obj{"path": "log", "start_line": 10_002, "end_line": 10_011}, obj{"content": ten})
	f.gives("read", obj{"path": "log", "tail": 11}, obj{"content": ten + "café\n", "encoding": "windows-1252"})
	f.gives("stat", obj{"path": "log"}, obj{"version": version})
	runtime.ReadMemStats(&after)
	if used := after.TotalAlloc - before.TotalAlloc; used > 8<<20 {
		t.Errorf("allocated %d bytes", used)
	}
	f.fails("edit", obj{"path": "log", "edits": swap("a", "b")}, "TOO_LARGE")
}

func TestStat(t *testing.T) {
	f := serve(t, files{"d/a": "abc", "link": "-> d/a"})
	when := time.Date(2020, 1, 2, 3, 4, 5, 0, time.UTC)
	f.check(os.Chtimes(f.abs("d/a"), when, when))
	f.check(os.Chmod(f.abs("d/a"), 0o640))
	f.gives("stat", obj{"path": "link"}, obj{
		"path": "d/a", "type": "file", "size": 3, "mode": "0640", "modified": "2020-01-02T03:04:05Z",
		"version": f.call("read", obj{"path": "d/a"})["version"],
	})
	f.gives("stat", obj{"path": "."}, obj{"path": ".", "type": "dir", "version": nil})
	f.fails("stat", obj{"path": "absent/a"}, "NOT_FOUND")
}
