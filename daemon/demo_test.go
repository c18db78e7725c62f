package daemon

import (
	"context"
	"errors"
	"iter"
	"os"
	"strings"
	"time"

	"github.com/rpcd/rpcd/ack"
	"github.com/rpcd/rpcd/server"
)

// hostile would retitle and clear a terminal, and forge a line.
const hostile = "\x1b]0;owned\x07\u009b2J\r\nforged"

type demoTypes struct {
	Text  string   `json:"text,omitempty" jsonschema:"description=Some words"`
	Limit int      `json:"limit" jsonschema:"default=10"`
	Loud  bool     `json:"loud,omitempty"`
	Mode  string   `json:"mode,omitempty" jsonschema:"enum=fast,enum=slow"`
	Tags  []string `json:"tags,omitempty"`
}

type demoCount struct {
	To int `json:"to"`
}

// registerDemo adds a method of each kind, and some that misbehave.
func registerDemo(d *Daemon) error {
	if os.Getenv("DEMO_REFUSE") != "" {
		return errors.New("the demo refuses to start")
	}
	d.OnShutdown(func(context.Context) error {
		d.Logger().Info("demo stopped")
		return nil
	})
	demoMethods(d.Server())
	return nil
}

func demoMethods(srv *server.Server) {
	demo := srv.Namespace("demo")
	server.Handle(demo, "types", func(_ context.Context, p demoTypes) (demoTypes, error) { return p, nil },
		server.Doc("Return the params. This sentence is not part of the summary."))
	server.Handle(demo, "fail", func(context.Context, struct{}) (struct{}, error) {
		return struct{}{}, ack.Errorf("NOT_FOUND", "no such thing")
	})
	server.Handle(demo, "hostile", func(ctx context.Context, _ struct{}) (string, error) {
		server.CallFrom(ctx).Progress(server.Progress{Done: 1, Total: 2, Message: hostile})
		return "", errors.New(hostile)
	}, server.Doc(hostile))

	// wait returns once the file "go" exists.
	server.Handle(demo, "wait", func(ctx context.Context, _ struct{}) (string, error) {
		log := srv.Options().Logger
		log.Info("demo waiting")
		server.CallFrom(ctx).Progress(server.Progress{Done: 1, Total: 4, Message: "waiting"})
		for {
			if _, err := os.Stat("go"); err == nil {
				return "done", nil
			}
			select {
			case <-ctx.Done():
				log.Info("demo cancelled")
				return "", ctx.Err()
			case <-time.After(5 * time.Millisecond):
			}
		}
	}, server.Timeout(time.Hour))

	server.HandleServerStream(demo, "count", func(_ context.Context, p demoCount, send func(int) error) (string, error) {
		for n := 1; n <= p.To; n++ {
			if err := send(n); err != nil {
				return "", err
			}
		}
		return "counted", nil
	})
	server.HandleClientStream(demo, "sum", func(_ context.Context, _ struct{}, in iter.Seq2[int, error]) (sum int, _ error) {
		for n, err := range in {
			if err != nil {
				return 0, err
			}
			sum += n
		}
		return sum, nil
	})
	server.HandleBidiStream(demo, "upper", func(_ context.Context, _ struct{}, in iter.Seq2[string, error], send func(string) error) (lines int, _ error) {
		for line, err := range in {
			if err != nil || line == "quit" {
				return lines, err
			}
			if err := send(strings.ToUpper(line)); err != nil {
				return 0, err
			}
			lines++
		}
		return lines, nil
	})
}
