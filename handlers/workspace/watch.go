package workspace

import (
	"context"
	"errors"

	"github.com/rpcd/rpcd/ack"
	"github.com/rpcd/rpcd/internal/confine"
	"github.com/rpcd/rpcd/internal/watch"
	"github.com/rpcd/rpcd/server"
)

// maxWatches leaves the user's other programs half of Linux's usual 128.
const maxWatches = 64

type watchParams struct {
	Path           string `json:"path,omitempty" jsonschema:"description=The folder or file; by default the whole workspace"`
	IncludeIgnored bool   `json:"include_ignored,omitempty" jsonschema:"description=Also watch what .gitignore names"`
	in
}

type change struct {
	Path string `json:"path"`
	What string `json:"change" jsonschema:"enum=ready,enum=created,enum=modified,enum=deleted"`
	Type string `json:"type" jsonschema:"enum=file,enum=dir,enum=symlink,enum=other"`
}

func (s *service) watch(call context.Context, p watchParams, send func(change) error) (none struct{}, err error) {
	base, err := s.base(p.in)
	if err != nil {
		return none, err
	}
	defer s.watches.Add(-1)
	if s.watches.Add(1) > maxWatches {
		return none, ack.Errorf("TOO_LARGE", "%d watches are running: cancel one, or watch a folder that holds several", maxWatches)
	}
	// At the end of its input a connection waits for its calls, so a call
	// that never ends by itself must end then.
	conn := server.CallFrom(call).Conn().Context()
	ctx, cancel := context.WithCancel(call)
	defer cancel()
	defer context.AfterFunc(conn, cancel)()

	newTree := func() *confine.Tree { return s.policy.Tree(base) }
	err = watch.Run(ctx, newTree, p.Path, !p.IncludeIgnored, func(c watch.Change) error { return send(change(c)) })
	if call.Err() == nil && errors.Is(err, context.Canceled) {
		return none, nil
	}
	return none, err
}
