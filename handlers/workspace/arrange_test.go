package workspace_test

import (
	"os"
	"testing"
)

func TestMkdirAndDelete(t *testing.T) {
	f := serve(t, files{"file": "x", "tree/a/b": "x", "tree/link": "-> ../kept", "kept/a": "x", "link": "-> kept/a", "dangling": "-> absent", "empty/": ""})
	f.call("mkdir", obj{"path": "new/deep/"})
	f.call("mkdir", obj{"path": "new/deep"})
	f.fails("mkdir", obj{"path": "file"}, "EXISTS")
	f.fails("delete", obj{"path": "tree"}, "NOT_EMPTY", "recursive")
	f.fails("delete", obj{"path": "absent"}, "NOT_FOUND")
	for _, path := range []string{"file/", "tree/absent/..", "tree/link/"} {
		f.fails("delete", obj{"path": path, "recursive": true}, "INVALID")
		f.fails("move", obj{"from": path, "to": "moved"}, "INVALID")
	}
	f.call("mkdir", obj{"path": "./~"})
	f.call("delete", obj{"path": "~"})
	f.call("delete", obj{"path": "tree/", "recursive": true})
	for _, path := range []string{"file", "link", "dangling", "empty"} {
		f.call("delete", obj{"path": path})
	}
	f.holds(files{"kept/a": "x", "new/deep/": ""})
}

func TestNeverOverwriteUnlessAsked(t *testing.T) {
	for _, method := range []string{"move", "copy"} {
		content := files{"a": "A", "b": "B", "link": "-> b", "d/x": "X", "full/y": "Y", "empty/": ""}
		f := serve(t, content)
		f.fails(method, obj{"from": "a", "to": "b"}, "EXISTS", "overwrite")
		f.fails(method, obj{"from": "a", "to": "link"}, "EXISTS")
		f.fails(method, obj{"from": "d", "to": "empty"}, "EXISTS")
		f.fails(method, obj{"from": "a", "to": "d", "overwrite": true}, "EXISTS", "such as d/a")
		f.fails(method, obj{"from": "d", "to": "a", "overwrite": true}, "EXISTS")
		f.fails(method, obj{"from": "d", "to": "full", "overwrite": true}, "NOT_EMPTY")
		f.fails(method, obj{"from": "a", "to": "./a", "overwrite": true}, "INVALID", "same file")
		f.fails(method, obj{"from": "link", "to": "b", "overwrite": true}, "INVALID", "same file")
		f.fails(method, obj{"from": "d", "to": "d/in/side"}, "INVALID", "inside itself")
		f.fails(method, obj{"from": "a", "to": "new/"}, "INVALID")
		f.fails(method, obj{"from": "absent", "to": "new/a"}, "NOT_FOUND")
		f.holds(content)

		f.call(method, obj{"from": "a", "to": "b", "overwrite": true})
		f.call(method, obj{"from": "d", "to": "empty", "overwrite": true})
		f.equal([]string{f.content("b"), f.content("empty/x")}, "A", "X")
	}
}

func TestOneOfManyMovesToTheSamePlaceWins(t *testing.T) {
	content := files{"a/f": "1", "b/f": "2", "c/f": "3", "d/f": "4"}
	f := serve(t, content)
	errs := make(chan error)
	for from := range content {
		go func() {
			_, err := f.try("move", obj{"from": from, "to": "to"})
			errs <- err
		}()
	}
	moved := 0
	for range len(content) {
		if <-errs == nil {
			moved++
		}
	}
	if left := f.list(obj{"glob": "{f,to}"}); moved != 1 || len(left) != len(content) {
		t.Errorf("%d moved, leaving %q", moved, left)
	}
}

func TestMoveAndCopyTrees(t *testing.T) {
	f := serve(t, files{"d/run": "\x00\xff", "d/sub/link": "-> ../../../out", "d/empty/": "", "../out": "secret", "link": "-> d/run"})
	f.check(os.Chmod(f.abs("d/run"), 0o700))
	f.call("copy", obj{"from": "d", "to": "x/copy"})
	f.call("copy", obj{"from": "link", "to": "y/file"})
	f.call("move", obj{"from": "link", "to": "renamed"})
	f.call("move", obj{"from": "d", "to": "z/moved"})
	f.holds(files{
		"x/copy/run": "\x00\xff", "x/copy/sub/link": "-> ../../../out", "x/copy/empty/": "",
		"z/moved/run": "\x00\xff", "z/moved/sub/link": "-> ../../../out", "z/moved/empty/": "",
		"y/file": "\x00\xff", "renamed": "-> d/run", "../out": "secret",
	})
	for _, path := range []string{"x/copy/run", "y/file", "z/moved/run"} {
		f.gives("stat", obj{"path": path}, obj{"mode": "0700"})
	}
}
