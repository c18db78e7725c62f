package client_test

import (
	"bytes"
	"context"
	"encoding/json"
	"fmt"
	"io"
	"log/slog"
	"os"
	"os/exec"
	"strings"
	"testing"
	"time"

	"github.com/rpcd/rpcd/ack"
	"github.com/rpcd/rpcd/client"
	"github.com/rpcd/rpcd/internal/rpcerr"
	"github.com/rpcd/rpcd/server"
)

func caller(ctx context.Context, _ none) (string, error) { return client.Caller(ctx), nil }

// logLines passes each record of a logger to a channel.
type logLines chan string

func (l logLines) Write(p []byte) (int, error) {
	select {
	case l <- string(p):
	default:
	}
	return len(p), nil
}

func TestProvide(t *testing.T) {
	h, b, logged := newHub(t), newBlocker(), make(logLines, 1)
	p, c := dial(t, h.addr, client.Options{Logger: slog.New(slog.NewTextHandler(logged, nil))}), h.client(t)
	check(t, p.Provide(bounded(t), "calc",
		client.Func("add", add, client.Doc("Add."), client.Title("Sum"), client.Tool(), client.ReadOnly(), client.Idempotent()),
		client.Func("block", b.block, client.Destructive()),
		client.Func("caller", caller),
		client.Func("twice", func(ctx context.Context, in pair) (int, error) {
			return client.Call[int](ctx, p, "calc/add", pair{in.A, in.A})
		}),
		client.Func("fail", func(context.Context, none) (int, error) { return 0, ack.Errorf("NOPE", "never") }),
		client.Func("panic", func(context.Context, none) (int, error) { panic("a secret") }),
		client.Func("work", func(ctx context.Context, _ none) (none, error) {
			client.Report(ctx, client.Progress{Done: 1, Message: "begun"})
			return none{}, nil
		}),
		client.ServerStreamFunc("count", count), client.ClientStreamFunc("sum", sum), client.BidiStreamFunc("mirror", mirror),
	))

	m, _ := h.Method("calc/add")
	if m.Description != "Add." || m.Title != "Sum" || !m.Tool || !m.ReadOnly || !m.Idempotent || m.Destructive || !bytes.Contains(m.Params, []byte(`"required":["a"]`)) {
		t.Errorf("listed as %+v", m)
	}
	wantCall(t, c, "calc/add", []int{2}, 3)
	wantCall(t, c, "calc/twice", pair{A: 4}, 8)
	wantCall(t, c, "calc/caller", nil, "owner")
	wantReason(t, callError(t, c, "calc/add", []string{"two"}), rpcerr.InvalidParams)
	if err := callError(t, c, "calc/fail", nil); ack.Code(err) != "NOPE" {
		t.Errorf("failure: %v", err)
	}
	err := callError(t, c, "calc/panic", nil)
	if wantReason(t, err, rpcerr.Internal); strings.Contains(err.Error(), "secret") || !strings.Contains(receive(t, logged), "a secret") {
		t.Errorf("the panic belongs in the log only: %v", err)
	}

	var report client.Progress
	raw, err := client.Call[json.RawMessage](bounded(t), c, "calc/work", nil, client.OnProgress(func(p client.Progress) { report = p }))
	if err != nil || string(raw) != "null" || report != (client.Progress{Done: 1, Message: "begun"}) {
		t.Errorf("got %s, %v with the report %v", raw, err, report)
	}

	ctx, cancel := context.WithCancel(t.Context())
	done := async(func() error { _, err := client.Call[none](ctx, c, "calc/block", nil); return err })
	if _, ok := receive(t, b.started).Deadline(); !ok {
		t.Error("the server's timeout did not reach the provider")
	}
	cancel()
	wantError(t, receive(t, done), context.Canceled)
	wantError(t, receive(t, b.ended), context.Canceled)

	testStreams(t, c, "calc")

	check(t, p.Provide(bounded(t), "calc", client.Func("plus", add)))
	wantCall(t, c, "calc/plus", pair{1, 1}, 2)
	wantReason(t, callError(t, c, "calc/add", pair{1, 1}), rpcerr.MethodNotFound)
	check(t, p.Provide(bounded(t), "calc"))
	wantReason(t, callError(t, c, "calc/plus", pair{1, 1}), rpcerr.MethodNotFound)
}

func TestProvideRefusals(t *testing.T) {
	c := newHub(t).client(t)
	good := client.Func("add", add)
	check(t, c.Provide(bounded(t), "calc", good))
	for want, methods := range map[string][]client.Method{
		"calc/add is given twice":    {good, good},
		"has no name":                {{}},
		"params must be a struct":    {client.Func("f", func(context.Context, int) (int, error) { return 0, nil })},
		"chan int cannot be encoded": {client.ServerStreamFunc("f", func(context.Context, none, func(chan int) error) (int, error) { return 0, nil })},
		"two words":                  {client.Func("two words", add)},
	} {
		if err := c.Provide(bounded(t), "calc", methods...); err == nil || !strings.Contains(err.Error(), want) {
			t.Errorf("got %v, want %q", err, want)
		}
	}
	if c.Provide(bounded(t), "system", good) == nil {
		t.Error("a reserved namespace was taken")
	}
	wantCall(t, c, "calc/add", pair{1, 2}, 3)
}

const providerEnv = "RPCD_TEST_PROVIDE_AT"

// provideUntilKilled is the main function of a provider's process.
func provideUntilKilled(addr string) {
	err := client.New(addr, nil).Provide(context.Background(), "doomed",
		client.ServerStreamFunc("hang", func(ctx context.Context, _ none, send func(int) error) (none, error) {
			err := send(1)
			<-ctx.Done()
			return none{}, err
		}))
	if err != nil {
		fmt.Fprintln(os.Stderr, err)
		os.Exit(1)
	}
	_, _ = io.Copy(io.Discard, os.Stdin)
	os.Exit(0)
}

func TestProviderKilledMidCall(t *testing.T) {
	h := newHub(t)
	cmd := exec.CommandContext(t.Context(), os.Args[0])
	cmd.Env, cmd.Stderr = append(os.Environ(), providerEnv+"="+h.addr), os.Stderr
	_, err := cmd.StdinPipe()
	check(t, err)
	check(t, cmd.Start())
	t.Cleanup(func() { _ = cmd.Wait() })
	listed := func() bool { _, ok := h.Method("doomed/hang"); return ok }
	eventually(t, "the method was listed", listed)

	s, err := client.ServerStream[int, none](bounded(t), h.client(t), "doomed/hang", nil)
	check(t, err)
	for _, err := range s.Items() {
		if err == nil {
			check(t, cmd.Process.Kill())
		}
	}
	_, err = s.Result()
	wantReason(t, err, rpcerr.Unavailable)
	eventually(t, "the method left the listings", func() bool { return !listed() })
}

func TestCallsAndNotificationsFromTheServer(t *testing.T) {
	const notices = 3000 // more than their queue holds
	h := newHub(t)
	server.Handle(h.test, "ask", func(ctx context.Context, _ none) (total int, err error) {
		conn := server.CallFrom(ctx).Conn()
		for i := 0; i < notices && err == nil; i++ {
			err = conn.Notify(ctx, "ui/note", pair{A: i})
		}
		if err == nil {
			err = conn.Call(ctx, "ui/add", pair{20, 22}, &total)
		}
		return total, err
	})
	c := dial(t, h.addr, client.Options{Name: "ui"})
	noted := make(chan int, notices)
	check(t, c.Handle(client.Func("ui/add", add), client.Func("ui/caller", caller),
		client.Func("ui/note", func(ctx context.Context, p pair) (_ none, err error) {
			if p.A == notices-1 { // a handler may use the client
				_, err = client.Call[none](ctx, c, "system/ping", nil)
			}
			noted <- p.A
			return none{}, err
		})))
	wantCall(t, c, "test/ask", nil, 42)
	for due := range notices {
		if got := receive(t, noted); got != due {
			t.Fatalf("notification %d came where %d was due", got, due)
		}
	}

	other := h.client(t)
	wantCall(t, other, "peer/call", []any{"ui", "ui/caller"}, "owner")
	wantReason(t, callError(t, other, "peer/call", []any{"ui", "ui/other"}), rpcerr.MethodNotFound)
	wantReason(t, callError(t, other, "peer/call", []any{"ui", "ui/add", none{}}), rpcerr.InvalidParams)

	err := dial(t, h.addr, client.Options{Name: "ui"}).Connect(bounded(t))
	if wantError(t, err, client.ErrUnreachable); ack.Code(err) == "" || !strings.Contains(err.Error(), `taking the name "ui"`) {
		t.Errorf("a name in use: %v", err)
	}
}

func TestStuckNotificationHandlerHoldsUpNoCall(t *testing.T) {
	h, logged := newHub(t), make(logLines, 1)
	server.Handle(h.test, "flood", func(ctx context.Context, _ none) (_ none, err error) {
		for i := 0; i < 2000 && err == nil; i++ {
			err = server.CallFrom(ctx).Conn().Notify(ctx, "ui/note", nil)
		}
		return none{}, err
	}, server.Timeout(time.Hour))
	c := dial(t, h.addr, client.Options{Logger: slog.New(slog.NewTextHandler(logged, nil))})
	check(t, c.Handle(client.Func("ui/note", newBlocker().block)))
	check(t, callError(t, c, "test/flood", nil))
	if line := receive(t, logged); !strings.Contains(line, "dropping notifications") {
		t.Error(line)
	}
}
