package config

import (
	"errors"
	"fmt"
	"math"
	"strings"
)

// Errorf returns an error about a setting, which names it and where it was set.
func (c *Config) Errorf(key, format string, a ...any) error {
	if source := c.Source(key); source != "" {
		key = source + ": " + key
	}
	return fmt.Errorf("%s: %w", key, fmt.Errorf(format, a...))
}

// check refuses settings that are each fine, but not together.
func (c *Config) check() error {
	var problems []error
	refuse := func(bad bool, key, format string, a ...any) {
		if bad {
			problems = append(problems, c.Errorf(key, format, a...))
		}
	}
	refuse(c.DataDir == "", "data_dir", "there is no home folder to keep data in; set it, or HOME")
	refuse(c.TLS.Cert != "" && c.TLS.Key == "", "tls.cert", "needs tls.key too")
	refuse(c.TLS.Key != "" && c.TLS.Cert == "", "tls.key", "needs tls.cert too")
	refuse(c.TLS.ClientCA != "" && c.TLS.Cert == "", "tls.client_ca", "needs tls.cert and tls.key too")
	refuse(len(c.Plugins.Runner) == 0, "plugins.runner", "names no program")
	refuse(c.Wires.IRPC.Addr != "" && len(c.Wires.IRPC.Methods) == 0,
		"wires.irpc.addr", "needs wires.irpc.methods, whose order gives each method its variant")

	message, buffered := c.Limits.MaxMessage, c.Limits.MaxBuffered
	refuse(message < minMessage, "limits.max_message", "%d bytes leaves no room for a reply; give at least %d, or a unit as in 16MiB", message, minMessage)
	if c.Source("limits.max_buffered") == "" {
		c.Limits.MaxBuffered = max(buffered, 4*min(message, math.MaxInt/4))
	} else {
		least := leastBuffered(message)
		refuse(buffered < least, "limits.max_buffered",
			"%v cannot hold a message of limits.max_message (%v) and its answer; give at least %v, lower that, or leave this out",
			showSize(buffered), showSize(message), showSize(least))
	}

	names := map[string]bool{}
	for _, u := range c.MCP.Upstreams {
		refuse(names[u.Name], "mcp.upstreams", "two of them are named %q", u.Name)
		names[u.Name] = true
	}
	taken := map[string]string{}
	for _, l := range c.Listeners() {
		if l.Key != "wires.irpc.addr" && !strings.HasSuffix(l.Address, ":0") { // QUIC has UDP to itself
			refuse(taken[l.Address] != "", l.Key, "%s is already the address of %s", l.Address, taken[l.Address])
			taken[l.Address] = l.Key
		}
	}
	return errors.Join(problems...)
}

const minMessage = 256

// leastBuffered returns the budget, in whole KiB, that carries one call: the
// message and its answer are both held, and large ones may use only 15/16 of it.
func leastBuffered(message int) int {
	const kib = 1 << 10
	return int(min((2*16*int64(message)+15*kib-1)/(15*kib)*kib, math.MaxInt))
}

func (m MethodLimit) check() error {
	switch {
	case m.Match == "":
		return errors.New(`needs a match, such as "workspace/*"`)
	case m.Burst != 0 && m.Rate == 0:
		return errors.New("a burst needs a rate")
	case m.Rate == 0 && m.Timeout == 0:
		return errors.New("needs a rate or a timeout")
	}
	return nil
}

func (u Upstream) check() error {
	switch {
	case u.Name == "":
		return errors.New("needs a name, which becomes its namespace")
	case (len(u.Command) == 0) == (u.URL == ""):
		return errors.New("needs a command or a url, and not both")
	case u.URL != "" && len(u.Env) > 0:
		return errors.New("env is for a command, and has no effect on a url")
	case u.URL == "" && len(u.Headers) > 0:
		return errors.New("headers are for a url, and have no effect on a command")
	}
	return nil
}
