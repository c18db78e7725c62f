package daemon

import (
	"context"
	"errors"
	"fmt"
	"time"

	"github.com/spf13/cobra"

	"github.com/rpcd/rpcd/client"
	"github.com/rpcd/rpcd/internal/console"
)

func (a *app) watchCommand() *cobra.Command {
	var count uint
	cmd := &cobra.Command{
		Use:   "watch TOPIC",
		Short: "Print events as they are published",
		Long: `Print the events on a topic, on 'prefix.*' or on '*', a line each.

If the daemon restarts, watch reconnects and says on standard error that events
may have been missed.`,
		Example:           fmt.Sprintf("  %s watch 'build.*'", a.name),
		Args:              oneTopic,
		ValidArgsFunction: cobra.NoFileCompletions,
	}
	r := a.addClientFlags(cmd)
	cmd.Flags().UintVarP(&count, "count", "n", 0, "exit after this `number` of events")
	cmd.RunE = func(cmd *cobra.Command, args []string) error { return a.watch(cmd.Context(), r, args[0], count) }
	return cmd
}

func oneTopic(cmd *cobra.Command, args []string) error {
	if len(args) > 1 {
		return errors.New("expected one topic; put a * in quotes, or the shell takes it for file names")
	}
	return cobra.ExactArgs(1)(cmd, args)
}

func (a *app) watch(ctx context.Context, r *remote, topic string, count uint) error {
	r.onDisconnect = func(error) { a.note("lost the daemon; waiting for it to come back") }
	c, err := r.open()
	if err != nil {
		return err
	}
	defer c.Close()
	subscribing, cancel := context.WithTimeout(ctx, promptly)
	defer cancel()
	sub, err := c.Subscribe(subscribing, topic, nil)
	if err != nil {
		return r.explain(err)
	}
	a.note("watching " + topic)
	for seen := uint(0); count == 0 || seen < count; {
		switch e, err := sub.Next(ctx); {
		case errors.Is(err, client.ErrGap):
			a.note("reconnected; events may have been missed")
		case err != nil:
			return r.explain(err)
		default:
			if err := a.printEvent(e); err != nil {
				return err
			}
			seen++
		}
	}
	return nil
}

func (a *app) printEvent(e client.Event) error {
	out := a.stdout
	if !out.Terminal {
		return out.JSONLine(e)
	}
	if e.Dropped > 0 {
		a.note(fmt.Sprintf("%d events came too fast to print, and were dropped", e.Dropped))
	}
	fmt.Fprintf(out, "%s %s %s ",
		out.Paint(console.Dim, time.UnixMilli(e.TS).Format("15:04:05.000")),
		out.Paint(console.Cyan, console.Clean(e.Topic)),
		out.Paint(console.Dim, console.Clean(e.Source)))
	return out.JSONLine(e.Payload)
}
