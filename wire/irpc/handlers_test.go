package irpc

import (
	"context"
	"iter"
	"net"
	"testing"
	"time"

	"github.com/quic-go/quic-go"

	"github.com/rpcd/rpcd/internal/wiretest"
	"github.com/rpcd/rpcd/server"
)

// serveOne connects to a listener whose only variant is the method that
// register adds, as "it".
func serveOne(t *testing.T, register func(*server.Namespace)) *rig {
	t.Parallel()
	r, opts := &rig{t: t}, server.Options{}
	opts.TLS, r.client = keyPair(t)
	r.Server = wiretest.New(t, opts)
	register(r.Namespace("test"))
	var err error
	r.l, err = Listen(r.Server.Server, ":0", Options{Methods: []Method{{Name: "test/it"}}})
	wiretest.Must(t, err)
	r.Run(r.l.Serve)
	r.dial(r.socket())
	return r
}

func TestNoneAndZeroFillRequiredFields(t *testing.T) {
	type params struct {
		Required *bool `json:"required"`
		Optional *bool `json:"optional,omitempty"`
		Default  *bool `json:"default,omitempty" jsonschema:"default=true"`
		Demanded bool  `json:"demanded,omitempty" jsonschema:"required"`
	}
	r := serveOne(t, func(ns *server.Namespace) {
		server.Handle(ns, "it", func(_ context.Context, p params) (params, error) { return p, nil })
	})
	r.expect("05 00 00 00 00 00", "06 00 00 00 0101 00")
	r.expect("08 00 0100 0100 0100 01", "08 00 0100 0100 0100 01")
}

func TestCleanCloseCancelsAClientStream(t *testing.T) {
	started := make(chan struct{})
	r := serveOne(t, func(ns *server.Namespace) {
		server.HandleClientStream(ns, "it", func(ctx context.Context, _ struct{}, _ iter.Seq2[int, error]) (int, error) {
			close(started)
			<-ctx.Done()
			return 0, ctx.Err()
		})
	})
	r.open("01 00")
	<-started
	wiretest.Must(t, r.conn.CloseWithError(codeClean, ""))
	r.AwaitIdle()
}

func TestQuietConnectionStaysOpen(t *testing.T) {
	const idle = 5 * time.Second // the least that quic-go takes from a peer
	r := start(t, server.Options{}, Options{})
	var err error
	r.conn, err = quic.Dial(t.Context(), r.socket(), r.l.Addr(), r.client, &quic.Config{MaxIdleTimeout: idle})
	wiretest.Must(t, err)
	time.Sleep(idle + time.Second)
	r.expect("02 000c", "02 9001")
}

func TestAnIPv4AddressOpensOnlyIPv4(t *testing.T) {
	for host, want := range map[string]string{"0.0.0.0": "udp4", "127.0.0.1": "udp4", "::": "udp", "::1": "udp"} {
		if got := networkOf(&net.UDPAddr{IP: net.ParseIP(host)}); got != want {
			t.Errorf("%s: got %s, want %s", host, got, want)
		}
	}
}

func TestPortInUse(t *testing.T) {
	r := start(t, server.Options{}, Options{})
	if _, err := Listen(r.Server.Server, r.l.Addr().String(), Options{Methods: protocol}); err == nil {
		t.Error("the port was opened twice")
	} else {
		wiretest.Contains(t, err.Error(), "choose another port")
	}
}
