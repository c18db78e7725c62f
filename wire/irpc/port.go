package irpc

import (
	"context"
	"crypto/tls"
	"errors"
	"fmt"
	"net"
	"sync"
	"syscall"
	"time"

	"github.com/quic-go/quic-go"
	"golang.org/x/time/rate"
)

// A port presents a QUIC listener as a net.Listener, so that the server runs
// its accept loop and closes it at shutdown like any other.
type port struct {
	*quic.EarlyListener
	transport *quic.Transport
	closing   sync.Once

	// Every connection shares the one socket, which therefore outlives the
	// listener for as long as they drain.
	mu    sync.Mutex
	users int // the listener and its connections
}

func openPort(addr *net.UDPAddr, tlsConf *tls.Config, conf *quic.Config) (*port, error) {
	socket, err := net.ListenUDP(networkOf(addr), addr)
	if errors.Is(err, syscall.EADDRINUSE) {
		return nil, fmt.Errorf("%w; stop the program that uses it, or choose another port", err)
	} else if err != nil {
		return nil, err
	}
	// A handshake holds memory before its connection takes a slot. In a flood, a
	// client must first prove its address, which costs us nothing to remember.
	unproven := rate.NewLimiter(100, 200)
	p := &port{transport: &quic.Transport{Conn: socket, VerifySourceAddress: func(net.Addr) bool { return !unproven.Allow() }}, users: 1}
	if p.EarlyListener, err = p.transport.ListenEarly(tlsConf, conf); err != nil {
		p.use(-1)
		return nil, err
	}
	return p, nil
}

// networkOf keeps an IPv4 address to IPv4. On "udp", 0.0.0.0 would open IPv6
// too, past an IPv4 firewall rule.
func networkOf(addr *net.UDPAddr) string {
	if addr.IP.To4() != nil {
		return "udp4"
	}
	return "udp"
}

func (p *port) use(n int) {
	p.mu.Lock()
	defer p.mu.Unlock()
	if p.users += n; p.users == 0 {
		p.transport.Close()
		p.transport.Conn.Close()
	}
}

func (p *port) Accept() (net.Conn, error) {
	conn, err := p.EarlyListener.Accept(context.Background())
	if err != nil {
		return nil, err
	}
	p.use(1)
	context.AfterFunc(conn.Context(), func() { p.use(-1) })
	return accepted{conn}, nil
}

func (p *port) Close() (err error) {
	p.closing.Do(func() {
		err = p.EarlyListener.Close()
		p.use(-1)
	})
	return err
}

// accepted carries a QUIC connection through the accept loop, which uses only
// its addresses and Close. Its bytes are on its streams.
type accepted struct{ *quic.Conn }

func (a accepted) Close() error                   { return a.CloseWithError(codeClean, "") }
func (accepted) Read([]byte) (int, error)         { return 0, errors.ErrUnsupported }
func (accepted) Write([]byte) (int, error)        { return 0, errors.ErrUnsupported }
func (accepted) SetDeadline(time.Time) error      { return errors.ErrUnsupported }
func (accepted) SetReadDeadline(time.Time) error  { return errors.ErrUnsupported }
func (accepted) SetWriteDeadline(time.Time) error { return errors.ErrUnsupported }
