// Package fileop changes files in a confined tree so that nothing is lost: a
// change is whole or absent after any crash, is on disk when it returns, and
// does not overwrite another made at the same time.
//
// Errors are coded failures (see package ack), fit to show to the client.
package fileop

import (
	"crypto/sha256"
	"encoding/hex"
	"errors"
	"fmt"
	"io"

	"github.com/rpcd/rpcd/internal/confine"
)

const (
	// Absent is the version of a file that does not exist.
	Absent = "none"

	// HashLimit is the size up to which a version is a hash of the content,
	// which notices every change and no mere touch. Above it, hashing would
	// make reading a few lines slow, and metadata stands in.
	HashLimit = 8 << 20
)

func versionOfSum(sum []byte) string { return hex.EncodeToString(sum[:10]) }

// VersionOf returns the version of a file of at most HashLimit bytes.
func VersionOf(content []byte) string {
	sum := sha256.Sum256(content)
	return versionOfSum(sum[:])
}

func versionOfInfo(info confine.Info) string {
	return "m" + VersionOf(fmt.Append(nil, info.Stamp()))
}

// Version returns the version of f, which is nil for an absent file.
func Version(f *confine.File) (string, error) {
	switch {
	case f == nil:
		return Absent, nil
	case f.Info.Size > HashLimit:
		return versionOfInfo(f.Info), nil
	}
	hash := sha256.New()
	_, err := io.Copy(hash, Content(f))
	return versionOfSum(hash.Sum(nil)), err
}

// Content returns a reader of what f held when it was opened.
func Content(f *confine.File) *io.SectionReader { return io.NewSectionReader(f, 0, f.Info.Size) }

// Head returns up to limit bytes from the beginning of f.
func Head(f *confine.File, limit int64) ([]byte, error) {
	data := make([]byte, min(limit, f.Info.Size))
	n, err := f.ReadAt(data, 0)
	if errors.Is(err, io.EOF) {
		err = nil
	}
	return data[:n], err
}
