package main

import (
	"context"
	"strings"
	"testing"

	sdk "github.com/modelcontextprotocol/go-sdk/mcp"
)

func TestWithTheOfficialClient(t *testing.T) {
	for _, revision := range []string{"2025-11-25", "2026-07-28"} {
		t.Run(revision, func(t *testing.T) {
			check := func(ok bool, got any, err error) {
				t.Helper()
				if err != nil || !ok {
					t.Fatalf("got %+v, %v", got, err)
				}
			}
			srv, err := newServer()
			check(true, nil, err)
			defer srv.Close()

			sure := false
			ctx, conn := t.Context(), srv.Pipe()
			host, err := sdk.NewClient(&sdk.Implementation{Name: "host", Version: "1"}, &sdk.ClientOptions{
				ElicitationHandler: func(context.Context, *sdk.ElicitRequest) (*sdk.ElicitResult, error) {
					return &sdk.ElicitResult{Action: "accept", Content: map[string]any{"sure": sure}}, nil
				},
			}).Connect(ctx, &sdk.IOTransport{Reader: conn, Writer: conn}, &sdk.ClientSessionOptions{ProtocolVersion: revision})
			check(true, nil, err)
			defer host.Close()
			call := func(tool string, arguments map[string]string, want string) {
				t.Helper()
				result, err := host.CallTool(ctx, &sdk.CallToolParams{Name: tool, Arguments: arguments})
				check(true, nil, err)
				text := result.Content[0].(*sdk.TextContent).Text
				check(strings.Contains(text, want), text, nil)
			}

			name := map[string]string{"name": "shopping"}
			call("notes_write", map[string]string{"name": "shopping", "text": "milk"}, `"success":true`)
			read, err := host.ReadResource(ctx, &sdk.ReadResourceParams{URI: "notes://shopping"})
			check(err == nil && read.Contents[0].Text == "milk", read, err)
			prompt, err := host.GetPrompt(ctx, &sdk.GetPromptParams{Name: "notes_summarize", Arguments: name})
			check(err == nil && strings.HasSuffix(prompt.Messages[0].Content.(*sdk.TextContent).Text, "milk"), prompt, err)
			completed, err := host.Complete(ctx, &sdk.CompleteParams{
				Ref:      &sdk.CompleteReference{Type: "ref/resource", URI: "notes://{name}"},
				Argument: sdk.CompleteParamsArgument{Name: "name", Value: "sh"},
			})
			check(err == nil && strings.Join(completed.Completion.Values, " ") == "shopping", completed, err)

			call("notes_delete", name, `"data":false`)
			sure = true
			call("notes_delete", name, `"data":true`)
			call("notes_read", name, "NOT_FOUND")
		})
	}
}
