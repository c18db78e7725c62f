//go:build unix

package supervise

import (
	"fmt"
	"os/exec"
	"syscall"
)

// guardScript learns a process group's id, waits for the end of its input and
// kills the group. Only this process holds the other end of that pipe, and the
// kernel closes it however we die. A parent-death signal would reach the child
// alone, and not the server that a launcher such as npx starts.
const guardScript = `trap '' HUP INT TERM; read -r group || exit; read -r _; kill -s KILL -- "-$group"`

// A group is a process group led by the child, and the guard that watches over it.
type group struct {
	id    int
	guard *exec.Cmd // nil on a system without a shell
}

func startGroup(cmd *exec.Cmd, log *Log) (*group, error) {
	// The guard has a group of its own too, so a signal to ours spares it.
	guard := exec.Command("/bin/sh", "-c", guardScript, "rpcd-guard")
	guard.Dir, guard.Env = "/", []string{}
	guard.SysProcAttr = &syscall.SysProcAttr{Setpgid: true}
	lifeline, err := guard.StdinPipe()
	if err != nil {
		return nil, err
	}
	g := &group{guard: guard}
	if err := guard.Start(); err != nil {
		log.Warnf("cannot start a guard (%v): if the daemon is killed, this process may be left running", err)
		g.guard = nil
	}
	cmd.SysProcAttr = &syscall.SysProcAttr{Setpgid: true}
	if err := cmd.Start(); err != nil {
		g.dismiss()
		return nil, err
	}
	g.id = cmd.Process.Pid
	fmt.Fprintln(lifeline, g.id) // fails only without a guard
	return g, nil
}

// Signalling fails only if the group is already empty.
func (g *group) terminate() { _ = syscall.Kill(-g.id, syscall.SIGTERM) }
func (g *group) kill()      { _ = syscall.Kill(-g.id, syscall.SIGKILL) }

// release kills what the child left behind.
func (g *group) release() {
	g.kill()
	g.dismiss()
}

func (g *group) dismiss() {
	if g.guard != nil {
		_ = g.guard.Process.Kill()
		_ = g.guard.Wait() // reports the kill, and closes the lifeline
	}
}
