package metrics_test

import (
	"context"
	"errors"
	"fmt"
	"io"
	"log"
	"log/slog"
	"net/http"
	"net/http/httptest"
	"strings"
	"testing"

	"github.com/prometheus/client_golang/prometheus/testutil/promlint"

	"github.com/rpcd/rpcd/auth"
	"github.com/rpcd/rpcd/server"
	"github.com/rpcd/rpcd/wire/httprpc/metrics"
)

func scrape(srv *server.Server, token string) (status int, body string) {
	ts := httptest.NewServer(metrics.Handler(srv))
	defer ts.Close()
	r, _ := http.NewRequest("GET", ts.URL, nil)
	if token != "" {
		r.Header.Set("Authorization", "Bearer "+token)
	}
	resp, err := ts.Client().Do(r)
	if err != nil {
		log.Fatal(err)
	}
	defer resp.Body.Close()
	data, _ := io.ReadAll(resp.Body)
	return resp.StatusCode, string(data)
}

func ExampleHandler() {
	srv := server.New(nil)
	defer srv.Close()
	_, page := scrape(srv, "") // GET from metrics.Handler(srv)
	for line := range strings.Lines(page) {
		if strings.HasPrefix(line, "rpcd_connections") {
			fmt.Print(line)
		}
	}
	// Output: rpcd_connections 0
}

func TestCountsWithBoundedLabels(t *testing.T) {
	srv := server.New(&server.Options{Logger: slog.New(slog.DiscardHandler)})
	defer srv.Close()
	type params struct {
		Fail bool `json:"fail"`
	}
	server.Handle(srv.Namespace("t"), "try", func(_ context.Context, p params) (n int, err error) {
		if p.Fail {
			err = errors.New("failed")
		}
		return 0, err
	})
	if err := srv.Namespace("any").Fallback(func(context.Context, *server.Call) (any, error) { return nil, nil }); err != nil {
		t.Fatal(err)
	}
	conn, err := srv.Attach(server.Origin{Principal: &auth.Principal{Name: "made-up", Scopes: []string{"*"}}}, nil)
	if err != nil {
		t.Fatal(err)
	}
	for i, p := range []string{`[false]`, `[false]`, `[false]`, `[true]`, `[true]`, `[1]`} {
		for _, method := range []string{"t/try", fmt.Sprint("t/made-up", i), fmt.Sprint("any/made-up", i)} {
			_, _ = conn.Dispatch(t.Context(), server.Request{Method: method, Params: []byte(p)})
		}
	}

	_, page := scrape(srv, "")
	for _, want := range []string{
		`rpcd_calls_total{method="t/try",outcome="success"} 3`,
		`rpcd_calls_total{method="t/try",outcome="failure"} 2`,
		`rpcd_calls_total{method="t/try",outcome="error"} 1`,
		`rpcd_calls_total{method="any/*",outcome="success"} 6`,
		`rpcd_call_duration_seconds_bucket{method="t/try",le="+Inf"} 6`,
		"rpcd_connections 1",
	} {
		if !strings.Contains(page, want+"\n") {
			t.Errorf("no %s in:\n%s", want, page)
		}
	}
	if strings.Contains(page, "made-up") {
		t.Error("a caller chose a label")
	}
	if problems, err := promlint.New(strings.NewReader(page)).Lint(); err != nil || len(problems) > 0 {
		t.Error(problems, err)
	}
}

func TestNeedsTheScopeOfSystemStats(t *testing.T) {
	srv := server.New(&server.Options{
		Logger: slog.New(slog.DiscardHandler), RequireToken: true,
		Authenticator: auth.AuthenticatorFunc(func(_ context.Context, token string) (auth.Principal, error) {
			if token == "wrong" {
				return auth.Principal{}, auth.ErrUnknownToken
			}
			return auth.Principal{Name: "ana", Scopes: []string{token}}, nil
		}),
	})
	defer srv.Close()
	for token, want := range map[string]int{"": 401, "wrong": 401, "system/info": 403, "system/stats": 200, "*": 200} {
		if status, page := scrape(srv, token); status != want || strings.Contains(page, "rpcd_connections") != (want == 200) {
			t.Errorf("token %q: %d %.200s", token, status, page)
		}
	}
}
