package client

import (
	"bytes"
	"context"
	"encoding/json"
	"errors"
	"fmt"
	"io"
	"log"
	"net"
	"strconv"
	"sync"
	"sync/atomic"

	"github.com/sourcegraph/jsonrpc2"

	"github.com/rpcd/rpcd/internal/jsonrpc"
	"github.com/rpcd/rpcd/internal/jsonscan"
	"github.com/rpcd/rpcd/internal/lines"
	"github.com/rpcd/rpcd/internal/rpcerr"
)

// maxDepth is the nesting that encoding/json, and so jsonrpc2, can read.
const maxDepth = 10_000

// link is one connection, and the jsonrpc2.ObjectStream under its jsonrpc2.Conn.
//
// Calls and their answers pass through that Conn. The link keeps from it what
// it would hang up on or misread (an error with a null id reads as the answer
// to call 0), and deals itself with stream items and events, which come in
// millions and which the Conn would decode several times over. Results,
// errors and incoming params go round the Conn too, which would refuse a number
// beyond float64 and reorder members.
type link struct {
	client *Client
	conn   net.Conn
	rpc    *jsonrpc2.Conn
	out    *writer

	ctx    context.Context // ends with the connection; its cause says why
	cancel context.CancelCauseFunc

	lastID atomic.Uint64
	// The server finishes a notification before it starts a later call, so the
	// answer to one confirms it.
	confirming atomic.Uint64 // the first id that is later than every notification
	answered   atomic.Uint64 // the highest id that was answered

	// Only the reading goroutine uses these.
	lines    *lines.Reader
	params   []byte      // of the message being handled; valid until the next is read
	notices  chan func() // incoming notifications; made on first use
	shedding bool        // notices stayed full, and has had no room since

	serving atomic.Int32 // incoming calls under way

	mu    sync.Mutex
	flows map[string]*flow         // by the id of their call
	subs  map[string]*Subscription // by the server's id
}

func newLink(c *Client, conn net.Conn) *link {
	l := &link{
		client: c,
		conn:   conn,
		lines:  lines.NewReader(conn, c.opts.MaxMessage),
		flows:  make(map[string]*flow),
		subs:   make(map[string]*Subscription),
	}
	l.ctx, l.cancel = context.WithCancelCause(c.ctx)
	l.out = newWriter(l)
	l.rpc = jsonrpc2.NewConn(l.ctx, l, l, jsonrpc2.SetLogger(log.New(io.Discard, "", 0)))
	return l
}

// err says why the link ended.
func (l *link) err() error { return context.Cause(l.ctx) }

// fail ends the link, unless it has ended already.
func (l *link) fail(cause error) {
	l.cancel(fmt.Errorf("%w: %w", ErrDisconnected, cause))
}

// Close implements jsonrpc2.ObjectStream.
func (l *link) Close() error {
	l.fail(net.ErrClosed)
	return l.conn.Close()
}

// WriteObject implements jsonrpc2.ObjectStream. It never blocks: whoever sends
// has first waited for room.
func (l *link) WriteObject(message any) error {
	// jsonrpc2 passes only its own message type.
	line, err := message.(json.Marshaler).MarshalJSON()
	if err == nil {
		l.out.append(unescapeMarkup(line))
	}
	return err
}

var markup = map[string]byte{"u003c": '<', "u003e": '>', "u0026": '&'}

// unescapeMarkup undoes, in place, the escaping of HTML by encoding/json, which
// would make a message up to six times as long and take it past the limit.
func unescapeMarkup(line []byte) []byte {
	out := line[:0]
	for {
		i := bytes.IndexByte(line, '\\')
		if i < 0 {
			return append(out, line...)
		}
		if c, ok := markup[string(line[i+1:min(i+6, len(line))])]; ok {
			out, line = append(append(out, line[:i]...), c), line[i+6:]
		} else {
			out, line = append(out, line[:i+2]...), line[i+2:]
		}
	}
}

// ReadObject implements jsonrpc2.ObjectStream.
func (l *link) ReadObject(message any) error {
	err := l.read(message.(json.Unmarshaler))
	if err != nil {
		l.fail(err)
		l.lines.Close()
		if l.notices != nil {
			close(l.notices)
		}
	}
	return err
}

func (l *link) read(message json.Unmarshaler) error {
	var farewell error // a server that closes a connection says why just before
	for {
		var m jsonrpc.Message
		line, err := l.lines.Next()
		if long, ok := errors.AsType[*lines.Refusal](err); ok {
			jsonrpc.Salvage(long.Head, &m)
			return unreadable(&m, message, rpcerr.ResponseTooLarge.New(
				"the server sent a message of more than %d bytes; raise the client's MaxMessage", long.Max))
		}
		switch {
		case err != nil && farewell != nil:
			return farewell
		case errors.Is(err, io.EOF):
			return errors.New("the server closed it")
		case err != nil:
			return err
		}
		farewell = nil
		// Parse judges a call by the rules for a server's input, which among other
		// things bar the server's own ids. Here any call that can be read is served.
		if bad := jsonrpc.Parse(line, maxDepth, &m); bad != nil && (m.Method == nil || m.ID == nil) {
			return unreadable(&m, message, rpcerr.ParseError.New("the server sent %.60q, which is not JSON-RPC: %s", line, bad.Message))
		}
		switch {
		case m.IsResponse() && jsonscan.IsNull(m.ID):
			if e := new(jsonrpc2.Error); json.Unmarshal(m.Error, e) == nil {
				farewell = e
			}
			continue
		case m.IsResponse():
			if !l.noteAnswer(&m) {
				continue
			}
			line = jsonrpc.AppendResult(nil, m.ID, []byte("0"))
		case m.ID == nil && l.control(m.Method, m.Params):
			continue
		}
		l.params = m.Params
		if err := message.UnmarshalJSON(line); err != nil {
			return unreadable(&m, message, rpcerr.ParseError.New("the server's message cannot be read: %v", err))
		}
		return nil
	}
}

// noteAnswer leaves a response with its call, and reports whether one awaits it.
func (l *link) noteAnswer(m *jsonrpc.Message) bool {
	if id, err := strconv.ParseUint(string(m.ID), 10, 64); err == nil && id > l.answered.Load() {
		l.answered.Store(id)
	}
	f := l.flow(m.ID)
	if f == nil || f.answer.Load() != nil {
		return false
	}
	a := &answer{result: bytes.Clone(m.Result)}
	if !jsonscan.IsNull(m.Error) {
		refusal := new(jsonrpc2.Error)
		if err := json.Unmarshal(m.Error, refusal); err != nil {
			refusal = rpcerr.ParseError.New("the server's error cannot be read: %v", err)
		}
		a = &answer{err: refusal}
	}
	if f.answer.Store(a); f.onResult != nil {
		f.onResult(a.result)
	}
	return true
}

// unconfirmed reports whether a notification may not have been handled yet.
func (l *link) unconfirmed() bool { return l.confirming.Load() > l.answered.Load() }

// unreadable fails the one call that m answers. Any other message that is lost
// must end the connection, since nobody can be told what is missing.
func unreadable(m *jsonrpc.Message, message json.Unmarshaler, why *jsonrpc2.Error) error {
	if m.IsResponse() && !jsonscan.IsNull(m.ID) {
		return message.UnmarshalJSON(jsonrpc.AppendError(nil, m.ID, why))
	}
	return errors.New(why.Message)
}

// control handles a notification that is the protocol's own, and reports
// whether it was one.
func (l *link) control(method, params []byte) bool {
	if string(method) == "events/event" {
		return l.event(params)
	}
	if len(method) == 0 || method[0] != '$' {
		return false
	}
	id, seq, data := jsonrpc.Item(params)
	f := l.flow(id)
	if f == nil { // its call has just ended
		return true
	}
	switch string(method) {
	case "$/stream":
		f.deliver(seq, data)
	case "$/end":
		f.endInput()
	case "$/credit":
		f.addCredit(jsonscan.Member(params, "n"))
	case "$/progress":
		f.noteProgress(params)
	case "$/cancelRequest":
		f.cancel(context.Canceled)
	}
	return true
}

func (l *link) flow(id []byte) *flow {
	if len(id) == 0 {
		return nil
	}
	l.mu.Lock()
	defer l.mu.Unlock()
	return l.flows[string(jsonrpc.Key(id))]
}

// signal sends a small control message, which never waits for room.
func (l *link) signal(method, format string, a ...any) {
	l.out.append(jsonrpc.AppendRequest(nil, nil, method, fmt.Appendf(nil, format, a...), nil))
}
