// Package mcp_test runs the official conformance suite and the official
// clients against rpcd.
package mcp_test

import (
	"context"
	"encoding/json"
	"net/http"
	"os/exec"
	"path/filepath"
	"testing"

	sdk "github.com/modelcontextprotocol/go-sdk/mcp"

	"github.com/rpcd/rpcd/interop/internal/harness"
)

// A plan tells a client where to connect and what to call.
type plan struct {
	Command   []string       `json:"command"`
	URL       string         `json:"url"`
	Token     string         `json:"token"`
	Stateless bool           `json:"stateless"` // let the client choose; otherwise it makes the handshake
	Calls     []call         `json:"calls"`
	Answer    map[string]any `json:"answer"` // to any form
}

type call struct {
	Name      string         `json:"name"`
	Arguments map[string]any `json:"arguments"`
}

// A report is what the client saw.
type report struct {
	Version string
	Tools   []string
	Results []result
	Errors  []string // those that belong to no call
}

type result struct {
	IsError    bool
	Structured json.RawMessage
	Text       string
}

// A client plays a plan in the environment of home.
type client struct {
	name      string
	stateless bool
	play      func(t *testing.T, home *harness.Daemon, p plan) report
}

var clients = []client{
	{"npm-sdk", false, playNode("sdk")},
	{"npm-client", false, playNode("client")},
	{"npm-client-stateless", true, playNode("client")},
	{"python", false, playPython},
	{"python-stateless", true, playPython},
	{"go", false, playGo},
	{"go-stateless", true, playGo},
}

// node returns Node 22, which the conformance suite needs, from its npm package.
func node(t *testing.T) string {
	return filepath.Join(harness.Npm(t, "."), "node_modules", ".bin", "node")
}

func playNode(library string) func(*testing.T, *harness.Daemon, plan) report {
	return func(t *testing.T, home *harness.Daemon, p plan) report {
		return playScript(t, home.Program(node(t), harness.Path("interop", "mcp", "client.mjs"), library), p)
	}
}

func playPython(t *testing.T, home *harness.Daemon, p plan) report {
	return playScript(t, home.Program(harness.Venv(t, "requirements.txt"), harness.Path("interop", "mcp", "client.py")), p)
}

func playScript(t *testing.T, cmd *exec.Cmd, p plan) (r report) {
	text, err := json.Marshal(p)
	must(t, err)
	cmd.Args = append(cmd.Args, string(text))
	must(t, json.Unmarshal([]byte(harness.Run(t, cmd)), &r))
	return r
}

type bearer string

func (token bearer) RoundTrip(r *http.Request) (*http.Response, error) {
	if token != "" {
		r = r.Clone(r.Context())
		r.Header.Set("Authorization", "Bearer "+string(token))
	}
	return http.DefaultTransport.RoundTrip(r)
}

func playGo(t *testing.T, home *harness.Daemon, p plan) (r report) {
	ctx, cancel := context.WithTimeout(t.Context(), harness.Patience)
	defer cancel()
	var transport sdk.Transport = &sdk.StreamableClientTransport{Endpoint: p.URL, HTTPClient: &http.Client{Transport: bearer(p.Token)}}
	if p.URL == "" {
		transport = &sdk.CommandTransport{Command: home.Program(p.Command[0], p.Command[1:]...)}
	}
	opts := &sdk.ClientSessionOptions{}
	if !p.Stateless {
		opts.ProtocolVersion = handshake
	}
	session, err := sdk.NewClient(&sdk.Implementation{Name: "interop", Version: "1"}, &sdk.ClientOptions{
		ElicitationHandler: func(context.Context, *sdk.ElicitRequest) (*sdk.ElicitResult, error) {
			return &sdk.ElicitResult{Action: "accept", Content: p.Answer}, nil
		},
	}).Connect(ctx, transport, opts)
	must(t, err)

	r.Version = session.InitializeResult().ProtocolVersion
	for tool, err := range session.Tools(ctx, nil) {
		must(t, err)
		r.Tools = append(r.Tools, tool.Name)
	}
	for _, c := range p.Calls {
		got, err := session.CallTool(ctx, &sdk.CallToolParams{Name: c.Name, Arguments: c.Arguments})
		must(t, err)
		structured, err := json.Marshal(got.StructuredContent)
		must(t, err)
		r.Results = append(r.Results, result{got.IsError, structured, got.Content[0].(*sdk.TextContent).Text})
	}
	must(t, session.Close()) // also fails unless a command exits cleanly when its input closes
	return r
}

func must(t *testing.T, err error) {
	t.Helper()
	if err != nil {
		t.Fatal(err)
	}
}
