// Command subject is rpcd with a namespace, bench, for the work that no built-in
// method does: sleeping, streaming numbers and looking at the Go runtime.
package main

import (
	"context"
	"errors"
	"iter"
	"os"
	"runtime"
	"runtime/debug"
	"runtime/pprof"
	"sync/atomic"
	"time"

	"github.com/rpcd/rpcd/daemon"
	"github.com/rpcd/rpcd/server"
)

type number struct {
	N int `json:"n" jsonschema:"minimum=0"`
}

type state struct {
	Goroutines  int    `json:"goroutines"`
	Descriptors int    `json:"descriptors"`
	Live        uint64 `json:"live"`      // heap bytes in use
	Allocated   uint64 `json:"allocated"` // heap bytes ever
	Buffered    int    `json:"buffered"`
}

func main() {
	daemon.Main(func(d *daemon.Daemon) error {
		ns := d.Server().Namespace("bench")
		var slept atomic.Int64
		server.Handle(ns, "sleep", func(_ context.Context, p number) (int, error) {
			slept.Add(1)
			time.Sleep(time.Duration(p.N) * time.Millisecond)
			return p.N, nil
		})
		d.OnShutdown(func(context.Context) error {
			d.Logger().Info("bench/sleep ran", "times", slept.Load())
			return nil
		})
		server.HandleServerStream(ns, "count", count)
		server.HandleClientStream(ns, "sum", sum)
		server.Handle(ns, "profile", profile, server.Doc("Write a CPU profile of the next seconds to a file."))
		server.Handle(ns, "state", func(context.Context, struct{}) (state, error) {
			runtime.GC()
			debug.FreeOSMemory() // a second collection, which empties the pools
			var m runtime.MemStats
			runtime.ReadMemStats(&m)
			fds, err := os.ReadDir("/dev/fd")
			return state{runtime.NumGoroutine(), len(fds), m.HeapAlloc, m.TotalAlloc, d.Server().Stats().Buffered}, err
		})
		return nil
	})
}

func count(_ context.Context, p number, send func(int) error) (int, error) {
	for i := range p.N {
		if err := send(i); err != nil {
			return 0, err
		}
	}
	return p.N, nil
}

func sum(_ context.Context, _ struct{}, in iter.Seq2[int, error]) (total int, err error) {
	for n, err := range in {
		if err != nil {
			return 0, err
		}
		total += n
	}
	return total, nil
}

func profile(_ context.Context, p struct {
	File string        `json:"file"`
	For  time.Duration `json:"for"`
}) (struct{}, error) {
	f, err := os.Create(p.File)
	if err != nil {
		return struct{}{}, err
	}
	if err = pprof.StartCPUProfile(f); err == nil {
		time.Sleep(p.For)
		pprof.StopCPUProfile()
	}
	return struct{}{}, errors.Join(err, f.Close())
}
