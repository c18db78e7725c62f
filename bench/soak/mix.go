package main

import (
	"context"
	"errors"
	"fmt"
	"math/rand/v2"
	"slices"
	"sync/atomic"
	"time"

	"golang.org/x/sync/errgroup"

	"github.com/rpcd/rpcd/bench/internal/proc"
	"github.com/rpcd/rpcd/bench/internal/wire"
)

// A role is what one kind of client does on one connection. It returns how many
// things it did, which are what it is named for.
type role struct {
	name    string
	clients int
	play    func(c *wire.Conn, r *rand.Rand) (int, error)
}

var roles = []role{
	{"calls answered exactly once", 4, calls},
	{"stream items in order", 2, stream},
	{"events delivered or counted as dropped", 2, events},
	{"clients that vanished", 1, vanish},
	{"clients that stalled", 2, stall},
	{"clients that dripped bytes", 2, drip},
	{"garbage and oversize lines", 1, garbage},
	{"providers killed", 2, killProvider},
}

func mix(srv *proc.Server) error {
	start, err := stateOf(srv)
	if err != nil {
		return err
	}
	ctx, cancel := context.WithTimeout(context.Background(), *span)
	defer cancel()
	g, ctx := errgroup.WithContext(ctx)
	counts := make([]atomic.Int64, len(roles))
	for i, role := range roles {
		for k := range role.clients {
			r := rand.New(rand.NewPCG(*seed, uint64(i<<8|k)))
			g.Go(func() error { return role.repeat(ctx, srv.Socket, r, &counts[i]) })
		}
	}
	var live []int
	g.Go(func() error {
		for range 30 {
			s, err := stateOf(srv)
			if live = append(live, s.Live); err != nil || ctx.Err() != nil {
				return err
			}
			time.Sleep(*span / 30)
		}
		return nil
	})
	if err := g.Wait(); err != nil {
		return err
	}
	for i, role := range roles {
		fmt.Printf("  %10d %s\n", counts[i].Load(), role.name)
	}
	return settles(srv, start, live)
}

func (role role) repeat(ctx context.Context, socket string, r *rand.Rand, count *atomic.Int64) error {
	for ctx.Err() == nil {
		if err := visit(socket, func(c *wire.Conn) error {
			n, err := role.play(c, r)
			count.Add(int64(n))
			return err
		}); err != nil {
			return fmt.Errorf("%s: %w", role.name, err)
		}
	}
	return nil
}

// settles checks that memory stayed flat, and that the daemon returns to its start.
func settles(srv *proc.Server, start state, live []int) error {
	const slack = 4 << 20
	// What is in flight comes and goes; a leak raises the lowest samples too.
	early, late := slices.Min(live[1:len(live)/2]), slices.Min(live[len(live)/2:])
	fmt.Printf("  least live heap under load: %s in the first half, %s in the second\n", mib(early), mib(late))
	if late > early+2*slack {
		return errors.New("memory grew")
	}
	for deadline := time.Now().Add(15 * time.Second); ; time.Sleep(200 * time.Millisecond) {
		end, err := stateOf(srv)
		if err != nil {
			return err
		}
		back := end.Goroutines <= start.Goroutines && end.Descriptors <= start.Descriptors && end.Buffered <= start.Buffered && end.Live <= start.Live+slack
		if back || time.Now().After(deadline) {
			fmt.Printf("  before and after: %d and %d goroutines, %d and %d descriptors, %s and %s live\n",
				start.Goroutines, end.Goroutines, start.Descriptors, end.Descriptors, mib(start.Live), mib(end.Live))
			if !back {
				return fmt.Errorf("the daemon did not return to its start: %+v", end)
			}
			return nil
		}
	}
}
