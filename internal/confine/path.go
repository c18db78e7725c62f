package confine

import (
	"net/url"
	"os"
	"path/filepath"
	"regexp"
	"runtime"
	"strings"
	"sync"

	"github.com/rpcd/rpcd/ack"
)

const (
	maxPath  = 4096
	maxLinks = 40
)

// Parse turns a client's path or file URI into a path of this system.
func Parse(path string) (string, error) {
	if len(path) > 3*maxPath {
		return "", ack.Errorf("INVALID", "the path has %d bytes, more than any file's", len(path))
	}
	if scheme, rest, ok := strings.Cut(path, ":"); ok && strings.EqualFold(scheme, "file") && strings.HasPrefix(rest, "/") {
		// url.Parse would drop what follows a "#" or "?" that a client left
		// unescaped, and so name another file.
		if rest, ok = strings.CutPrefix(rest, "//"); ok {
			rest = strings.TrimPrefix(rest, "localhost")
		} else {
			rest = path[len("file:"):]
		}
		local, err := url.PathUnescape(rest)
		if err != nil || !strings.HasPrefix(local, "/") {
			return "", ack.Errorf("INVALID", "%q is not a local file URI: write file:///path, with %% as %%25", path)
		}
		if path = local; filepath.VolumeName(local[1:]) != "" {
			path = local[1:]
		}
	}
	if strings.ContainsRune(path, 0) {
		return "", ack.Errorf("INVALID", "the path %q contains a NUL character", path)
	}
	return filepath.FromSlash(path), nil
}

func isSeparator(r rune) bool { return r == '/' || r == os.PathSeparator }

// windowsAlias matches the names by which Windows reaches a file under
// another name: streams, trailing dots and spaces, and 8.3 short names.
var windowsAlias = sync.OnceValue(func() *regexp.Regexp {
	return regexp.MustCompile(`:|[. ]$|^[^.]{1,6}~[0-9]+(\.[^.]{1,3})?$`)
})

func isAlias(name string) bool { return runtime.GOOS == "windows" && windowsAlias().MatchString(name) }

// inside returns path relative to dir, judging by the names alone.
func inside(dir, path string) (rel string, ok bool) {
	rel, err := filepath.Rel(dir, path)
	return rel, err == nil && rel != ".." && !strings.HasPrefix(rel, ".."+string(filepath.Separator))
}

// enter returns the absolute path relative to dir. The part of path outside
// dir may hold links, as /tmp is one on macOS; the rest is left to Resolve.
func enter(dir, path string) (rel string, ok bool) {
	if rest, ok := strings.CutPrefix(path, dir+string(filepath.Separator)); ok {
		return rest, true
	}
	if !filepath.IsAbs(path) || !strings.EqualFold(filepath.VolumeName(path), filepath.VolumeName(dir)) {
		return "", false
	}
	for _, alias := range aliases(filepath.Clean(path)) {
		if rel, ok := inside(dir, alias); ok {
			return rel, true
		}
	}
	return "", false
}

// Holds reports whether path, a result of Parse, is an absolute path that
// leads into the folder dir.
func Holds(dir, path string) bool {
	rel, ok := enter(dir, path)
	if ok {
		_, ok = inside(dir, filepath.Join(dir, rel))
	}
	return ok
}
