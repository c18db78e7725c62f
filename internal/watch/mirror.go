package watch

import (
	"context"
	"errors"
	"io/fs"
	"path"
	"syscall"

	"github.com/fsnotify/fsnotify"

	"github.com/rpcd/rpcd/ack"
	"github.com/rpcd/rpcd/internal/confine"
	"github.com/rpcd/rpcd/internal/walk"
)

const (
	maxEntries = 500_000 // about 60 MB
	maxDepth   = 256
)

// A mirror is what the client has been told exists.
type mirror struct {
	ctx      context.Context
	tree     *confine.Tree
	ignoring bool
	watcher  *fsnotify.Watcher
	send     func(Change) error // nil during the first look
	top      string
	only     string // the one name in top, when a file is watched

	folders map[string]*folder
	watched map[confine.ID]string // the path under which the system watches a folder
	entries int
	unsure  bool  // a folder without an ID was let go; it may have moved, and taken its watch along
	err     error // the first failure, which ends the watch
}

type folder struct {
	id      confine.ID
	entries map[string]state
}

type state struct {
	kind  string
	stamp confine.Stamp
}

// update looks where events happened, or if some were lost, everywhere.
func (m *mirror) update(events map[string]fsnotify.Op, lost bool) error {
	touched := map[string]map[string]fsnotify.Op{} // by folder and name
	for abs, op := range events {
		p, ok := m.tree.Rel(abs)
		if lost = lost || p == m.top; ok && p != m.top {
			dir, name := path.Dir(p), path.Base(p)
			if touched[dir] == nil {
				touched[dir] = map[string]fsnotify.Op{}
			}
			touched[dir][name] = op
		}
	}
	if lost {
		m.look(m.top, touched, true)
	} else {
		for _, dir := range sortedKeys(touched) {
			if m.folders[dir] != nil {
				m.look(dir, touched, false)
			}
		}
	}
	for m.unsure && m.err == nil {
		m.unsure = false
		m.look(m.top, nil, true)
	}
	return m.err
}

func (m *mirror) look(dir string, touched map[string]map[string]fsnotify.Op, deep bool) {
	f, err := walk.Open(m.tree, dir, m.ignoring && m.only == "")
	if err == nil {
		defer f.Close()
		m.compare(f, dir, touched, deep, 0)
	} else if dir == m.top { // of any other folder, its parent tells
		m.forget(dir)
		m.fail(confine.Explain(err, m.tree.Show(dir)))
	}
}

// compare brings one folder up to date: its new, missing and touched entries,
// or if deep, all of them and all below.
func (m *mirror) compare(f *walk.Folder, dir string, touched map[string]map[string]fsnotify.Op, deep bool, depth int) {
	ops := touched[dir]
	delete(touched, dir)
	deep = deep || ops[walk.IgnoreFile] != 0
	if m.fail(m.ctx.Err()); m.err != nil {
		return
	}
	if deep {
		m.subscribe(f, dir) // first, so that nothing falls between it and the reading
	}
	known := m.folders[dir]
	entries, err := f.Entries()
	if err != nil {
		return
	}
	present := make(map[string]bool, len(entries))
	for _, e := range entries {
		present[e.Name] = true
	}
	for _, name := range sortedKeys(known.entries) {
		if !present[name] {
			m.drop(dir, name)
		}
	}
	for _, e := range entries {
		_, seen := known.entries[e.Name]
		if m.only != "" && e.Name != m.only || seen && !deep && ops[e.Name] == 0 {
			continue
		}
		info, err := f.Lstat(e.Name)
		if err != nil {
			continue // gone again, which is another event
		}
		m.note(dir, e.Name, info, ops[e.Name])
		// Writing to a folder is how some systems say that an entry changed.
		if info.Mode.IsDir() && m.only == "" && depth < maxDepth && (deep || !seen || ops[e.Name] != fsnotify.Write) {
			if sub, err := f.Enter(e.Name); err == nil {
				m.compare(sub, e.Path, touched, true, depth+1)
				sub.Close()
			}
		}
	}
}

// note records an entry that exists.
func (m *mirror) note(dir, name string, info confine.Info, op fsnotify.Op) {
	now := state{confine.Kind(info.Mode), info.Stamp()}
	was, seen := m.folders[dir].entries[name]
	if seen && was.kind != now.kind {
		m.drop(dir, name)
		seen = false
	}
	m.folders[dir].entries[name] = now
	switch {
	case !seen:
		if m.entries++; m.entries > maxEntries {
			m.fail(ack.Errorf("TOO_LARGE", "a watch covers at most %d entries: watch a smaller folder, or add to .gitignore", maxEntries))
		}
		m.report(path.Join(dir, name), Created, now.kind)
	case !info.Mode.IsDir() && (was != now || op.Has(fsnotify.Write)): // clocks are coarse
		m.report(path.Join(dir, name), Modified, now.kind)
	}
}

// drop records that an entry, and all below it, is gone.
func (m *mirror) drop(dir, name string) {
	p, kind := path.Join(dir, name), m.folders[dir].entries[name].kind
	m.forget(p)
	delete(m.folders[dir].entries, name)
	m.entries--
	m.report(p, Deleted, kind)
}

func (m *mirror) forget(dir string) {
	if known := m.folders[dir]; known != nil {
		for _, name := range sortedKeys(known.entries) {
			m.drop(dir, name)
		}
		m.unsubscribe(dir)
		m.unsure = m.unsure || known.id == confine.ID{}
		delete(m.folders, dir)
	}
}

func (m *mirror) subscribe(f *walk.Folder, dir string) {
	if m.folders[dir] == nil {
		m.folders[dir] = &folder{entries: map[string]state{}}
	}
	info, _ := f.Lstat(".")
	if m.folders[dir].id != info.ID {
		m.unsubscribe(dir) // another folder has taken the name
	}
	// The system watches a folder, not a path: one that was moved must be
	// let go under its old path before it can be had under the new.
	if old, ok := m.watched[info.ID]; ok && old != dir {
		m.unsubscribe(old)
	}
	if m.folders[dir].id = info.ID; info.ID != (confine.ID{}) {
		m.watched[info.ID] = dir
	}
	err := m.watcher.Add(m.tree.Abs(dir))
	if err != nil && !errors.Is(err, fs.ErrNotExist) && !errors.Is(err, syscall.ENOTDIR) && !errors.Is(err, fs.ErrPermission) {
		m.fail(explain(err, m.tree.Show(dir)))
	}
}

func (m *mirror) unsubscribe(dir string) {
	_ = m.watcher.Remove(m.tree.Abs(dir)) // the system may have let go already
	if id := m.folders[dir].id; m.watched[id] == dir {
		delete(m.watched, id)
	}
}

func (m *mirror) report(p, what, kind string) {
	if m.send != nil && m.err == nil {
		m.fail(m.send(Change{m.tree.Show(p), what, kind}))
	}
}

func (m *mirror) fail(err error) {
	if m.err == nil {
		m.err = err
	}
}
