//go:build !portable

package confine

import "golang.org/x/sys/unix"

// openCanonical opens the folder at an absolute path that holds no link.
func openCanonical(path string) (*Dir, error) {
	return newDir(openat(unix.AT_FDCWD, path, dirFlags|unix.O_NOFOLLOW_ANY, 0))
}

func renameExclusive(from int, name string, to int, toName string) error {
	return unix.RenameatxNp(from, name, to, toName, unix.RENAME_EXCL)
}
