package supervise

import (
	"bufio"
	"bytes"
	"context"
	"fmt"
	"io"
	"log/slog"
	"slices"
	"strings"
	"sync"
	"time"

	"golang.org/x/time/rate"

	"github.com/rpcd/rpcd/internal/secret"
)

// The streams that a Line can come from.
const (
	Stdout = "stdout"
	Stderr = "stderr"
	Host   = "host" // what we have to say about the child
)

const (
	keptLines = 500
	maxText   = 4 << 10 // of one line

	// A child that prints faster than this must not fill the daemon's disk.
	linesPerSecond, lineBurst = 100, 2000
)

// A Line is one entry of a Log.
type Line struct {
	Time   int64  `json:"ts" jsonschema:"description=Unix milliseconds"`
	Stream string `json:"stream" jsonschema:"enum=stdout,enum=stderr,enum=host"`
	Text   string `json:"text"`
}

// A Log keeps the latest lines by and about a child, across its restarts, and
// passes them on to the daemon's logger.
type Log struct {
	logger *slog.Logger

	mu      sync.Mutex
	lines   []Line // a ring once it is full
	oldest  int
	limit   *rate.Limiter
	skipped int // lines not passed on since the last one that was
}

// NewLog returns a Log that writes to logger, which should name the child.
func NewLog(logger *slog.Logger) *Log {
	return &Log{logger: logger, limit: rate.NewLimiter(linesPerSecond, lineBurst)}
}

// Output records a line that the child printed.
func (l *Log) Output(stream string, line []byte) {
	if line = bytes.TrimRight(line, "\r\n"); len(line) > 0 {
		l.add(slog.LevelInfo, stream, string(line[:min(len(line), maxText+1)]))
	}
}

// Infof records something that happened to the child.
func (l *Log) Infof(format string, a ...any) { l.add(slog.LevelInfo, Host, fmt.Sprintf(format, a...)) }

// Warnf records something that went wrong with the child.
func (l *Log) Warnf(format string, a ...any) { l.add(slog.LevelWarn, Host, fmt.Sprintf(format, a...)) }

// Lines returns the lines that are kept, oldest first.
func (l *Log) Lines() []Line {
	l.mu.Lock()
	defer l.mu.Unlock()
	return slices.Concat(l.lines[l.oldest:], l.lines[:l.oldest])
}

func (l *Log) add(level slog.Level, stream, text string) {
	if skipped, pass := l.keep(stream, text); pass {
		l.emit(level, stream, text, skipped)
	}
}

// alert records a change of state, which is passed on even in a flood.
func (l *Log) alert(format string, a ...any) {
	text := fmt.Sprintf(format, a...)
	skipped, _ := l.keep(Host, text)
	l.emit(slog.LevelWarn, Host, text, skipped)
}

func (l *Log) keep(stream, text string) (skipped int, pass bool) {
	now := time.Now()
	line := Line{now.UnixMilli(), stream, clip(secret.Redact(text))}
	l.mu.Lock()
	defer l.mu.Unlock()
	if len(l.lines) < keptLines {
		l.lines = append(l.lines, line)
	} else {
		l.lines[l.oldest] = line
		l.oldest = (l.oldest + 1) % keptLines
	}
	if !l.limit.AllowN(now, 1) {
		l.skipped++
		return 0, false
	}
	skipped, l.skipped = l.skipped, 0
	return skipped, true
}

// emit puts the text in an attribute, where every slog handler quotes it.
func (l *Log) emit(level slog.Level, stream, text string, skipped int) {
	attrs := []slog.Attr{slog.String("stream", stream), slog.String("text", clip(text))}
	if skipped > 0 {
		attrs = append(attrs, slog.Int("skipped", skipped))
	}
	l.logger.LogAttrs(context.Background(), level, "subprocess", attrs...)
}

func clip(text string) string {
	if len(text) > maxText {
		text = text[:maxText] + "…"
	}
	return strings.ToValidUTF8(text, "\uFFFD")
}

// copy records r until it ends. A long line is recorded in pieces.
func (l *Log) copy(stream string, r io.Reader) {
	in := bufio.NewReaderSize(r, maxText)
	for {
		line, _, err := in.ReadLine()
		if err != nil {
			return
		}
		l.Output(stream, line)
	}
}
