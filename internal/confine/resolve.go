package confine

import (
	"errors"
	"io/fs"
	"path"
	"path/filepath"
	"slices"
	"strings"
	"syscall"

	"github.com/rpcd/rpcd/ack"
)

// A Node is a place in a tree that the policy allows: a name in an open
// folder. Nothing need exist there.
type Node struct {
	Tree   *Tree
	Dir    *Dir   // the parent, or the last folder on the way that exists
	Name   string // "." for the tree itself
	Path   string // with every link resolved
	Exists bool
	Info   Info // if it Exists

	missing []string // the folders between Dir and Name
}

// Close releases the node's folder.
func (n *Node) Close() { n.Dir.Close() }

// String returns the node's path as clients should see it.
func (n *Node) String() string { return n.Tree.Show(n.Path) }

// Open opens the node, which must be a regular file, for reading.
func (n *Node) Open() (*File, error) {
	switch {
	case len(n.missing) > 0:
		return nil, fs.ErrNotExist
	case n.Exists && n.Info.Mode.IsDir():
		return nil, syscall.EISDIR
	case n.Exists && !n.Info.Mode.IsRegular():
		return nil, errNotRegular // merely opening a device may set it off
	}
	return n.Tree.Open(n.Dir, n.Name)
}

// MakeParents creates the missing folders, so that Dir is the node's parent.
func (n *Node) MakeParents() error {
	for ; len(n.missing) > 0; n.missing = n.missing[1:] {
		err := n.Dir.Mkdir(n.missing[0], 0o777)
		if err == nil {
			err = n.Dir.Sync()
		}
		if err != nil && !errors.Is(err, fs.ErrExist) {
			return err
		}
		next, err := n.Dir.OpenDir(n.missing[0])
		if err != nil {
			return err
		}
		n.Dir.Close()
		n.Dir = next
	}
	return nil
}

// Find is Resolve for something that must exist.
func (t *Tree) Find(given string, intent Intent) (*Node, error) {
	n, err := t.Resolve(given, intent)
	if err == nil && !n.Exists {
		n.Close()
		return nil, Explain(fs.ErrNotExist, n.String())
	}
	return n, err
}

// Resolve walks a client's path: relative, absolute or a file URI. Every name
// on the way, those of links and their targets included, must pass the policy.
func (t *Tree) Resolve(given string, intent Intent) (*Node, error) {
	local, err := Parse(given)
	if err != nil {
		return nil, err
	}
	top, err := openCanonical(t.base)
	if err != nil {
		return nil, Explain(err, "the workspace folder "+t.base)
	}
	if given == "" {
		given = "."
	}
	r := resolver{tree: t, given: given, intent: intent, open: []*Dir{top}}
	defer r.retreat(-1)
	if err := r.push(local); err != nil {
		return nil, err
	}
	n, err := r.run()
	return n, Explain(err, given)
}

// A resolver is the state of one Resolve.
type resolver struct {
	tree   *Tree
	given  string
	intent Intent

	open  []*Dir   // the tree, then the folders of done that exist
	done  []string // names walked
	todo  []string
	links int
}

// retreat goes back to the folder at depth.
func (r *resolver) retreat(depth int) {
	for len(r.open) > depth+1 {
		r.open[len(r.open)-1].Close()
		r.open = r.open[:len(r.open)-1]
	}
	r.done = r.done[:max(depth, 0)]
}

// push puts the names of p before those still to walk.
func (r *resolver) push(p string) error {
	if filepath.VolumeName(p) != "" || strings.IndexFunc(p, isSeparator) == 0 {
		rel, ok := enter(r.tree.base, p)
		if !ok {
			return r.outside()
		}
		p = rel
		r.retreat(0)
	}
	names := slices.DeleteFunc(strings.FieldsFunc(p, isSeparator), func(name string) bool { return name == "." })
	r.todo = append(names, r.todo...)
	return nil
}

func (r *resolver) outside() error {
	how := "is"
	if r.links > 0 {
		how = "leads through a link to a place"
	}
	return ack.Errorf("OUTSIDE_WORKSPACE", "%s %s outside the workspace %s", r.given, how, r.tree.base)
}

func (r *resolver) run() (*Node, error) {
	for len(r.todo) > 0 {
		name := r.todo[0]
		r.todo = r.todo[1:]
		var n *Node
		var err error
		if name == ".." {
			err = r.up()
		} else {
			n, err = r.down(name)
		}
		if n != nil || err != nil {
			return n, err
		}
	}
	info, err := r.open[0].Lstat(".")
	if err != nil {
		return nil, err
	}
	return r.finish(&Node{Name: ".", Path: ".", Exists: true, Info: info})
}

func (r *resolver) up() error {
	depth := len(r.done) - 1
	if depth < 0 {
		// Out of the tree, which is fine if the rest comes straight back in.
		rel, ok := inside(r.tree.base, filepath.Join(r.tree.base, "..", filepath.Join(r.todo...)))
		if !ok {
			return r.outside()
		}
		r.todo = nil
		return r.push(rel)
	}
	if len(r.todo) == 0 && depth > 0 {
		depth-- // a node is a name in its parent, so walk the last name again
		r.todo = []string{r.done[depth]}
	}
	r.retreat(depth)
	return nil
}

// down takes one step, and returns the node if it was the last.
func (r *resolver) down(name string) (*Node, error) {
	n := &Node{Name: name, Path: path.Join(path.Join(r.done...), name)}
	if len(n.Path) > maxPath || isAlias(name) {
		return nil, ack.Errorf("INVALID", "%s is too long, or has a name that this system reserves", r.given)
	}
	dir, last := r.open[len(r.open)-1], len(r.todo) == 0
	err := fs.ErrNotExist
	if len(r.open) > len(r.done) {
		n.Info, err = dir.Lstat(name)
	}
	n.Exists = err == nil
	isLink := n.Exists && n.Info.Mode.Type() == fs.ModeSymlink
	// The policy speaks first, so that a denial does not tell what exists.
	if err := r.tree.Check(n.Path, !last || n.Info.Mode.IsDir(), min(r.intent, Write), r.given); err != nil {
		return nil, err
	}
	switch {
	case err != nil && !errors.Is(err, fs.ErrNotExist):
		return nil, err
	case n.Path == "~" && !n.Exists && strings.HasPrefix(r.given, "~"):
		return nil, ack.Errorf("INVALID", "~ is not expanded: give a path in %s, or write ./~ for that very name", r.tree.base)
	case isLink && (!last || r.intent != Rebind):
		if r.links++; r.links > maxLinks {
			return nil, ack.Errorf("INVALID", "%s leads through a loop of links", r.given)
		}
		target, err := dir.Readlink(name)
		if err != nil {
			return nil, syscall.ELOOP // it is a link no longer
		}
		return nil, r.push(target)
	case last:
		return r.finish(n)
	case n.Exists:
		next, err := dir.OpenDir(name)
		if err != nil {
			return nil, Explain(err, r.tree.Show(n.Path))
		}
		r.open = append(r.open, next)
	}
	r.done = append(r.done, name)
	return nil, nil
}

// finish hands the innermost open folder over to n.
func (r *resolver) finish(n *Node) (*Node, error) {
	if err := r.tree.Check(n.Path, n.Info.Mode.IsDir(), r.intent, r.given); err != nil {
		return nil, err
	}
	if n.Exists && slices.Contains(r.tree.privateIDs, n.Info.ID) {
		return nil, errPrivate
	}
	depth := len(r.open) - 1
	n.Tree, n.Dir, n.missing = r.tree, r.open[depth], r.done[depth:]
	r.open = r.open[:depth]
	return n, nil
}
