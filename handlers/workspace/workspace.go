// Package workspace serves the files in some folders to editors and coding
// agents:
//
//	workspace/open, close, roots          the folders being served
//	workspace/read, stat, list, search    look
//	workspace/write, edit, mkdir          change
//	workspace/move, copy, delete          rearrange
//	workspace/watch                       follow changes
//
// All but open, close and watch are also MCP tools.
//
// Nothing outside the folders is reachable, and nothing in them that
// [Options] withholds, by any path or link. A write is atomic and synced, and
// keeps the file's mode and owner. An edit changes no byte outside its span.
// Changes made at the same time do not undo one another.
package workspace

import (
	"fmt"
	"sync"
	"sync/atomic"
	"time"

	"github.com/rpcd/rpcd/internal/confine"
	"github.com/rpcd/rpcd/server"
)

// Options say what is served.
type Options struct {
	// Roots are existing folders. Their ids are w1, w2 and so on, and w1 is
	// the default. With none, every call says so.
	Roots []string

	// ReadOnly leaves out the methods that change files.
	ReadOnly bool

	// Deny holds globs for what no method may touch or show, in the syntax of
	// .gitignore, relative to each root and in any letter case. Nil means
	// [DefaultDeny]; an empty slice denies nothing.
	Deny []string

	// Private holds the program's own files and folders, which are withheld
	// even inside a root. They need not exist, and cannot be created.
	Private []string
}

// DefaultDeny returns globs for .env files, other than their templates, and
// for private keys.
func DefaultDeny() []string {
	return []string{
		".env", ".env.*", "!.env.{example,sample,template}",
		"*.pem", "*.key", "*.p12", "*.pfx", "*.ppk", "*.jks",
		"id_{rsa,dsa,ecdsa,ed25519}*", "!id_*.pub", ".ssh", ".gnupg",
	}
}

type service struct {
	policy  *confine.Policy
	roots   []folder
	watches atomic.Int32

	mu     sync.Mutex
	opened map[string]string // paths by id, of the folders that are not roots
}

// Register adds the workspace namespace to srv. It fails if a glob is
// malformed, or with an [io/fs.PathError] if a root is not a folder. It reads
// no folder and holds none open.
func Register(srv *server.Server, opts Options) error {
	if opts.Deny == nil {
		opts.Deny = DefaultDeny()
	}
	policy, err := confine.NewPolicy(opts.Roots, opts.Deny, opts.Private)
	if err != nil {
		return err
	}
	s := &service{policy: policy, opened: map[string]string{}}
	for i, path := range policy.Roots() {
		s.roots = append(s.roots, folder{fmt.Sprint("w", i+1), path})
	}
	ns := srv.Namespace("workspace")
	s.registerReading(ns)
	if !opts.ReadOnly {
		s.registerChanging(ns)
	}
	return nil
}

func (s *service) registerReading(ns *server.Namespace) {
	tool, readOnly := server.Tool(), server.ReadOnly()
	server.Handle(ns, "open", s.open, readOnly, server.Doc(
		"Open a root, or a folder inside one, as a workspace. The same folder always gets the same id."))
	server.Handle(ns, "close", s.close, server.Doc(
		"Close a workspace, for every client. Roots stay open."))
	server.Handle(ns, "roots", s.all, tool, readOnly, server.Title("List workspaces"), server.Doc(
		"List the folders that you can work in, with the workspace_id of each. "+
			"The other workspace tools use the first unless given a workspace_id, and reach nothing outside it."))
	server.Handle(ns, "read", s.read, tool, readOnly, server.Title("Read a file"), server.Doc(
		"Read a text file in any encoding: all of it, the lines from start_line to end_line, or the last lines (tail). "+
			"Prefer a range for a large file. If truncated is true, pass next_offset as offset for the rest. "+
			"Pass the version as if_version to write or edit, so as not to overwrite someone else's change. "+
			"A binary file needs base64."))
	server.Handle(ns, "stat", s.stat, tool, readOnly, server.Title("Describe a file"), server.Doc(
		"Give the type, size, permissions, modification time and version of a file or folder without reading it. "+
			"Fails with NOT_FOUND if nothing is there."))
	server.Handle(ns, "list", s.list, tool, readOnly, server.Title("List or find files"), server.Doc(
		"List a folder, or find files by name at any depth with glob. "+
			"Leaves out .git, what .gitignore names (unless include_ignored) and binary files such as images (unless include_binary). "+
			"If the result has a cursor, repeat the call with it for more."))
	server.HandleServerStream(ns, "search", s.search, tool, readOnly, server.Title("Search in files"), server.Doc(
		"Find the lines that contain a text, or match a regular expression, in all files or those under path or matching glob. "+
			"Gives each line with its file and number, then totals. Skips binary files and what .gitignore names. "+
			"If the totals say truncated, narrow the search or raise limit. To find files by name, use list."))
	server.HandleServerStream(ns, "watch", s.watch, readOnly, server.Doc(
		"Stream the changes to a file or below a folder, debounced. The first item says that the watch is ready."))
}

func (s *service) registerChanging(ns *server.Namespace) {
	tool, destructive := server.Tool(), server.Destructive()
	wholeTree := server.Timeout(10 * time.Minute)
	server.Handle(ns, "write", s.write, tool, destructive, server.Title("Write a file"), server.Doc(
		"Create a file, with its parent folders, or replace all its content, or append to it. "+
			"The write is atomic, and an existing file keeps its permissions and encoding. "+
			"To change part of a file, use edit instead."))
	server.Handle(ns, "edit", s.edit, tool, destructive, server.Title("Edit a file"), server.Doc(
		"Replace exact text in a file, and get a unified diff. Each old must occur exactly once, so include enough of the "+
			"lines around it, with their indentation; or set all. Edits apply in order, and if one fails nothing changes. "+
			"Write line breaks as \\n: the file's own line endings and encoding are kept."))
	server.Handle(ns, "mkdir", s.mkdir, tool, server.Idempotent(), server.Title("Make a folder"), server.Doc(
		"Create a folder and its parents. It is fine if it exists. write creates parents by itself."))
	server.Handle(ns, "move", s.move, tool, destructive, wholeTree, server.Title("Move or rename"), server.Doc(
		"Move or rename a file or folder. to is the whole new path, not the folder to move into; its parents are created. "+
			"Fails if something is there, unless overwrite."))
	server.Handle(ns, "copy", s.copy, tool, destructive, wholeTree, server.Title("Copy"), server.Doc(
		"Copy a file, or a folder with all that it holds. to is the whole path of the copy; its parents are created. "+
			"Fails if something is there, unless overwrite."))
	server.Handle(ns, "delete", s.delete, tool, destructive, wholeTree, server.Title("Delete"), server.Doc(
		"Delete a file, a link (not its target) or an empty folder; with recursive, a folder and all that it holds. "+
			"This cannot be undone."))
}
