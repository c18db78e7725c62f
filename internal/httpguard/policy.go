// Package httpguard holds what every HTTP endpoint of a server has in common:
// keeping web pages out, finding out who calls, reading a bounded body, and
// answering a protocol error with the right status.
package httpguard

import (
	"context"
	"fmt"
	"log/slog"
	"net/http"
	"net/netip"
	"net/url"
	"slices"
	"strings"

	"golang.org/x/time/rate"

	"github.com/rpcd/rpcd/internal/rpcerr"
	"github.com/rpcd/rpcd/internal/secret"
)

// A Policy keeps out web pages, which can send requests to any address that
// their visitor's machine can reach. The zero value is the strict default.
//
// A page of another site gives itself away in Origin. A page that has pointed
// its own DNS name at this server gives itself away in Host. So Host must be
// something that no stranger's DNS controls: an IP address, localhost, or the
// name that the client has checked our certificate against.
type Policy struct {
	Hosts   []string // more names to accept in Host, on any port
	Origins []string // origins besides the server's own whose pages may call
}

// Check returns an error for an entry that could never match.
func (p Policy) Check() error {
	for _, host := range p.Hosts {
		if hostname(host) == "" || strings.ContainsAny(host, "/*@ ") {
			return fmt.Errorf("allowed host %q must be a plain name, such as rpc.example.org", host)
		}
	}
	for _, origin := range p.Origins {
		if canonicalOrigin(origin) == "" {
			return fmt.Errorf("allowed origin %q must be a scheme and a host, such as https://app.example.org or http://localhost:3000", origin)
		}
	}
	return nil
}

// A denials is the log of one wrapped handler. A request that has one in its
// context has passed the policy.
type denials struct {
	log   *slog.Logger
	quota *rate.Limiter // strangers must not fill the disk
}

type denialsKey struct{}

func (d *denials) record(r *http.Request, reason string, attrs ...any) {
	if d.quota.Allow() {
		d.log.Warn("request denied", append(attrs, "reason", secret.Redact(reason), "addr", r.RemoteAddr, "wire", "http")...)
	}
}

// LogDenial records, in the log given to [Policy.Wrap], a refusal that the
// server itself never sees.
func LogDenial(r *http.Request, reason string, attrs ...any) {
	if d, ok := r.Context().Value(denialsKey{}).(*denials); ok {
		d.record(r, reason, attrs...)
	}
}

// Wrap answers 403 to requests that the policy refuses, answers the CORS
// preflights of the origins that it lists, and passes the rest to next.
// Where policies are nested, the outermost decides.
func (p Policy) Wrap(next http.Handler, log *slog.Logger) http.Handler {
	denied := &denials{log, rate.NewLimiter(10, 200)}
	return http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
		if r.Context().Value(denialsKey{}) != nil {
			next.ServeHTTP(w, r)
			return
		}
		h := w.Header()
		h.Set("X-Content-Type-Options", "nosniff")
		h.Set("Cache-Control", "no-store")
		origin := r.Header.Get("Origin")
		listed := origin != "" && p.listsOrigin(origin)
		if why := p.refusal(r, listed); why != "" {
			denied.record(r, why)
			Refuse(w, http.StatusForbidden, rpcerr.PermissionDenied.New("%s", why))
			return
		}
		if listed {
			h.Add("Vary", "Origin")
			h.Set("Access-Control-Allow-Origin", origin)
			h.Set("Access-Control-Expose-Headers", "Retry-After, WWW-Authenticate, Mcp-Session-Id")
			if r.Method == http.MethodOptions {
				h.Set("Access-Control-Allow-Methods", "GET, POST, DELETE")
				h["Access-Control-Allow-Headers"] = r.Header.Values("Access-Control-Request-Headers")
				h.Set("Access-Control-Max-Age", "600")
				w.WriteHeader(http.StatusNoContent)
				return
			}
		}
		next.ServeHTTP(w, r.WithContext(context.WithValue(r.Context(), denialsKey{}, denied)))
	})
}

func (p Policy) refusal(r *http.Request, originListed bool) string {
	if !p.allowsHost(r) {
		return fmt.Sprintf("the host %.100q is not one of this server's names; connect by IP address, or add it to listen.allow_hosts", r.Host)
	}
	if origin, sent := r.Header["Origin"]; sent && !originListed && !sameOrigin(r, origin[0]) {
		return fmt.Sprintf("pages from the origin %.100q may not call this server; add it to listen.allow_origins", origin[0])
	}
	return ""
}

func (p Policy) allowsHost(r *http.Request) bool {
	name := hostname(r.Host)
	if _, err := netip.ParseAddr(name); err == nil {
		return true
	}
	// No browser leaves Host out, or reaches a Unix socket.
	if l := listenerAddr(r); r.Host == "" || name == "localhost" || l != nil && l.Network() == "unix" {
		return true
	}
	if r.TLS != nil && name != "" && name == hostname(r.TLS.ServerName) {
		return true
	}
	return slices.ContainsFunc(p.Hosts, func(host string) bool { return hostname(host) == name })
}

func (p Policy) listsOrigin(origin string) bool {
	origin = canonicalOrigin(origin)
	return origin != "" && slices.ContainsFunc(p.Origins, func(o string) bool { return canonicalOrigin(o) == origin })
}

func sameOrigin(r *http.Request, origin string) bool {
	scheme := "http://"
	if r.TLS != nil {
		scheme = "https://"
	}
	origin = canonicalOrigin(origin)
	return origin != "" && origin == canonicalOrigin(scheme+r.Host)
}

// hostname returns the host of host:port in the form that names compare in.
func hostname(hostPort string) string {
	return strings.TrimSuffix(strings.ToLower((&url.URL{Host: hostPort}).Hostname()), ".")
}

// canonicalOrigin returns s as a browser writes it, or "" if it is no origin.
func canonicalOrigin(s string) string {
	u, err := url.Parse(strings.TrimSuffix(strings.ToLower(s), "/"))
	if err != nil || u.Scheme == "" || u.Host == "" || strings.Contains(u.Host, "*") ||
		*u != (url.URL{Scheme: u.Scheme, Host: u.Host}) {
		return ""
	}
	switch u.Scheme {
	case "http":
		u.Host = strings.TrimSuffix(u.Host, ":80")
	case "https":
		u.Host = strings.TrimSuffix(u.Host, ":443")
	}
	return u.String()
}
