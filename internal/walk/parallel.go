package walk

import (
	"context"
	"fmt"
	"runtime"
	"runtime/debug"
	"slices"
	"strings"
	"sync"

	"github.com/rpcd/rpcd/internal/confine"
	"github.com/rpcd/rpcd/internal/ignore"
)

const (
	batchSize = 32  // entries that a worker takes at once
	lookAhead = 64  // batches between the walker and the consumer, each keeping a folder open
	maxDepth  = 256 // deeper folders count as unreadable
)

// Options select entries.
type Options struct {
	Ignoring bool         // honour ignore files
	Depth    int          // levels to go down; zero for all
	Glob     *ignore.Rule // matched from the tree and from the starting folder
	After    string       // resume after this path
}

// A Worker examines one entry, and passes what it finds to emit until that
// returns false. The entry's Dir is open during the call.
type Worker[T any] func(e Entry, emit func(T) bool)

// Map runs workers, one for each core, on the entries below start (or on start
// alone if it is no folder) and passes what they emit to yield until that
// returns false. Whatever the timing, yield runs on the caller's goroutine and
// sees the entries depth first, by name. Memory is bounded: workers wait for it.
//
// Map returns how many subfolders could not be read.
func Map[T any](ctx context.Context, start *confine.Node, opts Options, newWorker func() Worker[T], yield func(T) bool) (unreadable int, err error) {
	if !start.Info.Mode.IsDir() {
		more := true
		newWorker()(Entry{start.Dir, start.Name, start.Path, start.Info.Mode.Type()}, func(v T) bool {
			more = more && ctx.Err() == nil && yield(v)
			return more
		})
		return 0, ctx.Err()
	}
	top, err := Open(start.Tree, start.Path, opts.Ignoring)
	if err != nil {
		return 0, err
	}
	defer top.Close()
	entries, err := top.Entries()
	if err != nil {
		return 0, err
	}

	w := &walker[T]{opts: opts, prefix: top.prefix, work: make(chan *batch[T], lookAhead), order: make(chan *batch[T], lookAhead)}
	w.ctx, w.stop = context.WithCancel(ctx)
	w.run(func() {
		defer close(w.order)
		defer close(w.work)
		w.descend(top, entries, 1)
	})
	for range runtime.GOMAXPROCS(0) {
		w.run(func() { w.serve(newWorker()) })
	}
	w.consume(yield)
	return w.unreadable, ctx.Err()
}

// A batch is some entries of one folder, or the notice that a folder is done.
type batch[T any] struct {
	entries []Entry
	results chan T
	done    *Folder
}

// A walker sends each batch both to the workers and, to keep the order, to
// the consumer. Workers take batches in that same order, so the one that the
// consumer waits for is always in hand.
type walker[T any] struct {
	ctx         context.Context
	stop        context.CancelFunc
	opts        Options
	prefix      string
	work, order chan *batch[T]
	unreadable  int

	running  sync.WaitGroup
	once     sync.Once
	panicked any
}

func (w *walker[T]) run(f func()) { w.running.Go(func() { w.guard(f) }) }

// guard carries a panic over to the caller of Map, whose recovery then covers
// the whole walk.
func (w *walker[T]) guard(f func()) {
	defer func() {
		if p := recover(); p != nil {
			w.once.Do(func() { w.panicked = fmt.Sprintf("%v\n%s", p, debug.Stack()) })
			w.stop()
		}
	}()
	f()
}

func (w *walker[T]) descend(f *Folder, entries []Entry, depth int) {
	var pending []Entry
	flush := func() {
		if len(pending) > 0 {
			b := &batch[T]{entries: pending, results: make(chan T, len(pending))}
			w.work <- b
			w.order <- b
			pending = nil
		}
	}
	defer flush()
	for i, e := range entries {
		if w.ctx.Err() != nil {
			return
		}
		fresh := w.opts.After == "" || slices.Compare(strings.Split(e.Path, "/"), strings.Split(w.opts.After, "/")) > 0
		if fresh && w.selects(e) {
			if pending == nil {
				pending = make([]Entry, 0, min(batchSize, len(entries)-i))
			}
			if pending = append(pending, e); len(pending) == batchSize {
				flush()
			}
		}
		if e.Type.IsDir() && depth != w.opts.Depth && (fresh || strings.HasPrefix(w.opts.After+"/", e.Path+"/")) && !w.excludes(e) {
			flush()
			w.enter(f, e.Name, depth+1)
		}
	}
}

func (w *walker[T]) matches(e Entry) bool {
	g, isDir := w.opts.Glob, e.Type.IsDir()
	return g.Match(e.Path, isDir) || w.prefix != "" && g.Match(e.Path[len(w.prefix):], isDir)
}

func (w *walker[T]) selects(e Entry) bool {
	return w.opts.Glob == nil || w.matches(e) != w.opts.Glob.Negated
}

func (w *walker[T]) excludes(e Entry) bool {
	return w.opts.Glob != nil && w.opts.Glob.Negated && w.matches(e)
}

func (w *walker[T]) enter(parent *Folder, name string, depth int) {
	f, err := parent.Enter(name)
	if err != nil {
		w.unreadable++
		return
	}
	defer func() { w.order <- &batch[T]{done: f} }()
	entries, err := f.Entries()
	if err != nil || depth > maxDepth {
		w.unreadable++
		return
	}
	w.descend(f, entries, depth)
}

func (w *walker[T]) serve(worker Worker[T]) {
	for b := range w.work {
		emit := func(v T) bool {
			b.results <- v
			return w.ctx.Err() == nil
		}
		w.guard(func() {
			for _, e := range b.entries {
				if w.ctx.Err() == nil {
					worker(e, emit)
				}
			}
		})
		close(b.results)
	}
}

// consume drains every batch, also after a stop, so that no goroutine is left
// waiting and a folder is closed only when its workers are done with it.
func (w *walker[T]) consume(yield func(T) bool) {
	for b := range w.order {
		if b.done != nil {
			b.done.Close()
			continue
		}
		for v := range b.results {
			w.guard(func() {
				if w.ctx.Err() == nil && !yield(v) {
					w.stop()
				}
			})
		}
	}
	w.running.Wait()
	w.stop()
	if w.panicked != nil {
		panic(w.panicked)
	}
}
