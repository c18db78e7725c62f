// Command daemon is all of rpcd plus a namespace of its own, notes. Its methods
// are MCP tools, its list is an MCP resource, and changes go on the event bus.
//
//	go run ./examples/daemon serve
//	go run ./examples/daemon call notes/add text='Water the plants'
package main

import (
	"context"
	"slices"
	"sync"

	"github.com/rpcd/rpcd/ack"
	"github.com/rpcd/rpcd/daemon"
	"github.com/rpcd/rpcd/handlers/events"
	"github.com/rpcd/rpcd/mcp"
	"github.com/rpcd/rpcd/server"
)

func main() {
	daemon.Main(func(d *daemon.Daemon) error {
		book := &notebook{bus: d.Bus(), mcp: d.MCP()}
		notes := d.Server().Namespace("notes")
		server.Handle(notes, "add", book.add, server.Doc("Add a note."), server.Tool())
		server.Handle(notes, "list", book.list, server.Doc("List the notes, oldest first."), server.Tool(), server.ReadOnly())
		return d.MCP().AddResource(mcp.Resource{URI: allNotes, Method: "notes/list"})
	})
}

const (
	allNotes = "notes://all"
	maxNotes = 1000
)

type note struct {
	Text string `json:"text" jsonschema:"minLength=1,maxLength=500,description=What to remember"`
}

type notebook struct {
	bus *events.Bus
	mcp *mcp.Service

	mu    sync.Mutex
	notes []note
}

// add returns the number of the new note.
func (b *notebook) add(_ context.Context, n note) (int, error) {
	number, err := b.store(n)
	if err != nil {
		return 0, err
	}
	b.mcp.ResourceUpdated(allNotes)
	_, err = b.bus.Publish("notes", "notes.added", n)
	return number, err
}

func (b *notebook) store(n note) (int, error) {
	b.mu.Lock()
	defer b.mu.Unlock()
	if len(b.notes) == maxNotes {
		return 0, ack.Errorf("FULL", "the notebook already holds %d notes", maxNotes)
	}
	b.notes = append(b.notes, n)
	return len(b.notes), nil
}

func (b *notebook) list(context.Context, struct{}) ([]note, error) {
	b.mu.Lock()
	defer b.mu.Unlock()
	return slices.Clone(b.notes), nil
}
