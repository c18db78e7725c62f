package mcp

import (
	"context"
	"fmt"
	"log/slog"
	"math"
	"slices"
	"strings"

	"github.com/rpcd/rpcd/internal/codec"
	"github.com/rpcd/rpcd/internal/jsonrpc"
	"github.com/rpcd/rpcd/internal/jsonscan"
	"github.com/rpcd/rpcd/internal/mcpwire"
	"github.com/rpcd/rpcd/server"
)

// severities are MCP's log levels, in rising order, and where each starts among slog's.
var (
	severities     = []string{"debug", "info", "notice", "warning", "error", "critical", "alert", "emergency"}
	severityStarts = []slog.Level{math.MinInt, slog.LevelInfo, slog.LevelInfo + 2, slog.LevelWarn,
		slog.LevelError, slog.LevelError + 4, slog.LevelError + 8, slog.LevelError + 12}
)

const severityInfo = 1

func parseSeverity(raw []byte) (int, bool) {
	name, _ := jsonscan.String(raw)
	i := slices.Index(severities, name)
	return i, i >= 0
}

func badSeverity(field string) error {
	return mcpwire.BadField(field, "one of "+strings.Join(severities, ", "))
}

func (s *Service) setLevel(x *exchange) ([]byte, error) {
	severity, ok := parseSeverity(jsonscan.Member(x.call.Params, "level"))
	if !ok {
		return nil, badSeverity("level")
	}
	x.connState().severity.Store(int32(severity))
	return x.empty(), nil
}

// Log sends data, a string or any value that can be encoded, to the log of the
// MCP client whose request ctx belongs to, if that client wants messages of
// this level. For any other caller it does nothing.
//
// Beside slog's four levels, LevelInfo+2 is MCP's notice, and LevelError+4, +8
// and +12 are critical, alert and emergency.
func Log(ctx context.Context, level slog.Level, data any) {
	x := exchangeFrom(ctx)
	if x == nil {
		return
	}
	severity, exact := slices.BinarySearch(severityStarts, level)
	if !exact {
		severity--
	}
	x.mu.Lock()
	defer x.mu.Unlock()
	if x.finished || !x.wantsLog(severity) {
		return
	}
	if err, ok := data.(error); ok {
		data = err.Error()
	}
	raw, err := codec.Marshal(data)
	if err != nil {
		raw = encode(fmt.Sprintf("(a %T that cannot be encoded: %v)", data, err))
	} else if len(raw) > x.svc.opts.MaxResult {
		raw = encode(fmt.Sprintf("(a message of %d bytes, which is over %s)", len(raw), x.svc.resultSetting))
	}
	x.notify("notifications/message", fmt.Appendf(nil, `{"level":%q,"data":%s}`, severities[severity], raw))
}

func (x *exchange) wantsLog(severity int) bool {
	if x.session != nil {
		return severity >= int(x.connState().severity.Load())
	}
	least, asked := parseSeverity(x.meta.LogLevel)
	return asked && severity >= least
}

// sendProgress drops a report that does not advance, which MCP forbids.
func (x *exchange) sendProgress(p server.Progress) {
	x.mu.Lock()
	defer x.mu.Unlock()
	if x.finished || x.progressed && p.Done <= x.progress {
		return
	}
	token := jsonrpc.ID(x.meta.ProgressToken)
	params, err := codec.Marshal(struct {
		Token    rawJSON `json:"progressToken"`
		Progress float64 `json:"progress"`
		Total    float64 `json:"total,omitempty"`
		Message  string  `json:"message,omitempty"`
	}{token, p.Done, p.Total, p.Message})
	if jsonscan.IsNull(token) || err != nil { // a number may be NaN
		return
	}
	x.progressed, x.progress = true, p.Done
	x.notify("notifications/progress", params)
}

// notify sends a notification about the request. It is called with mu held, so
// that none can follow the response.
func (x *exchange) notify(method string, params rawJSON) {
	if x.Err() == nil {
		_ = x.call.Conn().Notify(x, method, params) // a lost client cancels the request
	}
}
