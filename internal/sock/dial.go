package sock

import (
	"context"
	"crypto/tls"
	"errors"
	"net"
	"syscall"
	"time"
)

const (
	backlogWait  = 5 * time.Second
	backlogPause = 10 * time.Millisecond
)

// Dial connects to a. It speaks TLS 1.3 if a asks for it, or if a is a TCP
// address and conf is not nil: whoever names a certificate authority does not
// expect a token to travel in the clear.
func Dial(ctx context.Context, a Addr, conf *tls.Config) (net.Conn, error) {
	if a.Network == "unix" {
		return dialUnix(ctx, a.Address)
	}
	if !a.TLS && conf == nil {
		return new(net.Dialer).DialContext(ctx, a.Network, a.Address)
	}
	if conf = conf.Clone(); conf == nil {
		conf = new(tls.Config)
	}
	conf.MinVersion = tls.VersionTLS13
	return (&tls.Dialer{Config: conf}).DialContext(ctx, a.Network, a.Address)
}

// dialUnix waits a while for room in a full backlog, as TCP does by itself.
func dialUnix(ctx context.Context, path string) (net.Conn, error) {
	if err := CheckPath(path); err != nil {
		return nil, err
	}
	if err := checkDefaultDir(path); err != nil {
		return nil, err
	}
	giveUp := time.Now().Add(backlogWait)
	for {
		c, err := new(net.Dialer).DialContext(ctx, "unix", path)
		if !errors.Is(err, syscall.EAGAIN) || time.Now().After(giveUp) {
			return c, err
		}
		select {
		case <-ctx.Done():
			return nil, errors.Join(err, ctx.Err())
		case <-time.After(backlogPause):
		}
	}
}
