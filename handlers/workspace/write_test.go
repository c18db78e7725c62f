package workspace_test

import (
	"fmt"
	"os"
	"strings"
	"sync"
	"testing"

	"github.com/rpcd/rpcd/ack"
)

func TestWrite(t *testing.T) {
	f := serve(t, files{"target": "old", "link": "-> target", "dangling": "-> made/here", "d/": ""})
	version := f.call("write", obj{"path": "a/b/c", "content": "one\r\n"})["version"]
	f.gives("read", obj{"path": "a/b/c"}, obj{"version": version})
	f.call("write", obj{"path": "a/b/c", "content": "two\n", "append": true})
	f.call("write", obj{"path": "log", "content": "first", "append": true})
	f.call("write", obj{"path": "empty", "content": ""})
	f.call("write", obj{"path": "bytes", "content": "AP8=", "base64": true})
	f.call("write", obj{"path": "link", "content": "new"})
	f.call("write", obj{"path": "dangling", "content": "made"})
	longest := strings.Repeat("n", 255)
	f.call("write", obj{"path": longest, "content": "x"})

	f.fails("write", obj{"path": "target", "content": "not base64!", "base64": true}, "INVALID")
	f.fails("write", obj{"path": "bytes", "content": "text", "append": true}, "BINARY")
	f.fails("write", obj{"path": "d", "content": "x"}, "NOT_A_FILE")
	for _, path := range []string{"folder/", "folder/.", "target/x/..", "~/notes"} {
		f.fails("write", obj{"path": path, "content": "x"}, "INVALID")
	}
	f.fails("write", obj{"path": "target/x", "content": "x"}, "NOT_A_DIRECTORY")
	f.holds(files{
		"a/b/c": "one\r\ntwo\n", "log": "first", "empty": "", "bytes": "\x00\xff", longest: "x", "d/": "",
		"link": "-> target", "target": "new", "dangling": "-> made/here", "made/here": "made",
	})
}

func TestWritingBackWhatWasReadChangesNothing(t *testing.T) {
	content := files{"bom": "\xef\xbb\xbfé\r\n", "le": "\xff\xfe\xe9\x00", "bare": "a\x00b\x00", "latin": "caf\xe9"}
	f := serve(t, content)
	for path := range content {
		read := f.call("read", obj{"path": path})
		f.gives("write", obj{"path": path, "content": read["content"]}, obj{"version": read["version"]})
		f.gives("write", obj{"path": path, "content": read["content"], "encoding": read["encoding"]}, obj{"version": read["version"]})
	}
	f.fails("write", obj{"path": "le", "content": "x", "append": true, "encoding": "utf-8"}, "ENCODING", "utf-16le")
	f.fails("edit", obj{"path": "bom", "edits": swap("\n", "é\n"), "encoding": "latin1"}, "ENCODING", "utf-8")
	f.fails("write", obj{"path": "latin", "content": "日"}, "ENCODING", "windows-1252 cannot store U+65E5")
	f.holds(content)

	f.gives("write", obj{"path": "le", "content": "!", "append": true}, obj{"encoding": "utf-16le"})
	f.call("write", obj{"path": "bom", "content": "\ufeffonce"})
	f.call("write", obj{"path": "latin", "content": "日", "encoding": "utf-8"})
	f.call("write", obj{"path": "bare", "content": "é", "encoding": "utf-16be"})
	f.holds(files{"le": "\xff\xfe\xe9\x00!\x00", "bom": "\xef\xbb\xbfonce", "latin": "日", "bare": "\xfe\xff\x00\xe9"})
}

func TestIfVersion(t *testing.T) {
	f := serve(t, files{"a": "one", "gone": "one"})
	stale := f.call("read", obj{"path": "a"})["version"]
	info, err := os.Stat(f.abs("a"))
	f.check(err)
	f.put(files{"a": "two"}) // of the same size and, next, the same time
	f.check(os.Chtimes(f.abs("a"), info.ModTime(), info.ModTime()))
	f.check(os.Remove(f.abs("gone")))
	for _, path := range []string{"a", "gone", "no/parent"} {
		f.fails("write", obj{"path": path, "content": "x", "if_version": stale}, "CONFLICT")
		f.fails("edit", obj{"path": path, "edits": swap("two", "x"), "if_version": stale}, "CONFLICT")
	}
	f.fails("write", obj{"path": "a", "content": "x", "if_version": "none"}, "CONFLICT")
	f.holds(files{"a": "two"})

	version := f.call("write", obj{"path": "b", "content": "1", "if_version": "none"})["version"]
	version = f.call("edit", obj{"path": "b", "edits": swap("1", "2"), "if_version": version})["version"]
	f.call("write", obj{"path": "b", "content": "3", "append": true, "if_version": version})
	f.holds(files{"a": "two", "b": "23"})
}

func TestIfVersionOfAFileTooLargeToHash(t *testing.T) {
	f := serve(t, files{"big": strings.Repeat("12345678\n", 1<<20)})
	first := f.call("stat", obj{"path": "big"})["version"]
	second := f.call("write", obj{"path": "big", "content": "end", "append": true, "if_version": first})["version"]
	f.gives("read", obj{"path": "big", "tail": 1}, obj{"content": "end", "version": second})
	f.fails("edit", obj{"path": "big", "edits": swap("end", "x"), "if_version": first}, "CONFLICT")
}

func TestAppendToALargeFileGoesByItsEnd(t *testing.T) {
	f := serve(t, files{"big": strings.Repeat("12345678\n", 1<<20) + "caf\xe9\n"})
	f.gives("write", obj{"path": "big", "content": "déjà\n", "append": true}, obj{"encoding": "windows-1252"})
	f.gives("read", obj{"path": "big", "tail": 2}, obj{"content": "café\ndéjà\n"})
}

// editTogether has each client make its own edits and appends to one file.
func editTogether(clients ...*fixture) {
	const each = 12
	f := clients[0]
	f.put(files{"shared": "start\n", "link": "-> shared"})
	var running sync.WaitGroup
	for i := range each * len(clients) {
		running.Go(func() {
			c, path := clients[i%len(clients)], []string{"shared", "link", f.abs("shared")}[i%3]
			if _, err := c.try("edit", obj{"path": path, "edits": swap("start\n", fmt.Sprintf("start\nedit %d\n", i))}); err != nil {
				f.Error(err)
			}
			if _, err := c.try("write", obj{"path": path, "content": fmt.Sprintf("append %d\n", i), "append": true}); err != nil {
				f.Error(err)
			}
		})
	}
	running.Wait()
	if got := f.content("shared"); strings.Count(got, "edit") != each*len(clients) || strings.Count(got, "append") != each*len(clients) {
		f.Errorf("changes were lost:\n%s", got)
	}
}

func TestConcurrentEditsLoseNone(t *testing.T) {
	f := serve(t, nil)
	editTogether(f, f)
}

func TestOneOfManyWithTheSameVersionWins(t *testing.T) {
	f := serve(t, files{"a": "start"})
	version := f.call("read", obj{"path": "a"})["version"]
	errs := make(chan error)
	for i := range 10 {
		go func() {
			_, err := f.try("write", obj{"path": "a", "content": fmt.Sprint(i), "if_version": version})
			errs <- err
		}()
	}
	conflicts := 0
	for range 10 {
		if ack.Code(<-errs) == "CONFLICT" {
			conflicts++
		}
	}
	if conflicts != 9 || f.content("a") == "start" {
		t.Errorf("%d conflicts, and the file holds %q", conflicts, f.content("a"))
	}
}
