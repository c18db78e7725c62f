package server_test

import (
	"context"
	"errors"
	"fmt"
	"os"
	"runtime"
	"slices"
	"strings"
	"sync/atomic"
	"testing"
	"time"

	"github.com/rpcd/rpcd/internal/jsonscan"
	"github.com/rpcd/rpcd/internal/linetest"
	"github.com/rpcd/rpcd/server"
)

func TestSlowCallHoldsUpNothing(t *testing.T) {
	f := start(t, server.Options{})
	c := f.dial()
	c.Send(req(1, "t/wait", ""))
	alive(c)
	f.release <- none{}
	c.Want(ok(1, `"released"`))
}

// moody registers a method that is quick until it is told to block, and warms it
// up until a call runs on the reading goroutine.
func moody(f *fixture, c *linetest.Conn) {
	server.Handle(f.Namespace("t"), "moody", func(ctx context.Context, p text) (string, error) {
		switch {
		case p.Text == "exit":
			runtime.Goexit()
		case p.Text == "where":
			stack := make([]byte, 8<<10)
			return fmt.Sprint(strings.Contains(string(stack[:runtime.Stack(stack, false)]), "runInline")), nil
		case strings.HasPrefix(p.Text, "block"):
			f.entered <- ctx
			<-f.release
		}
		return p.Text, nil
	})
	warm := func() {
		for range 200 {
			c.Send(req(0, "t/moody", `["quick"]`))
			c.Want(ok(0, `"quick"`))
		}
	}
	linetest.Eventually(f.t, "the method runs inline", func() bool {
		warm()
		c.Send(req(0, "t/moody", `["where"]`))
		return linetest.Matches(ok(0, `"true"`), c.Next())
	})
	warm() // looking at the stack was slow
}

func TestFastMethodThatBlocks(t *testing.T) {
	f := start(t, server.Options{})
	c := f.dial()
	moody(f, c)
	c.Send(req(1, "t/moody", `["before"]`), req(2, "t/moody", `["block"]`), req(3, "t/moody", `["after"]`))
	c.Want(ok(1, `"before"`), ok(3, `"after"`))
	alive(c)
	f.release <- none{}
	c.Want(ok(2, `"block"`))
}

func TestFastMethodThatBlocksInABatch(t *testing.T) {
	f := start(t, server.Options{})
	c := f.dial()
	moody(f, c)
	c.Send(array(req(1, "t/moody", `["block"]`), req(2, "t/moody", `["after"]`)))
	alive(c)
	f.release <- none{}
	c.Want(array(ok(1, `"block"`), ok(2, `"after"`)))
}

func TestFastMethodStillTimesOut(t *testing.T) {
	f := start(t, server.Options{})
	c := f.dial()
	moody(f, c)
	c.Send(withMeta(req(1, "t/moody", `["block"]`), `{"timeout_ms":20}`))
	c.Want(refused(1, "TIMEOUT"))
}

func TestGoexitCostsOneCall(t *testing.T) {
	f := start(t, server.Options{})
	c := f.dial()
	moody(f, c)
	c.Send(req(1, "t/moody", `["exit"]`))
	c.Want(refused(1, "INTERNAL"))
	alive(c)
}

func TestNotificationsRunInOrderBeforeLaterCalls(t *testing.T) {
	f := start(t, server.Options{})
	var seen []int // unguarded on purpose: the order is the only synchronisation
	server.Handle(f.Namespace("t"), "note", func(_ context.Context, p count) (none, error) {
		if seen = append(seen, p.N); p.N%100 == 0 {
			time.Sleep(3 * time.Millisecond)
		}
		return none{}, nil
	})
	server.Handle(f.Namespace("t"), "sorted", func(context.Context, none) (int, error) {
		for i, n := range seen {
			if i != n {
				return 0, fmt.Errorf("%d came at %d", n, i)
			}
		}
		return len(seen), nil
	})
	var lines []string
	for i := range 2000 {
		lines = append(lines, req("", "t/note", fmt.Sprintf("[%d]", i)))
	}
	c := f.dial()
	c.Send(append(lines, req(1, "t/sorted", ""))...)
	c.Want(ok(1, "2000"))
}

func TestControlMessagesPassTheBarrier(t *testing.T) {
	f := start(t, server.Options{})
	c := f.dial()
	c.Send(req("", "t/wait", ""), req(1, "t/wait", ""), req(2, "t/echo", `["hi"]`), req("", "$/cancelRequest", `{"id":1}`))
	c.Want(refused(1, "CANCELLED"))
	f.await()
	f.release <- none{}
	c.Want(ok(2, `{"text":"hi"}`))
	if len(f.entered) > 0 {
		t.Error("a call that was cancelled while it waited still ran")
	}
}

func TestCancel(t *testing.T) {
	f := start(t, server.Options{})
	c := f.dial()
	c.Send(req(`"é"`, "t/stubborn", ""))
	ctx := f.await()
	c.Send(req("", "$/cancelRequest", `{"id":"\u00e9"}`), req("", "$/cancelRequest", `{"id":"other"}`))
	c.Want(`{"id":"é","error":{"code":-32800}}`)
	if linetest.Receive(t, ctx.Done()); !errors.Is(ctx.Err(), context.Canceled) {
		t.Errorf("ctx.Err() = %v", ctx.Err())
	}
	f.release <- none{}
	alive(c) // and no second answer

	c.Send(req(2, "t/wait", ""))
	ctx = f.await()
	c.Send(req("", "notifications/cancelled", `{"requestId":2}`))
	linetest.Receive(t, ctx.Done())
	alive(c) // MCP's cancellation is not answered
}

func TestCallBack(t *testing.T) {
	for name, tt := range map[string][2]string{
		"from a call":         {"1", `{"text":"Ada"}`},
		"from a notification": {"", `{"success":true,"data":{"text":"Ada"}}`},
	} {
		t.Run(name, func(t *testing.T) {
			id, result := tt[0], tt[1]
			f := start(t, server.Options{})
			server.Handle(f.Namespace("t"), "ask", func(ctx context.Context, _ none) (none, error) {
				conn := server.CallFrom(ctx).Conn()
				var answer text
				if err := conn.Call(ctx, "ui/ask", text{"name?"}, &answer); err != nil {
					return none{}, err
				}
				return none{}, conn.Notify(ctx, "ui/greet", answer)
			})
			c := f.dial()
			c.Send(req(id, "t/ask", ""))
			askID := jsonscan.Member([]byte(c.Want(`{"method":"ui/ask","params":{"text":"name?"}}`)), "id")
			wantText(t, string(askID), `"rpcd:`)
			alive(c) // the client can make a call of its own before it answers
			c.Send(fmt.Sprintf(`{"jsonrpc":"2.0","id":%s,"result":%s}`, askID, result))
			c.Want(`{"method":"ui/greet","params":{"text":"Ada"}}`)
			if id != "" {
				c.Want(ok(id, "null"))
			}
		})
	}
}

func TestCallBackEndsAtHalfClose(t *testing.T) {
	f := start(t, server.Options{})
	add(t, f, "ask", func(ctx context.Context, call *server.Call) (any, error) {
		return nil, call.Conn().Call(ctx, "ui/ask", nil, nil)
	})
	c := f.dial()
	c.Send(req(1, "t/ask", ""))
	c.Want(`{"method":"ui/ask"}`)
	c.HalfClose()
	c.Want(refused(1, "UNAVAILABLE"))
	c.WantClosed()
}

func TestHalfCloseAndHangUp(t *testing.T) {
	for _, network := range []string{"unix", "tcp"} {
		t.Run(network, func(t *testing.T) {
			t.Parallel()
			f := startOn(t, network, server.Options{})
			c := f.dial()
			c.SendRaw(req(1, "t/wait", "")) // the last line needs no newline
			c.HalfClose()
			ctx := f.await()
			linetest.Receive(t, server.CallFrom(ctx).Conn().Context().Done())
			time.Sleep(400 * time.Millisecond) // long enough for the server to wonder whether we are gone
			f.release <- none{}
			c.Want(ok(1, `"released"`))
			c.WantClosed()

			c = f.dial()
			c.Send(req(1, "t/wait", ""), req("", "t/wait", ""))
			call, note := f.await(), f.await()
			if server.CallFrom(call).Notification() {
				call, note = note, call
			}
			_ = c.Close()
			linetest.Receive(t, call.Done())
			if !errors.Is(call.Err(), context.Canceled) || note.Err() != nil {
				t.Errorf("after a hang-up the call has %v and the notification %v", call.Err(), note.Err())
			}
			f.release <- none{}
			f.wantIdle()
		})
	}
}

func TestAfterReplyWaitsForTheWholeBatch(t *testing.T) {
	f := start(t, server.Options{})
	add(t, f, "then", func(_ context.Context, call *server.Call) (any, error) {
		call.AfterReply(func() { _ = call.Conn().Notify(context.Background(), "t/after", nil) })
		return nil, nil
	})
	c := f.dial()
	c.Send(array(req(1, "t/then", ""), req(2, "t/wait", "")))
	f.await()
	alive(c)
	f.release <- none{}
	c.Want(array(ok(1, "null"), ok(2, `"released"`)))
	c.Want(`{"method":"t/after"}`)
}

func TestShutdownDrains(t *testing.T) {
	f := start(t, server.Options{})
	busy, idle := f.dial(), f.dial()
	alive(idle)
	busy.Send(req(1, "t/wait", ""))
	input := server.CallFrom(f.await()).Conn().Context()
	done := make(chan error, 1)
	go func() { done <- f.Shutdown(context.Background()) }()
	if linetest.Receive(t, input.Done()); !errors.Is(context.Cause(input), server.ErrServerClosed) {
		t.Errorf("cause = %v", context.Cause(input))
	}
	idle.Send(req(2, "t/echo", `["late"]`))
	idle.Want(refused(2, "SHUTTING_DOWN"))
	f.release <- none{}
	busy.Want(ok(1, `"released"`))
	busy.WantClosed()
	idle.WantClosed()
	if err := linetest.Receive(t, done); err != nil {
		t.Error(err)
	}
	if err := f.ListenAndServe("127.0.0.1:0"); !errors.Is(err, server.ErrServerClosed) {
		t.Errorf("serving after a shutdown: %v", err)
	}
}

func TestShutdownRunsOutOfTime(t *testing.T) {
	f := start(t, server.Options{Limits: server.Limits{ShutdownTimeout: 20 * time.Millisecond}})
	c := f.dial()
	c.Send(req(1, "t/stubborn", ""))
	ctx := f.await()
	if err := f.Shutdown(context.Background()); !errors.Is(err, context.DeadlineExceeded) || ctx.Err() == nil {
		t.Errorf("Shutdown = %v, and the call has %v", err, ctx.Err())
	}
	c.Want(refused(1, "SHUTTING_DOWN"))
	c.WantClosed()
}

func TestNotificationsSurviveAnAnswerThatCannotBeWritten(t *testing.T) {
	f := start(t, server.Options{})
	var ran atomic.Int32
	closed := make(chan none)
	add(t, f, "note", func(context.Context, *server.Call) (any, error) {
		<-closed
		return ran.Add(1), nil
	})
	c := f.dial()
	c.SendRaw(req(1, "t/note", "") + "\n" + strings.Repeat(req("", "t/note", "")+"\n", 1000))
	_ = c.Close()
	close(closed)
	linetest.Eventually(t, "every notification has run", func() bool { return ran.Load() >= 1000 })
}

func TestCallersTimeoutRunsWhileQueued(t *testing.T) {
	c := start(t, server.Options{}).dial()
	c.Send(req("", "t/wait", ""), withMeta(req(1, "t/echo", `["hi"]`), `{"timeout_ms":10}`))
	c.Want(refused(1, "TIMEOUT"))
}

func TestPanicsOutsideTheHandlersBody(t *testing.T) {
	f := start(t, server.Options{})
	add(t, f, "nil", func(context.Context, *server.Call) (any, error) { return nil, (*os.PathError)(nil) })
	add(t, f, "after", func(_ context.Context, call *server.Call) (any, error) {
		call.AfterReply(func() { panic("late") })
		return nil, nil
	})
	c := f.dial()
	c.Send(req(1, "t/nil", ""), req(2, "t/after", ""))
	c.Want(refused(1, "INTERNAL"), ok(2, "null"))
	alive(c)
}

func TestShutdownAnswersABatchThatHasBegun(t *testing.T) {
	for range 10 {
		f := start(t, server.Options{})
		c := f.dial()
		moody(f, c)
		begun := make(chan none)
		add(t, f, "begin", func(context.Context, *server.Call) (any, error) {
			close(begun)
			return nil, nil
		})
		c.Send(array(append([]string{req(1, "t/begin", "")}, slices.Repeat([]string{req(2, "t/moody", `["a"]`)}, 999)...)...))
		<-begun
		go func() { _ = f.Shutdown(context.Background()) }()
		wantText(t, c.Next(), ok(1, "null"))
	}
}
