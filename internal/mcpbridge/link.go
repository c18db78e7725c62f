package mcpbridge

import (
	"context"
	"errors"
	"fmt"
	"math"
	"net"
	"time"

	"github.com/sourcegraph/jsonrpc2"

	"github.com/rpcd/rpcd/internal/codec"
	"github.com/rpcd/rpcd/internal/jsonrpc"
	"github.com/rpcd/rpcd/internal/jsonscan"
	"github.com/rpcd/rpcd/internal/lines"
)

// connectTimeout bounds dialling and logging in.
const connectTimeout = 10 * time.Second

const loginMethod = "auth/login"

var (
	errClosing = errors.New("the host has closed its side")
	errNotYet  = errors.New("it has not answered yet")
)

// A link is one connection to the daemon, logged in.
type link struct {
	conn   net.Conn
	reader *lines.Reader
	done   chan struct{} // closed once the host has been told all that follows from its end
}

// send needs no error: after a failed write, reading fails too.
func (l *link) send(line []byte) {
	if _, err := l.conn.Write(asLine(line)); err != nil {
		l.closeWrite()
	}
}

func (l *link) closeWrite() {
	if half, ok := l.conn.(interface{ CloseWrite() error }); !ok || half.CloseWrite() != nil {
		_ = l.conn.SetReadDeadline(time.Now().Add(time.Second)) // for what has already arrived
	}
}

// An attempt is the making of a link. Its outcome is set once done is closed.
type attempt struct {
	done chan struct{}
	link *link
	err  error
}

// connect returns the link. If there is none, it waits this long for an attempt
// at one, which carries on in any case: a silent daemon must not stall the host.
func (b *bridge) connect(wait time.Duration) (*link, error) {
	b.mu.Lock()
	a := b.attempt
	switch l := b.link; {
	case a != nil: // its replay comes first
	case l != nil:
		b.mu.Unlock()
		return l, nil
	case b.closing:
		b.mu.Unlock()
		return nil, errClosing
	default:
		a = &attempt{done: make(chan struct{})}
		b.attempt = a
		go func() {
			defer close(a.done)
			a.link, a.err = b.establish()
			b.mu.Lock()
			defer b.mu.Unlock()
			b.attempt = nil
		}()
	}
	b.mu.Unlock()
	select {
	case <-a.done:
		return a.link, a.err
	case <-time.After(wait):
		return nil, errNotYet
	}
}

// establish makes a link and puts it where the last one was.
func (b *bridge) establish() (*link, error) {
	b.mu.Lock()
	previous, login := b.last, b.memory.login
	b.mu.Unlock()
	if previous != nil {
		<-previous.done
	}

	l, err := b.dial(login)
	if err != nil {
		return nil, err
	}
	b.mu.Lock()
	b.link, b.last = l, l
	replay := b.memory.replay()
	b.mu.Unlock()
	go b.pump(l)
	for _, line := range replay {
		l.send(line)
	}
	if previous != nil {
		b.Logger.Info("reconnected to the daemon")
	}
	return l, nil
}

func (b *bridge) dial(login []byte) (*link, error) {
	ctx, cancel := context.WithTimeout(b.dialing, connectTimeout)
	defer cancel()
	conn, err := b.Dial(ctx)
	if err != nil {
		return nil, err
	}
	// The daemon bounds its own messages, by a setting that may not be ours.
	l := &link{conn: conn, reader: lines.NewReader(conn, math.MaxInt32), done: make(chan struct{})}
	stop := context.AfterFunc(ctx, func() { _ = conn.Close() })
	if err = l.login(login); !stop() {
		err = fmt.Errorf("the daemon did not answer within %s", connectTimeout)
	}
	if err != nil {
		l.reader.Close()
		_ = conn.Close()
		return nil, err
	}
	return l, nil
}

// login finds out, even without a token, whether the daemon will serve us.
func (l *link) login(params []byte) error {
	method := loginMethod
	if params == nil {
		method = "auth/whoami"
	}
	l.send(jsonrpc.AppendRequest(nil, ownID, method, params, nil))
	line, err := l.reader.Next()
	if err != nil {
		return fmt.Errorf("the daemon hung up: %w", err)
	}
	var m jsonrpc.Message
	if jsonrpc.Parse(line, maxDepth, &m) != nil || !m.IsResponse() {
		return errors.New("what answers there is not rpcd's JSON-RPC listener")
	}
	if m.Error == nil {
		return nil
	}
	e := new(jsonrpc2.Error)
	if err := codec.Unmarshal(m.Error, e); err != nil {
		return err
	}
	return e
}

// pump passes on what the daemon sends, until the link is lost.
func (b *bridge) pump(l *link) {
	defer close(l.done)
	defer l.reader.Close()
	defer l.conn.Close()
	defer context.AfterFunc(b.ctx, func() { _ = l.conn.Close() })()
	for {
		line, err := l.reader.Next()
		if err != nil {
			break
		}
		if jsonscan.Check(line, maxDepth) != nil { // the daemon died in the middle of it
			continue
		}
		b.toHost(b.filter(line)...)
	}

	b.mu.Lock()
	b.link, b.lostAt = nil, time.Now()
	notices, closing, own := b.memory.lost(), b.closing, b.attempt
	b.mu.Unlock()
	b.toHost(notices...)
	if !closing && b.ctx.Err() == nil {
		b.Logger.Warn("lost the daemon; waiting for it to return")
		if own != nil { // lost during its replay: joining that attempt would look like success
			_ = l.conn.Close()
			<-own.done
		}
		go b.reconnect()
	}
}

// filter returns what the host is sent for a line of the daemon's.
func (b *bridge) filter(line []byte) [][]byte {
	messages := parse(line)
	b.mu.Lock()
	defer b.mu.Unlock()
	for i := range messages {
		m := &messages[i]
		if isOwn(m) && m.Error != nil {
			b.Logger.Warn("the daemon reports an error", "error", string(m.Error))
		}
		if instead, replaced := b.memory.fromDaemon(m, b.closing); replaced && len(messages) == 1 {
			return instead
		}
	}
	return [][]byte{line}
}
