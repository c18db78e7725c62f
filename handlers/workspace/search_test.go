package workspace_test

import (
	"encoding/json"
	"fmt"
	"strings"
	"testing"

	"github.com/rpcd/rpcd/client"
)

func (f *fixture) list(params obj) []string {
	f.Helper()
	return pathsOf(f.call("list", params))
}

func pathsOf(page obj) (paths []string) {
	for _, e := range page["entries"].([]any) {
		paths = append(paths, e.(obj)["path"].(string))
	}
	return paths
}

// search returns lines as grep prints them.
func (f *fixture) search(params obj) (lines []string) {
	f.Helper()
	items, _, err := f.stream("search", params)
	f.check(err)
	for _, l := range items {
		mark := ":"
		if l["context"] == true {
			mark = "-"
		}
		lines = append(lines, fmt.Sprint(l["path"], mark, l["line"], mark, l["text"]))
	}
	return lines
}

func (f *fixture) totals(params obj, want string) {
	f.Helper()
	_, totals, err := f.stream("search", params)
	f.check(err)
	f.equal([]string{fmt.Sprint(totals)}, "map["+want+"]")
}

func TestList(t *testing.T) {
	f := serve(t, files{"a.go": "abc", "d/b.go": "", "d/e/c.ts": "", "d.txt": "", "link": "-> d", "z.png": "\x00\x01\x02"})
	f.equal([]string{fmt.Sprint(f.call("list", nil))}, "map[entries:[map[path:a.go size:3 type:file] map[path:d size:0 type:dir] "+
		"map[path:d.txt size:0 type:file] map[path:link size:0 type:symlink]] "+
		"note:binary files, such as images, were left out: set include_binary to list them skipped_binary:1]")
	f.equal(f.list(obj{"depth": 2}), "a.go", "d", "d/b.go", "d/e", "d.txt", "link")
	f.equal(f.list(obj{"path": "link"}), "d/b.go", "d/e")
	f.equal(f.list(obj{"path": "a.go"}), "a.go")
	f.equal(f.list(obj{"glob": "*.{go,ts}"}), "a.go", "d/b.go", "d/e/c.ts")
	f.equal(f.list(obj{"glob": "*.go", "depth": 1}), "a.go")
	f.equal(f.list(obj{"glob": "d/**/*.ts"}), "d/e/c.ts")
	f.equal(f.list(obj{"glob": "e/*", "path": "d"}), "d/e/c.ts")
	f.equal(f.list(obj{"glob": "!d"}), "a.go", "d.txt", "link")
	f.equal(f.list(obj{"glob": "*.png", "include_binary": true}), "z.png")
	f.fails("list", obj{"glob": "[a"}, "INVALID")
	f.fails("list", obj{"cursor": "nonsense"}, "INVALID")
	f.fails("list", obj{"path": "absent"}, "NOT_FOUND")
}

func TestListPages(t *testing.T) {
	f := serve(t, files{"a/b/c": "", "a/b.x": "", "a/b-/d": "", "a.x": "", "a-": "", "e/": "", "f": ""})
	all := f.list(obj{"depth": 9})
	for limit := 1; limit <= len(all); limit++ {
		var got []string
		for params := (obj{"depth": 9, "limit": limit}); len(got) <= len(all); {
			page := f.call("list", params)
			got = append(got, pathsOf(page)...)
			if params["cursor"] = page["cursor"]; page["cursor"] == nil {
				break
			}
		}
		f.equal(got, all...)
	}
	// A cursor outlives the entry that it points at.
	cursor := f.call("list", obj{"depth": 9, "limit": 3})["cursor"]
	f.call("delete", obj{"path": "a/b", "recursive": true})
	f.equal(f.list(obj{"depth": 9, "cursor": cursor}), all[3:]...)
}

func TestGitignoreIsHonoured(t *testing.T) {
	f := serve(t, files{
		".gitignore": "\xef\xbb\xbf*.log\r\n/build/\r\n/sub/gen\r\n", ".git/info/exclude": "local",
		"sub/.gitignore": "\xff\xfe!\x00k\x00.\x00l\x00o\x00g\x00", "repo/.git/": "",
		"a.log": "x", "build/out": "x", "local": "x", ".hidden": "x",
		"sub/b.log": "x", "sub/k.log": "x", "sub/gen": "x", "sub/build/in": "x", "repo/c.log": "x",
	})
	f.equal(f.list(obj{"depth": 9}), ".gitignore", ".hidden", "repo", "repo/c.log", "sub", "sub/.gitignore", "sub/build", "sub/build/in", "sub/k.log")
	f.equal(f.search(obj{"query": "x"}), ".hidden:1:x", "repo/c.log:1:x", "sub/build/in:1:x", "sub/k.log:1:x")
	f.equal(f.list(obj{"path": "sub"}), "sub/.gitignore", "sub/build", "sub/k.log")
	f.equal(f.list(obj{"workspace_id": f.call("open", obj{"path": "sub"})["workspace_id"]}), ".gitignore", "build", "k.log")
	f.equal(f.list(obj{"path": "build"}), "build/out")
	f.equal(f.search(obj{"query": "x", "glob": "a.log", "include_ignored": true}), "a.log:1:x")
}

func TestSearch(t *testing.T) {
	f := serve(t, files{
		"a.go": "one\r\nf(x.y)\r\nthree\r\nfour\r\nF(X.Y)\r\n", "b/c.txt": "f(x.y) f(x.y)", "bin": "f(x.y)\x00", "link": "-> a.go",
		"latin": "caf\xe9", "utf16": "\xff\xfe\n\x00C\x00A\x00F\x00\xc9\x00",
	})
	f.equal(f.search(obj{"query": "(x.y"}), "a.go:2:f(x.y)", "b/c.txt:1:f(x.y) f(x.y)")
	f.totals(obj{"query": "(x.y"}, "files:2 matches:2 searched:4 skipped_binary:1 truncated:false")
	f.equal(f.search(obj{"query": "(x.y", "ignore_case": true, "glob": "*.go"}), "a.go:2:f(x.y)", "a.go:5:F(X.Y)")
	f.equal(f.search(obj{"query": "^(one|four)$", "regex": true}), "a.go:1:one", "a.go:4:four")
	f.equal(f.search(obj{"query": "three", "context": 1}), "a.go-2-f(x.y)", "a.go:3:three", "a.go-4-four")
	f.equal(f.search(obj{"query": "café", "ignore_case": true}), "latin:1:café", "utf16:2:CAFÉ")
	f.equal(f.search(obj{"query": "x.y", "path": "b/c.txt"}), "b/c.txt:1:f(x.y) f(x.y)")
	f.equal(f.search(obj{"query": "x.y", "ignore_case": true, "limit": 1, "context": 1}), "a.go-1-one", "a.go:2:f(x.y)", "a.go-3-three")
	f.totals(obj{"query": "x.y", "limit": 1}, "files:1 matches:1 searched:2 truncated:true")
	f.totals(obj{"query": "x.y", "limit": 2}, "files:2 matches:2 searched:4 skipped_binary:1 truncated:false")
	f.fails("search", obj{"query": "(x", "regex": true}, "INVALID", "missing closing )")
	f.fails("search", obj{"query": "one\ntwo"}, "INVALID", "span lines")
}

func TestSearchKeepsOrderAndCanBeCancelled(t *testing.T) {
	content, want := files{}, []string{}
	for i := range 300 {
		path := fmt.Sprintf("d%02d/f%03d", i/40, i)
		content[path] = "first\n" + strings.Repeat("match\n", 1000)
		want = append(want, path+":1:first")
	}
	f := serve(t, content)
	f.equal(f.search(obj{"query": "first"}), want...)
	f.totals(obj{"query": "match"}, "files:1 matches:500 searched:1 truncated:true")

	s, err := client.ServerStream[obj, obj](f.context(), f.client, "workspace/search", obj{"query": "match", "limit": 1 << 30})
	f.check(err)
	for _, err := range s.Items() {
		f.check(err)
		break
	}
	s.Close()
	f.check(f.srv.Shutdown(f.context())) // it waits for the search
}

func TestResultsFitMCPByDefault(t *testing.T) {
	nasty := strings.Repeat("\x01", 250)
	content := files{"text": strings.Repeat("x"+nasty+nasty+"\n", 1200), "binary": strings.Repeat("\x00", 4<<20)}
	for i := range 1000 {
		content[fmt.Sprint(nasty, "/", nasty, i)] = ""
	}
	f := serve(t, content)
	items, totals, err := f.stream("search", obj{"query": "x", "context": 100})
	f.check(err)
	for name, result := range map[string]any{
		"read":   f.gives("read", obj{"path": "text"}, obj{"truncated": true}),
		"base64": f.gives("read", obj{"path": "binary", "base64": true}, obj{"truncated": true}),
		"edit":   f.gives("edit", obj{"path": "text", "edits": []obj{{"old": "x", "new": "y", "all": true}}}, obj{"diff_truncated": true}),
		"list":   f.call("list", obj{"depth": 2}),
		"search": []any{items, totals},
	} {
		once, _ := json.Marshal(result)
		twice, _ := json.Marshal(string(once))
		if size := len(once) + len(twice); size > 4<<20-1000 || size < 2<<20 {
			t.Errorf("%s takes %d bytes", name, size)
		}
	}
}
