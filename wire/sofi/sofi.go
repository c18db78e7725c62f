// Package sofi serves clients of the npm package @sofidev/ipc: MessagePack
// behind an 11-byte header, after an exchange of names.
//
// A message is {method, params}. A receptive one is a call, and its reply is
// the ACK, with a protocol error as a failure whose code is the reason. Any
// other is a notification. The server's own messages have the same shape.
//
// Once it may, after auth/login where a token is required, the client takes its
// name with peer/hello and can be called by other peers. If the name is in use
// the client is sent VCLOSE, as it is whenever it should not reconnect.
package sofi

import (
	"context"
	"encoding/json"
	"errors"
	"fmt"
	"io"
	"net"
	"sync"
	"time"

	"github.com/rpcd/rpcd/ack"
	"github.com/rpcd/rpcd/internal/frames"
	"github.com/rpcd/rpcd/internal/jsonscan"
	"github.com/rpcd/rpcd/internal/msgpack"
	"github.com/rpcd/rpcd/internal/rpcerr"
	"github.com/rpcd/rpcd/internal/secret"
	"github.com/rpcd/rpcd/server"
)

const (
	handshakeTimeout = 10 * time.Second // the library's own
	maxNameSize      = 1 << 10
)

// Serve serves the connections that l accepts, and returns what
// [server.Server.Serve] would. Make l with [server.Server.Listen].
func Serve(srv *server.Server, l net.Listener) error { return serve(srv, l, handshakeTimeout) }

func serve(srv *server.Server, l net.Listener, nameWithin time.Duration) error {
	return srv.ServeFunc(l, func(socket net.Conn) {
		s := &session{link: frames.NewLink(srv, "sofi", l, socket), pending: map[messageID]chan outcome{}}
		if err := s.link.Attach(s); err != nil {
			s.link.End(err, nil) // the library then tries again, as it should when the server is full
			return
		}
		late := time.AfterFunc(nameWithin, func() {
			s.link.End(rpcerr.Timeout.New("the client did not send its name within %v", nameWithin), nil)
		})
		err := s.handshake(srv.Options().Name)
		late.Stop()
		if err == nil {
			err = s.link.Run(s.handleFrame)
		}
		switch {
		case err == nil:
		case rpcerr.ReasonOf(err) == rpcerr.InvalidRequest: // it would be refused again
			s.link.End(err, farewell())
		default:
			s.link.End(err, nil)
		}
	})
}

// A session is one client's connection.
type session struct {
	link *frames.Link
	name json.RawMessage // from the handshake, until peer/hello has been tried

	mu      sync.Mutex // guards the rest
	greeted bool
	lastID  uint16
	pending map[messageID]chan outcome // calls to the client
}

func farewell() []byte {
	frame, _ := encode(messageID{}, false, json.RawMessage(closeNotice))
	return frame
}

// Close implements server.Client.
func (s *session) Close() error {
	s.mu.Lock()
	greeted := s.greeted
	s.mu.Unlock()
	if greeted {
		s.link.Close(farewell())
	} else {
		s.link.Close(nil) // a frame glued to the greeting would be misread
	}
	return nil
}

func (s *session) handshake(serverName string) error {
	if err := s.send(context.Background(), ownID(0), true, jsonscan.AppendString(nil, serverName)); err != nil {
		return err
	}
	if err := s.link.Next(); err != nil {
		return err
	}
	h, err := readHeader(s.link.Reader)
	if err != nil {
		return err
	}
	if h.size > maxNameSize {
		return rpcerr.InvalidRequest.New("the first message must be the client's name, but has %d bytes", h.size)
	}
	body := make([]byte, h.size)
	if _, err := io.ReadFull(s.link, body); err != nil {
		return err
	}
	if s.name, err = s.toJSON(body); err != nil || s.name[0] != '"' {
		return rpcerr.InvalidRequest.New("the first message must be the client's name, a string")
	}
	s.mu.Lock()
	s.greeted = true
	s.mu.Unlock()
	return s.takeName()
}

// takeName makes the client a named peer as soon as it is logged in. One that
// may not be a peer can still call.
func (s *session) takeName() error {
	if s.name == nil || !s.link.LoggedIn() {
		return nil
	}
	name := string(s.name)
	s.name = nil
	_, err := s.link.Conn.Dispatch(context.Background(), server.Request{Method: "peer/hello", Params: json.RawMessage(`{"name":` + name + `}`)})
	switch {
	case err == nil || rpcerr.ReasonOf(err) == rpcerr.MethodNotFound:
	case ack.Code(err) == "CONFLICT":
		return rpcerr.InvalidRequest.New("%v", err)
	default:
		s.note("a client stays unnamed", err)
	}
	return nil
}

// note logs a fault that the protocol has no way to tell the client of.
func (s *session) note(what string, err error) {
	if frames.LogQuota.Allow() {
		s.link.Logger.Info(what, "wire", "sofi", "addr", fmt.Sprint(s.link.Conn.Origin().Remote), "reason", secret.Redact(frames.Text(err)))
	}
}

func (s *session) toJSON(body []byte) (json.RawMessage, error) {
	limits := s.link.Limits
	data, err := msgpack.ToJSON(body, limits.MaxDepth, limits.MaxMessage)
	if err != nil {
		return nil, err
	}
	return data, jsonscan.Check(data, limits.MaxDepth) // for repeated keys
}

func (s *session) handleFrame() error {
	h, err := readHeader(s.link.Reader)
	if err != nil {
		return err
	}
	body, err := s.link.ReadBody(h.size)
	if err != nil {
		s.reply(h, nil, err)
		frames.Linger(s.link.Conn.Origin().Socket)
		return err
	}
	data, err := s.toJSON(body)
	switch {
	case errors.Is(err, msgpack.ErrMalformed):
		return frames.Bad("%v", err)
	case h.id == messageID{} && string(data) == closeNotice:
		return io.EOF
	case h.id.isOwn() && !h.receptive:
		s.resolve(h.id, outcome{data, err})
		return nil
	}
	method, ok := jsonscan.String(jsonscan.Member(data, "method"))
	if err == nil && !ok {
		err = errors.New("a message must be {method, params}, with a string for method")
	}
	if err != nil {
		if !s.link.LoggedIn() {
			return frames.Bad("%v", err)
		}
		if !h.receptive {
			s.note("dropping a one-way message", err)
		}
		s.reply(h, nil, rpcerr.InvalidRequest.New("%v", err))
		return nil
	}
	req := server.Request{Method: method, Params: jsonscan.Member(data, "params"), Notification: !h.receptive}
	if method == "auth/login" {
		return s.login(h, req)
	}
	s.link.Start(req, func(data json.RawMessage, err error) { s.reply(h, data, err) })
	return nil
}

// login takes the name before it replies, so that a client whose login has
// returned can be called.
func (s *session) login(h header, req server.Request) error {
	data, failure := s.link.Conn.Dispatch(context.Background(), req)
	if err := s.takeName(); err != nil {
		s.reply(h, nil, err)
		return err
	}
	s.reply(h, data, failure)
	return nil
}

// reply answers a receptive message with its ACK.
func (s *session) reply(h header, data json.RawMessage, err error) {
	if !h.receptive {
		return
	}
	var frame []byte
	if err == nil {
		if frame, err = encode(h.id, false, ack.Success(data)); err != nil {
			err = rpcerr.Internal.New("the result cannot be encoded: %v", err)
		}
	}
	if err != nil {
		text := jsonscan.AppendString([]byte(`{"success":false,"error":`), frames.Text(err))
		frame, _ = encode(h.id, false, append(text, '}'))
	}
	_ = s.link.Write(context.Background(), frame) // the link deals with a failure
}

func (s *session) send(ctx context.Context, id messageID, receptive bool, body json.RawMessage) error {
	frame, err := encode(id, receptive, body)
	if err != nil {
		return err
	}
	return s.link.Write(ctx, frame)
}
