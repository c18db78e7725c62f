//go:build !linux || portable

package confine

import (
	"errors"
	"io/fs"
	"os"
)

// CreateUnnamed fails: only Linux has files without a name.
func (*Dir) CreateUnnamed(fs.FileMode) (f *os.File, link func(name string) error, err error) {
	return nil, nil, errors.ErrUnsupported
}
