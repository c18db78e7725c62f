package daemon

import (
	"fmt"
	"log"
	"os"
	"sync"
	"testing"
)

// What a process sets up on first use can race only that once, and any earlier
// test would hide it from the race detector. So this one gets its own process.
func TestDaemonsStartSideBySideInANewProcess(t *testing.T) {
	const marker = "TEST_IS_ALONE"
	if os.Getenv(marker) == "" {
		self, err := os.Executable()
		if err != nil {
			t.Fatal(err)
		}
		h := newHome(t)
		h.env = append(h.env, marker+"=1", "GOGC=", "GOMEMLIMIT=")
		if out, err := h.command(self, "-test.run=^"+t.Name()+"$", "-test.parallel=4").CombinedOutput(); err != nil {
			t.Fatalf("%v:\n%s", err, out)
		}
		return
	}
	// Called directly, as the locks that a whole start takes usually order it by chance.
	var starts sync.WaitGroup
	starts.Go(spaceOutCollections)
	starts.Go(spaceOutCollections)
	starts.Wait()

	before := log.Writer()
	t.Cleanup(func() {
		if log.Writer() != before {
			t.Error("package log still writes to a daemon's log")
		}
	})
	for i := range 4 {
		t.Run(fmt.Sprint(i), func(t *testing.T) {
			t.Parallel()
			startGuarded(t, true, "")
		})
	}
}
