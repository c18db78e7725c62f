package client_test

import (
	"bufio"
	"context"
	"encoding/json"
	"errors"
	"fmt"
	"io"
	"net"
	"slices"
	"strings"
	"sync"
	"sync/atomic"
	"testing"
	"time"

	"github.com/rpcd/rpcd/ack"
	"github.com/rpcd/rpcd/client"
	"github.com/rpcd/rpcd/internal/rpcerr"
	"github.com/rpcd/rpcd/server"
)

type pair struct {
	A int `json:"a"`
	B int `json:"b" jsonschema:"default=1"`
}

func add(_ context.Context, p pair) (int, error) { return p.A + p.B, nil }

// blocker is a method that reports its start, and the end of its context.
type blocker struct {
	started chan context.Context
	ended   chan error
}

func newBlocker() blocker { return blocker{make(chan context.Context, 8), make(chan error, 8)} }

func (b blocker) block(ctx context.Context, _ none) (none, error) {
	b.started <- ctx
	<-ctx.Done()
	b.ended <- ctx.Err()
	return none{}, ctx.Err()
}

func TestCall(t *testing.T) {
	type timed struct {
		Wait time.Duration `json:"wait"`
	}
	h := newHub(t)
	server.Handle(h.test, "add", add)
	server.Handle(h.test, "double", func(_ context.Context, p timed) (time.Duration, error) { return 2 * p.Wait, nil })
	server.Handle(h.test, "fail", func(context.Context, none) (int, error) { return 0, ack.Errorf("NOT_FOUND", "no such thing") })
	local := client.Local(h)
	defer local.Close()

	for name, c := range map[string]*client.Client{"socket": h.client(t), "local": local} {
		t.Run(name, func(t *testing.T) {
			wantCall(t, c, "test/add", pair{2, 3}, 5)
			wantCall(t, c, "test/add", []int{2}, 3)
			wantCall(t, c, "test/add", json.RawMessage("{\n\"a\": 9007199254740992}"), 9007199254740993)
			wantCall(t, c, "test/double", timed{time.Second}, 2*time.Second)
			wantCall(t, c, "system/ping", nil, none{})

			raw, err := client.Call[json.RawMessage](bounded(t), c, "system/ping", nil)
			if err != nil || string(raw) != `"pong"` {
				t.Errorf("raw result: %s, %v", raw, err)
			}
			if doc, err := c.Discover(bounded(t)); err != nil || !strings.Contains(string(doc), `"openrpc"`) {
				t.Errorf("Discover: %.80s, %v", doc, err)
			}
			err = callError(t, c, "test/fail", nil)
			if failure, ok := errors.AsType[*ack.Error](err); !ok || failure.Code != "NOT_FOUND" || failure.Message != "no such thing" {
				t.Errorf("failure: %#v", err)
			}
			wantReason(t, callError(t, c, "test/ad", nil), rpcerr.MethodNotFound)
			wantReason(t, callError(t, c, "test/add", nil), rpcerr.InvalidParams)
			if err := callError(t, c, "test/add", make(chan int)); err == nil || !strings.Contains(err.Error(), "encoding the params of test/add") {
				t.Errorf("params that cannot be encoded: %v", err)
			}
			if _, err := client.Call[int](bounded(t), c, "system/ping", nil); err == nil || !strings.Contains(err.Error(), "decoding the result of system/ping") {
				t.Errorf("a result of another type: %v", err)
			}
		})
	}
}

func TestConcurrentCallsShareOneConnection(t *testing.T) {
	h := newHub(t)
	server.Handle(h.test, "add", add)
	c := h.client(t)
	ctx := bounded(t)
	var callers sync.WaitGroup
	for a := range 64 {
		callers.Go(func() {
			for b := range 50 {
				if sum, err := client.Call[int](ctx, c, "test/add", pair{a * 100, b}); err != nil || sum != a*100+b {
					t.Errorf("%d + %d = %d, %v", a*100, b, sum, err)
				}
			}
		})
	}
	callers.Wait()
	if n := h.Stats().Connections; n != 1 {
		t.Errorf("%d connections", n)
	}
}

func TestContextReachesTheHandler(t *testing.T) {
	h, b := newHub(t), newBlocker()
	server.Handle(h.test, "block", b.block, server.Timeout(time.Hour))
	c := h.client(t)

	ctx, cancel := context.WithCancel(t.Context())
	done := async(func() error { _, err := client.Call[none](ctx, c, "test/block", nil); return err })
	receive(t, b.started)
	cancel()
	wantError(t, receive(t, done), context.Canceled)
	wantError(t, receive(t, b.ended), context.Canceled)

	ctx = bounded(t)
	done = async(func() error { _, err := client.Call[none](ctx, c, "test/block", nil); return err })
	if deadline, ok := receive(t, b.started).Deadline(); !ok || time.Until(deadline) > patience+time.Second {
		t.Errorf("the handler's deadline is %v", deadline)
	}
	ctx, cancel = context.WithTimeout(ctx, 20*time.Millisecond)
	defer cancel()
	_, err := client.Call[none](ctx, c, "test/block", nil)
	wantError(t, err, context.DeadlineExceeded)

	check(t, c.Close())
	wantError(t, receive(t, done), client.ErrClosed)
	_ = receive(t, b.ended) // cancelled or timed out, whichever call is first
	wantError(t, callError(t, c, "system/ping", nil), client.ErrClosed)
}

func TestCloseDeliversNotifications(t *testing.T) {
	h := newHub(t)
	var last atomic.Int64
	server.Handle(h.test, "note", func(_ context.Context, p pair) (none, error) {
		last.CompareAndSwap(int64(p.A)-1, int64(p.A))
		return none{}, nil
	})
	c := h.client(t)
	for i := range 1000 {
		check(t, c.Notify(t.Context(), "test/note", pair{A: i + 1}))
	}
	check(t, c.Close())
	if last.Load() != 1000 {
		t.Errorf("%d notifications were handled in order", last.Load())
	}
}

func TestProgress(t *testing.T) {
	h := newHub(t)
	server.Handle(h.test, "work", func(ctx context.Context, _ none) (none, error) {
		server.CallFrom(ctx).Progress(server.Progress{Done: 1, Total: 2, Message: "half"})
		server.CallFrom(ctx).Progress(server.Progress{Done: 2, Total: 2})
		return none{}, nil
	})
	c := h.client(t)
	var got []client.Progress
	_, err := client.Call[none](bounded(t), c, "test/work", nil, client.OnProgress(func(p client.Progress) {
		if callError(t, c, "system/ping", nil) == nil { // a callback may use the client
			got = append(got, p)
		}
	}))
	if want := []client.Progress{{Done: 1, Total: 2, Message: "half"}, {Done: 2, Total: 2}}; err != nil || !slices.Equal(got, want) {
		t.Errorf("got %v, %v", got, err)
	}
}

func TestOversizeMessagesFailOneCall(t *testing.T) {
	h := startHub(t, socketPath(t), server.Options{Limits: server.Limits{MaxMessage: 64 << 10}})
	c := dial(t, h.addr, client.Options{MaxMessage: 32 << 10, OnDisconnect: func(err error) { t.Error(err) }})
	wantReason(t, callError(t, c, "system/echo", []string{strings.Repeat("x", 1<<20)}), rpcerr.MessageTooLarge)
	wantReason(t, callError(t, c, "system/echo", []string{strings.Repeat("x", 48<<10)}), rpcerr.ResponseTooLarge)
	wantCall(t, c, "system/ping", nil, "pong")
	c.Close()
}

// scripted is a server that reads some requests and then writes the given lines.
func scripted(t *testing.T, requests int, hangUp bool, lines ...string) *client.Client {
	return dial(t, listen(t, func(conn net.Conn) {
		r := bufio.NewReader(conn)
		for range requests {
			_, _ = r.ReadString('\n')
		}
		fmt.Fprintln(conn, strings.Join(lines, "\n"))
		if !hangUp {
			_, _ = io.Copy(io.Discard, r)
		}
	}), client.Options{Window: 2})
}

const answer = `{"jsonrpc":"2.0","id":1,"result":{"success":true,"data":"mine"}}`

func TestOddServers(t *testing.T) {
	const refusal = `{"jsonrpc":"2.0","id":null,"error":{"code":503,"message":"full","data":{"reason":"BUSY"}}}`
	wantCall(t, scripted(t, 1, false, refusal, "", `{"jsonrpc":"2.0","id":7,"result":1}`,
		`{"jsonrpc":"2.0","method":"$/stream","params":{"id":1,"seq":0,"data":1}}`, `{"jsonrpc":"2.0","method":"$/credit"}`,
		`{"jsonrpc":"2.0","method":"who/knows"}`, `{"jsonrpc":"2.0","id":"rpcd:1","method":"who/knows"}`, answer), "a/b", nil, "mine")

	err := callError(t, scripted(t, 1, true, refusal), "a/b", nil)
	wantError(t, err, client.ErrDisconnected)
	wantReason(t, err, rpcerr.Busy)

	wantError(t, callError(t, scripted(t, 1, false, `{"jsonrpc":"2.0","id":1,"result":"bare"}`), "a/b", nil), ack.ErrViolation)

	err = callError(t, scripted(t, 1, false, "HTTP/1.1 400 Bad Request\r"), "a/b", nil)
	if wantError(t, err, client.ErrDisconnected); !strings.Contains(err.Error(), `"HTTP/1.1 400 Bad Request", which is not JSON-RPC`) {
		t.Error(err)
	}
}

func TestServerThatDoesNotRead(t *testing.T) {
	over := make(chan none)
	defer close(over)
	c := dial(t, listen(t, func(net.Conn) { <-over }), client.Options{})
	check(t, c.Connect(bounded(t)))
	before := heapInUse()
	params := []string{strings.Repeat("x", 1<<20)}
	for range 24 {
		ctx, cancel := context.WithTimeout(t.Context(), 20*time.Millisecond)
		_, err := client.Call[none](ctx, c, "a/b", params)
		cancel()
		wantError(t, err, context.DeadlineExceeded)
	}
	if grown := heapInUse() - before; grown > 12<<20 {
		t.Errorf("the backlog grew to %d bytes", grown)
	}
}
