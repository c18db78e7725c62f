package watch

import (
	"context"
	"errors"
	"os"
	"path/filepath"
	"strconv"
	"testing"
	"time"

	"github.com/rpcd/rpcd/internal/confine"
)

func TestASlowClientLosesNothing(t *testing.T) {
	const count = maxEvents + 100
	policy, err := confine.NewPolicy([]string{t.TempDir()}, nil, nil)
	if err != nil {
		t.Fatal(err)
	}
	root := policy.Roots()[0]
	ctx, cancel := context.WithTimeout(t.Context(), 2*time.Minute)
	defer cancel()
	created := map[string]bool{}
	err = Run(ctx, func() *confine.Tree { return policy.Tree(root) }, ".", true, func(c Change) error {
		switch c.What {
		case Ready: // more happens, while the client dawdles, than the inbox notes
			for i := range count {
				if err := os.Symlink("x", filepath.Join(root, strconv.Itoa(i))); err != nil {
					return err
				}
			}
		case Created:
			if created[c.Path] = true; len(created) == count {
				cancel()
			}
		}
		return nil
	})
	if !errors.Is(err, context.Canceled) || len(created) != count {
		t.Errorf("%d of %d were reported: %v", len(created), count, err)
	}
}
