package fileop

import (
	"context"
	"errors"
	"io"
	"os"
	"strings"
	"testing"

	"github.com/rpcd/rpcd/ack"
	"github.com/rpcd/rpcd/internal/confine"
)

// appendDuring appends "+ours" to a file that holds "old". Each time it has
// read the file, and before it writes, it calls meanwhile.
func appendDuring(ctx context.Context, t *testing.T, ifVersion string, meanwhile func(path, content string)) (string, error) {
	must := func(err error) {
		if err != nil {
			t.Fatal(err)
		}
	}
	policy, err := confine.NewPolicy([]string{t.TempDir()}, nil, nil)
	must(err)
	tree := policy.Tree(policy.Roots()[0])
	path := tree.Abs("file")
	must(os.WriteFile(path, []byte("old"), 0o600))
	n, err := tree.Resolve("file", confine.Write)
	must(err)
	defer n.Close()
	_, failure := Replace(ctx, n, Change{IfVersion: ifVersion, Content: func(old *confine.File) (io.Reader, error) {
		data, err := Head(old, 100)
		meanwhile(path, string(data))
		return strings.NewReader(string(data) + "+ours"), err
	}})
	if entries, _ := os.ReadDir(tree.Abs(".")); len(entries) != 1 {
		t.Errorf("left behind: %v", entries)
	}
	data, err := os.ReadFile(path)
	must(err)
	return string(data), failure
}

func TestAnotherProgramsChangeIsNotLost(t *testing.T) {
	always := func(path, content string) { _ = os.WriteFile(path, []byte(content+"+theirs"), 0o600) }
	once := func(path, content string) {
		if content == "old" {
			always(path, content)
		}
	}
	if got, err := appendDuring(t.Context(), t, "", once); got != "old+theirs+ours" || err != nil {
		t.Errorf("got %q, %v", got, err)
	}
	if got, err := appendDuring(t.Context(), t, VersionOf([]byte("old")), once); got != "old+theirs" || ack.Code(err) != "CONFLICT" {
		t.Errorf("with a version: got %q, %v", got, err)
	}
	if got, err := appendDuring(t.Context(), t, "", always); strings.Contains(got, "ours") || ack.Code(err) != "CONFLICT" {
		t.Errorf("under constant change: got %q, %v", got, err)
	}
}

func TestACancelledChangeIsNotMade(t *testing.T) {
	ctx, cancel := context.WithCancel(t.Context())
	defer cancel()
	if got, err := appendDuring(ctx, t, "", func(_, _ string) { cancel() }); got != "old" || !errors.Is(err, context.Canceled) {
		t.Errorf("got %q, %v", got, err)
	}
}
