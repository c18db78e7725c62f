package config

import (
	"errors"
	"fmt"
	"io/fs"
	"log/slog"
	"net/netip"
	"net/url"
	"strconv"
	"strings"
	"time"

	"github.com/bmatcuk/doublestar/v4"

	"github.com/rpcd/rpcd/internal/pattern"
	"github.com/rpcd/rpcd/internal/sock"
)

// A form is one way to write a value.
type form struct {
	parse    func(text, dir string) (any, error) // dir is where relative paths start
	show     func(v any) any                     // nil if the value shows as it is
	verbatim bool                                // spaces around the text are part of it
}

var forms = map[string]form{
	"address":   {parse: inDir(parseAddress), show: showAddress},
	"bool":      {parse: plain(parseBool)},
	"cidr":      {parse: plain(parseCIDR), show: showString},
	"command":   {parse: plain(func(s string) (string, error) { return s, nil }), verbatim: true},
	"count":     {parse: plain(parseCount)},
	"duration":  {parse: plain(parseDuration), show: showDuration},
	"env":       {parse: plain(parseEnv), show: showEnv, verbatim: true},
	"format":    {parse: plain(oneOf("text", "json"))},
	"glob":      {parse: plain(parseGlob)},
	"host":      {parse: plain(parseHost)},
	"host:port": {parse: plain(parseHostPort), show: showAddress},
	"http":      {parse: plain(parseHTTP), show: showAddress},
	"level":     {parse: plain(parseLevel), show: func(v any) any { return strings.ToLower(v.(slog.Level).String()) }},
	"mode":      {parse: plain(parseMode), show: func(v any) any { return fmt.Sprintf("%04o", uint32(v.(fs.FileMode))) }},
	"origin":    {parse: plain(parseOrigin)},
	"path":      {parse: inDir(resolve)},
	"pattern":   {parse: plain(func(s string) (string, error) { return s, pattern.Check(s) })},
	"rate":      {parse: plain(parseRate), show: showRate},
	"size":      {parse: plain(parseSize), show: showSize},
	"socket":    {parse: inDir(parseSocket), show: showAddress},
	"text":      {parse: plain(parseText)},
	"url":       {parse: plain(parseURL), show: showURL},
	"version":   {parse: plain(parseVersion)},
}

func plain[T any](parse func(text string) (T, error)) func(text, dir string) (any, error) {
	return func(text, _ string) (any, error) { return parse(text) }
}

func inDir(parse func(text, dir string) (string, error)) func(text, dir string) (any, error) {
	return func(text, dir string) (any, error) { return parse(text, dir) }
}

func expected(what, text string) error { return fmt.Errorf("expected %s, not %q", what, text) }

func oneOf(words ...string) func(string) (string, error) {
	return func(text string) (string, error) {
		for _, word := range words {
			if strings.EqualFold(text, word) {
				return word, nil
			}
		}
		return "", fmt.Errorf("%w%s", expected("one of "+strings.Join(words, ", "), text), didYouMean(strings.ToLower(text), words))
	}
}

func parseVersion(text string) (int, error) {
	if n, err := strconv.ParseFloat(text, 64); err != nil || n != 1 {
		return 0, fmt.Errorf("this rpcd reads version 1 only, not %q", text)
	}
	return 1, nil
}

func parseText(text string) (string, error) {
	if text == "" {
		return "", errors.New("is empty")
	}
	return text, nil
}

func parseBool(text string) (bool, error) {
	switch strings.ToLower(text) {
	case "true", "yes", "y", "on", "1":
		return true, nil
	case "false", "no", "n", "off", "0":
		return false, nil
	}
	return false, expected("true or false", text)
}

func parseLevel(text string) (level slog.Level, err error) {
	if strings.EqualFold(text, "warning") {
		return slog.LevelWarn, nil
	}
	if text, err = oneOf("debug", "info", "warn", "error")(text); err == nil {
		err = level.UnmarshalText([]byte(text))
	}
	return level, err
}

// parseMode always reads octal, as chmod does.
func parseMode(text string) (fs.FileMode, error) {
	n, err := strconv.ParseUint(strings.TrimPrefix(text, "0o"), 8, 32)
	if err != nil || n > 0o777 || n&0o600 != 0o600 {
		return 0, expected("an octal mode that lets the owner read and write, such as 0600 or 0660", text)
	}
	return fs.FileMode(n), nil
}

func parseGlob(text string) (string, error) {
	if text == "" || !doublestar.ValidatePattern(text) {
		return "", expected("a glob such as *.pem or secrets/**", text)
	}
	return text, nil
}

func parseCIDR(text string) (netip.Prefix, error) {
	if addr, err := netip.ParseAddr(text); err == nil && addr.Zone() == "" {
		return netip.PrefixFrom(addr.Unmap(), addr.Unmap().BitLen()), nil
	}
	prefix, err := netip.ParsePrefix(text)
	if err != nil {
		return prefix, expected("an address or a range such as 192.168.1.0/24", text)
	}
	if prefix = prefix.Masked(); prefix.Addr().Is4In6() { // callers' addresses are compared unmapped
		return netip.PrefixFrom(prefix.Addr().Unmap(), prefix.Bits()-96), nil
	}
	return prefix, nil
}

func isOff(text string) bool {
	switch strings.ToLower(text) {
	case "", "off", "false", "no", "none":
		return true
	}
	return false
}

func parseAddress(text, dir string) (string, error) {
	if isOff(text) {
		return "", nil
	}
	if on, _ := parseBool(text); on && text != "1" {
		return "", expected("a socket path, host:port or off", text)
	}
	addr, err := sock.Parse(text)
	switch {
	case err != nil:
		return "", err
	case addr.TLS:
		return "", errors.New("leave out tls://; listeners use TLS when tls.cert and tls.key are set")
	case addr.Network == "unix":
		return resolve(addr.Address, dir)
	}
	return addr.Address, nil
}

func parseSocket(text, dir string) (string, error) {
	address, err := parseAddress(text, dir)
	if addr, _ := sock.Parse(address); addr.Network == "tcp" {
		return "", fmt.Errorf("%w; a network address belongs in listen.tcp", expected("a socket path", text))
	}
	return address, err
}

func parseHostPort(text string) (string, error) {
	if addr, _ := sock.Parse(text); addr.Network == "unix" && !isOff(text) {
		return "", expected("a port or host:port, such as 7000 or 0.0.0.0:7000", text)
	}
	return parseAddress(text, "")
}

func parseHTTP(text string) (string, error) {
	if strings.HasPrefix(text, "https://") {
		return "", errors.New("leave out https://; listeners use TLS when tls.cert and tls.key are set")
	}
	return parseHostPort(strings.Replace(text, "http://", "tcp://", 1))
}

func parseHost(text string) (string, error) {
	if text == "" || strings.ContainsAny(text, "/*@ ") {
		return "", expected("one host name, with no wildcard, such as rpcd.example.com", text)
	}
	return strings.ToLower(text), nil
}

func parseOrigin(text string) (string, error) {
	origin := strings.ToLower(strings.TrimSuffix(text, "/"))
	if u, err := url.Parse(origin); err != nil || u.Host == "" || origin != u.Scheme+"://"+u.Host || strings.Contains(origin, "*") {
		return "", expected("one origin, with no wildcard, such as https://app.example.com", text)
	}
	return origin, nil
}

// parseURL and parseEnv do not quote what they refuse: it may be a secret.

func parseURL(text string) (string, error) {
	if u, err := url.Parse(text); err != nil || u.Host == "" || u.Scheme != "http" && u.Scheme != "https" {
		return "", errors.New("expected an http:// or https:// URL")
	}
	return text, nil
}

func parseEnv(text string) (string, error) {
	if name, _, ok := strings.Cut(text, "="); !ok || name == "" || strings.ContainsAny(name, " \t") || strings.ContainsRune(text, 0) {
		return "", errors.New("expected NAME=value")
	}
	return text, nil
}

func showString(v any) any { return v.(fmt.Stringer).String() }

func showAddress(v any) any {
	if v == "" {
		return "off"
	}
	return v
}

func showRate(v any) any {
	if v == unlimited {
		return "off"
	}
	return v
}

func showDuration(v any) any {
	text := v.(time.Duration).String()
	for _, whole := range []string{"m0s", "h0m"} {
		if strings.HasSuffix(text, whole) {
			text = text[:len(text)-2]
		}
	}
	return text
}
