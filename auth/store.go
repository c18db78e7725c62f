package auth

import (
	"bytes"
	"context"
	"crypto/subtle"
	"errors"
	"fmt"
	"io/fs"
	"os"
	"slices"
	"strings"
	"sync"
	"time"

	"github.com/rpcd/rpcd/internal/secret"
)

// A Store keeps the hashes of tokens in one file, and is an [Authenticator].
// Any number of goroutines and processes may share the file, and each sees the
// others' changes at once.
//
// A missing file is a store without tokens. A file that is corrupt, cannot be
// read or can be written by other users makes every method fail, so it lets
// nobody in and is never overwritten.
type Store struct {
	path string

	mu   sync.Mutex
	last snapshot // guarded by mu; what it points to is never changed
}

// NewStore returns the store kept at path. The file, and its folder, are made
// by the first [Store.Create].
func NewStore(path string) *Store { return &Store{path: path} }

// Create adds a token and returns it. This is the only time it can be seen.
// It expires after ttl, or never if ttl is zero. An expired token gives up its
// name; any other makes Create fail with [ErrNameTaken].
func (s *Store) Create(name string, scopes []string, ttl time.Duration) (token string, err error) {
	if ttl < 0 {
		return "", fmt.Errorf("the lifetime %s is negative", ttl)
	}
	now := time.Now().UTC()
	info := TokenInfo{Name: name, Scopes: scopes, Created: now.Truncate(time.Second)}
	if ttl > 0 {
		info.Expires = now.Add(ttl).Truncate(time.Millisecond)
	}
	if err := info.check(); err != nil {
		return "", err
	}
	token = secret.New()
	err = s.update(func(records []record) ([]record, error) {
		added := record{TokenInfo: info, Digest: digestOf(token)}
		i := indexOf(records, name)
		switch {
		case i < 0:
			return append(records, added), nil
		case !records[i].Expired():
			return nil, fmt.Errorf("%q: %w; revoke it, or choose another name", name, ErrNameTaken)
		}
		records[i] = added
		return records, nil
	})
	if err != nil {
		return "", err
	}
	return token, nil
}

// Revoke removes the token called name, or fails with [ErrUnknownName].
func (s *Store) Revoke(name string) error {
	if secret.In(name) {
		return CheckName(name) // which explains the mistake without quoting the token
	}
	return s.update(func(records []record) ([]record, error) {
		i := indexOf(records, name)
		if i < 0 {
			return nil, fmt.Errorf("%q: %w", name, ErrUnknownName)
		}
		return slices.Delete(records, i, i+1), nil
	})
}

// List describes every token, expired ones too, in order of name.
func (s *Store) List() ([]TokenInfo, error) {
	records, err := s.records()
	if err != nil {
		return nil, err
	}
	list := make([]TokenInfo, len(records))
	for i, r := range records {
		list[i] = r.TokenInfo
		list[i].Scopes = slices.Clone(r.Scopes)
	}
	slices.SortFunc(list, func(a, b TokenInfo) int { return strings.Compare(a.Name, b.Name) })
	return list, nil
}

// Authenticate returns the holder of token, ignoring white space around it.
// It fails with [ErrUnknownToken], [ErrExpiredToken] or the reason why the
// file cannot be used. It compares with every hash, in constant time.
func (s *Store) Authenticate(_ context.Context, token string) (Principal, error) {
	records, err := s.records()
	if err != nil {
		return Principal{}, err
	}
	given, found := digestOf(token), -1
	for i := range records {
		found = subtle.ConstantTimeSelect(subtle.ConstantTimeCompare(given[:], records[i].Digest[:]), i, found)
	}
	if found < 0 {
		return Principal{}, ErrUnknownToken
	}
	r := records[found]
	if r.Expired() {
		return Principal{}, fmt.Errorf("%w: %q ran out at %s", ErrExpiredToken, r.Name, r.Expires.Format(time.RFC3339))
	}
	return Principal{Name: r.Name, Scopes: slices.Clone(r.Scopes)}, nil
}

func indexOf(records []record, name string) int {
	return slices.IndexFunc(records, func(r record) bool { return r.Name == name })
}

// A snapshot is the file as it was last read.
type snapshot struct {
	file    fs.FileInfo
	read    time.Time
	data    []byte
	records []record
}

// current reports whether a file that now looks like info need not be read
// again. Two writes within one tick of the file system's clock can look alike,
// so a young file is always read. The limit on age catches whatever else a
// stat does not show.
func (s snapshot) current(info fs.FileInfo) bool {
	const tick, maxAge = 2 * time.Second, 500 * time.Millisecond
	return s.file != nil && os.SameFile(s.file, info) &&
		s.file.Size() == info.Size() && s.file.Mode() == info.Mode() && s.file.ModTime().Equal(info.ModTime()) &&
		s.read.Sub(info.ModTime()) > tick && time.Since(s.read) < maxAge
}

// records returns the file's tokens, which the caller must not change. It
// usually costs one stat, since HTTP asks on every request.
func (s *Store) records() ([]record, error) {
	info, err := statStore(s.path)
	if errors.Is(err, fs.ErrNotExist) {
		return nil, nil
	}
	if err != nil {
		return nil, s.unusable(err)
	}
	s.mu.Lock()
	defer s.mu.Unlock()
	if s.last.current(info) {
		return s.last.records, nil
	}
	next := snapshot{file: info, read: time.Now(), records: s.last.records}
	if next.data, err = os.ReadFile(s.path); err != nil {
		return nil, s.unusable(err)
	}
	if s.last.file == nil || !bytes.Equal(next.data, s.last.data) {
		if next.records, err = decodeStore(next.data); err != nil {
			return nil, s.unusable(err)
		}
	}
	s.last = next
	return next.records, nil
}

func (s *Store) unusable(err error) error {
	return fmt.Errorf("token store %s lets nobody in and was left as it is: %w", s.path, err)
}
