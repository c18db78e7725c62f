package workspace_test

import (
	"bufio"
	"fmt"
	"io"
	"iter"
	"os"
	"strings"
	"testing"

	"github.com/rpcd/rpcd/ack"
	"github.com/rpcd/rpcd/auth"
	"github.com/rpcd/rpcd/client"
	"github.com/rpcd/rpcd/server"
)

type watcher struct {
	*fixture
	next func() (obj, error, bool)
	told map[string]bool
}

func (f *fixture) watch(params obj) *watcher {
	f.Helper()
	s, err := client.ServerStream[obj, obj](f.context(), f.client, "workspace/watch", params)
	f.check(err)
	next, stop := iter.Pull2(s.Items())
	f.Cleanup(func() { s.Close(); stop() })
	if first, err, _ := next(); first["change"] != "ready" {
		f.Fatalf("the first item is %v, %v", first, err)
	}
	return &watcher{f, next, map[string]bool{}}
}

// sees waits for some changes, in any order, and allows no others. On a slow
// machine one write may be seen in two steps, so a file that has been written
// may be modified again.
func (w *watcher) sees(changes ...string) {
	w.Helper()
	want := map[string]bool{}
	for _, c := range changes {
		want[c] = true
	}
	for len(want) > 0 {
		item, err, _ := w.next()
		got := fmt.Sprint(item["change"], " ", item["path"])
		if !want[got] && !w.told[got] {
			w.Fatalf("got %s (%v), want %v", got, err, want)
		}
		delete(want, got)
		w.told[fmt.Sprint("modified ", item["path"])] = item["change"] != "deleted"
	}
}

func TestWatch(t *testing.T) {
	f := serve(t, files{"old/deep/file": "1", "a": "1"})
	w := f.watch(nil)
	f.put(files{"old/deep/file": "2", "new/x/y/file": "1"})
	w.sees("modified old/deep/file", "created new", "created new/x", "created new/x/y", "created new/x/y/file")
	f.put(files{"new/x/y/later": "1"})
	w.sees("created new/x/y/later")
	f.call("edit", obj{"path": "a", "edits": swap("1", "2")})
	w.sees("modified a")

	// A folder is still watched after it moves, whichever name sorts first.
	for _, move := range [][2]string{{"old", "new/moved"}, {"new/moved", "back"}} {
		from, to := move[0], move[1]
		f.check(os.Rename(f.abs(from), f.abs(to)))
		w.sees("deleted "+from, "deleted "+from+"/deep", "deleted "+from+"/deep/file", "created "+to, "created "+to+"/deep", "created "+to+"/deep/file")
		f.put(files{to + "/deep/probe": ""})
		w.sees("created " + to + "/deep/probe")
		f.check(os.Remove(f.abs(to + "/deep/probe")))
		w.sees("deleted " + to + "/deep/probe")
	}
}

func TestWatchDebounces(t *testing.T) {
	const writes = 500
	f := serve(t, files{"a": ""})
	w := f.watch(nil)
	for i := range writes {
		f.put(files{"a": fmt.Sprint(i)})
	}
	f.put(files{"z": ""})
	for seen := 0; ; seen++ {
		item, err, _ := w.next()
		if f.check(err); item["path"] == "z" {
			if seen == 0 || seen > writes/10 {
				t.Errorf("%d changes for %d writes", seen, writes)
			}
			break
		}
	}
}

func TestWatchShowsOnlyWhatListWould(t *testing.T) {
	f := serve(t, files{".gitignore": "*.log", ".git/": "", "../out/": "", "link": "-> ../out"})
	w, all := f.watch(nil), f.watch(obj{"include_ignored": true})
	f.put(files{".env": "x", ".ssh/key": "x", ".git/index": "x", "a.log": "x", "../out/file": "x"})
	f.put(files{"z": ""})
	w.sees("created z")
	all.sees("created a.log", "created z")
	f.call("write", obj{"path": ".gitignore", "content": "z"})
	w.sees("modified .gitignore", "created a.log", "deleted z")
}

func TestWatchAFileOrSubfolder(t *testing.T) {
	f := serve(t, files{"d/file": "1", "d/other": "1"})
	file, folder := f.watch(obj{"path": "d/file"}), f.watch(obj{"path": "d"})
	f.put(files{"elsewhere": "", "d/other": "2"})
	folder.sees("modified d/other")
	f.call("write", obj{"path": "d/file", "content": "2"})
	file.sees("modified d/file")
	folder.sees("modified d/file")
	f.check(os.RemoveAll(f.abs("d")))
	file.sees("deleted d/file")
	folder.sees("deleted d/file", "deleted d/other")
	if _, err, _ := folder.next(); ack.Code(err) != "NOT_FOUND" {
		t.Errorf("the watch of a deleted folder ended with %v", err)
	}
}

func TestWatchEndsWithItsConnectionsInput(t *testing.T) {
	f := serve(t, nil)
	in, request := io.Pipe()
	replies, out := io.Pipe()
	go func() {
		_ = f.srv.ServeConn(f.context(), stream{in, out}, server.Origin{Principal: &owner})
		out.Close()
	}()
	fmt.Fprintln(request, `{"jsonrpc":"2.0","id":1,"method":"workspace/watch"}`)
	r := bufio.NewReader(replies)
	if line, err := r.ReadString('\n'); !strings.Contains(line, `"ready"`) {
		t.Fatalf("got %q, %v", line, err)
	}
	request.Close()
	if rest, err := io.ReadAll(r); !strings.Contains(string(rest), `{"success":true,"data":null}`) {
		t.Errorf("got %q, %v", rest, err)
	}
}

var owner = auth.Principal{Name: auth.Owner, Scopes: []string{"*"}}

type stream struct {
	io.ReadCloser
	io.Writer
}
