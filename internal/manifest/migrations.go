package manifest

import (
	"cmp"
	"errors"
	"fmt"
	"io/fs"
	"os"
	"path/filepath"
	"slices"
	"strconv"
	"strings"
)

// A Migration is one file of a plugin's migrations folder.
type Migration struct {
	Number int64
	Name   string
	SQL    string
}

// Migrations reads the files migrations/NUMBER_NAME.sql of dir, in numeric order.
func Migrations(dir string) ([]Migration, error) {
	dir = filepath.Join(dir, "migrations")
	entries, err := os.ReadDir(dir)
	if err != nil && !errors.Is(err, fs.ErrNotExist) {
		return nil, err
	}
	var all []Migration
	for _, entry := range entries {
		name := entry.Name()
		if strings.HasPrefix(name, ".") || !strings.EqualFold(filepath.Ext(name), ".sql") {
			continue
		}
		path := filepath.Join(dir, name)
		digits, _, _ := strings.Cut(name, "_")
		number, err := strconv.ParseUint(digits, 10, 63)
		if err != nil {
			return nil, fmt.Errorf("%s: name a migration NUMBER_NAME.sql, as in 001_init.sql", path)
		}
		if i := slices.IndexFunc(all, func(m Migration) bool { return m.Number == int64(number) }); i >= 0 {
			return nil, fmt.Errorf("%s has the same number as %s: renumber the newer one", path, all[i].Name)
		}
		text, err := readText(path)
		if err != nil {
			return nil, err
		}
		all = append(all, Migration{int64(number), name, string(text)})
	}
	slices.SortFunc(all, func(a, b Migration) int { return cmp.Compare(a.Number, b.Number) })
	return all, nil
}
