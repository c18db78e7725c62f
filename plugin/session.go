package plugin

import (
	"bytes"
	"context"
	"errors"
	"fmt"
	"sync"
	"sync/atomic"
	"time"

	"golang.org/x/sync/semaphore"

	"github.com/rpcd/rpcd/internal/codec"
	"github.com/rpcd/rpcd/internal/jsonscan"
	"github.com/rpcd/rpcd/internal/lines"
	"github.com/rpcd/rpcd/internal/supervise"
)

const (
	maxLine     = 4 << 20 // in either direction
	framePrefix = "IPC:"
	missedPings = 3

	// Service calls that wait for their turn may hold backlogBytes, each
	// counting for frameCost more than its length. Past that, reading pauses.
	backlogBytes, frameCost = 16 << 20, 4 << 10
)

var (
	errTooLarge = errors.New("a line of the plugin protocol holds at most 4 MiB")
	errDown     = errors.New("went down before it answered")
)

// A session is the conversation with one process of a plugin. One goroutine
// reads, one writes, and one serves the plugin's calls in the order they came,
// so that neither a slow query nor a full pipe holds up a reply or a pong.
type session struct {
	*plugin
	process *supervise.Process

	ctx    context.Context // of the services; outlasts the process, to finish what it asked for
	cancel context.CancelFunc
	tasks  sync.WaitGroup
	down   chan struct{} // closed once no reply can come

	outgoing chan []byte
	backlog  chan frame
	room     *semaphore.Weighted
	read     chan struct{} // closed at the end of the output, after readErr is set
	readErr  error
	served   chan struct{} // closed when the backlog is finished

	ready, warm signal
	silence     atomic.Int32 // ticks since the last pong

	mu      sync.Mutex
	lastID  uint64
	pending map[string]chan frame

	// These belong to the goroutine that serves.
	subscriptions map[string]func()
	schedules     map[string]func()
	slow          chan struct{} // a value for each call that runs on a goroutine of its own
}

// A signal can be raised without waiting, any number of times.
type signal chan struct{}

func (s signal) raise() {
	select {
	case s <- struct{}{}:
	default:
	}
}

func newSession(p *plugin, process *supervise.Process) *session {
	s := &session{
		plugin: p, process: process,
		down: make(chan struct{}), read: make(chan struct{}), served: make(chan struct{}),
		outgoing: make(chan []byte),
		backlog:  make(chan frame, backlogBytes/frameCost), room: semaphore.NewWeighted(backlogBytes),
		ready: make(signal, 1), warm: make(signal, 1),
		pending:       map[string]chan frame{},
		subscriptions: map[string]func(){}, schedules: map[string]func(){},
		slow: make(chan struct{}, maxSlowCalls),
	}
	s.ctx, s.cancel = context.WithCancel(context.Background())
	s.tasks.Go(s.readFrames)
	s.tasks.Go(s.writeFrames)
	s.tasks.Go(s.serveBacklog)
	return s
}

// watch sees the process through its handshake, calls serving, and returns when
// the process has failed or ctx has had it stopped.
func (s *session) watch(ctx context.Context, serving func()) error {
	policy := s.host.policy
	deadline, ready := time.After(policy.Ready), s.ready
	var ticks <-chan time.Time
	var warm signal
	for {
		select {
		case <-ready:
			deadline, ready, ticks, warm = nil, nil, time.Tick(policy.Ping), s.warm
			if !s.manifest.ServeReady {
				warm.raise()
			}
		case <-warm:
			warm = nil
			serving()
		case <-deadline:
			return fmt.Errorf(`the process did not print %s{"type":"ready"} within %v`, framePrefix, policy.Ready)
		case <-ticks:
			if s.silence.Add(1) >= missedPings {
				return fmt.Errorf("the process hung: it answered no ping for %v", missedPings*policy.Ping)
			}
			s.tasks.Go(func() { _ = s.send(s.ctx, envelope{Type: "ping"}) })
		case <-s.read:
			if _, endless := errors.AsType[*lines.Refusal](s.readErr); endless {
				return fmt.Errorf("the process was killed: %w", errTooLarge)
			}
			return s.process.Hangup()
		case <-s.process.Exited():
			return s.process.Err()
		case <-ctx.Done():
			s.process.Stop(policy.Grace)
			return ctx.Err()
		}
	}
}

// end kills the process. What it had already written still counts: a reply
// reaches its caller, and an event is published.
func (s *session) end() {
	drain := func(done <-chan struct{}) {
		select {
		case <-done:
		case <-time.After(supervise.DrainTime):
		}
	}
	s.process.Kill()
	drain(s.read)
	close(s.down)
	drain(s.served)
	s.cancel()
	s.process.Close()
	s.tasks.Wait()
}

// A frame is a message from the plugin.
type frame struct {
	kind  string
	id    []byte // raw JSON; nil if the plugin wants no answer
	json  []byte
	fault error // the frame is readable, but not JSON that we accept
}

func (s *session) readFrames() {
	defer close(s.read)
	defer close(s.backlog)
	in := lines.NewReader(s.process.Stdout, maxLine)
	defer in.Close()
	for s.readErr == nil {
		var line []byte
		if line, s.readErr = in.Next(); s.readErr != nil {
			return
		}
		if text, ok := bytes.CutPrefix(line, []byte(framePrefix)); ok {
			s.readErr = s.receive(bytes.Clone(bytes.TrimSpace(text)))
		} else {
			s.log.Output(supervise.Stdout, line)
		}
	}
}

func (s *session) receive(text []byte) error {
	f := frame{json: text}
	fault := jsonscan.Walk(text, s.host.maxDepth, func(name, value []byte) {
		switch string(name) {
		case "type":
			f.kind, _ = jsonscan.String(value)
		case "id":
			if !jsonscan.IsNull(value) {
				f.id = value
			}
		}
	})
	if fault != nil {
		f.fault = fault
		s.log.Warnf("a frame is not valid JSON (%v): %.200s", fault, text)
	}
	switch f.kind {
	case "":
		if fault == nil {
			s.log.Warnf("a frame has no type: %.200s", text)
		}
	case "ready":
		s.ready.raise()
	case "serve_ready":
		s.warm.raise()
	case "pong":
		s.silence.Store(0)
	case "response":
		s.settle(f)
	case "event.deliver.error":
		s.log.Warnf("the handler of the event %s failed: %s", f.id, jsonscan.Member(text, "error"))
	default:
		if err := s.room.Acquire(s.ctx, f.cost()); err != nil {
			return err
		}
		s.backlog <- f
	}
	return nil
}

func (f frame) cost() int64 { return int64(len(f.json)) + frameCost }

// An envelope begins every frame that we send.
type envelope struct {
	Type string `json:"type"`
}

// send waits until a frame is next in line to be written.
func (s *session) send(ctx context.Context, message any) error {
	line, err := codec.Marshal(message)
	if err != nil {
		return err
	}
	if len(line) >= maxLine {
		return errTooLarge
	}
	select {
	case s.outgoing <- append(line, '\n'):
		return nil
	case <-s.down:
		return unavailable(s.name, errDown)
	case <-ctx.Done():
		return ctx.Err()
	}
}

func (s *session) writeFrames() {
	for {
		select {
		case line := <-s.outgoing:
			// A process that takes no input has ended, or will miss its pings.
			_, _ = s.process.Stdin.Write(line)
		case <-s.down:
			return
		}
	}
}
