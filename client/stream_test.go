package client_test

import (
	"context"
	"errors"
	"fmt"
	"io"
	"iter"
	"runtime"
	"strings"
	"sync/atomic"
	"testing"

	"go.uber.org/goleak"

	"github.com/rpcd/rpcd/ack"
	"github.com/rpcd/rpcd/client"
	"github.com/rpcd/rpcd/internal/rpcerr"
	"github.com/rpcd/rpcd/server"
)

type upTo struct {
	N int `json:"n"`
}

func count(_ context.Context, p upTo, send func(int) error) (string, error) {
	for i := range p.N {
		if err := send(i); err != nil {
			return "", err
		}
	}
	return "counted", nil
}

func sum(_ context.Context, _ none, in iter.Seq2[int, error]) (total int, err error) {
	for n, err := range in {
		if err != nil {
			return 0, err
		}
		total += n
	}
	return total, nil
}

// mirror sends back 0, 1, 2, ... and fails at anything else.
func mirror(_ context.Context, _ none, in iter.Seq2[int, error], send func(int) error) (due int, err error) {
	for n, err := range in {
		if err == nil && n != due {
			err = ack.Errorf("OUT_OF_ORDER", "got %d", n)
		}
		if err == nil {
			err = send(n)
		}
		if err != nil {
			return 0, err
		}
		due++
	}
	return due, nil
}

func heapInUse() int64 {
	runtime.GC()
	var stats runtime.MemStats
	runtime.ReadMemStats(&stats)
	return int64(stats.HeapAlloc)
}

// exchange passes n items through a mirror, calling each after every one.
func exchange(t *testing.T, c *client.Client, method string, n int, each func(i int)) {
	t.Helper()
	s, err := client.BidiStream[int, int, int](t.Context(), c, method, nil)
	check(t, err)
	sent := async(func() (err error) {
		defer s.CloseSend()
		for i := 0; i < n && err == nil; i++ {
			err = s.Send(i)
		}
		return err
	})
	due := 0
	for got, err := range s.Items() {
		if err != nil || got != due {
			t.Fatalf("item %d is %d, %v", due, got, err)
		}
		each(due)
		due++
	}
	check(t, receive(t, sent))
	if result, err := s.Result(); err != nil || result != n || due != n {
		t.Fatalf("%d items and the result %d, %v; want %d", due, result, err, n)
	}
}

// testStreams tries count, sum and mirror under a namespace.
func testStreams(t *testing.T, c *client.Client, namespace string) {
	ctx := bounded(t)
	down, err := client.ServerStream[int, string](ctx, c, namespace+"/count", upTo{1000})
	check(t, err)
	if down.Send(none{}) == nil {
		t.Error("a server stream took an item")
	}
	due := 0
	for n, err := range down.Items() {
		if err != nil || n != due {
			t.Fatalf("item %d is %d, %v", due, n, err)
		}
		due++
	}
	if result, err := down.Result(); err != nil || result != "counted" || due != 1000 {
		t.Errorf("%d items and the result %q, %v", due, result, err)
	}

	unread, err := client.ServerStream[int, string](ctx, c, namespace+"/count", upTo{1000})
	check(t, err)
	if result, err := unread.Result(); err != nil || result != "counted" {
		t.Errorf("with its items discarded: %q, %v", result, err)
	}
	if lastError(unread.Items()) == nil {
		t.Error("discarded items passed for an empty stream")
	}

	up, err := client.ClientStream[int, int](ctx, c, namespace+"/sum", nil)
	check(t, err)
	for n := range 1000 {
		check(t, up.Send(n))
	}
	up.CloseSend()
	if total, err := up.Result(); err != nil || total != 499_500 {
		t.Errorf("the sum is %d, %v", total, err)
	}

	mistyped, err := client.ClientStream[string, int](ctx, c, namespace+"/sum", nil)
	check(t, err)
	check(t, mistyped.Send("one"))
	_, err = mistyped.Result()
	wantReason(t, err, rpcerr.InvalidParams)

	exchange(t, c, namespace+"/mirror", 1000, func(int) {})
}

func lastError[T any](items iter.Seq2[T, error]) (last error) {
	for _, last = range items {
	}
	return last
}

func streamHub(t *testing.T) *hub {
	h := newHub(t)
	server.HandleServerStream(h.test, "count", count)
	server.HandleClientStream(h.test, "sum", sum)
	server.HandleBidiStream(h.test, "mirror", mirror)
	return h
}

func TestStreams(t *testing.T) {
	h := streamHub(t)
	for _, window := range []int{0, 1, 3, 5000} {
		t.Run(fmt.Sprint("window ", window), func(t *testing.T) {
			testStreams(t, dial(t, h.addr, client.Options{Window: window}), "test")
		})
	}
	t.Run("local", func(t *testing.T) {
		c := client.Local(h)
		defer c.Close()
		testStreams(t, c, "test")
	})
}

func TestMillionItemsEachWay(t *testing.T) {
	const total = longStream
	var early int64
	exchange(t, streamHub(t).client(t), "test/mirror", total, func(i int) {
		switch {
		case i == total/20:
			early = heapInUse()
		case i > 0 && i%(total/5) == 0, i == total-1:
			// Four bytes kept for each of a million items would exceed this.
			if grown := heapInUse() - early; grown > 3<<20 {
				t.Fatalf("the heap has grown by %d bytes at item %d", grown, i)
			}
		}
	})
}

func TestUnreadStreamHoldsUpNothing(t *testing.T) {
	const window = 8
	h := newHub(t)
	var sent atomic.Int64
	server.HandleServerStream(h.test, "endless", func(ctx context.Context, _ none, send func(int) error) (string, error) {
		return count(ctx, upTo{1 << 30}, func(n int) error { defer sent.Add(1); return send(n) })
	})
	server.HandleClientStream(h.test, "deaf", func(ctx context.Context, _ none, _ iter.Seq2[int, error]) (none, error) {
		<-ctx.Done()
		return none{}, nil
	})
	c := dial(t, h.addr, client.Options{Window: window})
	down, err := client.ServerStream[int, string](t.Context(), c, "test/endless", nil)
	check(t, err)
	defer down.Close()
	up, err := client.ClientStream[int, none](t.Context(), c, "test/deaf", nil)
	check(t, err)
	for n := range window {
		check(t, up.Send(n))
	}
	blocked := async(func() error { return up.Send(window) })
	eventually(t, "a window was sent", func() bool { return sent.Load() >= window })
	for range 20 {
		wantCall(t, c, "system/ping", nil, "pong")
	}
	if sent.Load() != window || len(blocked) != 0 {
		t.Errorf("the window was passed: %d items came", sent.Load())
	}
	up.Close()
	wantError(t, receive(t, blocked), client.ErrClosed)
}

func TestStreamEndedHalfway(t *testing.T) {
	type scene struct {
		client      *client.Client
		stream      *client.Stream[int, int, int]
		cancel, cut func()
	}
	is := func(want error) func(error) bool { return func(err error) bool { return errors.Is(err, want) } }
	const poisoned = 5000
	for name, tc := range map[string]struct {
		end  func(scene) // nil leaves the loop
		want func(error) bool
	}{
		"cancel":       {func(s scene) { s.cancel() }, is(context.Canceled)},
		"close stream": {func(s scene) { s.stream.Close() }, is(client.ErrClosed)},
		"close client": {func(s scene) { s.client.Close() }, is(client.ErrClosed)},
		"break":        {nil, is(client.ErrClosed)},
		"disconnect":   {func(s scene) { s.cut() }, is(client.ErrDisconnected)},
		"fail":         {func(scene) {}, func(err error) bool { return ack.Code(err) == "OUT_OF_ORDER" }},
	} {
		t.Run(name, func(t *testing.T) {
			before := goleak.IgnoreCurrent()
			t.Cleanup(func() { goleak.VerifyNone(t, before) })
			h := newHub(t)
			handled := make(chan error, 1)
			server.HandleBidiStream(h.test, "mirror", func(ctx context.Context, p none, in iter.Seq2[int, error], send func(int) error) (int, error) {
				n, err := mirror(ctx, p, in, send)
				handled <- err
				return n, err
			})
			addr, cut := cable(t, h.addr)
			c := dial(t, addr, client.Options{})
			ctx, cancel := context.WithCancel(bounded(t))
			defer cancel()
			s, err := client.BidiStream[int, int, int](ctx, c, "test/mirror", nil)
			check(t, err)
			sent := async(func() (err error) {
				for n := 0; err == nil; n++ {
					err = s.Send(n % poisoned)
				}
				return err
			})
			got, errs := 0, map[string]error{}
			for _, err := range s.Items() {
				if err != nil {
					errs["Items"] = err
				} else if got++; got == 1000 && tc.end == nil {
					break
				} else if got == 1000 {
					tc.end(scene{c, s, cancel, cut})
				}
			}
			if tc.end != nil && errs["Items"] == nil || name == "fail" && got != poisoned {
				t.Errorf("the items ended after %d with %v", got, errs["Items"])
			}
			errs["Send"] = receive(t, sent)
			_, errs["Result"] = s.Result()
			for from, err := range errs {
				if !tc.want(err) {
					t.Errorf("%s: %v", from, err)
				}
			}
			if receive(t, handled) == nil {
				t.Error("the handler took the stream for a whole one")
			}
			if name != "close client" {
				wantCall(t, c, "system/ping", nil, "pong")
			}
		})
	}
}

func TestSendAfterSuccess(t *testing.T) {
	h := newHub(t)
	server.HandleClientStream(h.test, "hasty", func(context.Context, none, iter.Seq2[int, error]) (int, error) { return 7, nil })
	s, err := client.ClientStream[int, int](bounded(t), h.client(t), "test/hasty", nil)
	check(t, err)
	for err == nil {
		err = s.Send(1)
	}
	wantError(t, err, io.EOF)
	if n, err := s.Result(); n != 7 || err != nil {
		t.Errorf("the result is %d, %v", n, err)
	}
}

func TestBrokenStreamNeverPassesForAWholeOne(t *testing.T) {
	item := func(seq int, data string) string {
		return fmt.Sprintf(`{"jsonrpc":"2.0","method":"$/stream","params":{"id":1,"seq":%d,"data":%s}}`, seq, data)
	}
	const marker = `{"jsonrpc":"2.0","id":2,"result":{"success":true,"data":null}}`
	for want, lines := range map[string][]string{
		"seq 2 where 1 was due":   {item(0, "0"), item(2, "2")},
		"overran the window of 2": {item(0, "0"), item(1, "1"), item(2, "2")},
		"decoding an item of a/b": {item(0, `"zero"`)},
	} {
		c := scripted(t, 2, false, append(lines, answer, marker)...)
		s, err := client.ServerStream[int, string](bounded(t), c, "a/b", nil)
		check(t, err)
		check(t, callError(t, c, "a/marker", nil)) // so all has arrived, unread
		if err := lastError(s.Items()); err == nil || !strings.Contains(err.Error(), want) {
			t.Errorf("got %v, want %q", err, want)
		}
	}
}
