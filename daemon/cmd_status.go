package daemon

import (
	"context"
	"encoding/json"
	"fmt"
	"strconv"
	"strings"
	"time"

	"github.com/spf13/cobra"

	"github.com/rpcd/rpcd/client"
	"github.com/rpcd/rpcd/internal/codec"
	"github.com/rpcd/rpcd/internal/rpcerr"
)

// A daemonStatus gathers several answers. What the daemon does not serve, or
// the caller may not ask, is left out.
type daemonStatus struct {
	Address     string `json:"address"`
	Name        string `json:"name,omitempty"`
	Version     string `json:"version,omitempty"`
	Protocol    int    `json:"protocol,omitempty"`
	UptimeMS    *int64 `json:"uptime_ms,omitempty"`
	Connections int    `json:"connections,omitempty"`
	Principal   struct {
		Name   string   `json:"name"`
		Scopes []string `json:"scopes"`
	} `json:"principal"`
	Peers []struct {
		Name       string   `json:"name"`
		Namespaces []string `json:"namespaces"`
	} `json:"peers,omitzero"`
	Methods []struct {
		Name     string  `json:"name"`
		Calls    uint64  `json:"calls"`
		Failures uint64  `json:"failures"`
		Errors   uint64  `json:"errors"`
		MeanMS   float64 `json:"mean_ms"`
		P50MS    float64 `json:"p50_ms"`
		P99MS    float64 `json:"p99_ms"`
	} `json:"methods,omitzero"`
}

func (a *app) statusCommand() *cobra.Command {
	cmd := &cobra.Command{
		Use:   "status",
		Short: "Show whether the daemon is running, and what it has served",
		Args:  cobra.NoArgs,
	}
	r := a.addClientFlags(cmd)
	cmd.RunE = func(cmd *cobra.Command, _ []string) error {
		status, err := r.status(cmd.Context())
		if err != nil {
			return err
		}
		return a.printStatus(status)
	}
	return cmd
}

func (r *remote) status(ctx context.Context) (*daemonStatus, error) {
	c, err := r.open()
	if err != nil {
		return nil, err
	}
	defer c.Close()
	ctx, cancel := context.WithTimeout(ctx, promptly)
	defer cancel()

	s := new(daemonStatus)
	for _, ask := range []struct {
		method string
		into   any
	}{{"auth/whoami", &s.Principal}, {"system/info", s}, {"peer/list", &s.Peers}, {"system/stats", s}} {
		data, err := client.Call[json.RawMessage](ctx, c, ask.method, nil)
		if reason := rpcerr.ReasonOf(err); reason == rpcerr.MethodNotFound || reason == rpcerr.PermissionDenied {
			continue
		}
		if err == nil {
			err = codec.Unmarshal(data, ask.into)
		}
		if err != nil {
			return nil, r.explain(err)
		}
	}
	s.Address = r.addr.String()
	return s, nil
}

func (a *app) printStatus(s *daemonStatus) error {
	if !a.stdout.Terminal {
		return a.stdout.JSON(s)
	}
	rows := [][]string{{"address", s.Address}}
	if s.UptimeMS != nil {
		uptime := time.Duration(*s.UptimeMS) * time.Millisecond
		rows = append(rows, []string{"server", s.Name + " " + s.Version}, []string{"uptime", uptime.Round(time.Second).String()})
	}
	rows = append(rows, []string{"you", fmt.Sprintf("%s (%s)", s.Principal.Name, strings.Join(s.Principal.Scopes, " "))})
	if s.Connections > 0 {
		rows = append(rows, []string{"connections", strconv.Itoa(s.Connections)})
	}
	for _, p := range s.Peers {
		if len(p.Namespaces) > 0 {
			p.Name += ", providing " + strings.Join(p.Namespaces, " ")
		}
		rows = append(rows, []string{"peer", p.Name})
	}
	if err := a.stdout.Table(nil, rows); err != nil || len(s.Methods) == 0 {
		return err
	}

	rows = nil
	for _, m := range s.Methods {
		rows = append(rows, []string{m.Name, fmt.Sprint(m.Calls), fmt.Sprint(m.Failures), fmt.Sprint(m.Errors), latency(m.MeanMS), "≤" + latency(m.P99MS)})
	}
	fmt.Fprintln(a.stdout)
	return a.stdout.Table([]string{"METHOD", "CALLS", "FAILED", "ERRORS", "MEAN", "P99"}, rows)
}

// latency keeps three significant digits.
func latency(ms float64) string {
	d, unit := time.Duration(ms*float64(time.Millisecond)), time.Nanosecond
	for d/unit >= 1000 {
		unit *= 10
	}
	return d.Round(unit).String()
}
