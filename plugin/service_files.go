package plugin

import (
	"context"
	"crypto/hmac"
	"crypto/sha256"
	"encoding/base64"
	"errors"
	"fmt"
	"io/fs"
	"mime"
	"net/http"
	"net/url"
	"os"
	"path/filepath"
	"strconv"
	"strings"
	"time"

	"github.com/rpcd/rpcd/ack"
)

// FilesPath is where the links that plugins make to their files point. See [Host.ServeHTTP].
const FilesPath = "/files/"

const (
	maxFilename                 = 255
	defaultLinkTTL, longLinkTTL = 3600, 86400 // seconds
)

// checkFilename admits no path, and no hidden name, which an upload in progress has.
func checkFilename(name string) error {
	const allowed = "abcdefghijklmnopqrstuvwxyzABCDEFGHIJKLMNOPQRSTUVWXYZ0123456789_.-"
	if len(name) > maxFilename || strings.Trim(name, allowed) != "" || !filepath.IsLocal(name) || name[0] == '.' {
		return ack.Errorf("INVALID_FILENAME", `%.300q is not a file name of up to %d letters, digits and "_.-" that starts with no dot`, name, maxFilename)
	}
	return nil
}

type fileArgs struct {
	Method   string `json:"method"`
	Filename string `json:"filename"`
	UserID   string `json:"user_id"`
	TTL      *int64 `json:"ttl_seconds"`
}

type storedFile struct {
	Filename string `json:"filename"`
	Size     int64  `json:"size"`
	Modified int64  `json:"mtime"`
}

func (s *session) file(_ context.Context, a fileArgs) (any, error) {
	switch a.Method {
	case "list":
		return s.listFiles()
	case "stat", "delete", "signUrl":
	default:
		return nil, unknownMethod(a.Method, "stat, list, delete, signUrl")
	}
	if err := checkFilename(a.Filename); err != nil {
		return nil, err
	}
	if a.Method == "signUrl" {
		return s.signURL(a)
	}
	path := filepath.Join(s.filesDir(), a.Filename)
	info, err := os.Lstat(path)
	if err != nil && !errors.Is(err, fs.ErrNotExist) {
		return nil, err
	}
	switch exists := err == nil && info.Mode().IsRegular(); {
	case a.Method == "delete" && exists:
		return map[string]bool{"deleted": true}, os.Remove(path)
	case a.Method == "delete":
		return map[string]bool{"deleted": false}, nil
	case exists:
		return map[string]any{"exists": true, "size": info.Size(), "mtime": info.ModTime().UnixMilli()}, nil
	}
	return map[string]any{"exists": false, "size": 0, "mtime": 0}, nil
}

func (p *plugin) listFiles() ([]storedFile, error) {
	entries, err := os.ReadDir(p.filesDir())
	var files []storedFile
	for _, entry := range entries {
		if info, err := entry.Info(); err == nil && info.Mode().IsRegular() && checkFilename(entry.Name()) == nil {
			files = append(files, storedFile{entry.Name(), info.Size(), info.ModTime().UnixMilli()})
		}
	}
	return files, err
}

func (p *plugin) signURL(a fileArgs) (any, error) {
	ttl := int64(defaultLinkTTL)
	if a.TTL != nil {
		ttl = min(*a.TTL, longLinkTTL)
	}
	if a.UserID == "" || ttl < 1 {
		return nil, invalid("signUrl takes a user_id, and a ttl_seconds of at least 1")
	}
	expiry := time.Now().Unix() + ttl
	query := url.Values{"u": {a.UserID}, "exp": {strconv.FormatInt(expiry, 10)}, "t": {p.signature(a.Filename, a.UserID, expiry)}}
	return map[string]any{"url": FilesPath + p.name + "/" + a.Filename + "?" + query.Encode(), "exp": expiry}, nil
}

func (p *plugin) signature(filename, user string, expiry int64) string {
	mac := hmac.New(sha256.New, p.db.Secret())
	fmt.Fprintf(mac, "%q %q %d", filename, user, expiry)
	return base64.RawURLEncoding.EncodeToString(mac.Sum(nil))
}

// ServeHTTP serves, under [FilesPath], the links that plugins sign with
// storage.file. A link is its own authorisation, for one file until it expires.
func (h *Host) ServeHTTP(w http.ResponseWriter, r *http.Request) {
	if r.Method != http.MethodGet && r.Method != http.MethodHead {
		w.Header().Set("Allow", "GET, HEAD")
		http.Error(w, "a file can only be read", http.StatusMethodNotAllowed)
		return
	}
	name, filename, _ := strings.Cut(strings.TrimPrefix(r.URL.Path, FilesPath), "/")
	query := r.URL.Query()
	expiry, _ := strconv.ParseInt(query.Get("exp"), 10, 64)
	p, err := h.loaded(name)
	if err != nil || time.Now().Unix() > expiry || !hmac.Equal([]byte(query.Get("t")), []byte(p.signature(filename, query.Get("u"), expiry))) {
		http.Error(w, "the link is not valid, or has expired", http.StatusForbidden)
		return
	}
	f, err := os.OpenInRoot(p.filesDir(), filename)
	if err != nil {
		http.Error(w, "the file is not there", http.StatusNotFound)
		return
	}
	defer f.Close()
	// An uploaded page must not run as one of ours, next to /rpc.
	w.Header().Set("Content-Disposition", mime.FormatMediaType("attachment", map[string]string{"filename": filename}))
	w.Header().Set("Content-Security-Policy", "sandbox")
	w.Header().Set("X-Content-Type-Options", "nosniff")
	w.Header().Set("Cache-Control", "private")
	http.ServeContent(w, r, filename, time.Time{}, f)
}
