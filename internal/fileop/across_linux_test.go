package fileop

import (
	"context"
	"fmt"
	"io/fs"
	"os"
	"path/filepath"
	"strings"
	"syscall"
	"testing"
	"time"

	"github.com/rpcd/rpcd/ack"
	"github.com/rpcd/rpcd/internal/confine"
)

// disks are two folders on different file systems. A root that spans two
// would take a mount, so each is a root of its own.
type disks struct {
	*testing.T
	here, there *confine.Tree
}

// twoDisks puts the folder d, with files, a link and an empty folder, here.
func twoDisks(t *testing.T) disks {
	d, here := disks{T: t}, t.TempDir()
	device := func(path string) uint64 {
		var st syscall.Stat_t
		d.check(syscall.Stat(path, &st))
		return uint64(st.Dev) //nolint:unconvert // Dev is narrower on some systems
	}
	parent := "/dev/shm"
	if device(parent) == device(here) {
		parent = "/var/tmp"
	}
	there, err := os.MkdirTemp(parent, "fileop")
	d.check(err)
	t.Cleanup(func() { d.check(os.RemoveAll(there)) })
	if device(there) == device(here) {
		t.Fatal("this test needs /dev/shm or /var/tmp on another file system than TMPDIR")
	}
	policy, err := confine.NewPolicy([]string{here, there}, nil, nil)
	d.check(err)
	d.here, d.there = policy.Tree(policy.Roots()[0]), policy.Tree(policy.Roots()[1])
	d.check(os.MkdirAll(d.here.Abs("d/empty"), 0o755))
	d.check(os.WriteFile(d.here.Abs("d/file"), []byte("content"), 0o600))
	d.check(os.Link(d.here.Abs("d/file"), d.here.Abs("d/twin")))
	d.check(os.Symlink("file", d.here.Abs("d/link")))
	return d
}

func (d disks) check(err error) {
	d.Helper()
	if err != nil {
		d.Fatal(err)
	}
}

func (d disks) move(ctx context.Context, from, to string, overwrite bool) error {
	source, err := d.here.Find(from, confine.Rebind)
	d.check(err)
	defer source.Close()
	target, err := d.there.Resolve(to, confine.Rebind)
	d.check(err)
	defer target.Close()
	return Move(ctx, source, target, overwrite)
}

// describe tells all that a move should keep of what is at and below path.
func (d disks) describe(path string) string {
	var all strings.Builder
	d.check(filepath.Walk(path, func(abs string, info fs.FileInfo, err error) error {
		d.check(err)
		if target, err := os.Readlink(abs); err == nil {
			fmt.Fprintln(&all, abs[len(path):], "->", target)
			return nil
		}
		data, _ := os.ReadFile(abs) // a folder has none
		fmt.Fprintln(&all, abs[len(path):], info.Mode(), info.Sys().(*syscall.Stat_t).Uid, info.ModTime().Unix(), string(data))
		return nil
	}))
	return all.String()
}

func (d disks) isEmpty(tree *confine.Tree) {
	d.Helper()
	if left, err := os.ReadDir(tree.Abs(".")); len(left) > 0 || err != nil {
		d.Errorf("left behind: %v, %v", left, err)
	}
}

func TestMoveToAnotherFileSystem(t *testing.T) {
	d := twoDisks(t)
	d.check(os.WriteFile(d.here.Abs("single"), []byte("new"), 0o600))
	d.check(os.WriteFile(d.there.Abs("taken"), []byte("old"), 0o600))
	for path, mode := range map[string]fs.FileMode{"d": 0o777 | fs.ModeSticky, "d/empty": 0o500, "d/file": 0o766, "single": 0o444} {
		if os.Getuid() == 0 {
			d.check(os.Chown(d.here.Abs(path), 65534, 65534))
		}
		d.check(os.Chmod(d.here.Abs(path), mode))
		d.check(os.Chtimes(d.here.Abs(path), time.Time{}, time.Unix(1e9, 0)))
	}
	if err := d.move(t.Context(), "single", "taken", false); ack.Code(err) != "EXISTS" {
		t.Errorf("without overwrite: %v", err)
	}
	for from, to := range map[string]string{"d": "new/e", "single": "taken"} {
		want := d.describe(d.here.Abs(from))
		d.check(d.move(t.Context(), from, to, true))
		if got := d.describe(d.there.Abs(to)); got != want {
			t.Errorf("got\n%swant\n%s", got, want)
		}
	}
	d.isEmpty(d.here)
}

// meddling acts each time that it is asked whether to go on, which a copy
// does between its steps.
type meddling struct {
	context.Context
	act func() error
}

func (m meddling) Err() error { return m.act() }

func TestMoveToAnotherFileSystemLosesNothingWrittenMeanwhile(t *testing.T) {
	for _, path := range []string{"d/file", "d/late"} {
		d, written := twoDisks(t), ""
		err := d.move(meddling{t.Context(), func() error {
			if begun, _ := os.ReadDir(d.there.Abs(".")); len(begun) == 0 {
				return nil
			}
			written += "more"
			return os.WriteFile(d.here.Abs(path), []byte(written), 0o600)
		}}, "d", "e", false)
		if data, _ := os.ReadFile(d.here.Abs(path)); ack.Code(err) != "CONFLICT" || string(data) != written {
			t.Errorf("%s holds %q after %v", path, data, err)
		}
		d.isEmpty(d.there)
	}
}

func TestAFailedMoveToAnotherFileSystemChangesNothing(t *testing.T) {
	d := twoDisks(t)
	d.check(syscall.Mkfifo(d.here.Abs("d/fifo"), 0o600))
	if err := d.move(t.Context(), "d", "e", false); ack.Code(err) != "NOT_A_FILE" {
		t.Errorf("got %v", err)
	}
	if left, _ := os.ReadDir(d.here.Abs("d")); len(left) != 5 {
		t.Errorf("the original holds %v", left)
	}
	d.isEmpty(d.there)
}
