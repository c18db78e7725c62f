package workspace_test

import (
	"context"
	"errors"
	"flag"
	"io/fs"
	"maps"
	"os"
	"path/filepath"
	"slices"
	"strings"
	"testing"
	"time"

	"go.uber.org/goleak"

	"github.com/rpcd/rpcd/ack"
	"github.com/rpcd/rpcd/client"
	"github.com/rpcd/rpcd/handlers/workspace"
	"github.com/rpcd/rpcd/server"
)

const patience = time.Minute

func TestMain(m *testing.M) {
	_ = flag.Set("rapid.seed", "1") // the command line overrides these
	_ = flag.Set("rapid.checks", "300")
	goleak.VerifyTestMain(m)
}

type (
	obj = map[string]any

	// files gives content by path. A path that ends in a slash is a folder,
	// and content that begins with "-> " is a link.
	files = map[string]string
)

// A fixture is a served root, and a client of it.
type fixture struct {
	*testing.T
	root   string
	srv    *server.Server
	client *client.Client
}

// newRoot makes a folder named root, with room beside it for what is outside.
func newRoot(t *testing.T, content files) *fixture {
	dir, err := filepath.EvalSymlinks(t.TempDir())
	f := &fixture{T: t, root: filepath.Join(dir, "root")}
	f.check(err)
	f.check(os.Mkdir(f.root, 0o755))
	f.put(content)
	return f
}

func serve(t *testing.T, content files) *fixture {
	return newRoot(t, content).start(workspace.Options{})
}

// start serves f's root, and after it those of opts, on a new server.
func (f fixture) start(opts workspace.Options) *fixture {
	f.Helper()
	opts.Roots = append([]string{f.root}, opts.Roots...)
	f.srv = server.New(nil)
	f.check(workspace.Register(f.srv, opts))
	f.client = client.Local(f.srv)
	f.Cleanup(func() { f.check(errors.Join(f.client.Close(), f.srv.Close())) })
	return &f
}

func (f *fixture) check(err error) {
	f.Helper()
	if err != nil {
		f.Fatal(err)
	}
}

func (f *fixture) abs(path string) string { return filepath.Join(f.root, path) }

func (f *fixture) put(content files) {
	f.Helper()
	for path, data := range content {
		f.check(os.MkdirAll(filepath.Dir(f.abs(path)), 0o755))
		if target, isLink := strings.CutPrefix(data, "-> "); isLink {
			f.check(os.Symlink(strings.ReplaceAll(target, "$ROOT", f.root), f.abs(path)))
		} else if strings.HasSuffix(path, "/") {
			f.check(os.MkdirAll(f.abs(path), 0o755))
		} else {
			f.check(os.WriteFile(f.abs(path), []byte(data), 0o644))
		}
	}
}

// snapshot returns the files, links and empty folders in and beside the root.
func (f *fixture) snapshot() files {
	f.Helper()
	all := files{}
	f.check(filepath.WalkDir(filepath.Dir(f.root), func(abs string, e fs.DirEntry, err error) error {
		path, _ := filepath.Rel(f.root, abs)
		path = filepath.ToSlash(path)
		if target, err := os.Readlink(abs); err == nil {
			all[path] = "-> " + strings.ReplaceAll(target, f.root, "$ROOT")
		} else if e.Type().IsRegular() {
			all[path] = f.content(path)
		} else if e.IsDir() && path != "." {
			if entries, _ := os.ReadDir(abs); len(entries) == 0 {
				all[path+"/"] = ""
			}
		}
		return err
	}))
	return all
}

// holds asserts everything that is on disk, so also that nothing was left over.
func (f *fixture) holds(want files) {
	f.Helper()
	if got := f.snapshot(); !maps.Equal(got, want) {
		f.Errorf("on disk:\n got %.100q\nwant %.100q", got, want)
	}
}

func (f *fixture) content(path string) string {
	f.Helper()
	data, err := os.ReadFile(f.abs(path))
	f.check(err)
	return string(data)
}

func (f *fixture) context() context.Context {
	ctx, cancel := context.WithTimeout(f.Context(), patience)
	f.Cleanup(cancel)
	return ctx
}

func (f *fixture) try(method string, params obj) (obj, error) {
	return client.Call[obj](f.context(), f.client, "workspace/"+method, params)
}

func (f *fixture) call(method string, params obj) obj {
	f.Helper()
	data, err := f.try(method, params)
	if err != nil {
		f.Fatalf("%s %.100v: %v", method, params, err)
	}
	return data
}

// gives asserts some members of a result. A nil one must be absent.
func (f *fixture) gives(method string, params, want obj) obj {
	f.Helper()
	got := f.call(method, params)
	for name, value := range want {
		if n, ok := value.(int); ok {
			value = float64(n)
		}
		if got[name] != value {
			f.Errorf("%s %.100v: %s is %#.200v, want %#.200v", method, params, name, got[name], value)
		}
	}
	return got
}

// fails asserts a failure's code and parts of its message.
func (f *fixture) fails(method string, params obj, code string, mentions ...string) {
	f.Helper()
	var err error
	if method == "search" || method == "watch" {
		_, _, err = f.stream(method, params)
	} else {
		_, err = f.try(method, params)
	}
	if ack.Code(err) != code || slices.ContainsFunc(mentions, func(s string) bool { return !strings.Contains(err.Error(), s) }) {
		f.Errorf("%s %.100v: got %v, want %s with %q", method, params, err, code, mentions)
	}
}

func (f *fixture) stream(method string, params obj) (items []obj, result obj, err error) {
	s, err := client.ServerStream[obj, obj](f.context(), f.client, "workspace/"+method, params)
	if err != nil {
		return nil, nil, err
	}
	for item, err := range s.Items() {
		if err != nil {
			return items, nil, err
		}
		items = append(items, item)
	}
	result, err = s.Result()
	return items, result, err
}

func (f *fixture) equal(got []string, want ...string) {
	f.Helper()
	if !slices.Equal(got, want) {
		f.Errorf("\n got %.100q\nwant %.100q", got, want)
	}
}

func swap(old, new string) []obj { return []obj{{"old": old, "new": new}} }
