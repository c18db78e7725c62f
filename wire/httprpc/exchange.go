package httprpc

import (
	"bytes"
	"encoding/json"
	"errors"
	"io"
	"net"
	"net/http"
	"os"
	"strconv"
	"sync"
	"sync/atomic"
	"time"

	"github.com/sourcegraph/jsonrpc2"

	"github.com/rpcd/rpcd/internal/httpguard"
	"github.com/rpcd/rpcd/internal/jsonrpc"
	"github.com/rpcd/rpcd/internal/jsonscan"
	"github.com/rpcd/rpcd/internal/rpcerr"
	"github.com/rpcd/rpcd/server"
)

// bodySlack is more than the byte-order mark and line ending that may surround
// a message. A body cut off there is sure to be refused as too large.
const bodySlack = 8

func (s *Server) serveRPC(w http.ResponseWriter, r *http.Request) {
	limit := int64(s.limits.MaxMessage) + bodySlack
	origin, err := httpguard.Admit(s.rpc, r, "http")
	if err == nil && r.ContentLength >= limit {
		err = httpguard.TooLarge(s.limits)
	}
	if err != nil {
		httpguard.WriteError(w, nil, err)
		return
	}
	if !httpguard.RequireJSON(w, r) {
		return
	}

	x := &exchange{w: w, limits: &s.limits, body: io.LimitedReader{R: r.Body, N: limit}}
	_ = s.rpc.ServeConn(r.Context(), x, origin) // a refusal has been written to x
	x.finish()
	switch {
	case x.state != undecided:
	case x.bodyErr != nil:
		httpguard.WriteError(w, nil, httpguard.BodyError(x.bodyErr, s.limits))
	case r.Context().Err() != nil:
		panic(http.ErrAbortHandler) // returning would answer 200 to a client that only half-closed
	case !x.sawText:
		httpguard.WriteError(w, nil, rpcerr.ParseError.New("the body is empty; send a JSON-RPC request"))
	default:
		w.WriteHeader(http.StatusNoContent)
	}
}

// An exchange makes a request and its response look like a connection that
// sends one line and half-closes. The server reads and writes it on goroutines
// of its own, which finish shuts out before the handler returns.
type exchange struct {
	w         http.ResponseWriter
	limits    *server.Limits
	closeOnce sync.Once
	closed    atomic.Bool
	bodyRead  atomic.Bool // to its real end

	reading sync.Mutex // held during Read, and guards the next three
	body    io.LimitedReader
	bodyErr error
	sawText bool

	writing sync.Mutex // held during Write, and guards the next two
	state   state
	head    []byte // the start of the first line, until it shows what it is
}

type state int

const (
	undecided state = iota // no header has been written
	answering              // the first line is the answer, and is being passed on
	answered
	streaming
)

// Read passes a line feed on as a carriage return. To JSON they are the same,
// white space between tokens and an error inside a string, so a pretty-printed
// body is one line and no other body changes its meaning.
func (x *exchange) Read(p []byte) (int, error) {
	x.reading.Lock()
	defer x.reading.Unlock()
	if x.closed.Load() {
		return 0, net.ErrClosed
	}
	n, err := x.body.Read(p)
	for rest := p[:n]; ; {
		i := bytes.IndexByte(rest, '\n')
		if i < 0 {
			break
		}
		rest[i], rest = '\r', rest[i+1:]
	}
	x.sawText = x.sawText || len(bytes.TrimLeft(p[:n], "\ufeff \t\r")) > 0
	if errors.Is(err, io.EOF) {
		x.bodyRead.Store(x.body.N > 0)
	} else if err != nil {
		x.bodyErr = err
	}
	return n, err
}

func (x *exchange) Write(p []byte) (int, error) {
	x.writing.Lock()
	defer x.writing.Unlock()
	if x.closed.Load() {
		return 0, net.ErrClosed
	}
	text := p
	if x.state == undecided {
		if text = x.decide(p); text == nil {
			return len(p), nil
		}
	}
	var err error
	switch x.state {
	case streaming:
		if _, err = x.w.Write(text); err == nil {
			err = flush(x.w)
		}
	case answering:
		if end := bytes.IndexByte(text, '\n'); end >= 0 {
			text, x.state = text[:end+1], answered // whatever follows has no place in the body
		}
		_, err = x.w.Write(text)
	}
	if err != nil {
		return 0, err
	}
	return len(p), nil
}

func flush(w http.ResponseWriter) error {
	if err := http.NewResponseController(w).Flush(); !errors.Is(err, http.ErrNotSupported) {
		return err
	}
	return nil
}

// decide writes the header once the first line shows which it must be, and
// then returns what is to be sent so far. A large result is never held whole.
func (x *exchange) decide(p []byte) []byte {
	text, whole := p, bytes.IndexByte(p, '\n') >= 0
	if x.head != nil {
		if x.head = append(x.head, p...); !whole {
			return nil
		}
		text, x.head = x.head, nil
	}
	line, _, _ := bytes.Cut(text, []byte("\n"))
	kind, value := kindOf(line)
	if !whole && (kind == "" || kind == "error") {
		x.head = bytes.Clone(p)
		return nil
	}

	h, status := x.w.Header(), http.StatusOK
	if !x.bodyRead.Load() {
		h.Set("Connection", "close") // or net/http would first wait for the rest of the body
	}
	if kind == "error" {
		err := new(jsonrpc2.Error)
		_ = json.Unmarshal(value, err) // the server wrote it
		if rpcerr.ReasonOf(err) == rpcerr.Timeout && !x.bodyRead.Load() {
			// The server's clock for a line has beaten net/http's for a body.
			httpguard.WriteError(x.w, nil, httpguard.BodyError(os.ErrDeadlineExceeded, *x.limits))
			x.state = answered
			return nil
		}
		status = httpguard.Status(err)
		httpguard.ErrorHeaders(h, err)
	}
	if kind == "method" {
		x.state = streaming
		h.Set("Content-Type", "application/x-ndjson")
	} else {
		x.state = answering
		h.Set("Content-Type", "application/json")
		if whole {
			h.Set("Content-Length", strconv.Itoa(len(line)+1))
		}
	}
	x.w.WriteHeader(status)
	return text
}

// kindOf returns the member that says what a message is, which may be cut
// short, or "" if it has not come yet. A batch's answer counts as a result.
func kindOf(line []byte) (kind string, value []byte) {
	if jsonrpc.IsBatch(line) {
		return "result", line
	}
	for name, value := range jsonscan.Members(line) {
		if name := string(name); name == "result" || name == "error" || name == "method" {
			return name, value
		}
	}
	return "", nil
}

// Close interrupts a Read or Write in progress, and makes later ones fail.
// It sets no deadline otherwise, as that would spoil a reusable connection.
func (x *exchange) Close() error {
	x.closeOnce.Do(func() {
		x.closed.Store(true)
		control := http.NewResponseController(x.w)
		if held(&x.reading) && !x.bodyRead.Load() {
			_ = control.SetReadDeadline(time.Now())
		}
		if held(&x.writing) {
			_ = control.SetWriteDeadline(time.Now())
		}
	})
	return nil
}

func held(mu *sync.Mutex) bool {
	if !mu.TryLock() {
		return true
	}
	mu.Unlock()
	return false
}

// finish returns when the server's goroutines can no longer touch the request
// or the response.
func (x *exchange) finish() {
	_ = x.Close()
	x.reading.Lock()
	defer x.reading.Unlock()
	x.writing.Lock()
	defer x.writing.Unlock()
	x.head = nil
}
