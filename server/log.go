package server

import (
	"context"
	"errors"
	"log/slog"
	"strings"
	"sync/atomic"

	"github.com/sourcegraph/jsonrpc2"
	"golang.org/x/time/rate"

	"github.com/rpcd/rpcd/internal/rpcerr"
	"github.com/rpcd/rpcd/internal/secret"
)

// An accessLog writes the lines that callers can cause, at a bounded rate for
// each level, so that a flood can neither fill the disk nor hide a panic. A
// caller's text only ever goes into attribute values, which slog quotes.
type accessLog struct {
	logger *slog.Logger
	levels map[slog.Level]*logQuota
}

type logQuota struct {
	*rate.Limiter
	dropped atomic.Int64
}

func newAccessLog(logger *slog.Logger) *accessLog {
	l := &accessLog{logger: logger, levels: map[slog.Level]*logQuota{}}
	for _, level := range []slog.Level{slog.LevelInfo, slog.LevelWarn, slog.LevelError} {
		l.levels[level] = &logQuota{Limiter: rate.NewLimiter(50, 1000)}
	}
	return l
}

func (l *accessLog) write(level slog.Level, msg string, args ...any) {
	if !l.logger.Enabled(context.Background(), level) {
		return
	}
	if quota := l.levels[level]; quota != nil {
		if !quota.Allow() {
			quota.dropped.Add(1)
			return
		}
		if n := quota.dropped.Swap(0); n > 0 {
			args = append(args, "lines_dropped", n)
		}
	}
	for i, arg := range args {
		if text, ok := arg.(string); ok {
			args[i] = secret.Redact(text) // a token may have been sent in the wrong place
		}
	}
	l.logger.Log(context.Background(), level, msg, args...)
}

// outcome logs a call that did not succeed. What the caller is told and can mend
// by itself is only of interest when debugging.
func (l *accessLog) outcome(c *Call, err error) {
	level, msg := slog.LevelDebug, "call failed"
	switch rpcerr.ReasonOf(err) {
	case rpcerr.Unauthenticated, rpcerr.PermissionDenied, rpcerr.RateLimited:
		level, msg = slog.LevelWarn, "call denied"
	case rpcerr.Timeout, rpcerr.AckViolation, rpcerr.Unavailable, rpcerr.ResponseTooLarge:
		level = slog.LevelWarn
	default:
		if c.task.notification && !strings.HasPrefix(c.Method, "$/") && !isMCP(c.Method) {
			level, msg = slog.LevelWarn, "notification failed"
		}
	}
	text := messageOf(err)
	if c.entry != nil && c.entry.role == login {
		level, text = slog.LevelDebug, string(rpcerr.ReasonOf(err)) // the text may quote the params
	}
	c.task.conn.log(level, msg, "method", clip(c.Method), "reason", clip(text))
}

// log writes a line that says who the client is and where it comes from.
func (c *Conn) log(level slog.Level, msg string, args ...any) {
	if !c.srv.opts.Logger.Enabled(context.Background(), level) {
		return
	}
	if p, ok := c.Principal(); ok {
		args = append(args, "principal", p.Name)
	}
	addr := c.address
	if c.network && c.origin.Remote != nil {
		addr = c.origin.Remote.String()
	}
	c.srv.log.write(level, msg, append(args, "addr", addr, "wire", c.origin.Wire)...)
}

func messageOf(err error) string {
	if e, ok := errors.AsType[*jsonrpc2.Error](err); ok {
		return e.Message
	}
	return err.Error()
}

// clip bounds a caller's text, and takes any token out of it, where it is repeated in a message or a log.
func clip(s string) string {
	if s = secret.Redact(s); len(s) <= maxNameLength {
		return s
	}
	return strings.ToValidUTF8(s[:maxNameLength], "") + "…"
}
