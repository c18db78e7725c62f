package config

import (
	"errors"
	"fmt"
	"os"
	"os/user"
	"path/filepath"
	"strings"
)

// homeDir asks the user database too, since systemd starts services without HOME.
func homeDir() string {
	if home, err := os.UserHomeDir(); err == nil && filepath.IsAbs(home) {
		return home
	}
	if u, err := user.Current(); err == nil && filepath.IsAbs(u.HomeDir) {
		return u.HomeDir
	}
	return ""
}

// resolve makes a path absolute: from the home folder after a leading "~", from
// a variable's value after a leading $NAME or ${NAME}, and otherwise from dir,
// or the working directory if that is empty.
func resolve(path, dir string) (string, error) {
	if path == "" {
		return "", errors.New("the path is empty")
	}
	first, _, _ := strings.Cut(filepath.ToSlash(path), "/")
	switch {
	case first == "~":
		home := homeDir()
		if home == "" {
			return "", fmt.Errorf("cannot expand %q: HOME is not set", path)
		}
		path = home + path[1:]
	case strings.HasPrefix(first, "$"):
		name := strings.Trim(first, "${}")
		base := os.Getenv(name)
		if base == "" {
			return "", fmt.Errorf("cannot expand %q: %s is not set", path, name)
		}
		path = base + path[len(first):]
	}
	if !filepath.IsAbs(path) {
		path = filepath.Join(dir, path)
	}
	return filepath.Abs(path)
}

// Expand makes absolute a path given as a flag or variable, which may start
// with "~" if no shell has seen it, as in an MCP host's settings. "" stays "".
func Expand(path string) (string, error) {
	if path == "" {
		return "", nil
	}
	return resolve(path, "")
}

// resolveCommand makes absolute, in place, a program that is named by a path
// and the arguments that plainly are paths, so that they do not depend on
// where the daemon was started.
func resolveCommand(argv []string, dir string) (err error) {
	for i, arg := range argv {
		first, _, isPath := strings.Cut(filepath.ToSlash(arg), "/")
		if first == "~" || first == "." || first == ".." || i == 0 && isPath {
			if argv[i], err = resolve(arg, dir); err != nil {
				return err
			}
		}
	}
	return nil
}

// WorkingRoot returns the working directory as a workspace root, or "" if it
// is the home folder or holds it, as / does: a daemon that happens to start
// there must not serve everything that its user has.
func WorkingRoot() string {
	dir, err := os.Getwd()
	if err != nil {
		return ""
	}
	here, err := os.Stat(dir)
	if err != nil {
		return ""
	}
	for _, start := range []string{homeDir(), filepath.VolumeName(dir) + string(filepath.Separator)} {
		for path, child := start, ""; path != child; path, child = filepath.Dir(path), path {
			if info, err := os.Stat(path); err == nil && os.SameFile(here, info) {
				return ""
			}
		}
	}
	return dir
}
