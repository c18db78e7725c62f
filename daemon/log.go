package daemon

import (
	"io"
	"log/slog"

	"github.com/rpcd/rpcd/internal/config"
	"github.com/rpcd/rpcd/internal/console"
	"github.com/rpcd/rpcd/internal/secret"
)

func newLogger(w io.Writer, cfg config.Log) *slog.Logger {
	opts := &slog.HandlerOptions{Level: cfg.Level}
	if cfg.Format == "json" {
		return slog.New(slog.NewJSONHandler(logWriter{w, true}, opts))
	}
	return slog.New(slog.NewTextHandler(logWriter{w, false}, opts))
}

// A logWriter takes the tokens out of each record, whether the server, a handler
// or a child process put them there. In JSON it also escapes the C1 controls,
// which slog lets through.
type logWriter struct {
	io.Writer
	json bool
}

func (w logWriter) Write(record []byte) (int, error) {
	safe := []byte(secret.Redact(string(record)))
	if w.json {
		safe = console.CleanJSON(safe)
	}
	if _, err := w.Writer.Write(safe); err != nil {
		return 0, err
	}
	return len(record), nil
}
