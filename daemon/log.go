package daemon

import (
	"io"
	"log/slog"

	"github.com/rpcd/rpcd/internal/config"
	"github.com/rpcd/rpcd/internal/console"
)

func newLogger(w io.Writer, cfg config.Log) *slog.Logger {
	opts := &slog.HandlerOptions{Level: cfg.Level}
	if cfg.Format == "json" {
		return slog.New(slog.NewJSONHandler(cleanJSONWriter{w}, opts))
	}
	return slog.New(slog.NewTextHandler(w, opts))
}

// cleanJSONWriter escapes the C1 controls, which slog's JSON handler lets through.
type cleanJSONWriter struct{ io.Writer }

func (w cleanJSONWriter) Write(record []byte) (int, error) {
	if _, err := w.Writer.Write(console.CleanJSON(record)); err != nil {
		return 0, err
	}
	return len(record), nil
}
