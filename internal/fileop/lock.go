package fileop

import (
	"context"
	"hash/crc32"
	"path/filepath"
	"slices"
	"strings"
	"time"

	"github.com/rpcd/rpcd/internal/confine"
)

// stripes queue this process's changes by folder. They are channels so that
// waiting can be cancelled.
var stripes = func() (s [64]chan struct{}) {
	for i := range s {
		s[i] = make(chan struct{}, 1)
	}
	return s
}()

// lock excludes other changes in the folders of nodes: those of this process,
// and by an advisory lock those of another rpcd on the same tree. The folder
// is locked, not the file, because a change replaces the file.
func lock(ctx context.Context, nodes ...*confine.Node) (unlock func(), err error) {
	var indexes []uint32
	for _, n := range nodes {
		indexes = append(indexes, crc32.ChecksumIEEE([]byte(folderOf(n)))%uint32(len(stripes)))
	}
	slices.Sort(indexes)
	indexes = slices.Compact(indexes)
	leave := func(taken []uint32) {
		for _, i := range taken {
			<-stripes[i]
		}
	}
	for n, i := range indexes {
		select {
		case stripes[i] <- struct{}{}:
		case <-ctx.Done():
			leave(indexes[:n])
			return nil, ctx.Err()
		}
	}
	nodes = slices.CompactFunc(nodes, sameFolder)
	for pause := 100 * time.Microsecond; !tryLock(nodes); pause = min(2*pause, 5*time.Millisecond) {
		select {
		case <-time.After(pause):
		case <-ctx.Done():
			leave(indexes)
			return nil, ctx.Err()
		}
	}
	return func() { unlockAll(nodes); leave(indexes) }, nil
}

func folderOf(n *confine.Node) string { return strings.ToLower(filepath.Dir(n.Tree.Abs(n.Path))) }

func sameFolder(a, b *confine.Node) bool {
	x, _ := a.Dir.Lstat(".")
	y, _ := b.Dir.Lstat(".")
	return x.ID == y.ID
}

// tryLock takes every lock or none, so two processes cannot deadlock.
func tryLock(nodes []*confine.Node) bool {
	for i, n := range nodes {
		if !n.Dir.TryLock() {
			unlockAll(nodes[:i])
			return false
		}
	}
	return true
}

func unlockAll(nodes []*confine.Node) {
	for _, n := range nodes {
		n.Dir.Unlock()
	}
}
