package workspace

import (
	"context"

	"github.com/rpcd/rpcd/internal/confine"
	"github.com/rpcd/rpcd/internal/fileop"
)

func (s *service) mkdir(_ context.Context, p pathParams) (none struct{}, err error) {
	n, err := s.resolve(p.in, p.Path, confine.Write)
	if err != nil {
		return none, err
	}
	defer n.Close()
	return none, fileop.Mkdir(n)
}

type deleteParams struct {
	at
	Recursive bool `json:"recursive,omitempty" jsonschema:"description=Delete a folder with all that it holds"`
	in
}

func (s *service) delete(ctx context.Context, p deleteParams) (none struct{}, err error) {
	n, err := s.find(p.in, p.Path, confine.Rebind)
	if err != nil {
		return none, err
	}
	defer n.Close()
	return none, fileop.Delete(ctx, n, p.Recursive)
}

type transferParams struct {
	From      string `json:"from" jsonschema:"description=The file or folder: relative to the workspace, absolute inside it, or a file:// URI"`
	To        string `json:"to" jsonschema:"description=Its whole new path, name included"`
	Overwrite bool   `json:"overwrite,omitempty" jsonschema:"description=Replace a file or an empty folder that is already there"`
	in
}

func (s *service) move(ctx context.Context, p transferParams) (struct{}, error) {
	return struct{}{}, s.transfer(ctx, p, confine.Rebind, confine.Rebind, fileop.Move)
}

func (s *service) copy(ctx context.Context, p transferParams) (struct{}, error) {
	return struct{}{}, s.transfer(ctx, p, confine.Read, confine.Write, fileop.Copy)
}

func (s *service) transfer(ctx context.Context, p transferParams, atFrom, atTo confine.Intent,
	op func(ctx context.Context, from, to *confine.Node, overwrite bool) error,
) error {
	from, err := s.find(p.in, p.From, atFrom)
	if err != nil {
		return err
	}
	defer from.Close()
	if err := checkFileName(p.To); err != nil && !from.Info.Mode.IsDir() {
		return err
	}
	to, err := s.resolve(p.in, p.To, atTo)
	if err != nil {
		return err
	}
	defer to.Close()
	return op(ctx, from, to, p.Overwrite)
}
