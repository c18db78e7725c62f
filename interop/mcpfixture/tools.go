package main

import (
	"bytes"
	"context"
	"encoding/binary"
	"encoding/json"
	"errors"
	"image"
	"image/png"
	"log/slog"
	"sync"
	"time"

	"github.com/rpcd/rpcd/mcp"
	"github.com/rpcd/rpcd/server"
)

// pixel returns a PNG of one pixel.
func pixel() []byte {
	var b bytes.Buffer
	_ = png.Encode(&b, image.NewGray(image.Rect(0, 0, 1, 1))) // a buffer takes any write
	return b.Bytes()
}

// silence returns a WAV of two samples.
func silence() []byte {
	var b []byte
	for _, field := range []any{
		[]byte("RIFF"), uint32(38), []byte("WAVEfmt "), uint32(16),
		[]uint16{1, 1}, []uint32{8000, 8000}, []uint16{1, 8}, // PCM, mono, 8 kHz, 8 bits
		[]byte("data"), uint32(2), []byte{128, 128},
	} {
		b, _ = binary.Append(b, binary.LittleEndian, field) // all are of fixed size
	}
	return b
}

func (f *fixture) contentTools() {
	show := func(name, doc string, blocks ...mcp.Content) {
		server.Handle(f.ns, name, func(ctx context.Context, _ none) (none, error) {
			mcp.AddContent(ctx, blocks...)
			return none{}, nil
		}, server.Doc(doc), server.Tool(), server.ReadOnly())
	}
	show("simple_text", "Return text.", mcp.Text("This is a simple text response for testing."))
	show("image_content", "Return an image.", mcp.Image("image/png", pixel()))
	show("audio_content", "Return audio.", mcp.Audio("audio/wav", silence()))
	show("embedded_resource", "Return a resource.", mcp.Embed(mcp.ResourceContents{
		URI: "test://embedded-resource", MIMEType: "text/plain", Text: "This is an embedded resource content.",
	}))
	show("multiple_content_types", "Return text, an image and a resource.",
		mcp.Text("Multiple content types test:"),
		mcp.Image("image/png", pixel()),
		mcp.Embed(mcp.ResourceContents{URI: "test://mixed-content-resource", MIMEType: "application/json", Text: `{"test":"data","value":123}`}))
	f.tool("error_handling", "Always fail.", func(context.Context) (string, error) {
		return "", errors.New("this tool intentionally returns an error for testing")
	})
}

func (f *fixture) noticeTools() {
	const pause = 50 * time.Millisecond
	logThrice := func(ctx context.Context) (string, error) {
		mcp.Log(ctx, slog.LevelInfo, "Tool execution started")
		time.Sleep(pause)
		mcp.Log(ctx, slog.LevelInfo, "Tool processing data")
		time.Sleep(pause)
		mcp.Log(ctx, slog.LevelInfo, "Tool execution completed")
		return "Logged three messages.", nil
	}
	f.tool("tool_with_logging", "Log three messages.", logThrice)
	f.tool("logging_tool", "Log three messages.", logThrice)
	f.tool("tool_with_progress", "Report progress three times.", func(ctx context.Context) (string, error) {
		for _, done := range []float64{0, 50, 100} {
			server.CallFrom(ctx).Progress(server.Progress{Done: done, Total: 100})
			time.Sleep(pause)
		}
		return "Done.", nil
	})
}

// changeTools registers the tools that change the lists, and one whose argument
// is repeated in an HTTP header.
func (f *fixture) changeTools() error {
	var mu sync.Mutex
	greet := func(context.Context, *server.Call) (any, error) { return "Hello.", nil }
	f.tool("trigger_tool_change", "Add or remove a tool.", func(context.Context) (string, error) {
		mu.Lock()
		defer mu.Unlock()
		if f.ns.Remove("transient") {
			return "Removed.", nil
		}
		return "Added.", f.ns.Add(server.Method{Name: "transient", Description: "Come and go.", Tool: true}, greet)
	})
	f.tool("trigger_prompt_change", "Add or remove a prompt.", func(context.Context) (string, error) {
		mu.Lock()
		defer mu.Unlock()
		if f.mcp.RemovePrompt("transient") {
			return "Removed.", nil
		}
		return "Added.", f.mcp.AddPrompt(mcp.Prompt{Name: "transient", Method: "test/simple_prompt"})
	})
	return f.ns.Add(server.Method{
		Name: "custom_header", Description: "Take an argument that gateways can see.", Tool: true,
		Params: json.RawMessage(`{"type":"object","properties":{"region":{"type":"string","x-mcp-header":"Region"}},"required":["region"]}`),
	}, greet)
}
