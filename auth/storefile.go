package auth

import (
	"context"
	"errors"
	"fmt"
	"io/fs"
	"os"
	"path/filepath"
	"runtime"
	"time"

	"github.com/go-json-experiment/json"
	"github.com/go-json-experiment/json/jsontext"
	"github.com/gofrs/flock"
	"golang.org/x/text/encoding/unicode"
	"golang.org/x/text/transform"

	"github.com/rpcd/rpcd/internal/atomicfile"
)

const (
	storeVersion = 1
	maxStoreSize = 16 << 20
	lockWait     = 30 * time.Second
	lockRetry    = 5 * time.Millisecond
)

type storeFile struct {
	Version int      `json:"version"`
	Tokens  []record `json:"tokens"`
}

type record struct {
	TokenInfo
	Digest digest `json:"sha256"`
}

// statStore describes the file, or says why it must not be read. The error is
// fs.ErrNotExist only if nothing at all is at path.
func statStore(path string) (fs.FileInfo, error) {
	info, err := os.Stat(path)
	switch {
	case errors.Is(err, fs.ErrNotExist):
		if target, notLink := os.Readlink(path); notLink == nil {
			return nil, fmt.Errorf("it links to %s, which does not exist", target)
		}
		return nil, err
	case err != nil:
		return nil, err
	case !info.Mode().IsRegular():
		return nil, errors.New("it is not a regular file")
	case info.Size() > maxStoreSize:
		return nil, fmt.Errorf("it has %d bytes, and the limit is %d", info.Size(), maxStoreSize)
	case info.Mode()&0o022 != 0 && runtime.GOOS != "windows":
		return nil, fmt.Errorf("its mode %04o lets other users add tokens; check its contents, then chmod 600 it", info.Mode().Perm())
	case atomicfile.Foreign(info):
		return nil, errors.New("it belongs to another user, who can add tokens; run as that user, or check its contents and take it over")
	}
	return info, nil
}

// decodeStore is strict about members: a misspelt "expires" must not turn into
// a token that lasts for ever.
func decodeStore(data []byte) ([]record, error) {
	data, _, err := transform.Bytes(unicode.BOMOverride(transform.Nop), data)
	if err != nil {
		return nil, corrupt(err)
	}
	var head struct {
		Version int `json:"version"`
	}
	if err := json.Unmarshal(data, &head); err != nil {
		return nil, corrupt(err)
	}
	switch {
	case head.Version > storeVersion:
		return nil, fmt.Errorf("it has version %d, and this program reads version %d; use a newer one", head.Version, storeVersion)
	case head.Version != storeVersion:
		return nil, corrupt(errors.New("no version"))
	}
	var file storeFile
	if err := json.Unmarshal(data, &file, json.RejectUnknownMembers(true)); err != nil {
		return nil, corrupt(err)
	}
	names, digests := map[string]bool{}, map[digest]bool{}
	for i, r := range file.Tokens {
		err := r.check()
		switch {
		case err != nil:
		case r.Digest == digest{}:
			err = errors.New("no sha256")
		case names[r.Name] || digests[r.Digest]:
			err = errors.New("its name or hash is listed twice")
		}
		if err != nil {
			return nil, corrupt(fmt.Errorf("token %d: %w", i+1, err))
		}
		names[r.Name], digests[r.Digest] = true, true
	}
	return file.Tokens, nil
}

func corrupt(err error) error {
	return fmt.Errorf("it is corrupt (%w); repair it, or move it away and create the tokens again", err)
}

// update reads, changes and replaces the file under a lock. Readers need no
// lock, because the file is only ever replaced whole.
func (s *Store) update(change func([]record) ([]record, error)) error {
	path := s.path
	if target, err := filepath.EvalSymlinks(path); err == nil {
		path = target // replace the file, not the link to it
	}
	unlock, err := lockStore(path)
	if err != nil {
		return fmt.Errorf("token store %s: %w", s.path, err)
	}
	defer unlock()

	records, err := NewStore(s.path).records() // past this store's cache
	if err != nil {
		return err
	}
	if records, err = change(records); err != nil {
		return err
	}
	data, err := json.Marshal(storeFile{Version: storeVersion, Tokens: records}, jsontext.WithIndent("  "))
	if err != nil {
		return err
	}
	if len(data) >= maxStoreSize {
		return fmt.Errorf("token store %s is full; revoke some tokens", s.path)
	}
	if err := atomicfile.Write(path, append(data, '\n'), 0o600); err != nil {
		return fmt.Errorf("token store %s: %w", s.path, err)
	}
	return nil
}

// lockStore locks a file beside the store, which is itself replaced too often
// to carry a lock.
func lockStore(path string) (unlock func(), err error) {
	if err := atomicfile.MakeDirs(filepath.Dir(path)); err != nil {
		return nil, err
	}
	ctx, cancel := context.WithTimeout(context.Background(), lockWait)
	defer cancel()
	lock := flock.New(path + ".lock")
	if _, err := lock.TryLockContext(ctx, lockRetry); errors.Is(err, context.DeadlineExceeded) {
		return nil, fmt.Errorf("another process has held %s for %s; end it and try again", lock.Path(), lockWait)
	} else if err != nil {
		return nil, err
	}
	atomicfile.Adopt(lock.Path())
	return func() { _ = lock.Unlock() }, nil
}
