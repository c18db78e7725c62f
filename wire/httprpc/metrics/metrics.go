// Package metrics exports a server's statistics to Prometheus. It is a package
// apart so that only programs that want it link the Prometheus client.
//
// The labels are bounded: "method" takes the names of registered methods only,
// never one that a caller made up, and "outcome" has three values.
package metrics

import (
	"net/http"
	"time"

	"github.com/prometheus/client_golang/prometheus"
	"github.com/prometheus/client_golang/prometheus/collectors"
	"github.com/prometheus/client_golang/prometheus/promhttp"

	"github.com/rpcd/rpcd/internal/httpguard"
	"github.com/rpcd/rpcd/internal/rpcerr"
	"github.com/rpcd/rpcd/server"
)

const (
	// scope is that of the method that tells the same figures.
	scope      = "system/stats"
	maxScrapes = 8
)

// Handler serves the metrics of srv, the Go runtime and the process to callers
// that srv lets in and whose scopes cover system/stats.
func Handler(srv *server.Server) http.Handler {
	registry := prometheus.NewRegistry()
	registry.MustRegister(newCollector(srv), collectors.NewGoCollector(), collectors.NewProcessCollector(collectors.ProcessCollectorOpts{}))
	scrape := promhttp.HandlerFor(registry, promhttp.HandlerOpts{MaxRequestsInFlight: maxScrapes})
	opts := srv.Options()
	return httpguard.Policy{}.Wrap(http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
		if err := authorize(srv, r); err != nil {
			httpguard.WriteError(w, nil, err)
			return
		}
		_ = http.NewResponseController(w).SetWriteDeadline(time.Now().Add(opts.Limits.WriteTimeout))
		scrape.ServeHTTP(w, r)
	}), opts.Logger)
}

// authorize gives its connection back before the scrape, which should not count itself.
func authorize(srv *server.Server, r *http.Request) error {
	conn, err := httpguard.Attach(srv, r, "http", nil)
	if err != nil {
		return err
	}
	defer conn.Close()
	if p, _ := conn.Principal(); !p.Allows(scope) {
		httpguard.LogDenial(r, "metrics need the scope "+scope, "principal", p.Name)
		return rpcerr.With(rpcerr.PermissionDenied.New("%s may not read the metrics: that needs the scope %s", p.Name, scope), "scope", scope)
	}
	return nil
}

// A collector reads the server's own counters at each scrape, so that a call
// pays nothing for being exported.
type collector struct {
	srv *server.Server

	info, started, connections, buffered, calls, durations *prometheus.Desc
}

func newCollector(srv *server.Server) *collector {
	return &collector{
		srv:         srv,
		info:        prometheus.NewDesc("rpcd_build_info", "Always 1; the labels name the server.", []string{"name", "version"}, nil),
		started:     prometheus.NewDesc("rpcd_start_time_seconds", "When the server started, in Unix time.", nil, nil),
		connections: prometheus.NewDesc("rpcd_connections", "Open connections, on every wire.", nil, nil),
		buffered:    prometheus.NewDesc("rpcd_buffered_bytes", "Message bytes counted against limits.max_buffered.", nil, nil),
		calls:       prometheus.NewDesc("rpcd_calls_total", "Finished calls, by outcome: success, failure (an ACK) or error (of the protocol).", []string{"method", "outcome"}, nil),
		durations:   prometheus.NewDesc("rpcd_call_duration_seconds", "How long finished calls took.", []string{"method"}, nil),
	}
}

func (c *collector) Describe(out chan<- *prometheus.Desc) {
	for _, desc := range []*prometheus.Desc{c.info, c.started, c.connections, c.buffered, c.calls, c.durations} {
		out <- desc
	}
}

func (c *collector) Collect(out chan<- prometheus.Metric) {
	stats, opts := c.srv.Stats(), c.srv.Options()
	out <- prometheus.MustNewConstMetric(c.info, prometheus.GaugeValue, 1, opts.Name, opts.Version)
	out <- prometheus.MustNewConstMetric(c.started, prometheus.GaugeValue, float64(stats.Started.UnixMilli())/1000)
	out <- prometheus.MustNewConstMetric(c.connections, prometheus.GaugeValue, float64(stats.Connections))
	out <- prometheus.MustNewConstMetric(c.buffered, prometheus.GaugeValue, float64(stats.Buffered))
	for _, m := range stats.Methods {
		successes := m.Calls - min(m.Calls, m.Failures+m.Errors)
		for outcome, n := range map[string]uint64{"success": successes, "failure": m.Failures, "error": m.Errors} {
			out <- prometheus.MustNewConstMetric(c.calls, prometheus.CounterValue, float64(n), m.Name, outcome)
		}
		buckets := make(map[float64]uint64, len(m.Buckets))
		for _, b := range m.Buckets {
			buckets[b.UpTo.Seconds()] = b.Count
		}
		out <- prometheus.MustNewConstHistogram(c.durations, m.Calls, m.Total.Seconds(), buckets, m.Name)
	}
}
