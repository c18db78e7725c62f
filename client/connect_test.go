package client_test

import (
	"context"
	"crypto/tls"
	"crypto/x509"
	"errors"
	"fmt"
	"io/fs"
	"net"
	"net/http/httptest"
	"strings"
	"sync/atomic"
	"testing"
	"time"

	"github.com/rpcd/rpcd/auth"
	"github.com/rpcd/rpcd/client"
	"github.com/rpcd/rpcd/internal/rpcerr"
	"github.com/rpcd/rpcd/server"
)

// tokens gives each token its scopes.
type tokens map[string][]string

func (m tokens) Authenticate(_ context.Context, token string) (auth.Principal, error) {
	if m[token] == nil {
		return auth.Principal{}, errors.New("unknown token")
	}
	return auth.Principal{Name: "robot", Scopes: m[token]}, nil
}

type identity struct {
	Name string `json:"name"`
}

func TestConnectsLazily(t *testing.T) {
	addr := socketPath(t)
	hasty, patient := dial(t, addr, client.Options{}), dial(t, addr, client.Options{Wait: true})
	err := callError(t, hasty, "system/ping", nil)
	wantError(t, err, client.ErrUnreachable)
	wantError(t, err, fs.ErrNotExist)

	ctx, cancel := context.WithTimeout(t.Context(), 50*time.Millisecond)
	defer cancel()
	wantError(t, patient.Connect(ctx), context.DeadlineExceeded)
	waiting := async(func() error { return callError(t, patient, "system/ping", nil) })

	startHub(t, addr, server.Options{})
	check(t, receive(t, waiting))
	wantCall(t, hasty, "system/ping", nil, "pong")

	wantError(t, dial(t, "gopher://x", client.Options{Wait: true}).Connect(bounded(t)), client.ErrUnreachable)

	closed := dial(t, socketPath(t), client.Options{Wait: true})
	waiting = async(func() error { return closed.Connect(t.Context()) })
	closed.Close()
	wantError(t, receive(t, waiting), client.ErrClosed)
}

func TestBacksOff(t *testing.T) {
	arrivals := make(chan time.Time, 100)
	c := dial(t, listen(t, func(net.Conn) { arrivals <- time.Now() }), client.Options{Wait: true, Token: "t"})
	start := time.Now()
	go func() { _ = c.Connect(t.Context()) }()
	for range 5 {
		receive(t, arrivals)
	}
	// Five pauses that double from 25 ms, less half for jitter.
	if took := receive(t, arrivals).Sub(start); took < 380*time.Millisecond {
		t.Errorf("six attempts in %v", took)
	}
}

func TestNeverRepeatsACall(t *testing.T) {
	h, b := newHub(t), newBlocker()
	server.Handle(h.test, "block", b.block)
	addr, cut := cable(t, h.addr)
	c := dial(t, addr, client.Options{Wait: true})
	done := async(func() error { return callError(t, c, "test/block", nil) })
	receive(t, b.started)
	cut()
	wantError(t, receive(t, done), client.ErrDisconnected)
	wantCall(t, c, "system/ping", nil, "pong")
	if len(b.started) != 0 {
		t.Error("the call ran again")
	}
}

func TestTokenOverTLS(t *testing.T) {
	web := httptest.NewTLSServer(nil) // for its certificate
	web.Close()
	roots := x509.NewCertPool()
	roots.AddCert(web.Certificate())
	h := startHub(t, "127.0.0.1:0", server.Options{
		Authenticator: tokens{"good": {"*"}}, RequireToken: true, TLS: &tls.Config{Certificates: web.TLS.Certificates},
	})
	trusting := &tls.Config{RootCAs: roots}
	wantCall(t, dial(t, h.addr, client.Options{TLS: trusting, Token: "good"}), "auth/whoami", nil, identity{"robot"})
	wantReason(t, callError(t, dial(t, h.addr, client.Options{TLS: trusting}), "system/ping", nil), rpcerr.Unauthenticated)

	err := dial(t, h.addr, client.Options{TLS: trusting, Token: "stolen", Wait: true}).Connect(bounded(t))
	if wantReason(t, err, rpcerr.Unauthenticated); strings.Contains(err.Error(), "stolen") {
		t.Errorf("the token is in %v", err)
	}
	err = dial(t, "tls://"+h.addr, client.Options{Token: "good"}).Connect(bounded(t))
	if _, ok := errors.AsType[*tls.CertificateVerificationError](err); !ok {
		t.Errorf("an unknown authority: %v", err)
	}
}

// watched is a client that passes its callbacks to channels.
type watched struct {
	*client.Client
	losses chan error
	gaps   chan client.Gap
}

func watch(t *testing.T, addr string, opts client.Options) watched {
	w := watched{losses: make(chan error, 16), gaps: make(chan client.Gap, 16)}
	opts.OnDisconnect = func(err error) { w.losses <- err }
	opts.OnReconnect = func(gap client.Gap) { w.gaps <- gap }
	w.Client = dial(t, addr, opts)
	return w
}

func TestRestoresAfterARestart(t *testing.T) {
	addr := socketPath(t)
	start := func(scopes ...string) *hub {
		return startHub(t, addr, server.Options{Authenticator: tokens{"t": scopes}})
	}
	h := start("*")
	c := watch(t, addr, client.Options{Token: "t", Name: "worker"})
	builds, deploys := subscribe(t, c.Client, "build.*", nil), subscribe(t, c.Client, "deploy.*", nil)
	check(t, c.Provide(bounded(t), "calc", client.Func("add", add)))
	check(t, c.Handle(client.Func("ui/add", add)))
	publish(t, h, "build.done", 1)
	wantEvent(t, builds, "1")

	h.Close()
	wantError(t, receive(t, c.losses), client.ErrDisconnected)
	h = start("*")
	if gap := receive(t, c.gaps); gap.Err != nil || !gap.To.After(gap.From) || !errors.Is(gap.Cause, client.ErrDisconnected) {
		t.Errorf("got %+v", gap)
	}
	publish(t, h, "build.done", 2)
	wantError(t, nextError(t, builds), client.ErrGap)
	wantEvent(t, builds, "2")
	wantError(t, nextError(t, deploys), client.ErrGap) // also with no event behind it
	wantCall(t, c.Client, "auth/whoami", nil, identity{"robot"})
	other := h.client(t)
	wantCall(t, other, "calc/add", pair{1, 2}, 3)
	wantCall(t, other, "peer/call", []any{"worker", "ui/add", pair{3, 4}}, 7)

	// With fewer scopes, what can be restored is, and the rest is reported.
	h.Close()
	wantError(t, receive(t, c.losses), client.ErrDisconnected)
	h = start("peer/hello", "events/subscribe:build.*")
	if err := receive(t, c.gaps).Err; !strings.Contains(fmt.Sprint(err), `"deploy.*"`) || !strings.Contains(fmt.Sprint(err), `"calc"`) {
		t.Errorf("the gap's error is %v", err)
	}
	wantReason(t, nextError(t, deploys), rpcerr.PermissionDenied)
	wantError(t, nextError(t, builds), client.ErrGap)

	// With the token revoked, the client gives up.
	h.Close()
	wantError(t, receive(t, c.losses), client.ErrDisconnected)
	start()
	wantReason(t, receive(t, c.losses), rpcerr.Unauthenticated)
	wantReason(t, nextError(t, builds), rpcerr.Unauthenticated)
}

func TestRestoresMoreThanTheRateLimitAllowsAtOnce(t *testing.T) {
	addr := socketPath(t)
	h := startHub(t, addr, server.Options{})
	c := watch(t, addr, client.Options{})
	var subs []*client.Subscription
	for range 10 {
		subs = append(subs, subscribe(t, c.Client, "tick", nil))
	}
	h.Close()
	h = startHub(t, addr, server.Options{Limits: server.Limits{Methods: []server.MethodLimit{{Match: "events/*", Rate: 50, Burst: 2}}}})
	check(t, receive(t, c.gaps).Err)
	publish(t, h, "tick", 1)
	for _, s := range subs {
		wantError(t, nextError(t, s), client.ErrGap)
		wantEvent(t, s, "1")
	}
}

func TestCutsUnderLoad(t *testing.T) {
	h := newHub(t)
	var ran, answered, unknown atomic.Int64
	server.Handle(h.test, "bump", func(context.Context, none) (none, error) { ran.Add(1); return none{}, nil })
	addr, cut := cable(t, h.addr)
	c := watch(t, addr, client.Options{Name: "worker", Wait: true})
	s := subscribe(t, c.Client, "tick", nil)
	ctx, stop := context.WithCancel(bounded(t))
	defer stop()
	var callers []<-chan error
	for range 4 {
		callers = append(callers, async(func() error {
			for ctx.Err() == nil {
				switch err := callError(t, c.Client, "test/bump", nil); {
				case err == nil:
					answered.Add(1)
				case errors.Is(err, client.ErrDisconnected):
					unknown.Add(1)
				default:
					return err
				}
			}
			return nil
		}))
	}
	for round := range 4 {
		cut()
		check(t, receive(t, c.gaps).Err)
		publish(t, h, "tick", round)
		wantError(t, nextError(t, s), client.ErrGap)
		wantEvent(t, s, fmt.Sprint(round))
	}
	stop()
	for _, done := range callers {
		check(t, receive(t, done))
	}
	if n := ran.Load(); n < answered.Load() || n > answered.Load()+unknown.Load() {
		t.Errorf("%d calls ran, %d were answered and %d lost", n, answered.Load(), unknown.Load())
	}
}
