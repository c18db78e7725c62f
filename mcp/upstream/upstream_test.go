package upstream

import (
	"context"
	"encoding/json"
	"errors"
	"fmt"
	"io"
	"log/slog"
	"net/http"
	"net/http/httptest"
	"os"
	"slices"
	"strings"
	"sync/atomic"
	"testing"
	"time"

	"github.com/modelcontextprotocol/go-sdk/jsonrpc"
	sdk "github.com/modelcontextprotocol/go-sdk/mcp"

	"github.com/rpcd/rpcd/client"
	"github.com/rpcd/rpcd/internal/rpcerr"
	"github.com/rpcd/rpcd/internal/supervise"
	"github.com/rpcd/rpcd/mcp"
	"github.com/rpcd/rpcd/server"
)

const patience = time.Minute

type object = map[string]any

// TestMain lets the test binary be an MCP server on standard input and output.
func TestMain(m *testing.M) {
	if len(os.Args) < 2 || os.Args[1] != "mcp-server" {
		os.Exit(m.Run())
	}
	fmt.Println("a banner, which is no message")
	if len(os.Args) > 2 { // it gives up at once
		os.Exit(2)
	}
	in := &gate{os.Stdin}
	_ = newRemote().Run(context.Background(), &sdk.IOTransport{Reader: in, Writer: os.Stdout})
}

// deaf makes a gate stop, as a process does that hangs.
var deaf atomic.Bool

type gate struct{ io.ReadCloser }

func (g gate) Read(p []byte) (int, error) {
	n, err := g.ReadCloser.Read(p)
	if deaf.Load() {
		time.Sleep(10 * time.Minute)
	}
	return n, err
}

func picture() []sdk.Content {
	return []sdk.Content{
		&sdk.TextContent{Text: "a dot", Annotations: &sdk.Annotations{Audience: []sdk.Role{"user"}, Priority: 0.5}},
		&sdk.ImageContent{MIMEType: "image/png", Data: []byte{0, 255}},
		&sdk.EmbeddedResource{Resource: &sdk.ResourceContents{URI: "demo://a", Text: "a"}},
	}
}

func newRemote() *sdk.Server {
	s := sdk.NewServer(&sdk.Implementation{Name: "remote"}, &sdk.ServerOptions{PageSize: 3})
	type handler = func(context.Context, *sdk.CallToolRequest) (*sdk.CallToolResult, error)
	add := func(name string, h handler) {
		s.AddTool(&sdk.Tool{Name: name, InputSchema: object{"type": "object"}}, h)
	}
	does := func(do func() string) handler {
		return func(context.Context, *sdk.CallToolRequest) (*sdk.CallToolResult, error) {
			return &sdk.CallToolResult{Content: []sdk.Content{&sdk.TextContent{Text: do()}}}, nil
		}
	}
	type terms struct {
		A int `json:"a"`
		B int `json:"b"`
	}
	type total struct {
		Sum int `json:"sum"`
	}
	sdk.AddTool(s, &sdk.Tool{Name: "math.add", Description: "Add.", Annotations: &sdk.ToolAnnotations{ReadOnlyHint: true}},
		func(_ context.Context, _ *sdk.CallToolRequest, t terms) (*sdk.CallToolResult, total, error) {
			return nil, total{t.A + t.B}, nil
		})
	s.AddTool(&sdk.Tool{Name: "odd", InputSchema: object{"type": "object", "$ref": "other.json"}}, does(func() string { return "odd" }))
	add("picture", func(context.Context, *sdk.CallToolRequest) (*sdk.CallToolResult, error) {
		return &sdk.CallToolResult{Content: picture()}, nil
	})
	add("fail", func(context.Context, *sdk.CallToolRequest) (*sdk.CallToolResult, error) {
		return &sdk.CallToolResult{Content: picture(), IsError: true}, nil
	})
	add("refuse", func(context.Context, *sdk.CallToolRequest) (*sdk.CallToolResult, error) {
		return nil, &jsonrpc.Error{Code: 401, Message: "who are you?"}
	})
	var cancelled atomic.Int32
	add("wait", func(ctx context.Context, req *sdk.CallToolRequest) (*sdk.CallToolResult, error) {
		_ = req.Session.NotifyProgress(ctx, &sdk.ProgressNotificationParams{ProgressToken: req.Params.GetProgressToken(), Progress: 1, Total: 2, Message: "half"})
		<-ctx.Done()
		cancelled.Add(1)
		return nil, ctx.Err()
	})
	add("cancelled", does(func() string { return fmt.Sprint(cancelled.Load()) }))
	add("change", does(func() string {
		s.RemoveTools("odd")
		add("new", does(func() string { return "new" }))
		return "changed"
	}))
	add("env", does(func() string { return strings.Join(os.Environ(), " ") }))
	add("crash", does(func() string { os.Exit(3); return "" }))
	add("hang", does(func() string { deaf.Store(true); return "from now on" }))
	add("endless", does(func() string { fmt.Print(strings.Repeat("x", 17<<20)); return "" }))
	return s
}

type fixture struct {
	*testing.T
	srv      *server.Server
	upstream *Upstream
	client   *client.Client
}

func command(args ...string) Config {
	self, _ := os.Executable()
	return Config{Command: append([]string{self, "mcp-server"}, args...)}
}

func serveHTTP(t *testing.T, h http.Handler) Config {
	remote := httptest.NewServer(h)
	t.Cleanup(remote.Close)
	return Config{URL: remote.URL + "/mcp?key=hunter2"}
}

func streamable() http.Handler {
	remote := newRemote()
	return sdk.NewStreamableHTTPHandler(func(*http.Request) *sdk.Server { return remote }, nil)
}

func mount(t *testing.T, cfg Config, limits server.Limits) *fixture {
	t.Helper()
	policy := supervise.DefaultPolicy()
	policy.Backoff, policy.Wait, policy.Ping = []time.Duration{time.Millisecond}, patience, 50*time.Millisecond
	cfg.Name, cfg.policy = "up", &policy
	f := &fixture{T: t, srv: server.New(&server.Options{Logger: slog.New(slog.DiscardHandler), Limits: limits})}
	_, err := mcp.Register(f.srv, nil)
	f.must(err)
	f.upstream, err = Mount(f.srv, cfg)
	f.must(err)
	f.client = client.Local(f.srv)
	t.Cleanup(func() {
		f.must(errors.Join(f.client.Close(), f.srv.Close()))
		f.upstream.Close()
	})
	return f
}

func (f *fixture) must(err error) {
	f.Helper()
	if err != nil {
		f.Fatal(err)
	}
}

// call returns the data of a call, or its error behind any reason.
func (f *fixture) call(method string, params any) string {
	data, err := client.Call[json.RawMessage](f.Context(), f.client, method, params)
	if err != nil {
		return fmt.Sprint(rpcerr.ReasonOf(err), " ", err)
	}
	return string(data)
}

func (f *fixture) expect(method string, params any, want string) {
	f.Helper()
	if got := f.call(method, params); !strings.Contains(got, want) {
		f.Errorf("%s\n got %s\nwant %s", method, got, want)
	}
}

func (f *fixture) eventually(want string, state func() string) {
	f.Helper()
	for deadline := time.Now().Add(patience); !strings.Contains(state(), want); time.Sleep(5 * time.Millisecond) {
		if time.Now().After(deadline) {
			f.Fatalf("gave up waiting for %s: %s\n%v", want, state(), f.upstream.Logs())
		}
	}
}

func (f *fixture) status() string { return fmt.Sprintf("%+v", f.upstream.Status()) }

func eachTransport(t *testing.T, test func(*fixture)) {
	t.Run("command", func(t *testing.T) { test(mount(t, command(), server.Limits{})) })
	t.Run("url", func(t *testing.T) { test(mount(t, serveHTTP(t, streamable()), server.Limits{})) })
}

func TestToolsAreMethods(t *testing.T) {
	eachTransport(t, func(f *fixture) {
		f.expect("up/math.add", object{"a": 1, "b": 2}, `{"sum":3}`) // before it has connected
		f.expect("up/math.add", object{"a": "x", "b": 2}, "INVALID_PARAMS")
		f.expect("up/math.ad", nil, `did you mean "up/math.add"?`)
		f.expect("up/odd", nil, `{"content":[{"type":"text","text":"odd"}]}`)
		f.expect("up/fail", nil, " TOOL_ERROR: a dot")
		f.expect("up/refuse", nil, " UPSTREAM_ERROR: who are you? (code 401)")
		if m, _ := f.srv.Method("up/math.add"); !m.Tool || !m.ReadOnly || m.Destructive || m.Description != "Add." || !strings.Contains(string(m.Result), "sum") {
			f.Errorf("listed as %+v", m)
		}
	})
}

func TestAnMCPClientGetsTheContentAndTheChanges(t *testing.T) {
	eachTransport(t, func(f *fixture) {
		f.must(f.upstream.Wait(f.Context()))
		var changes atomic.Int32
		pipe := f.srv.Pipe()
		session, err := sdk.NewClient(&sdk.Implementation{Name: "test"}, &sdk.ClientOptions{
			ToolListChangedHandler: func(context.Context, *sdk.ToolListChangedRequest) { changes.Add(1) },
		}).Connect(f.Context(), &sdk.IOTransport{Reader: pipe, Writer: pipe}, &sdk.ClientSessionOptions{ProtocolVersion: "2025-11-25"})
		f.must(err)
		defer session.Close()

		want, _ := json.Marshal(picture())
		for name, isError := range map[string]bool{"up_picture": false, "up_fail": true} {
			result, err := session.CallTool(f.Context(), &sdk.CallToolParams{Name: name})
			f.must(err)
			if got, _ := json.Marshal(result.Content); string(got) != string(want) || result.IsError != isError {
				f.Errorf("%s: isError %v\n got %s\nwant %s", name, result.IsError, got, want)
			}
		}

		f.expect("up/change", nil, "changed")
		f.eventually("true", func() string { return fmt.Sprint(changes.Load() > 0) })
		f.eventually(`"new"}`, func() string { return f.call("up/new", nil) })
		f.eventually("METHOD_NOT_FOUND", func() string { return f.call("up/odd", nil) })
	})
}

func TestProgressAndCancellationPassThrough(t *testing.T) {
	eachTransport(t, func(f *fixture) {
		ctx, cancel := context.WithTimeout(f.Context(), patience)
		defer cancel()
		reports := make(chan client.Progress, 1)
		_, err := client.Call[any](ctx, f.client, "up/wait", nil, client.OnProgress(func(p client.Progress) {
			reports <- p
			cancel()
		}))
		if !errors.Is(err, context.Canceled) {
			f.Fatalf("the call ended with %v", err)
		}
		if p := <-reports; p.Done != 1 || p.Total != 2 || p.Message != "half" {
			f.Errorf("the progress was %+v", p)
		}
		f.eventually(`"text":"1"`, func() string { return f.call("up/cancelled", nil) })
	})
}

func TestACommandGetsOnlyItsOwnEnvironment(t *testing.T) {
	t.Setenv("RPCD_TOKEN", "secret")
	cfg := command()
	cfg.Env = []string{"Api_Key=a=b"}
	f := mount(t, cfg, server.Limits{})
	if env := f.call("up/env", nil); !strings.Contains(env, "Api_Key=a=b") || strings.Contains(env, "RPCD_TOKEN") {
		t.Errorf("the environment is %s", env)
	}
	if !slices.ContainsFunc(f.upstream.Logs(), func(l LogLine) bool { return l.Stream == "stdout" && strings.Contains(l.Text, "banner") }) {
		t.Errorf("no banner in %v", f.upstream.Logs())
	}
}

func TestACommandThatFailsIsRestarted(t *testing.T) {
	for tool, cause := range map[string]string{"crash": "exit status 3", "endless": "printed a line over"} {
		f := mount(t, command(), server.Limits{})
		f.expect("up/"+tool, nil, "UNAVAILABLE")
		f.eventually("Restarts:1", f.status)
		f.eventually(cause, f.status)
		f.expect("up/odd", nil, `"text":"odd"`)
	}
}

func TestACommandThatHangsIsRestarted(t *testing.T) {
	f := mount(t, command(), server.Limits{CallTimeout: time.Second})
	f.eventually("from now on", func() string { return f.call("up/hang", nil) })
	f.eventually("the server hung", f.status)
	f.eventually(`"text":"odd"`, func() string { return f.call("up/odd", nil) })
}

func TestQuarantineAndRestart(t *testing.T) {
	f := mount(t, command("broken"), server.Limits{})
	f.eventually("State:quarantined", f.status)
	f.expect("up/anything", nil, "is quarantined: the process ended (exit status 2)")

	f.upstream.cfg.Command = command().Command
	f.upstream.Restart(t.Context())
	f.expect("up/odd", nil, `"text":"odd"`)
	f.upstream.Close()
	f.expect("up/odd", nil, "METHOD_NOT_FOUND")
}

func TestAURLIsTriedUntilItIsBack(t *testing.T) {
	var current atomic.Pointer[http.Handler]
	become := func(h http.Handler) { current.Store(&h) }
	become(streamable())
	cfg := serveHTTP(t, http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) { (*current.Load()).ServeHTTP(w, r) }))
	f := mount(t, cfg, server.Limits{})
	f.expect("up/odd", nil, `"text":"odd"`)

	become(http.HandlerFunc(func(http.ResponseWriter, *http.Request) { panic(http.ErrAbortHandler) }))
	f.expect("up/odd", nil, "UNAVAILABLE")
	f.eventually("true", func() string { return fmt.Sprint(f.upstream.Status().Restarts > 6) })
	if _, listed := f.srv.Method("up/odd"); !listed {
		t.Error("the method went away during the outage")
	}
	become(streamable()) // it has forgotten the session
	f.eventually(`"text":"odd"`, func() string { return f.call("up/odd", nil) })
	if logs := fmt.Sprint(f.upstream.Logs()); strings.Contains(logs, "hunter2") {
		t.Errorf("the URL's key is in the log: %s", logs)
	}
}

func TestHeadersGoToTheirOriginOnly(t *testing.T) {
	demanding := func(want string, h http.Handler) Config {
		return serveHTTP(t, http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
			if got := r.Header.Get("Authorization"); got != want {
				t.Errorf("%s came with Authorization %q, want %q", r.Method, got, want)
			}
			h.ServeHTTP(w, r)
		}))
	}
	elsewhere := demanding("", streamable())
	for _, h := range []http.Handler{streamable(), http.RedirectHandler(elsewhere.URL, http.StatusTemporaryRedirect)} {
		cfg := demanding("Bearer abc", h)
		// The SDK's own policy would refuse this redirect.
		cfg.HTTPClient = &http.Client{CheckRedirect: func(*http.Request, []*http.Request) error { return nil }}
		cfg.Header = http.Header{"authorization": {"Bearer abc"}}
		mount(t, cfg, server.Limits{}).expect("up/odd", nil, `"text":"odd"`)
	}
}

func TestMountRefuses(t *testing.T) {
	srv := server.New(nil)
	defer srv.Close()
	for want, cfg := range map[string]Config{
		"either a command or a URL": {Name: "a"},
		"http://":                   {Name: "a", URL: "localhost:1"},
		"KEY=value":                 {Name: "a", Command: []string{"x"}, Env: []string{"KEY"}},
		"a colon":                   {Name: "a", Command: []string{"x"}, Header: http.Header{"Key: x": {""}}},
		"a line break":              {Name: "a", Command: []string{"x"}, Header: http.Header{"Key": {"x\n"}}},
		"reserved":                  {Name: "system", Command: []string{"x"}},
	} {
		if _, err := Mount(srv, cfg); !strings.Contains(fmt.Sprint(err), want) {
			t.Errorf("%+v: %v", cfg, err)
		}
	}
}
