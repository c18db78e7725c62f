package daemon

import (
	"cmp"
	"context"
	"encoding/json"
	"errors"
	"fmt"
	"io"
	"slices"
	"time"

	"github.com/spf13/cobra"

	"github.com/rpcd/rpcd/ack"
	"github.com/rpcd/rpcd/client"
	"github.com/rpcd/rpcd/internal/callargs"
	"github.com/rpcd/rpcd/internal/console"
	"github.com/rpcd/rpcd/server"
)

// A caller is one run of the call command.
type caller struct {
	*remote
	timeout time.Duration
	notify  bool

	client *client.Client
	method server.Method
	params json.RawMessage
	input  *callargs.Input
	bar    *console.Bar
}

func (a *app) callCommand() *cobra.Command {
	c := &caller{input: callargs.NewInput(a.stdin), bar: a.stderr.Bar()}
	cmd := &cobra.Command{
		Use:   "call METHOD [JSON | - | key=value... key:=json...]",
		Short: "Call a method and print its ACK",
		Long: `Call a method and print its ACK.

key=value takes the type that the method's schema gives the key, so text=123 is
a string and limit=5 a number. Repeat a key to fill an array, and write a.b=value
to reach into an object. key:=json is taken as it is, and - reads the params from
standard input.

Items that the method sends are printed before the ACK, a line each. Items that
it reads come from standard input, as JSON values or, for strings, as lines.`,
		Example: fmt.Sprintf(`  %[1]s call system/echo text=hello
  %[1]s call workspace/read path=README.md end_line=5
  %[1]s call events/publish '{"topic": "build.done", "payload": {"ok": true}}'`, a.name),
		Args: cobra.MinimumNArgs(1),
		RunE: func(cmd *cobra.Command, args []string) error { return c.run(cmd.Context(), args[0], args[1:]) },
	}
	c.remote = a.addClientFlags(cmd)
	cmd.Flags().DurationVar(&c.timeout, "timeout", 0, "give up after this `duration`, such as 5s")
	cmd.Flags().BoolVar(&c.notify, "notify", false, "send a notification, which gets no answer")
	cmd.ValidArgsFunction = c.completeCall
	return cmd
}

func (c *caller) run(ctx context.Context, name string, args []string) (err error) {
	if c.timeout < 0 {
		return fmt.Errorf("--timeout %s is negative; give one such as 5s", c.timeout)
	}
	if c.client, err = c.open(); err != nil {
		return err
	}
	defer c.client.Close()
	if c.timeout > 0 {
		var cancel func()
		ctx, cancel = context.WithTimeout(ctx, c.timeout)
		defer cancel()
	}
	if c.method, err = describeMethod(ctx, c.client, name); err != nil {
		return c.explain(err)
	}
	if slices.Equal(args, []string{"-"}) {
		c.params, err = c.input.Params(!c.method.Kind.Receives())
	} else {
		c.params, err = callargs.Params(args, callargs.ShapeOf(c.method.Params))
	}
	if err != nil {
		return err
	}

	// Over TCP, a process that just died would look like one that is waiting
	// for its answer, and the call would run on.
	ctx, release := c.app.untilSignal(ctx)
	defer release()
	result, err := c.send(ctx)
	c.bar.Close()
	if signal, ok := errors.AsType[interrupted](context.Cause(ctx)); ok {
		c.flush()
		return signal
	}
	return c.report(result, err)
}

// send makes the call, and returns what to print if it succeeded.
func (c *caller) send(ctx context.Context) (json.RawMessage, error) {
	var opts []client.CallOption
	if c.app.stderr.Terminal {
		opts = append(opts, client.OnProgress(func(p client.Progress) { c.bar.Draw(p.Done, p.Total, p.Message) }))
	}
	switch {
	case c.notify:
		return nil, cmp.Or(c.client.Notify(ctx, c.method.Name, c.params), c.client.Close())
	case c.method.Name == "rpc.discover":
		return c.client.Discover(ctx)
	case c.method.Kind.Sends() || c.method.Kind.Receives():
		data, err := c.stream(ctx, opts)
		return ack.Success(data), err
	}
	data, err := client.Call[json.RawMessage](ctx, c.client, c.method.Name, c.params, opts...)
	return ack.Success(data), err
}

type rawStream = client.Stream[json.RawMessage, json.RawMessage, json.RawMessage]

func (c *caller) stream(ctx context.Context, opts []client.CallOption) (json.RawMessage, error) {
	ctx, cancel := context.WithCancelCause(ctx)
	defer cancel(nil)
	s, err := client.BidiStream[json.RawMessage, json.RawMessage, json.RawMessage](ctx, c.client, c.method.Name, c.params, opts...)
	if err != nil {
		return nil, err
	}
	if c.method.Kind.Receives() {
		if console.IsTerminal(c.app.stdin) {
			c.app.note("type an item on each line, and Ctrl-D to end")
		}
		// Bad input cancels the call: ending the stream would pass off half of
		// the input as the whole.
		go func() {
			if err := c.feed(s); err != nil {
				cancel(statusError{exitUsage, err})
			}
		}()
	}
	for item, err := range s.Items() {
		if err != nil {
			break
		}
		if err := c.bar.Above(func() error { return c.app.stdout.JSONLine(item) }); err != nil {
			return nil, err
		}
	}
	data, err := s.Result()
	if badInput, ok := errors.AsType[statusError](context.Cause(ctx)); ok {
		c.flush()
		return nil, badInput
	}
	return data, cmp.Or(err, ctx.Err()) // items may have gone unprinted if ctx ended
}

// feed sends standard input until it or the call ends.
func (c *caller) feed(s *rawStream) error {
	for shape := callargs.ShapeOf(c.method.Input); ; {
		item, err := c.input.Item(shape)
		if errors.Is(err, io.EOF) {
			s.CloseSend()
			return nil
		}
		if err != nil || s.Send(item) != nil { // Result says why Send failed
			return err
		}
	}
}

// flush gives a cancellation the time to reach the daemon before we hang up.
// Any answer to a later call shows that it has.
func (c *caller) flush() {
	ctx, cancel := context.WithTimeout(context.Background(), time.Second)
	defer cancel()
	_, _ = client.Call[struct{}](ctx, c.client, "auth/whoami", nil)
}

func (c *caller) report(result json.RawMessage, err error) error {
	if _, failed := errors.AsType[*ack.Error](err); failed {
		return statusError{exitFailure, c.app.stdout.JSON(ack.Failure(err))}
	}
	if _, explained := errors.AsType[statusError](err); explained {
		return err
	}
	if err != nil || result == nil {
		return c.explain(err)
	}
	return c.app.stdout.JSON(result)
}
