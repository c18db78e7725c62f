package supervise

import (
	"bytes"
	"context"
	"errors"
	"fmt"
	"log/slog"
	"slices"
	"strings"
	"testing"
	"testing/synctest"
	"time"
)

func newSupervisor() *Supervisor[string] {
	return New[string](DefaultPolicy(), NewLog(slog.New(slog.DiscardHandler)))
}

// pauses runs lives that each crash after uptime, and returns the time between them.
func pauses(s *Supervisor[string], uptime, total time.Duration) (seconds []float64) {
	var crashed time.Time
	s.Start(func(context.Context, Report[string]) error {
		if !crashed.IsZero() {
			seconds = append(seconds, time.Since(crashed).Seconds())
		}
		time.Sleep(uptime)
		crashed = time.Now()
		return errors.New("boom")
	})
	time.Sleep(total)
	synctest.Wait()
	return seconds
}

func TestQuickCrashesEndInQuarantine(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		s := newSupervisor()
		defer s.Stop()
		for range 2 { // Start clears the record
			if got := pauses(s, 0, time.Hour); !slices.Equal(got, []float64{1, 2, 5, 15}) {
				t.Errorf("pauses = %v", got)
			}
			if got, want := s.Status(), (Status{State: Quarantined, Restarts: 4, Error: "boom"}); got != want {
				t.Errorf("status = %+v", got)
			}
		}
		if _, err := s.Await(t.Context()); fmt.Sprint(err) != "is quarantined: boom" {
			t.Errorf("Await: %v", err)
		}
	})
}

func TestRareCrashesDoNot(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		s := newSupervisor()
		defer s.Stop()
		if got := pauses(s, time.Hour, 7*time.Hour); !slices.Equal(got, []float64{1, 2, 5, 15, 60, 60}) {
			t.Errorf("pauses = %v", got)
		}
	})
}

func TestAwaitWaitsAWhileForAStart(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		s := newSupervisor()
		s.Start(func(ctx context.Context, r Report[string]) error {
			time.Sleep(15 * time.Second)
			r.Serving("session")
			<-ctx.Done()
			return nil
		})
		if _, err := s.Await(t.Context()); fmt.Sprint(err) != "is still starting" {
			t.Errorf("after 10 s: %v", err)
		}
		if got, err := s.Await(t.Context()); got != "session" || err != nil {
			t.Errorf("after 15 s: %q, %v", got, err)
		}
		s.Stop()
		if _, err := s.Await(t.Context()); fmt.Sprint(err) != "is stopped" {
			t.Errorf("after Stop: %v", err)
		}
	})
}

func TestAFloodIsBoundedAndCounted(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		var out bytes.Buffer
		log := NewLog(slog.New(slog.NewTextHandler(&out, nil)))
		for i := range lineBurst + 1234 {
			log.Output(Stdout, fmt.Append(nil, i))
		}
		time.Sleep(time.Second)
		log.Output(Stdout, bytes.Repeat([]byte("\x1b"), 1<<20))

		lines := log.Lines()
		if len(lines) != keptLines || lines[keptLines-2].Text != fmt.Sprint(lineBurst+1233) || len(lines[keptLines-1].Text) > maxText+3 {
			t.Errorf("kept %d lines, the last but one %q", len(lines), lines[len(lines)-2].Text)
		}
		text := out.String()
		if strings.Count(text, "\n") != lineBurst+1 || !strings.HasSuffix(text, "skipped=1234\n") || strings.Contains(text, "\x1b") {
			t.Errorf("passed on %d lines, ending %q", strings.Count(text, "\n"), text[len(text)-40:])
		}
	})
}
