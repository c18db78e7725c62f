package server

import (
	"cmp"
	"crypto/tls"
	"io/fs"
	"log/slog"
	"net/netip"
	"slices"
	"time"

	"github.com/rpcd/rpcd/auth"
)

// Options configure a [Server]. The zero value of each field is a good default.
type Options struct {
	// Name and Version identify the server in discovery. They default to "rpcd" and "0.0.0".
	Name, Version string

	// Logger defaults to [slog.Default].
	Logger *slog.Logger

	Limits Limits

	// Authenticator checks tokens. Without one, only Unix sockets and loopback
	// addresses can be served.
	Authenticator auth.Authenticator

	// RequireToken demands a token on loopback too. Other addresses always do.
	RequireToken bool

	// AllowFrom, unless empty, lists the only networks that may connect over IP.
	AllowFrom []netip.Prefix

	// TLS encrypts the TCP listeners that [Server.Listen] opens.
	TLS *tls.Config

	// SocketMode is the mode of Unix sockets, by default 0600. Other users are
	// only let in if it gives their group, or everyone, access.
	SocketMode fs.FileMode
}

// Limits bound what callers can make a server do. A field that is not positive takes its default.
type Limits struct {
	MaxMessage     int // bytes in a message or a whole batch, in either direction: 16 MiB
	MaxBatch       int // members of a batch: 1,000
	MaxDepth       int // levels of JSON nesting: 512
	MaxInFlight    int // unfinished calls on one connection: 256
	MaxConnections int // 16,384
	MaxBuffered    int // bytes of messages held for all connections: 256 MiB, or four times MaxMessage if that is more

	CallTimeout     time.Duration // for a call whose method sets none; streams have none: 30 s
	ReadTimeout     time.Duration // to finish a message once it has begun: 60 s
	WriteTimeout    time.Duration // for output to make progress: 30 s
	ShutdownTimeout time.Duration // for calls to finish in [Server.Shutdown]: 10 s

	// Rate and Burst limit the calls of each token, or else each address, on
	// network listeners: 1,000 a second and 2,000 at once.
	Rate  float64
	Burst int

	Methods []MethodLimit
}

// A MethodLimit applies to the methods that match a pattern, on every listener.
type MethodLimit struct {
	// Match is a method name, or a prefix followed by "*".
	Match string

	// Rate, if positive, gives each caller one bucket for all matching methods,
	// on top of any other. Burst defaults to a second's worth.
	Rate  float64
	Burst int

	// Timeout, if positive, replaces the method's own; the first match counts.
	// A stream only gets it from a Match that is exactly its name.
	Timeout time.Duration
}

func (o *Options) withDefaults() Options {
	var d Options
	if o != nil {
		d = *o
	}
	d.Name = cmp.Or(d.Name, "rpcd")
	d.Version = cmp.Or(d.Version, "0.0.0")
	d.Logger = cmp.Or(d.Logger, slog.Default())
	d.SocketMode = cmp.Or(d.SocketMode, 0o600)
	d.AllowFrom = slices.Clone(d.AllowFrom)

	l := &d.Limits
	orDefault(&l.MaxMessage, 16<<20)
	orDefault(&l.MaxBatch, 1000)
	orDefault(&l.MaxDepth, 512)
	orDefault(&l.MaxInFlight, 256)
	orDefault(&l.MaxConnections, 16_384)
	orDefault(&l.MaxBuffered, max(256<<20, 4*l.MaxMessage))
	orDefault(&l.CallTimeout, 30*time.Second)
	orDefault(&l.ReadTimeout, 60*time.Second)
	orDefault(&l.WriteTimeout, 30*time.Second)
	orDefault(&l.ShutdownTimeout, 10*time.Second)
	orDefault(&l.Rate, 1000)
	orDefault(&l.Burst, 2000)
	l.Methods = slices.Clone(l.Methods)
	return d
}

func orDefault[T int | float64 | time.Duration](v *T, d T) {
	if *v <= 0 {
		*v = d
	}
}
