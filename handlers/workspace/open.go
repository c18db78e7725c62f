package workspace

import (
	"cmp"
	"context"
	"crypto/sha256"
	"fmt"
	"slices"
	"syscall"

	"github.com/rpcd/rpcd/ack"
	"github.com/rpcd/rpcd/internal/confine"
)

const maxOpened = 1024

// in comes last in params, so that a path can be given by position.
type in struct {
	WorkspaceID string `json:"workspace_id,omitempty" jsonschema:"description=The workspace, as roots lists it; by default the first"`
}

type folder struct {
	WorkspaceID string `json:"workspace_id"`
	Path        string `json:"path"`
}

// base returns the folder of a workspace.
func (s *service) base(w in) (string, error) {
	if len(s.roots) == 0 {
		return "", ack.Errorf("NO_WORKSPACE", "no folder is served: start the daemon with --root DIR, or set workspace.roots")
	}
	for _, root := range s.roots {
		if w.WorkspaceID == "" || w.WorkspaceID == root.WorkspaceID {
			return root.Path, nil
		}
	}
	s.mu.Lock()
	defer s.mu.Unlock()
	path, ok := s.opened[w.WorkspaceID]
	if !ok {
		return "", ack.Errorf("NO_WORKSPACE", "%.64q is not open: workspace/roots lists what is, and workspace/open opens a folder again", w.WorkspaceID)
	}
	return path, nil
}

// resolve returns the place that path names in a workspace, whether or not
// anything is there. The caller closes it.
func (s *service) resolve(w in, path string, intent confine.Intent) (*confine.Node, error) {
	return s.locate(w, path, intent, (*confine.Tree).Resolve)
}

// find is resolve for something that must exist.
func (s *service) find(w in, path string, intent confine.Intent) (*confine.Node, error) {
	return s.locate(w, path, intent, (*confine.Tree).Find)
}

func (s *service) locate(w in, path string, intent confine.Intent, how func(*confine.Tree, string, confine.Intent) (*confine.Node, error)) (*confine.Node, error) {
	base, err := s.base(w)
	if err != nil {
		return nil, err
	}
	n, err := how(s.policy.Tree(base), path, intent)
	if ack.Code(err) == "OUTSIDE_WORKSPACE" {
		if root, ok := s.rootOf(path); ok && root.Path != base {
			err = fmt.Errorf("%w; for that path, set workspace_id to %s", err, root.WorkspaceID)
		}
	}
	return n, err
}

// rootOf returns the first root into which an absolute path leads.
func (s *service) rootOf(path string) (folder, bool) {
	local, err := confine.Parse(path)
	for _, root := range s.roots {
		if err == nil && confine.Holds(root.Path, local) {
			return root, true
		}
	}
	return folder{}, false
}

type openParams struct {
	Path string `json:"path" jsonschema:"description=A folder: absolute or a file:// URI in any root, or relative to the workspace"`
	in
}

func (s *service) open(_ context.Context, p openParams) (folder, error) {
	if root, ok := s.rootOf(p.Path); ok {
		p.WorkspaceID = root.WorkspaceID
	}
	n, err := s.find(p.in, p.Path, confine.Read)
	if ack.Code(err) == "OUTSIDE_WORKSPACE" {
		return folder{}, fmt.Errorf("%w; only folders inside workspace.roots (--root) can be opened", err)
	} else if err != nil {
		return folder{}, err
	}
	defer n.Close()
	if !n.Info.Mode.IsDir() {
		return folder{}, confine.Explain(syscall.ENOTDIR, n.String())
	}
	path := n.Tree.Abs(n.Path)
	if i := slices.IndexFunc(s.roots, func(root folder) bool { return root.Path == path }); i >= 0 {
		return s.roots[i], nil
	}
	// An id that is a hash of the path cannot mean another folder after a restart.
	sum := sha256.Sum256([]byte(path))
	id := fmt.Sprintf("w-%x", sum[:8])
	s.mu.Lock()
	defer s.mu.Unlock()
	if s.opened[id] == "" && len(s.opened) == maxOpened {
		return folder{}, ack.Errorf("TOO_LARGE", "%d workspaces are open: close one first", maxOpened)
	}
	s.opened[id] = path
	return folder{id, path}, nil
}

func (s *service) close(_ context.Context, p in) (struct{}, error) {
	if _, err := s.base(p); err != nil {
		return struct{}{}, err
	}
	s.mu.Lock()
	defer s.mu.Unlock()
	delete(s.opened, p.WorkspaceID)
	return struct{}{}, nil
}

func (s *service) all(context.Context, struct{}) ([]folder, error) {
	all := slices.Clone(s.roots)
	s.mu.Lock()
	defer s.mu.Unlock()
	for id, path := range s.opened {
		all = append(all, folder{id, path})
	}
	slices.SortFunc(all[len(s.roots):], func(a, b folder) int { return cmp.Compare(a.Path, b.Path) })
	return all, nil
}
