// Package mcphttp is MCP's Streamable HTTP transport, for both eras. It only
// translates: each message becomes a call on a [server.Conn], which lasts for
// one request of the stateless era, or for one session of the handshake era.
package mcphttp

import (
	"bytes"
	"context"
	"net/http"
	"slices"
	"time"

	"github.com/sourcegraph/jsonrpc2"

	"github.com/rpcd/rpcd/internal/httpguard"
	"github.com/rpcd/rpcd/internal/jsonrpc"
	"github.com/rpcd/rpcd/internal/jsonscan"
	"github.com/rpcd/rpcd/internal/mcpwire"
	"github.com/rpcd/rpcd/internal/rpcerr"
	"github.com/rpcd/rpcd/server"
)

// Options configures a handler. None has a default.
type Options struct {
	Methods     []string                 // the MCP methods that the server has; no other is served
	InputSchema func(tool []byte) []byte // nil for an unknown tool
	MaxSessions int
	SessionIdle time.Duration
	Policy      httpguard.Policy
}

type handler struct {
	srv      *server.Server
	opts     Options
	limits   server.Limits
	sessions sessions
}

// New returns the MCP endpoint of srv.
func New(srv *server.Server, opts Options) http.Handler {
	own := srv.Options()
	h := &handler{srv: srv, opts: opts, limits: own.Limits}
	h.sessions = sessions{max: opts.MaxSessions, idle: opts.SessionIdle, byID: map[string]*session{}}
	return opts.Policy.Wrap(h, own.Logger)
}

func (h *handler) ServeHTTP(w http.ResponseWriter, r *http.Request) {
	// Every request is admitted afresh, so a session's id never stands in for a token.
	caller := newSession(httpguard.Token(r))
	var err error
	if caller.conn, err = httpguard.Attach(h.srv, r, "mcp", caller); err != nil {
		httpguard.WriteError(w, nil, err)
		return
	}
	defer func() {
		if caller.id == "" {
			_ = caller.conn.Close()
		}
	}()

	switch named := r.Header.Get(headerSession) != ""; {
	case r.Method == http.MethodPost:
		h.post(w, r, caller)
	case r.Method == http.MethodGet && named:
		h.inSession(w, r, caller, nil, func(s *session) { h.get(w, r, s) })
	case r.Method == http.MethodDelete && named:
		h.inSession(w, r, caller, nil, func(s *session) {
			h.sessions.end(s)
			w.WriteHeader(http.StatusNoContent)
		})
	default:
		w.Header().Set("Allow", "POST")
		httpguard.Refuse(w, http.StatusMethodNotAllowed, rpcerr.InvalidRequest.New(
			"this is an MCP endpoint (Streamable HTTP): POST messages to it. GET and DELETE need an %s", headerSession))
	}
}

// inSession calls serve with the session that r names, or else refuses r.
func (h *handler) inSession(w http.ResponseWriter, r *http.Request, caller *session, id []byte, serve func(*session)) {
	if version := r.Header.Get(headerVersion); version != "" && mcpwire.Known([]byte(version)) == "" {
		refuse(w, http.StatusBadRequest, id, mcpwire.Unsupported(version))
		return
	}
	name := r.Header.Get(headerSession)
	if name == "" {
		refuse(w, http.StatusBadRequest, id, rpcerr.InvalidRequest.New(
			"no %s header; send initialize and repeat the header of its response, or use MCP %s, which has no sessions",
			headerSession, mcpwire.Stateless))
		return
	}
	s := h.sessions.use(name, caller)
	if s == nil {
		refuse(w, http.StatusNotFound, id, rpcerr.InvalidRequest.New("the session is unknown or has ended; send initialize to start another"))
		return
	}
	defer h.sessions.release(s)
	_ = caller.conn.Close() // a long stream must not hold two connection slots
	serve(s)
}

func (h *handler) post(w http.ResponseWriter, r *http.Request, caller *session) {
	out := newResponse(w, r, h.limits.WriteTimeout)
	defer out.close()
	if !out.acceptsJSON && !out.acceptsEvents {
		httpguard.Refuse(w, http.StatusNotAcceptable, rpcerr.InvalidRequest.New(`send "Accept: application/json, text/event-stream"`))
		return
	}
	if !httpguard.RequireJSON(w, r) {
		return
	}
	body, release, err := httpguard.ReadBody(w, r, caller.conn, h.limits)
	if err != nil {
		httpguard.WriteError(w, nil, err)
		return
	}
	defer release()

	if body = bytes.TrimPrefix(body, []byte("\ufeff")); jsonrpc.IsBatch(body) {
		h.inSession(w, r, caller, nil, func(s *session) { h.batch(out, s, body) })
		return
	}
	var m jsonrpc.Message
	if e := jsonrpc.Parse(body, h.limits.MaxDepth, &m); e != nil {
		refuse(w, http.StatusBadRequest, m.ID, e)
		return
	}
	meta := mcpwire.ReadMeta(jsonscan.Member(m.Params, "_meta"))
	switch {
	case string(m.Method) == mcpwire.Listen && !out.acceptsEvents:
		refuse(w, http.StatusNotAcceptable, m.ID, rpcerr.InvalidRequest.New(`send "Accept: text/event-stream"`))
	case isStateless(r.Header, &meta):
		h.stateless(out, r, caller, &m, &meta)
	case string(m.Method) == mcpwire.Initialize && m.ID != nil:
		h.initialize(out, caller, &m)
	default:
		h.inSession(w, r, caller, m.ID, func(s *session) { out.finish(h.receive(out, s, &m)) })
	}
}

// isStateless reports whether a request claims, rightly or not, to be of the
// stateless era.
func isStateless(header http.Header, meta *mcpwire.Meta) bool {
	if meta.Version == nil {
		return header.Get(headerVersion) == mcpwire.Stateless
	}
	text, _ := jsonscan.Text(meta.Version)
	known := mcpwire.Known(text)
	return known == "" || known == mcpwire.Stateless || header.Get(headerVersion) == mcpwire.Stateless
}

func (h *handler) stateless(out *response, r *http.Request, caller *session, m *jsonrpc.Message, meta *mcpwire.Meta) {
	method := string(m.Method)
	if m.ID == nil { // this era has no notification that means anything over HTTP
		out.finish(nil)
		return
	}
	e := h.checkStateless(r.Header, m, meta)
	status := http.StatusBadRequest
	if e == nil && mcpwire.HandshakeOnly(method) {
		e, status = mcpwire.Removed(method), http.StatusNotFound
	} else if e == nil {
		e, status = h.checkMethod(method), http.StatusNotFound
	}
	if e != nil {
		refuse(out.w, status, m.ID, e)
		return
	}
	// Here, hanging up is how a client cancels.
	reply, e := h.call(r.Context(), out, caller.conn, m)
	if e != nil && e.Code == mcpwire.CodeMissingCapability {
		out.status = http.StatusBadRequest
	}
	out.finish(reply)
}

func (h *handler) checkMethod(method string) *jsonrpc2.Error {
	if slices.Contains(h.opts.Methods, method) {
		return nil
	}
	return rpcerr.MethodNotFound.New("MCP has no method %.80q; to run one of the server's own, use tools/call", method)
}

func (h *handler) initialize(out *response, caller *session, m *jsonrpc.Message) {
	result, err := caller.conn.Dispatch(out.ctx, server.Request{Method: mcpwire.Initialize, Params: m.Params, ID: m.ID})
	if err == nil {
		caller.version, _ = jsonscan.String(jsonscan.Member(result, "protocolVersion"))
		err = h.sessions.add(caller)
	}
	if err != nil {
		httpguard.WriteError(out.w, m.ID, err)
		return
	}
	out.w.Header().Set(headerSession, caller.id)
	out.finish(jsonrpc.AppendResult(nil, m.ID, result))
}

// receive handles one message of a session, and returns its answer if it has one.
func (h *handler) receive(out *response, s *session, m *jsonrpc.Message) []byte {
	method := string(m.Method)
	switch unknown := h.checkMethod(method); {
	case m.IsResponse():
		s.answer(m)
	case method == mcpwire.Cancelled:
		s.cancel(jsonscan.Member(m.Params, "requestId"))
	case m.ID == nil && unknown != nil:
	case m.ID == nil:
		// Nobody can be told how a notification went.
		_, _ = s.conn.Dispatch(out.ctx, server.Request{Method: method, Params: m.Params, Notification: true})
	case unknown != nil:
		return jsonrpc.AppendError(nil, m.ID, unknown)
	default:
		// In a session hanging up does not cancel, unless the request would then never end.
		ctx := out.ctx
		if method != mcpwire.Listen {
			ctx = context.WithoutCancel(ctx)
		}
		ctx, done := s.track(ctx, m.ID)
		defer done()
		reply, _ := h.call(ctx, out, s.conn, m)
		return reply
	}
	return nil
}

// lastWithBatches is the last revision that allows them.
const lastWithBatches = "2025-03-26"

func (h *handler) batch(out *response, s *session, body []byte) {
	members, e := jsonrpc.Split(body, h.limits.MaxBatch)
	if s.version > lastWithBatches {
		e = rpcerr.InvalidRequest.New("MCP %s has no batches; send one message a request", s.version)
	}
	if e != nil {
		httpguard.WriteError(out.w, nil, e)
		return
	}
	var replies []byte
	for _, member := range members {
		var m jsonrpc.Message
		var reply []byte
		if e := jsonrpc.Parse(member, h.limits.MaxDepth, &m); e != nil {
			reply = jsonrpc.AppendError(nil, m.ID, e)
		} else if reply = h.receive(out, s, &m); reply == nil {
			continue
		}
		if len(replies)+len(reply) > h.limits.MaxMessage {
			reply = jsonrpc.AppendError(nil, m.ID, rpcerr.ResponseTooLarge.Limit("max_message", h.limits.MaxMessage,
				"the answers to this batch are too large together; send its messages one by one"))
		}
		replies = append(append(replies, ','), bytes.TrimSpace(reply)...)
	}
	if replies != nil {
		replies[0] = '['
		replies = append(replies, ']')
	}
	out.finish(replies)
}

// call runs a request to its end. There is no reply if ctx ended first.
func (h *handler) call(ctx context.Context, out *response, conn *server.Conn, m *jsonrpc.Message) (reply []byte, e *jsonrpc2.Error) {
	defer out.keepAlive()()
	ctx = context.WithValue(ctx, responseKey{conn}, out)
	result, err := conn.Dispatch(ctx, server.Request{Method: string(m.Method), Params: m.Params, ID: m.ID})
	switch {
	case ctx.Err() != nil:
		out.cancelled = true
		return nil, nil
	case err != nil:
		e = protocolError(err)
		return jsonrpc.AppendError(nil, m.ID, e), e
	}
	return jsonrpc.AppendResult(nil, m.ID, result), nil
}

// get streams what the server sends outside any request.
func (h *handler) get(w http.ResponseWriter, r *http.Request, s *session) {
	out := newResponse(w, r, h.limits.WriteTimeout)
	defer out.close()
	if !out.acceptsEvents {
		httpguard.Refuse(w, http.StatusNotAcceptable, rpcerr.InvalidRequest.New(`send "Accept: text/event-stream"`))
		return
	}
	replaced := s.takeStream()
	defer out.keepAlive()()
	for err := out.comment(); err == nil; {
		select {
		case message := <-s.unsolicited:
			err = out.event(message)
		case <-replaced:
			return
		case <-r.Context().Done():
			return
		case <-s.conn.Context().Done():
			return
		}
	}
}
