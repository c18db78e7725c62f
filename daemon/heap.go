package daemon

import (
	"os"
	"sync"
)

// The daemon's live heap is about a megabyte, so under load Go would collect
// garbage a hundred times a second, each time at a fixed cost. The ballast
// counts as live and so spaces the collections out. It is never touched and is
// not resident itself, but up to that much more garbage can be.
var ballast = sync.OnceValue(func() []byte { return make([]byte, 16<<20) })

// spaceOutCollections leaves the matter to an operator who has taken it up.
func spaceOutCollections() {
	if os.Getenv("GOGC") == "" && os.Getenv("GOMEMLIMIT") == "" {
		ballast()
	}
}
