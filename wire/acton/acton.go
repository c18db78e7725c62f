// Package acton serves clients of acton-reactive's IPC protocol.
//
// One listener takes both the framing that the crate uses and the plain 4-byte
// one that its documentation describes, with JSON or MessagePack bodies. Each
// frame is answered as it was written.
//
// A request calls the method target/message_type, and the ACK becomes success,
// payload and error. Requests with an id run side by side; those without run
// one at a time, so that their replies can be paired by order. A request that
// expects neither a reply nor a stream runs as a notification and is then
// acknowledged. Subscriptions are to topics on the server's event bus.
//
// A bad header closes the connection. A bad body is answered with an error,
// and closes only a connection that has yet to log in.
package acton

import (
	"context"
	"encoding/json"
	"errors"
	"math"
	"net"
	"slices"
	"strings"
	"sync/atomic"
	"time"

	"github.com/rpcd/rpcd/internal/frames"
	"github.com/rpcd/rpcd/internal/jsonscan"
	"github.com/rpcd/rpcd/internal/rpcerr"
	"github.com/rpcd/rpcd/server"
)

// Serve serves the connections that l accepts, and returns what
// [server.Server.Serve] would. Make l with [server.Server.Listen].
func Serve(srv *server.Server, l net.Listener) error {
	return srv.ServeFunc(l, func(socket net.Conn) {
		s := &session{srv: srv, link: frames.NewLink(srv, "acton", l, socket)}
		s.latest.Store(new(dialect))
		if err := s.link.Attach(s); err != nil {
			s.refuse(socket, err)
		} else if err := s.link.Run(s.handleFrame); errors.Is(err, frames.ErrHTTP) {
			s.link.End(err, nil)
		} else if err != nil {
			s.link.End(err, s.latest.Load().rejection(err, nil))
		}
	})
}

// A session is one client's connection.
type session struct {
	srv    *server.Server
	link   *frames.Link
	latest atomic.Pointer[dialect] // of the last frame, for those that answer none
	subs   subscriptions

	// ordered is closed once the last request without an id is answered.
	ordered chan struct{}
}

// refuse turns away a client that the server did not admit, in the framing of
// its first frame if that comes soon.
func (s *session) refuse(socket net.Conn, cause error) {
	_ = socket.SetDeadline(time.Now().Add(time.Second))
	h, _ := readHeader(s.link.Reader)
	var extra members
	if rpcerr.ReasonOf(cause) == rpcerr.Busy && !h.plain {
		extra = members{"error_code": "CONNECTION_LIMIT_REACHED", "payload": members{"limit": s.link.Limits.MaxConnections}}
	}
	s.link.End(cause, h.rejection(cause, extra))
}

// Close implements server.Client.
func (s *session) Close() error {
	s.link.Close(nil)
	return nil
}

func (s *session) handleFrame() error {
	h, err := readHeader(s.link.Reader)
	if err != nil {
		return err
	}
	s.latest.Store(&h.dialect)
	body, err := s.link.ReadBody(h.size)
	if err != nil {
		return err
	}
	switch h.typ {
	case typeResponse, typeError, typePush, typeStream:
		return nil // only a server sends these, and the crate's ignores them too
	case typeHeartbeat:
		_ = s.link.Write(context.Background(), h.frame(typeHeartbeat, body))
		return nil
	}
	m, err := parse(h.dialect, body, s.link.Limits)
	if err == nil && h.typ == typeRequest && (m.Target == "" || m.MessageType == "") {
		err = frames.Bad("a request needs a target and a message_type")
	}
	if err != nil && !s.link.LoggedIn() {
		return err
	}
	if m.id == nil && s.ordered != nil {
		s.link.Await(s.ordered)
	}
	switch {
	case err != nil:
		s.respond(m, nil, err, nil)
	case h.typ == typeRequest:
		s.request(m)
	case h.typ == typeDiscover:
		s.discover(m)
	default:
		s.changeSubscriptions(h.typ, m)
	}
	return nil
}

// respond answers m. The link deals with a client that cannot be written to.
func (s *session) respond(m *message, payload json.RawMessage, err error, extra members) {
	frame, err := m.response(payload, err, extra)
	if err != nil {
		frame, _ = m.response(nil, err, nil)
	}
	_ = s.link.Write(context.Background(), frame)
}

func (s *session) request(m *message) {
	req := server.Request{
		Method: m.Target + "/" + m.MessageType, Params: m.Payload,
		Notification: !m.ExpectsReply && !m.ExpectsStream,
		Timeout:      time.Duration(min(m.TimeoutMS, math.MaxInt64/uint64(time.Millisecond))) * time.Millisecond,
	}
	var sequence atomic.Uint32
	send := func(final bool, item json.RawMessage, failure error) error {
		frame, err := m.streamFrame(sequence.Load(), final, item, failure)
		if err != nil && final {
			frame, err = m.streamFrame(sequence.Load(), true, nil, err)
		}
		if err != nil {
			return err
		}
		sequence.Add(1)
		return s.link.Write(context.Background(), frame)
	}
	if m.ExpectsStream {
		req.Send = func(item json.RawMessage) error { return send(false, item, nil) }
	}
	answered := make(chan struct{})
	if m.id == nil {
		s.ordered = answered
	}
	s.link.Start(req, func(data json.RawMessage, err error) {
		defer close(answered)
		err = s.explainKind(req, s.blameTarget(m.Target, err))
		switch {
		case m.ExpectsStream && jsonscan.IsNull(data):
			_ = send(true, nil, err)
		case m.ExpectsStream:
			_ = send(true, data, err)
		case req.Notification && err == nil:
			s.respond(m, json.RawMessage(`{"status":"delivered"}`), nil, nil)
		default:
			s.respond(m, data, err, nil)
		}
	})
}

// blameTarget turns an unknown method into an unknown actor if the caller can
// see nothing in its namespace.
func (s *session) blameTarget(target string, err error) error {
	inTarget := func(name string) bool { return strings.HasPrefix(name, target+"/") }
	if rpcerr.ReasonOf(err) == rpcerr.MethodNotFound && !slices.ContainsFunc(s.methods(), inTarget) {
		return rpcerr.Unavailable.New("there is no target %.100q", target)
	}
	return err
}

// explainKind gives the remedy for the wrong kind of call in acton's terms,
// where the server's is in JSON-RPC's.
func (s *session) explainKind(req server.Request, err error) error {
	if rpcerr.ReasonOf(err) != rpcerr.InvalidRequest {
		return err
	}
	caller, _ := s.link.Conn.Principal()
	switch m, ok := s.srv.Method(req.Method); {
	case !ok || !m.Allows(caller):
	case m.Kind.Receives():
		return rpcerr.InvalidRequest.New("%s is a %s, and acton cannot send items; use another wire", m.Name, m.Kind)
	case m.Kind.Sends() && req.Send == nil:
		return rpcerr.InvalidRequest.New("%s is a %s; set expects_stream", m.Name, m.Kind)
	}
	return err
}

// methods returns the sorted names of the methods that the client may call.
func (s *session) methods() (names []string) {
	caller, _ := s.link.Conn.Principal()
	for _, m := range s.srv.Methods() {
		if m.Allows(caller) {
			names = append(names, m.Name)
		}
	}
	return names
}

// call runs a method as the client, so that its login, scopes and rate apply.
func (s *session) call(method string, params members) (json.RawMessage, error) {
	data, err := json.Marshal(params)
	if err != nil {
		return nil, err
	}
	return s.link.Conn.Dispatch(context.Background(), server.Request{Method: method, Params: data})
}
