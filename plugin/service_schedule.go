package plugin

import (
	"context"
	"time"

	"github.com/rpcd/rpcd/ack"
)

const (
	tickAction   = "schedule.tick"
	maxSchedules = 256
	minInterval  = time.Second
	maxInterval  = 366 * 24 * time.Hour
)

type scheduleArgs struct {
	Name       string  `json:"name"`
	IntervalMS float64 `json:"interval_ms"`
}

// schedule starts a timer, in place of any with the same name. It lasts as long as the process.
func (s *session) schedule(_ context.Context, a scheduleArgs) (any, error) {
	switch {
	case a.Name == "" || len(a.Name) > maxKey:
		return nil, invalid("name must be a string of 1 to %d bytes", maxKey)
	case a.IntervalMS < float64(minInterval.Milliseconds()):
		return nil, ack.Errorf("INTERVAL_TOO_SHORT", "interval_ms must be at least %d", minInterval.Milliseconds())
	case a.IntervalMS > float64(maxInterval.Milliseconds()):
		return nil, invalid("interval_ms must be at most a year")
	}
	if withdraw(s.schedules, a.Name); len(s.schedules) >= maxSchedules {
		return nil, ack.Errorf("LIMIT_EXCEEDED", "a plugin has at most %d schedules", maxSchedules)
	}
	ctx, cancel := context.WithCancel(s.ctx)
	s.schedules[a.Name] = cancel
	return startAfterAck(func() {
		for ticks := time.Tick(time.Duration(a.IntervalMS) * time.Millisecond); ; {
			select {
			case <-ticks:
				s.tick(ctx, a.Name)
			case <-ctx.Done():
				return
			}
		}
	}), nil
}

func (s *session) unschedule(_ context.Context, a scheduleArgs) (any, error) {
	withdraw(s.schedules, a.Name)
	return nil, nil
}

// tick waits for the answer, so that a slow job does not overlap itself.
func (s *session) tick(schedule context.Context, name string) {
	ctx, cancel := context.WithTimeout(schedule, serviceTimeout)
	defer cancel()
	_, err := s.ask(ctx, request{
		Action: tickAction,
		Params: map[string]any{"name": name, "firedAt": time.Now().UnixMilli()},
		User:   user{ID: "__runtime__", DisplayName: "Runtime", Role: "system"},
	})
	if err != nil && schedule.Err() == nil {
		s.log.Warnf("the schedule %s failed: %s", name, reason(err))
	}
}
