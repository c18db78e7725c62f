//go:build linux && root

// These tests change user, so they need root: go test -tags root ./daemon

package daemon

import (
	"errors"
	"fmt"
	"io/fs"
	"os"
	"os/exec"
	"path/filepath"
	"strings"
	"syscall"
	"testing"
)

// Ids that need no account.
const (
	service, member, outsider = 64001, 64002, 64003
	team                      = 64010
)

// A sharedHome is a home that belongs to service and that every user can enter.
type sharedHome struct {
	*home
	program string
}

func newSharedHome(t *testing.T) *sharedHome {
	h := &sharedHome{home: newHome(t)}
	h.program = filepath.Join(h.dir, "rpcd")
	program, err := os.ReadFile("/proc/self/exe")
	if err := errors.Join(err, os.WriteFile(h.program, program, 0o755), os.Chmod(h.program, 0o755),
		os.Chown(h.dir, service, team), os.Chmod(h.dir, 0o755), os.Chmod(h.root, 0o755)); err != nil {
		t.Fatal(err)
	}
	return h
}

// as prepares `rpcd args...` for a user. All but outsider are in team.
func (h *sharedHome) as(uid uint32, args ...string) *exec.Cmd {
	cmd, user := h.command(h.program, args...), &syscall.Credential{Uid: uid, Gid: team}
	if uid == outsider {
		user.Gid = outsider
	}
	cmd.SysProcAttr = &syscall.SysProcAttr{Credential: user}
	return cmd
}

func (h *sharedHome) want(uid uint32, text string, args ...string) {
	h.t.Helper()
	if out, _ := h.as(uid, args...).CombinedOutput(); !strings.Contains(string(out), text) {
		h.t.Errorf("uid %d, rpcd %v: no %q in %s", uid, args, text, out)
	}
}

func TestTheSocketIsItsOwnersAlone(t *testing.T) {
	h := newSharedHome(t)
	daemon := h.start(h.as(service, "serve")).ready()
	whoami := []string{"call", "--addr", h.socket, "auth/whoami"}
	h.want(service, `"name":"owner"`, whoami...)
	h.want(member, "run as the daemon's user", whoami...)

	// The uid is checked even if somebody opens up the files.
	for path := h.socket; path != h.dir; path = filepath.Dir(path) {
		if err := os.Chmod(path, 0o777); err != nil {
			t.Fatal(err)
		}
	}
	h.want(member, "403 PERMISSION_DENIED", whoami...)
	daemon.awaitLog(fmt.Sprint("uid ", member))
}

func TestSocketModeLetsTheGroupIn(t *testing.T) {
	h := newSharedHome(t)
	h.env = append(h.env, "RPCD_LISTEN_SOCKET_MODE=0660")
	h.start(h.as(service, "serve")).ready()
	whoami := []string{"call", "--addr", h.socket, "auth/whoami"}
	h.want(member, fmt.Sprintf(`"name":"uid:%d"`, member), whoami...)
	h.want(outsider, "listen.socket_mode", whoami...)
}

func TestWhatRootWritesGoesToTheService(t *testing.T) {
	h := newSharedHome(t)
	h.must("token", "create", "first", "--scope", "*")
	h.must("cert", "localhost")
	err := filepath.Walk(filepath.Join(h.dir, "data"), func(path string, info fs.FileInfo, err error) error {
		if err == nil && info.Sys().(*syscall.Stat_t).Uid != service {
			t.Errorf("%s is not the service's", path)
		}
		return err
	})
	if err != nil {
		t.Fatal(err)
	}
	h.want(service, "Revoked", "token", "revoke", "first")
}

func TestAnotherUsersTokenStoreIsRefused(t *testing.T) {
	h := newSharedHome(t)
	store := filepath.Join(h.dir, "tokens.json")
	h.env = append(h.env, "RPCD_AUTH_TOKENS_FILE="+store)
	h.must("token", "create", "planted", "--scope", "*")
	h.want(service, "planted", "token", "list")
	if err := errors.Join(os.Chown(store, outsider, outsider), os.Chmod(store, 0o644)); err != nil {
		t.Fatal(err)
	}
	h.want(service, "belongs to another user", "token", "list")
}
