package workspace_test

import (
	"fmt"
	"os"
	"strings"
	"testing"

	"github.com/rpcd/rpcd/ack"
	"github.com/rpcd/rpcd/client"
	"github.com/rpcd/rpcd/handlers/workspace"
	"github.com/rpcd/rpcd/server"
)

func (f *fixture) workspaces() (all []string) {
	list, err := client.Call[[]obj](f.context(), f.client, "workspace/roots", nil)
	f.check(err)
	for _, w := range list {
		all = append(all, fmt.Sprint(w["workspace_id"], " ", w["path"]))
	}
	return all
}

func TestIDs(t *testing.T) {
	f := newRoot(t, files{"a": "first", "sub/a": "sub", "other/": "", "link": "-> sub", "../second/a": "second", "../elsewhere/": ""})
	second := f.abs("../second")
	opts := workspace.Options{Roots: []string{second}}
	f = f.start(opts)

	f.gives("open", obj{"path": f.root}, obj{"workspace_id": "w1", "path": f.root})
	f.gives("open", obj{"path": "file://" + second + "/"}, obj{"workspace_id": "w2", "path": second})
	id := f.gives("open", obj{"path": "sub"}, obj{"path": f.abs("sub")})["workspace_id"].(string)
	f.gives("open", obj{"path": f.abs("link")}, obj{"workspace_id": id})
	f.equal(f.workspaces(), "w1 "+f.root, "w2 "+second, id+" "+f.abs("sub"))

	f.gives("read", obj{"path": "a"}, obj{"content": "first"})
	f.gives("read", obj{"path": "a", "workspace_id": "w2"}, obj{"content": "second"})
	f.gives("read", obj{"path": "a", "workspace_id": id}, obj{"content": "sub"})
	f.fails("read", obj{"path": "../a", "workspace_id": id}, "OUTSIDE_WORKSPACE")
	f.fails("read", obj{"path": second + "/a"}, "OUTSIDE_WORKSPACE", "workspace_id to w2")
	f.fails("open", obj{"path": f.abs("../elsewhere")}, "OUTSIDE_WORKSPACE", "workspace.roots")
	f.fails("open", obj{"path": "a"}, "NOT_A_DIRECTORY")
	f.fails("open", obj{"path": "absent"}, "NOT_FOUND")

	// Ids belong to the daemon, not to a connection.
	other := *f
	other.client = client.Local(f.srv)
	defer other.client.Close()
	other.call("close", obj{"workspace_id": id})
	other.call("close", obj{"workspace_id": "w2"})
	f.equal(f.workspaces(), "w1 "+f.root, "w2 "+second)
	f.fails("read", obj{"path": "a", "workspace_id": id}, "NO_WORKSPACE")
	f.fails("close", obj{"workspace_id": id}, "NO_WORKSPACE")

	restarted := f.start(opts)
	restarted.call("open", obj{"path": "other"})
	restarted.fails("read", obj{"path": "a", "workspace_id": id}, "NO_WORKSPACE")
	restarted.gives("open", obj{"path": "sub"}, obj{"workspace_id": id})
}

func TestPathForms(t *testing.T) {
	f := newRoot(t, files{"d/é #1?.txt": "x", "d/e/": "", "rel": "-> d", "abs": "-> $ROOT/d", "around": "-> ../root/d", "deep": "-> d/e", "../alias": "-> root"})
	real := f.root
	f.root = f.abs("../alias")
	f = f.start(workspace.Options{})
	for _, dir := range []string{"d", "./d/", "d/e/..", "rel", "abs", "around", "deep/..", "../root/d", real + "/d", f.abs("d")} {
		f.gives("stat", obj{"path": dir + "/é #1?.txt"}, obj{"path": "d/é #1?.txt"})
		f.gives("stat", obj{"path": dir}, obj{"path": "d", "type": "dir"})
	}
	for _, start := range []string{"file://", "file://localhost", "file:", "FILE://"} {
		f.gives("read", obj{"path": start + real + "/d/%C3%A9%20%231%3F.txt"}, obj{"content": "x"})
	}
	f.gives("read", obj{"path": "file://" + real + "/d/é #1?.txt"}, obj{"content": "x"})
	for _, bad := range []string{"file://host/a", "file:///%zz", "a\x00b", "file:///a%00", strings.Repeat("n", 300), strings.Repeat("a/", 3000)} {
		f.fails("read", obj{"path": bad}, "INVALID")
	}
}

func TestRootThatIsMadeAgain(t *testing.T) {
	f := serve(t, files{"a": "old"})
	f.check(os.RemoveAll(f.root))
	f.fails("read", obj{"path": "a"}, "NOT_FOUND", "workspace folder")
	f.put(files{"a": "new"})
	f.gives("read", obj{"path": "a"}, obj{"content": "new"})
}

func TestRegister(t *testing.T) {
	f := newRoot(t, files{"file": ""})
	for want, opts := range map[string]workspace.Options{
		"does not exist":  {Roots: []string{f.abs("absent")}},
		"is not a folder": {Roots: []string{f.abs("file")}},
		"is not a glob":   {Deny: []string{"[a"}},
	} {
		srv := server.New(nil)
		if err := workspace.Register(srv, opts); err == nil || !strings.Contains(err.Error(), want) {
			t.Errorf("%+v: %v", opts, err)
		}
		f.check(srv.Close())
	}

	srv := server.New(nil)
	defer srv.Close()
	f.check(workspace.Register(srv, workspace.Options{}))
	c := client.Local(srv)
	defer c.Close()
	if _, err := client.Call[obj](t.Context(), c, "workspace/list", nil); ack.Code(err) != "NO_WORKSPACE" || !strings.Contains(err.Error(), "--root") {
		t.Errorf("without roots: %v", err)
	}
}

func TestMethods(t *testing.T) {
	names := func(f *fixture, keep func(server.Method) bool) (all []string) {
		for _, m := range f.srv.Methods() {
			if name, ok := strings.CutPrefix(m.Name, "workspace/"); ok && keep(m) {
				all = append(all, name)
			}
		}
		return all
	}
	f := serve(t, nil)
	f.equal(names(f, func(m server.Method) bool { return !m.Tool }), "close", "open", "watch")
	f.equal(names(f, func(m server.Method) bool { return m.Destructive }), "copy", "delete", "edit", "move", "write")
	f.equal(names(f, func(m server.Method) bool { return !strings.Contains(string(m.Params), `"workspace_id"`) }), "roots")

	f = f.start(workspace.Options{ReadOnly: true})
	f.equal(names(f, func(server.Method) bool { return true }), "close", "list", "open", "read", "roots", "search", "stat", "watch")
}
