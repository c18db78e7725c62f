package atomicfile

import (
	"io"
	"os"
	"path/filepath"
	"testing"
)

func TestWriteLeavesAnOpenReaderTheOldContents(t *testing.T) {
	path := filepath.Join(t.TempDir(), "f")
	if err := Write(path, []byte("old"), 0o644); err != nil {
		t.Fatal(err)
	}
	reader, err := os.Open(path)
	if err != nil {
		t.Fatal(err)
	}
	defer reader.Close()
	if err := Write(path, []byte("new"), 0o600); err != nil {
		t.Fatal(err)
	}
	before, _ := io.ReadAll(reader)
	after, _ := os.ReadFile(path)
	info, _ := os.Stat(path)
	if string(before) != "old" || string(after) != "new" || info.Mode().Perm() != 0o600 {
		t.Errorf("read %q, then %q with mode %v", before, after, info.Mode())
	}
}

func TestFailedWriteLeavesNothing(t *testing.T) {
	dir := t.TempDir()
	if err := os.MkdirAll(filepath.Join(dir, "f", "inside"), 0o700); err != nil {
		t.Fatal(err)
	}
	if Write(filepath.Join(dir, "f"), nil, 0o600) == nil {
		t.Error("replaced a folder")
	}
	if left, _ := os.ReadDir(dir); len(left) != 1 {
		t.Errorf("left behind: %v", left)
	}
}
