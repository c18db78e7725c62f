package walk

import (
	"context"
	"errors"
	"fmt"
	"os"
	"path/filepath"
	"runtime"
	"slices"
	"strings"
	"sync"
	"testing"

	"github.com/rpcd/rpcd/internal/confine"
)

const cores = 4

// start returns a folder with a batch for each core.
func start(t *testing.T) *confine.Node {
	before := runtime.GOMAXPROCS(cores)
	t.Cleanup(func() { runtime.GOMAXPROCS(before) })
	root := t.TempDir()
	for i := range cores * batchSize {
		if err := os.WriteFile(filepath.Join(root, fmt.Sprint(i)), nil, 0o600); err != nil {
			t.Fatal(err)
		}
	}
	policy, err := confine.NewPolicy([]string{root}, nil, nil)
	if err != nil {
		t.Fatal(err)
	}
	n, err := policy.Tree(policy.Roots()[0]).Find(".", confine.Read)
	if err != nil {
		t.Fatal(err)
	}
	t.Cleanup(n.Close)
	return n
}

func TestEveryCoreWorksAtOnce(t *testing.T) {
	var arrived sync.WaitGroup
	arrived.Add(cores)
	var names []string
	_, err := Map(t.Context(), start(t), Options{}, func() Worker[string] {
		meet := sync.OnceFunc(func() { arrived.Done(); arrived.Wait() })
		return func(e Entry, emit func(string) bool) { meet(); emit(e.Name) }
	}, func(name string) bool { names = append(names, name); return true })
	if err != nil || len(names) != cores*batchSize || !slices.IsSorted(names) {
		t.Errorf("got %q, %v", names, err)
	}
}

func endless() Worker[int] {
	return func(_ Entry, emit func(int) bool) {
		for more := true; more; {
			more = emit(0)
		}
	}
}

func TestCancellingStopsTheWorkers(t *testing.T) {
	ctx, cancel := context.WithCancel(t.Context())
	defer cancel()
	seen := 0
	_, err := Map(ctx, start(t), Options{}, endless, func(int) bool { seen++; cancel(); return true })
	if !errors.Is(err, context.Canceled) || seen != 1 {
		t.Errorf("%d results, %v", seen, err)
	}
}

func TestAWorkersPanicReachesTheCaller(t *testing.T) {
	defer func() {
		if p := recover(); !strings.HasPrefix(fmt.Sprint(p), "boom") {
			t.Errorf("recovered %v", p)
		}
	}()
	_, _ = Map(t.Context(), start(t), Options{}, func() Worker[int] {
		return func(Entry, func(int) bool) { panic("boom") }
	}, func(int) bool { return true })
}
