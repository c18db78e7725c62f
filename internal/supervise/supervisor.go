package supervise

import (
	"context"
	"errors"
	"fmt"
	"slices"
	"sync"
	"time"
)

// A Policy holds the timings of supervision.
type Policy struct {
	Ready   time.Duration   // to come up
	Ping    time.Duration   // between pings; the third tick without an answer is a hang
	Grace   time.Duration   // from the request to stop until the kill
	Wait    time.Duration   // how long a call waits for a child that is coming up
	Backoff []time.Duration // before each restart; the last repeats
	Crashes int             // so many within Window mean quarantine; 0 for never
	Window  time.Duration
}

// DefaultPolicy returns the timings that the plugin protocol prescribes.
func DefaultPolicy() Policy {
	const s = time.Second
	return Policy{
		Ready: 30 * s, Ping: 10 * s, Grace: 5 * s, Wait: 10 * s,
		Backoff: []time.Duration{1 * s, 2 * s, 5 * s, 15 * s, 60 * s},
		Crashes: 5, Window: 10 * time.Minute,
	}
}

// The states of a Supervisor.
const (
	Starting    = "starting"
	Running     = "running"
	Restarting  = "restarting"  // waiting out the backoff
	Quarantined = "quarantined" // crashed too often; waiting for an operator
	Failed      = "failed"      // could not be set up; waiting for an operator
	Stopped     = "stopped"
)

// A Status describes a supervised child at one moment.
type Status struct {
	State    string `json:"state" jsonschema:"enum=starting,enum=running,enum=restarting,enum=quarantined,enum=failed,enum=stopped"`
	PID      int    `json:"pid,omitempty"`
	Restarts int    `json:"restarts" jsonschema:"description=Restarts after a crash"`
	Error    string `json:"error,omitempty" jsonschema:"description=Why it last went down"`
}

// A Life runs a child once, and returns why it ended. When ctx is done it stops
// the child and returns.
type Life[S any] func(ctx context.Context, r Report[S]) error

// Fatal marks the error of a Life as one that trying again will not mend.
func Fatal(err error) error { return fatalError{err} }

type fatalError struct{ error }

func (e fatalError) Unwrap() error { return e.error }

// A Supervisor runs one Life after another. S is what a running life offers to callers.
type Supervisor[S any] struct {
	policy Policy
	log    *Log

	control sync.Mutex // held by Start, Stop and Fail; taken before mu
	stop    func()     // ends the loop and waits for it

	mu      sync.Mutex
	status  Status
	session S
	changed chan struct{} // closed and replaced at each change of status
}

// New returns a Supervisor in the state Stopped.
func New[S any](policy Policy, log *Log) *Supervisor[S] {
	return &Supervisor[S]{
		policy: policy, log: log, stop: func() {},
		status: Status{State: Stopped}, changed: make(chan struct{}),
	}
}

// Start stops whatever is running and begins again with a clean record.
func (s *Supervisor[S]) Start(life Life[S]) {
	s.control.Lock()
	defer s.control.Unlock()
	s.stop()
	s.update(func(st *Status) { *st = Status{State: Starting} })
	ctx, cancel := context.WithCancel(context.Background())
	var loop sync.WaitGroup
	loop.Go(func() { s.loop(ctx, life) })
	s.stop = func() {
		s.update(func(st *Status) { st.State = Stopped })
		cancel()
		loop.Wait()
	}
}

// Stop ends the current life and waits for it.
func (s *Supervisor[S]) Stop() { s.halt(Status{State: Stopped}) }

// Fail is Stop for a child that cannot be started at all.
func (s *Supervisor[S]) Fail(cause error) {
	s.log.alert("not started: %v", cause)
	s.halt(Status{State: Failed, Error: cause.Error()})
}

func (s *Supervisor[S]) halt(final Status) {
	s.control.Lock()
	defer s.control.Unlock()
	s.stop()
	s.update(func(st *Status) { *st = final })
}

func (s *Supervisor[S]) loop(ctx context.Context, life Life[S]) {
	var crashes []time.Time
	for step := 0; ; step++ {
		cause := life(ctx, Report[S]{s})
		if ctx.Err() != nil {
			return
		}
		if errors.As(cause, new(fatalError)) {
			s.log.alert("not started: %v", cause)
			s.advance(func(st *Status) { st.State, st.PID, st.Error = Failed, 0, cause.Error() })
			return
		}
		now := time.Now()
		if s.policy.Crashes > 0 {
			crashes = slices.DeleteFunc(append(crashes, now), func(t time.Time) bool { return now.Sub(t) > s.policy.Window })
			if len(crashes) >= s.policy.Crashes {
				s.log.alert("%v; quarantined after %d crashes", cause, len(crashes))
				s.advance(func(st *Status) { st.State, st.PID, st.Error = Quarantined, 0, cause.Error() })
				return
			}
		}
		delay := s.policy.Backoff[min(step, len(s.policy.Backoff)-1)]
		s.log.alert("%v; restarting in %v", cause, delay)
		s.advance(func(st *Status) { st.State, st.PID, st.Error = Restarting, 0, cause.Error() })
		select {
		case <-ctx.Done():
			return
		case <-time.After(delay):
		}
		s.advance(func(st *Status) { st.State = Starting; st.Restarts++ })
	}
}

// advance is update for the loop, which must not undo a stop that is under way.
func (s *Supervisor[S]) advance(change func(*Status)) {
	s.update(func(st *Status) {
		if st.State != Stopped {
			change(st)
		}
	})
}

func (s *Supervisor[S]) update(change func(*Status)) {
	s.mu.Lock()
	defer s.mu.Unlock()
	if change(&s.status); s.status.State != Running {
		s.session = *new(S)
	}
	close(s.changed)
	s.changed = make(chan struct{})
}

// Status returns the present status.
func (s *Supervisor[S]) Status() Status {
	s.mu.Lock()
	defer s.mu.Unlock()
	return s.status
}

// Await returns the session of the running life. It waits a while for one that
// is starting; in any other state its error, which reads on from the child's
// name, says at once what is the matter.
func (s *Supervisor[S]) Await(ctx context.Context) (S, error) {
	var patience <-chan time.Time
	for {
		s.mu.Lock()
		status, session, changed := s.status, s.session, s.changed
		s.mu.Unlock()
		switch status.State {
		case Running:
			return session, nil
		case Stopped:
			return session, fmt.Errorf("is %s", status.State)
		case Failed:
			return session, fmt.Errorf("could not be started: %s", status.Error)
		case Restarting, Quarantined:
			return session, fmt.Errorf("is %s: %s", status.State, status.Error)
		}
		if patience == nil {
			patience = time.After(s.policy.Wait)
		}
		select {
		case <-changed:
		case <-patience:
			return session, fmt.Errorf("is still %s", status.State)
		case <-ctx.Done():
			return session, fmt.Errorf("is still %s", status.State)
		}
	}
}

// A Report is how a Life tells its Supervisor how far it has come. It must not
// be used after the life has returned.
type Report[S any] struct{ s *Supervisor[S] }

// Started gives the id of the life's process.
func (r Report[S]) Started(pid int) { r.s.advance(func(st *Status) { st.PID = pid }) }

// Serving opens the life to callers.
func (r Report[S]) Serving(session S) {
	r.s.log.Infof("running")
	r.s.advance(func(st *Status) { st.State, r.s.session = Running, session })
}
