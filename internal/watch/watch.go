// Package watch reports the changes below a folder of a confined tree.
//
// The system's events only say where to look. What is reported is the
// difference between what is there and what was, as seen through the tree. So
// a burst becomes its net effect, an editor's save by renaming is a
// modification, a lost event is made good by looking everywhere, and nothing
// is reported that the policy hides.
package watch

import (
	"context"
	"errors"
	"maps"
	"path"
	"path/filepath"
	"slices"
	"sync"
	"syscall"
	"time"

	"github.com/fsnotify/fsnotify"

	"github.com/rpcd/rpcd/ack"
	"github.com/rpcd/rpcd/internal/confine"
)

const (
	quiet     = 50 * time.Millisecond  // changes are reported after this long without another,
	patience  = 500 * time.Millisecond // or this long after the first
	maxEvents = 16 << 10               // paths noted; beyond that, everything is looked at
)

// A Change is what happened to one path.
type Change struct {
	Path string // as clients should see it
	What string // Ready, Created, Modified or Deleted
	Type string // see confine.Kind
}

// The kinds of change. A rename is a deletion and a creation.
const (
	Ready    = "ready" // the first: every later change will be reported
	Created  = "created"
	Modified = "modified"
	Deleted  = "deleted"
)

// Run watches a file or folder until ctx is done, send fails, or the folder
// is gone. It asks newTree for the tree each time it looks. Errors of its own
// are coded failures.
func Run(ctx context.Context, newTree func() *confine.Tree, given string, ignoring bool, send func(Change) error) error {
	tree := newTree()
	target, err := tree.Find(given, confine.Read)
	if err != nil {
		return err
	}
	target.Close()
	watcher, err := fsnotify.NewWatcher()
	if err != nil {
		return explain(err, target.String())
	}
	in := &inbox{wake: make(chan struct{}, 1)}
	var collecting sync.WaitGroup
	collecting.Go(func() { in.collect(watcher) })
	defer collecting.Wait()
	defer watcher.Close()

	m := &mirror{ctx: ctx, tree: tree, ignoring: ignoring, watcher: watcher, top: target.Path,
		folders: map[string]*folder{}, watched: map[confine.ID]string{}}
	if !target.Info.Mode.IsDir() {
		m.top, m.only = path.Dir(target.Path), target.Name
	}
	if err := m.update(nil, true); err != nil {
		return err
	}
	m.send = send
	if err := send(Change{target.String(), Ready, confine.Kind(target.Info.Mode)}); err != nil {
		return err
	}
	for in.await(ctx) {
		m.tree = newTree()
		if err := m.update(in.take()); err != nil {
			return err
		}
	}
	return ctx.Err()
}

func explain(err error, name string) error {
	switch {
	case errors.Is(err, syscall.ENOSPC):
		return ack.Errorf("TOO_LARGE", "the system cannot watch %s too: watch a smaller folder, or raise fs.inotify.max_user_watches", name)
	case errors.Is(err, syscall.EMFILE):
		return ack.Errorf("TOO_LARGE", "the system cannot watch %s too: end another watch, or raise fs.inotify.max_user_instances or the limit on open files", name)
	}
	return confine.Explain(err, name)
}

// An inbox notes events while the watch is busy or its client is slow.
type inbox struct {
	wake chan struct{}

	mu     sync.Mutex
	events map[string]fsnotify.Op // by absolute path
	lost   bool
}

func (in *inbox) collect(w *fsnotify.Watcher) {
	for {
		var event fsnotify.Event
		var open bool
		select {
		case event, open = <-w.Events:
		case _, open = <-w.Errors:
		}
		if !open {
			return
		}
		in.mu.Lock()
		switch {
		case event.Name == "" || len(in.events) == maxEvents:
			in.lost = true
		case in.events == nil:
			in.events = map[string]fsnotify.Op{filepath.Clean(event.Name): event.Op}
		default:
			in.events[filepath.Clean(event.Name)] |= event.Op
		}
		in.mu.Unlock()
		select {
		case in.wake <- struct{}{}:
		default:
		}
	}
}

// await returns true when it is time to look, and false once ctx is done.
func (in *inbox) await(ctx context.Context) bool {
	var calm, overdue <-chan time.Time
	for {
		select {
		case <-in.wake:
			if calm = time.After(quiet); overdue == nil {
				overdue = time.After(patience)
			}
		case <-calm:
			return true
		case <-overdue:
			return true
		case <-ctx.Done():
			return false
		}
	}
}

func (in *inbox) take() (events map[string]fsnotify.Op, lost bool) {
	in.mu.Lock()
	defer in.mu.Unlock()
	events, lost = in.events, in.lost
	in.events, in.lost = nil, false
	return events, lost
}

func sortedKeys[V any](m map[string]V) []string { return slices.Sorted(maps.Keys(m)) }
