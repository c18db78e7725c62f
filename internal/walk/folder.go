// Package walk goes through the entries of a confined tree that the policy
// shows and git does not ignore. It never follows a link.
package walk

import (
	"io"
	"io/fs"
	"slices"
	"strings"

	"github.com/rpcd/rpcd/internal/charset"
	"github.com/rpcd/rpcd/internal/confine"
	"github.com/rpcd/rpcd/internal/ignore"
)

// IgnoreFile is the name of the file that holds a folder's ignore rules.
const IgnoreFile = ".gitignore"

const maxIgnoreFile = 1 << 20

// An Entry is a name in an open folder.
type Entry struct {
	Dir  *confine.Dir
	Name string
	Path string      // in the tree
	Type fs.FileMode // the type bits alone
}

// A Folder is an open folder and the ignore rules that hold in it.
type Folder struct {
	tree     *confine.Tree
	dir      *confine.Dir
	prefix   string // of the entries' paths in the tree
	above    string // what precedes a path in the tree to make it one in the root
	ignoring bool
	rules    *ignore.Stack
}

// Open opens the folder at a resolved path. If ignoring, the ignore files
// from the root down apply to its content; it may itself be ignored.
func Open(tree *confine.Tree, path string, ignoring bool) (*Folder, error) {
	root, base, err := tree.OpenRoot()
	if err != nil {
		return nil, err
	}
	f := &Folder{tree: tree, dir: root, ignoring: ignoring}
	f.loadRules()
	for i, part := range []string{base, path} {
		if i == 1 {
			f.above, f.prefix = f.prefix, ""
		}
		for name := range strings.SplitSeq(part, "/") {
			if name == "." {
				continue
			}
			parent := f
			f, err = parent.Enter(name)
			parent.Close()
			if err != nil {
				return nil, err
			}
		}
	}
	return f, nil
}

// Enter opens a subfolder.
func (f *Folder) Enter(name string) (*Folder, error) {
	dir, err := f.dir.OpenDir(name)
	if err != nil {
		return nil, err
	}
	sub := *f
	sub.dir, sub.prefix = dir, f.prefix+name+"/"
	sub.loadRules()
	return &sub, nil
}

// Close releases the folder, which its entries then can no longer use.
func (f *Folder) Close() { f.dir.Close() }

// Lstat describes an entry, or with "." the folder.
func (f *Folder) Lstat(name string) (confine.Info, error) { return f.dir.Lstat(name) }

func (f *Folder) loadRules() {
	if !f.ignoring {
		return
	}
	if _, err := f.dir.Lstat(".git"); err == nil {
		f.rules = nil // another repository, which outer rules do not reach
		f.push(f.dir, ".git", "info", "exclude")
	}
	f.push(f.dir, IgnoreFile)
}

// push adds the rules in the file that names lead to, if it can be read.
func (f *Folder) push(dir *confine.Dir, names ...string) {
	if len(names) > 1 {
		if sub, err := dir.OpenDir(names[0]); err == nil {
			defer sub.Close()
			f.push(sub, names[1:]...)
		}
		return
	}
	file, err := f.tree.Open(dir, names[0])
	if err != nil {
		return
	}
	defer file.Close()
	raw, _ := io.ReadAll(io.NewSectionReader(file, 0, min(file.Info.Size, maxIgnoreFile)))
	if enc, isText := charset.Sniff(raw); isText {
		f.rules = f.rules.Push(f.above+f.prefix, ignore.Parse(string(enc.Decode(raw[len(enc.BOM):]))))
	}
}

// Entries returns what is visible in the folder, by name. It can be called once.
func (f *Folder) Entries() ([]Entry, error) {
	all, err := f.dir.Entries()
	if err != nil {
		return nil, err
	}
	entries := make([]Entry, 0, len(all))
	for _, e := range all {
		inRoot := f.above + f.prefix + e.Name()
		path := inRoot[len(f.above):]
		if e.Name() != ".git" && !f.rules.Ignores(inRoot, e.IsDir()) && f.tree.Visible(path, e.IsDir()) {
			entries = append(entries, Entry{f.dir, e.Name(), path, e.Type()})
		}
	}
	slices.SortFunc(entries, func(a, b Entry) int { return strings.Compare(a.Name, b.Name) })
	return entries, nil
}
