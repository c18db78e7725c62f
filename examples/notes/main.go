// Notes is an MCP server of a few notes, kept in memory. It shows a tool, a
// tool that asks the user first, a resource template with completion and
// updates, and a prompt. An MCP host runs it with no arguments.
package main

import (
	"context"
	"errors"
	"fmt"
	"log"
	"maps"
	"slices"
	"strings"
	"sync"

	"github.com/rpcd/rpcd/ack"
	"github.com/rpcd/rpcd/mcp"
	"github.com/rpcd/rpcd/server"
)

type notebook struct {
	mcp *mcp.Service

	mu    sync.Mutex
	notes map[string]string
}

type noteName struct {
	Name string `json:"name" jsonschema:"description=The note's name,pattern=^[a-z0-9-]+$"`
}

type note struct {
	noteName
	Text string `json:"text"`
}

func (n *notebook) write(_ context.Context, p note) (struct{}, error) {
	n.mu.Lock()
	defer n.mu.Unlock()
	n.notes[p.Name] = p.Text
	n.mcp.ResourceUpdated("notes://" + p.Name)
	return struct{}{}, nil
}

func (n *notebook) read(_ context.Context, p noteName) (string, error) {
	n.mu.Lock()
	defer n.mu.Unlock()
	text, ok := n.notes[p.Name]
	if !ok {
		return "", ack.Errorf("NOT_FOUND", "there is no note %q", p.Name)
	}
	return text, nil
}

type confirmation struct {
	Sure bool `json:"sure" jsonschema:"title=Delete it for good"`
}

// remove asks before it changes anything, so it is safe to run twice.
func (n *notebook) remove(ctx context.Context, p noteName) (deleted bool, err error) {
	if _, err := n.read(ctx, p); err != nil {
		return false, err
	}
	answer, err := mcp.Elicit[confirmation](ctx, "confirm", fmt.Sprintf("Delete the note %q?", p.Name))
	if err != nil || !answer.Sure {
		return false, err
	}
	n.mu.Lock()
	defer n.mu.Unlock()
	delete(n.notes, p.Name)
	n.mcp.ResourceUpdated("notes://" + p.Name)
	return true, nil
}

func (n *notebook) summarize(ctx context.Context, p noteName) (string, error) {
	text, err := n.read(ctx, p)
	return "Summarize this note in one sentence:\n\n" + text, err
}

func (n *notebook) complete(_ context.Context, c mcp.Completion) ([]string, error) {
	n.mu.Lock()
	defer n.mu.Unlock()
	return slices.DeleteFunc(slices.Sorted(maps.Keys(n.notes)), func(name string) bool {
		return !strings.HasPrefix(name, c.Value)
	}), nil
}

func newServer() (*server.Server, error) {
	srv := server.New(&server.Options{Name: "notes", Version: "1.0.0"})
	service, err := mcp.Register(srv, nil)
	if err != nil {
		return nil, err
	}
	n := &notebook{mcp: service, notes: map[string]string{}}
	ns := srv.Namespace("notes")
	server.Handle(ns, "write", n.write, server.Doc("Create or replace a note."), server.Tool(), server.Destructive(), server.Idempotent())
	server.Handle(ns, "read", n.read, server.Doc("Read a note."), server.Tool(), server.ReadOnly())
	server.Handle(ns, "delete", n.remove, server.Doc("Delete a note, if the user agrees."), server.Tool(), server.Destructive())
	server.Handle(ns, "summarize", n.summarize, server.Doc("Ask for a summary of a note."))
	return srv, errors.Join(
		service.AddResource(mcp.Resource{URI: "notes://{name}", Method: "notes/read", MIMEType: "text/plain", Complete: n.complete}),
		service.AddPrompt(mcp.Prompt{Method: "notes/summarize", Complete: n.complete}),
	)
}

func main() {
	srv, err := newServer()
	if err == nil {
		err = srv.ServeStdio(context.Background())
	}
	if err != nil {
		log.Fatal(err)
	}
}
