package workspace

import (
	"context"

	"github.com/rpcd/rpcd/ack"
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

// findSource is find, except that what is about to lose its name must be
// called by it: "a/b/.." and "link/" are too easily meant as something else.
func (s *service) findSource(w in, path string, intent confine.Intent) (*confine.Node, error) {
	n, err := s.find(w, path, intent)
	if err != nil || intent != confine.Rebind {
		return n, err
	}
	if lastName(path) == ".." || !n.Info.Mode.IsDir() && checkFileName(path) != nil {
		defer n.Close()
		return nil, ack.Errorf("INVALID", "%s comes to the %s %s: if you mean that, give that path", path, confine.Kind(n.Info.Mode), n)
	}
	return n, nil
}

type deleteParams struct {
	at
	Recursive bool `json:"recursive,omitempty" jsonschema:"description=Delete a folder with all that it holds"`
	in
}

func (s *service) delete(ctx context.Context, p deleteParams) (none struct{}, err error) {
	n, err := s.findSource(p.in, p.Path, confine.Rebind)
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
	from, err := s.findSource(p.in, p.From, atFrom)
	if err != nil {
		return err
	}
	defer from.Close()
	to, err := s.resolve(p.in, p.To, atTo)
	if err != nil {
		return err
	}
	defer to.Close()
	if err := checkFileName(p.To); err != nil && !from.Info.Mode.IsDir() {
		return err
	}
	return op(ctx, from, to, p.Overwrite)
}
