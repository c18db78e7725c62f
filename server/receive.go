package server

import (
	"bytes"
	"context"
	"log/slog"
	"time"

	"github.com/rpcd/rpcd/internal/jsonrpc"
	"github.com/rpcd/rpcd/internal/jsonscan"
	"github.com/rpcd/rpcd/internal/lines"
	"github.com/rpcd/rpcd/internal/rpcerr"
)

// receive handles one message, alone or from the batch b, and reports whether
// this goroutine is still the reader.
func (l *link) receive(text []byte, b *batch) bool {
	var m jsonrpc.Message
	if err := jsonrpc.Parse(text, l.conn.srv.limits.MaxDepth, &m); err != nil {
		l.receiveBad(text, m.ID, b, err)
		return true
	}
	if m.IsResponse() {
		l.receiveResponse(&m)
		return true
	}
	if m.ID == nil && l.receiveControl(&m) {
		return true
	}
	return l.receiveRequest(&m, b)
}

// receiveRefused answers a line that was too large to keep.
func (l *link) receiveRefused(r *lines.Refusal) {
	var m jsonrpc.Message
	jsonrpc.Salvage(r.Head, &m)
	if r.Busy {
		l.receiveBad(r.Head, m.ID, nil, l.conn.srv.errNoMemory())
	} else {
		l.receiveBad(r.Head, m.ID, nil, l.conn.errTooLarge())
	}
}

// receiveBad tells the sender, under id, that a message was refused; or else
// whoever would wait for it for ever, or take its absence for the end of a stream.
func (l *link) receiveBad(text, id []byte, b *batch, err error) {
	if l.conn.who.Load() == nil {
		l.putError(id, err)
		l.conn.log(slog.LevelWarn, "closing a connection", "reason", "bad input before login")
		l.conn.end(ending{cause: err})
		return
	}
	var m jsonrpc.Message
	jsonrpc.Salvage(text, &m)
	if s := l.callTo(m.ID); s != nil && m.Method == nil {
		s.over.Store(true)
		s.finish(nil, blameAnswer(err))
		return
	}
	if m.IsResponse() && id != nil {
		return // like any response that matches no call
	}
	if m.ID == nil && string(m.Method) == "$/stream" && l.loseItem(jsonscan.Member(m.Params, "id"), err) {
		return
	}
	l.refuse(id, b, err)
}

// refuse answers a message that never became a task.
func (l *link) refuse(id []byte, b *batch, err error) {
	if b != nil {
		b.refuse(id, err)
		return
	}
	_ = l.out.Wait(context.Background(), 0) // bounded by the write timeout
	l.putError(id, err)
}

func (l *link) receiveRequest(m *jsonrpc.Message, b *batch) bool {
	c := l.conn
	e := c.route(m.Method)
	t := &task{conn: c, values: l.values, out: l, notification: m.ID == nil, borrowed: true}
	t.call.Params, t.call.entry = m.Params, e
	if !t.notification {
		t.id = append(t.idSpace[:0], m.ID...)
	}
	if e != nil && e.role != fallback {
		t.call.Method = e.Name
	} else {
		t.call.Method = string(m.Method[:min(len(m.Method), maxNameLength+1)])
	}
	if b != nil && !t.notification {
		t.out = b
	}

	inline := e != nil && e.Kind == KindCall && e.pace.fast() && !l.out.Full()
	// Until login the limits of the next line depend on this one, and nothing slow can run.
	inLobby := c.who.Load() == nil
	s, err := l.prepare(t, m.Meta, b == nil)
	var now bool
	if err == nil {
		if b.expect(t, +1); b == nil {
			l.in.Uncharge() // from here the task counts for it
		}
		if now, err = c.admit(t, inline && !inLobby); err != nil {
			b.expect(t, -1)
			l.dropStream(s)
		}
	}
	switch {
	case err != nil && t.notification:
		c.log(slog.LevelWarn, "notification failed", "method", clip(t.call.Method), "reason", messageOf(err))
	case err != nil:
		l.refuse(m.ID, b, err)
	case !now:
	case inLobby:
		t.runAlone().start()
	case inline:
		return l.runInline(t)
	default:
		t.start()
	}
	return true
}

// prepare applies a request's meta, and opens its stream if it has one.
func (l *link) prepare(t *task, meta []byte, alone bool) (*stream, error) {
	window := 0
	for name, value := range jsonscan.Members(meta) {
		n, ok := jsonscan.Count(value)
		switch name := string(name); {
		case jsonscan.IsNull(value):
		case name == "progress" && string(value) == "true":
			if !t.notification {
				t.call.traffic = &traffic{progress: func(p Progress) { l.putProgress(t, p) }}
			}
		case name == "progress" && string(value) != "false":
			return nil, errField("meta.progress", "true or false")
		case (name == "timeout_ms" || name == "window") && (!ok || n == 0):
			return nil, errField("meta."+name, "a whole number above 0")
		case name == "timeout_ms":
			t.limitTo(time.Duration(min(n, 1<<40)) * time.Millisecond)
		case name == "window":
			window = int(min(n, 1<<30))
		}
	}
	if t.notification {
		return nil, nil
	}
	other, e := l.stream(t.id), t.call.entry
	if other != nil && !other.tentative {
		return nil, rpcerr.With(rpcerr.InvalidRequest.New("the id %s belongs to a stream that is still open; choose another", clip(string(t.id))), "field", "id")
	}
	if other == nil && alone && (e == nil || e.Kind != KindCall) && !jsonscan.IsNull(t.id) {
		return l.openStream(t, window), nil
	}
	return nil, nil
}

func errField(field, want string) error {
	return rpcerr.With(rpcerr.InvalidRequest.New("%s must be %s", field, want), "field", field)
}

// receiveControl handles the notifications that steer other calls, and reports
// whether m was one. They never wait behind a barrier and are not rate-limited.
func (l *link) receiveControl(m *jsonrpc.Message) bool {
	switch string(m.Method) {
	case "$/stream":
		l.receiveItem(m.Params)
	case "$/end":
		l.receiveEnd(m.Params)
	case "$/credit":
		l.receiveCredit(m.Params)
	case "$/progress":
		l.receiveProgress(m.Params)
	case "$/cancelRequest":
		l.cancel(jsonscan.Member(m.Params, "id"), false)
	case "notifications/cancelled": // MCP's, after which the request gets no answer
		if l.conn.origin.NoMCP {
			return false
		}
		l.cancel(jsonscan.Member(m.Params, "requestId"), true)
	default:
		return false
	}
	return true
}

// cancel aborts the calls with that id. There being none is no fault: the answer may be on its way.
func (l *link) cancel(id []byte, silent bool) {
	c := l.conn
	if id = jsonrpc.Key(jsonrpc.ID(id)); id == nil {
		return
	}
	c.mu.Lock()
	tasks := c.tasks(func(t *task) bool { return bytes.Equal(jsonrpc.Key(t.id), id) })
	c.mu.Unlock()
	for _, t := range tasks {
		t.abort(&outcome{answer: errCancelled(), ctxErr: context.Canceled, silent: silent})
	}
}
