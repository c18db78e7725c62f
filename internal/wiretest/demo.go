package wiretest

import (
	"context"
	"iter"
	"slices"
	"strings"
	"sync"
	"sync/atomic"
	"time"

	"github.com/rpcd/rpcd/ack"
	"github.com/rpcd/rpcd/server"
)

// A Demo is the state behind the methods that the wires are tested with.
type Demo struct {
	Waiting atomic.Int32  // calls now inside demo/wait
	Release chan struct{} // a value lets one of them return

	mu    sync.Mutex
	notes []string
}

// Notes returns what demo/note has been given.
func (d *Demo) Notes() []string {
	d.mu.Lock()
	defer d.mu.Unlock()
	return slices.Clone(d.notes)
}

type none = struct{}

type record struct {
	Small   int8              `json:"small"`
	Wide    uint64            `json:"wide"`
	Ratio   float32           `json:"ratio"`
	Bytes   []byte            `json:"bytes"`
	Pair    [2]uint16         `json:"pair"`
	Missing *string           `json:"missing,omitempty"`
	Present *int32            `json:"present,omitempty"`
	Table   map[string][]bool `json:"table"`
	Wait    time.Duration     `json:"wait"`
}

type divParams struct {
	A int64 `json:"a"`
	B int64 `json:"b"`
}

type countParams struct {
	To   int64 `json:"to"`
	Fail bool  `json:"fail,omitempty"`
}

type noteParams struct {
	Text string `json:"text"`
}

// Register adds the namespaces demo and compute.
func Register(srv *server.Server) *Demo {
	registerCompute(srv.Namespace("compute"))
	d, ns := &Demo{Release: make(chan struct{}, 1)}, srv.Namespace("demo")
	server.Handle(ns, "div", func(_ context.Context, p divParams) (int64, error) {
		if p.B == 0 {
			return 0, ack.Errorf("DIVISION_BY_ZERO", "b is 0")
		}
		return p.A / p.B, nil
	})
	server.HandleServerStream(ns, "count", func(_ context.Context, p countParams, send func(int64) error) (none, error) {
		for i := range p.To {
			if err := send(i + 1); err != nil {
				return none{}, err
			}
		}
		if p.Fail {
			return none{}, ack.Errorf("BROKEN", "as asked")
		}
		return none{}, nil
	})
	server.Handle(ns, "note", func(_ context.Context, p noteParams) (none, error) {
		d.mu.Lock()
		defer d.mu.Unlock()
		d.notes = append(d.notes, p.Text)
		return none{}, nil
	})
	server.Handle(ns, "notes", func(context.Context, none) ([]string, error) { return d.Notes(), nil }, server.ReadOnly())
	server.Handle(ns, "wait", func(ctx context.Context, _ none) (none, error) {
		d.Waiting.Add(1)
		defer d.Waiting.Add(-1)
		select {
		case <-d.Release:
			return none{}, nil
		case <-ctx.Done():
			return none{}, ctx.Err()
		}
	}, server.ReadOnly())
	server.Handle(ns, "mirror", func(_ context.Context, r record) (record, error) { return r, nil })
	server.Handle(ns, "fill", func(_ context.Context, p struct{ Size int }) (string, error) {
		return strings.Repeat("x", p.Size), nil
	})
	return d
}

// registerCompute serves the protocol of the irpc crate's compute example.
func registerCompute(ns *server.Namespace) {
	server.Handle(ns, "sqr", func(_ context.Context, p struct{ Num uint64 }) (uint64, error) {
		return p.Num * p.Num, nil
	}, server.ReadOnly())
	server.HandleClientStream(ns, "sum", func(_ context.Context, _ none, in iter.Seq2[int64, error]) (sum int64, _ error) {
		for n, err := range in {
			if err != nil {
				return 0, err
			}
			sum += n
		}
		return sum, nil
	})
	server.HandleServerStream(ns, "fibonacci", func(_ context.Context, p struct{ Max uint64 }, send func(uint64) error) (_ none, err error) {
		for a, b := uint64(0), uint64(1); a <= p.Max && err == nil; a, b = b, a+b {
			err = send(a)
		}
		return none{}, err
	})
	server.HandleBidiStream(ns, "multiply", func(_ context.Context, p struct{ Initial uint64 }, in iter.Seq2[uint64, error], send func(uint64) error) (none, error) {
		for n, err := range in {
			if err == nil {
				err = send(p.Initial * n)
			}
			if err != nil {
				return none{}, err
			}
		}
		return none{}, nil
	})
}
