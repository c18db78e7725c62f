// Package sock parses addresses, and opens the Unix and TCP sockets behind
// them with the care that a long-lived daemon needs.
package sock

import (
	"errors"
	"fmt"
	"net"
	"net/netip"
	"strconv"
	"strings"
)

// An Addr is a place to listen on or connect to.
type Addr struct {
	Network string // "unix" or "tcp"
	Address string // a path, or host:port
	TLS     bool
}

// String returns the URL form, which [Parse] reads back.
func (a Addr) String() string {
	if a.TLS {
		return "tls://" + a.Address
	}
	return a.Network + "://" + a.Address
}

// Parse reads a socket path, host:port, :port, a bare port, or one of those
// behind unix://, tcp:// or tls://. No host means 127.0.0.1.
func Parse(s string) (Addr, error) {
	s = strings.TrimSpace(s)
	scheme, rest, ok := strings.Cut(s, "://")
	if !ok {
		scheme, rest = guessScheme(s), s
	}
	switch scheme = strings.ToLower(scheme); scheme {
	case "unix":
		if rest == "" {
			return Addr{}, errors.New("the address is empty; give a socket path or host:port")
		}
		return Addr{Network: "unix", Address: rest}, nil
	case "tcp", "tls":
		address, err := hostPort(strings.TrimSuffix(rest, "/"))
		if err != nil {
			return Addr{}, fmt.Errorf("address %q: %w", s, err)
		}
		return Addr{Network: "tcp", Address: address, TLS: scheme == "tls"}, nil
	}
	return Addr{}, fmt.Errorf("address %q: unknown scheme; use a socket path, host:port, unix://, tcp:// or tls://", s)
}

// guessScheme takes a bare IP address or "localhost" for a host that lacks its
// port, which earns a better message than a missing socket file would.
func guessScheme(s string) string {
	if s == "" || strings.ContainsAny(s, `/\`) {
		return "unix"
	}
	_, notIP := netip.ParseAddr(s)
	if notIP == nil || s == "localhost" || strings.Contains(s, ":") || digits(s) {
		return "tcp"
	}
	return "unix"
}

func digits(s string) bool { return s != "" && strings.Trim(s, "0123456789") == "" }

func hostPort(s string) (string, error) {
	if digits(s) {
		s = ":" + s
	}
	host, port, err := net.SplitHostPort(s)
	if err != nil {
		return "", errors.New("expected host:port, such as 127.0.0.1:7000 or [::1]:7000")
	}
	if _, err := strconv.ParseUint(port, 10, 16); err != nil {
		return "", fmt.Errorf("the port must be a number up to 65535, not %q", port)
	}
	if host == "" {
		host = "127.0.0.1"
	}
	return net.JoinHostPort(host, port), nil
}
