package httpguard

import (
	"context"
	"errors"
	"io"
	"mime"
	"net"
	"net/http"
	"net/netip"
	"os"
	"slices"
	"strings"
	"time"

	"github.com/rpcd/rpcd/internal/rpcerr"
	"github.com/rpcd/rpcd/server"
)

type acceptedKey struct{}

type accepted struct {
	listener net.Addr
	socket   net.Conn
}

// WithConn records which listener accepted c, for http.Server.ConnContext.
// The connection's own local address is not enough: a call to 127.0.0.1 may
// have reached a listener on 0.0.0.0, which demands a token of everybody.
func WithConn(ctx context.Context, listener net.Addr, c net.Conn) context.Context {
	return context.WithValue(ctx, acceptedKey{}, accepted{listener, c})
}

// listenerAddr falls back on the local address, which is all that is known
// under somebody else's http.Server. It is nil outside any server.
func listenerAddr(r *http.Request) net.Addr {
	if a, ok := r.Context().Value(acceptedKey{}).(accepted); ok {
		return a.listener
	}
	local, _ := r.Context().Value(http.LocalAddrContextKey).(net.Addr)
	return local
}

// Origin says where r comes from, and with what bearer token. Forwarding
// headers are ignored, since any client can write them.
func Origin(r *http.Request, wire string) server.Origin {
	o := server.Origin{Wire: wire, Listener: listenerAddr(r), Token: Token(r)}
	if remote, err := netip.ParseAddrPort(r.RemoteAddr); err == nil {
		o.Remote = net.TCPAddrFromAddrPort(remote)
	}
	if a, ok := r.Context().Value(acceptedKey{}).(accepted); ok && a.listener.Network() == "unix" {
		o.Socket = a.socket // tells the peer's uid
	}
	return o
}

// Token returns the bearer token of r, or "".
func Token(r *http.Request) string {
	scheme, token, _ := strings.Cut(r.Header.Get("Authorization"), " ")
	if !strings.EqualFold(scheme, "Bearer") {
		return ""
	}
	return strings.TrimSpace(token)
}

// Admit is [Origin] for a caller that has no later chance to log in: it fails
// with 401 if a token is required and r has none. Whether a token is good is
// for the server to say.
func Admit(srv *server.Server, r *http.Request, wire string) (server.Origin, error) {
	o := Origin(r, wire)
	if o.Token == "" && srv.RequiresToken(o) {
		LogDenial(r, "no token")
		return o, rpcerr.Unauthenticated.New(`this listener requires a token: send "Authorization: Bearer TOKEN"`)
	}
	return o, nil
}

// Attach is [Admit] followed by srv.Attach, so its connection is logged in.
func Attach(srv *server.Server, r *http.Request, wire string, c server.Client) (*server.Conn, error) {
	o, err := Admit(srv, r, wire)
	if err != nil {
		return nil, err
	}
	return srv.Attach(o, c)
}

// RequireJSON reports whether r declares a plain JSON body, and answers 415 if
// not. A web page cannot send that type to another origin without asking.
func RequireJSON(w http.ResponseWriter, r *http.Request) bool {
	declared := r.Header.Get("Content-Type")
	mediaType, params, _ := mime.ParseMediaType(declared)
	charset := strings.ToLower(params["charset"])
	encoding := strings.ToLower(r.Header.Get("Content-Encoding"))
	var err error
	switch {
	case !slices.Contains([]string{"application/json", "application/json-rpc", "application/jsonrequest"}, mediaType):
		err = rpcerr.InvalidRequest.New(`the content type is %.100q; send "Content-Type: application/json"`, declared)
	case !slices.Contains([]string{"", "utf-8", "utf8", "us-ascii"}, charset):
		err = rpcerr.InvalidRequest.New("the charset is %.100q; send UTF-8", charset)
	case encoding != "" && encoding != "identity":
		err = rpcerr.InvalidRequest.New("the content encoding is %.100q; send the body uncompressed", encoding)
	default:
		return true
	}
	Refuse(w, http.StatusUnsupportedMediaType, err)
	return false
}

// TooLarge returns the error for a body over the message limit.
func TooLarge(limits server.Limits) error {
	return rpcerr.MessageTooLarge.Limit("max_message", limits.MaxMessage, "the body is too large; send less at a time")
}

// ReadBody reads the body of r within the limits on one message's size and
// time, and on the memory of all of them. Errors are protocol errors. Call
// release when the body is no longer needed.
//
// Memory is reserved as the body arrives, so a length that is only announced
// costs nothing.
func ReadBody(w http.ResponseWriter, r *http.Request, conn *server.Conn, limits server.Limits) (body []byte, release func(), err error) {
	if r.ContentLength > int64(limits.MaxMessage) {
		return nil, nil, TooLarge(limits)
	}
	expected := limits.MaxMessage
	if r.ContentLength >= 0 {
		expected = int(r.ContentLength)
	}
	control := http.NewResponseController(w)
	_ = control.SetReadDeadline(time.Now().Add(limits.ReadTimeout)) // unsupported by some wrappers

	const firstRead = 8 << 10
	release = func() {}
	for size := min(firstRead, expected); ; size = min(4*size, expected) {
		release()
		if release, err = conn.Reserve(size); err != nil {
			return nil, nil, err
		}
		body = slices.Grow(body, size+1-len(body)) // the extra byte shows whether more follows
		for err == nil && len(body) <= size {
			var n int
			n, err = r.Body.Read(body[len(body) : size+1])
			body = body[:len(body)+n]
		}
		switch {
		case len(body) > expected:
			err = TooLarge(limits)
		case errors.Is(err, io.EOF):
			_ = control.SetReadDeadline(time.Time{})
			return body, release, nil
		case err != nil:
			err = BodyError(err, limits)
		default:
			continue
		}
		release()
		return nil, nil, err
	}
}

var errSlowBody = errors.New("slow request body")

// BodyError returns the protocol error for a body that could not be read.
func BodyError(err error, limits server.Limits) error {
	if errors.Is(err, os.ErrDeadlineExceeded) {
		return errors.Join(errSlowBody, rpcerr.Timeout.New("the body did not arrive within %s (limits.read_timeout)", limits.ReadTimeout))
	}
	return rpcerr.InvalidRequest.New("the body is incomplete: %v", err)
}
