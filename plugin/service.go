package plugin

import (
	"cmp"
	"context"
	"encoding/json"
	"errors"
	"strings"
	"time"

	"github.com/rpcd/rpcd/ack"
	"github.com/rpcd/rpcd/internal/codec"
	"github.com/rpcd/rpcd/internal/jsonscan"
	"github.com/rpcd/rpcd/internal/manifest"
	"github.com/rpcd/rpcd/internal/plugindb"
)

const (
	serviceTimeout = 30 * time.Second
	maxSlowCalls   = 64
)

// A service is something that a plugin can ask of the host.
type service struct {
	needs   func(*session, frame) (capability string, err error) // nil if any plugin may
	run     func(*session, context.Context, frame) (any, error)
	failure string // the code of an error that has none
	acked   bool   // answered with event.ack, not with response
	slow    bool   // waits for another party, so it does not hold up later calls
}

// serviceFor is the whole table of what a plugin may ask, and on what terms.
func serviceFor(kind string) (service, bool) {
	switch kind {
	case "data.kv":
		return service{needs: fixed("data.kv:self"), run: with((*session).kv), failure: "KV_ERROR"}, true
	case "data.sql":
		return service{needs: fixed("data.sql:self"), run: with((*session).sql), failure: "DATABASE_ERROR"}, true
	case "data.read":
		return service{needs: scoped("plugin", "table"), run: with((*session).readTable), failure: "DATA_READ_FAILED"}, true
	case "data.config":
		return service{run: with((*session).config), failure: "CONFIG_ERROR"}, true
	case "events.publish":
		return service{needs: scoped("topic"), run: with((*session).publish), acked: true}, true
	case "events.subscribe":
		return service{needs: scoped("topic"), run: with((*session).subscribe), acked: true}, true
	case "events.unsubscribe":
		return service{run: with((*session).unsubscribe), acked: true}, true
	case "broadcast.toAll":
		return service{needs: fixed("broadcast.clients"), run: with((*session).broadcastToAll)}, true
	case "broadcast.toUsers":
		return service{needs: fixed("broadcast.clients"), run: with((*session).broadcastToUsers)}, true
	case "schedule.register":
		return service{needs: fixed("runtime.schedule"), run: with((*session).schedule)}, true
	case "schedule.unregister":
		return service{needs: fixed("runtime.schedule"), run: with((*session).unschedule)}, true
	case "storage.file":
		return service{needs: fixed("storage.file:self"), run: with((*session).file), failure: "STORAGE_ERROR"}, true
	case "http.fetch":
		return service{needs: fetchCapability, run: with((*session).fetch), failure: "FETCH_FAILED", slow: true}, true
	}

	delegated := service{run: (*session).delegate, slow: true}
	switch family, _, _ := strings.Cut(kind, "."); family {
	case "core", "permissions":
	case "presence":
		delegated.needs = fixed("broadcast.clients")
	case "voice":
		delegated.needs = fixed(kind + ":self")
	case "resources":
		delegated.needs = resourceCapability
	default:
		return service{}, false
	}
	return delegated, true
}

func fixed(capability string) func(*session, frame) (string, error) {
	return func(*session, frame) (string, error) { return capability, nil }
}

// scoped makes the capability of the frame's type, with the values of fields as its scope.
func scoped(fields ...string) func(*session, frame) (string, error) {
	return func(_ *session, f frame) (string, error) {
		values := make([]string, len(fields))
		for i, field := range fields {
			if values[i], _ = jsonscan.String(jsonscan.Member(f.json, field)); values[i] == "" {
				return "", invalid("%s must be a string that is not empty", field)
			}
		}
		return f.kind + ":" + strings.Join(values, "."), nil
	}
}

// with decodes a frame into the arguments of a service.
func with[A any](run func(*session, context.Context, A) (any, error)) func(*session, context.Context, frame) (any, error) {
	return func(s *session, ctx context.Context, f frame) (any, error) {
		var args A
		if err := codec.Unmarshal(f.json, &args); err != nil {
			return nil, invalid("%s", manifest.Explain(err))
		}
		return run(s, ctx, args)
	}
}

func invalid(format string, a ...any) error { return ack.Errorf("INVALID_PARAMS", format, a...) }
func denied(format string, a ...any) error  { return ack.Errorf("PERMISSION_DENIED", format, a...) }

func unknownMethod(method, known string) error {
	return invalid("method is %q, not one of %s", method, known)
}

func (s *session) serveBacklog() {
	defer close(s.served)
	for f := range s.backlog {
		s.serve(f)
		s.room.Release(f.cost())
	}
}

func (s *session) serve(f frame) {
	svc, err := s.admit(f)
	switch {
	case err != nil:
		s.answer(svc, f, nil, err)
	case !svc.slow:
		s.perform(svc, f)
	case len(s.slow) == cap(s.slow):
		s.answer(svc, f, nil, ack.Errorf("BUSY", "%d calls are already waiting for the network or the application", maxSlowCalls))
	default:
		s.slow <- struct{}{}
		s.tasks.Go(func() {
			s.perform(svc, f)
			<-s.slow
		})
	}
}

// admit checks a call against the manifest.
func (s *session) admit(f frame) (service, error) {
	svc, ok := serviceFor(f.kind)
	switch {
	case f.fault != nil:
		return svc, invalid("the frame is not valid JSON: %v", f.fault)
	case !ok:
		return svc, denied("there is no service %.100q", f.kind)
	case svc.needs == nil:
		return svc, nil
	}
	capability, err := svc.needs(s, f)
	if err == nil && capability != "" && !s.manifest.Permissions.Allows(capability) {
		err = denied("add %.300q to the permissions in the manifest of %s", capability, s.name)
		s.log.Warnf("%s was denied: the manifest does not declare %.300q", f.kind, capability)
	}
	return svc, err
}

// A startAfterAck is the result of a service whose frames must not overtake its answer.
type startAfterAck func()

func (s *session) perform(svc service, f frame) {
	ctx, cancel := context.WithTimeout(s.ctx, serviceTimeout)
	defer cancel()
	result, err := svc.run(s, ctx, f)
	if start, ok := result.(startAfterAck); ok {
		result = nil
		defer s.tasks.Go(start)
	}
	s.answer(svc, f, result, err)
}

type serviceError struct {
	Code    string `json:"code"`
	Message string `json:"message"`
}

type response struct {
	envelope
	ID     json.RawMessage `json:"id"`
	Result *any            `json:"result,omitzero"`
	Error  *serviceError   `json:"error,omitzero"`
}

type eventAck struct {
	envelope
	ID      json.RawMessage `json:"id"`
	OK      bool            `json:"ok"`
	EventID any             `json:"event_id,omitzero"`
	Error   *serviceError   `json:"error,omitzero"`
}

func (s *session) answer(svc service, f frame, result any, err error) {
	if f.id == nil {
		if err != nil {
			s.log.Warnf("%.100s failed: %v", f.kind, err)
		}
		return
	}
	if errors.Is(s.send(s.ctx, svc.reply(f, result, err)), errTooLarge) {
		_ = s.send(s.ctx, svc.reply(f, nil, errTooLarge)) // fails only if the process is gone
	}
}

func (svc service) reply(f frame, result any, err error) any {
	if errors.Is(err, errTooLarge) || errors.Is(err, plugindb.ErrTooLarge) {
		err = ack.Errorf("RESPONSE_TOO_LARGE", "%w: ask for less at a time", errTooLarge)
	} else if errors.Is(err, context.DeadlineExceeded) && ack.Code(err) == "" {
		err = errors.New("interrupted after " + serviceTimeout.String())
	}
	var failure *serviceError
	if err != nil {
		e := ack.From(err)
		result, failure = nil, &serviceError{cmp.Or(e.Code, svc.failure, "UNKNOWN"), e.Message}
	}
	switch {
	case svc.acked:
		return eventAck{envelope{"event.ack"}, f.id, err == nil, result, failure}
	case err != nil:
		return response{envelope{"response"}, f.id, nil, failure}
	}
	return response{envelope{"response"}, f.id, &result, nil}
}
