package system

import (
	"context"
	"runtime"
	"time"

	"github.com/rpcd/rpcd/server"
)

type stats struct {
	Connections   int           `json:"connections"`
	BufferedBytes int           `json:"buffered_bytes"`
	Goroutines    int           `json:"goroutines"`
	Methods       []methodStats `json:"methods" jsonschema:"description=Those that have been called"`
}

type methodStats struct {
	Name     string  `json:"name"`
	Calls    uint64  `json:"calls"`
	Failures uint64  `json:"failures" jsonschema:"description=Calls answered with a failure ACK"`
	Errors   uint64  `json:"errors" jsonschema:"description=Calls answered with a protocol error"`
	MeanMS   float64 `json:"mean_ms"`
	P50MS    float64 `json:"p50_ms" jsonschema:"description=The histogram bound that half of the calls stayed within"`
	P99MS    float64 `json:"p99_ms" jsonschema:"description=The histogram bound that 99% of the calls stayed within"`
}

func (s service) stats(context.Context, struct{}) (stats, error) {
	now := s.srv.Stats()
	out := stats{Connections: now.Connections, BufferedBytes: now.Buffered, Goroutines: runtime.NumGoroutine()}
	for _, m := range now.Methods {
		out.Methods = append(out.Methods, methodStats{
			Name:     m.Name,
			Calls:    m.Calls,
			Failures: m.Failures,
			Errors:   m.Errors,
			MeanMS:   milliseconds(m.Total / time.Duration(max(m.Calls, 1))),
			P50MS:    milliseconds(quantile(m, 0.5)),
			P99MS:    milliseconds(quantile(m, 0.99)),
		})
	}
	return out, nil
}

// quantile returns a time within which that share of m's calls finished. Past
// the last bucket, all that is known is that the slow calls share the total.
func quantile(m server.MethodStats, share float64) time.Duration {
	wanted := share * float64(m.Calls)
	for _, b := range m.Buckets {
		if float64(b.Count) >= wanted {
			return b.UpTo
		}
	}
	return m.Total / time.Duration(uint64(float64(m.Calls)-wanted)+1)
}

func milliseconds(d time.Duration) float64 { return float64(d) / float64(time.Millisecond) }
