// Package supervise runs child processes that must not outlive this one, keeps
// what they print, and starts them again when they fail.
package supervise

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"io"
	"os"
	"os/exec"
	"sync"
	"time"
)

// DrainTime is how long to go on reading from a process that has ended. Its
// pipes end by themselves unless a descendant that left the group holds them.
const DrainTime = time.Second

// inherited names all that a child gets of our environment: what programs need
// to find their files and to speak the user's language, and nothing secret.
var inherited = []string{
	"PATH", "HOME", "LANG", "LC_ALL", "TZ", "TMPDIR",
	"SYSTEMROOT", "USERPROFILE", "APPDATA", "LOCALAPPDATA", "PATHEXT", "TEMP", // Windows
}

// A Command says how to start a child. No shell is involved.
type Command struct {
	Argv []string // a relative path with a separator in it starts from Dir
	Dir  string
	Env  []string // KEY=value, added to a minimal environment
}

// A Process is a child and everything that it starts. They end together: when
// the child exits, when it is stopped, or when this process dies in any way.
type Process struct {
	Stdin  io.WriteCloser
	Stdout io.Reader

	pid    int
	pipes  [3]*os.File
	logged chan struct{} // closed at the end of standard error
	exited chan struct{}
	err    error // set before exited is closed

	mu    sync.Mutex
	group *group          // nil once it has been killed for good, and its id may be another's
	grace <-chan struct{} // set by Stop, and closed when the time is up
}

// Start starts a child whose standard error goes to log. The caller must Close it.
func Start(c Command, log *Log) (*Process, error) {
	if len(c.Argv) == 0 {
		return nil, Fatal(errors.New("the command is empty"))
	}
	cmd := exec.Command(c.Argv[0], c.Argv[1:]...)
	cmd.Dir = c.Dir
	cmd.Env = environment(c.Env)

	// The pipes are ours, not exec's: Wait would close those under their reader,
	// or go on waiting for a grandchild that holds one.
	var ours, theirs [3]*os.File
	defer func() { closeAll(theirs) }()
	for i := range ours {
		r, w, err := os.Pipe()
		if err != nil {
			closeAll(ours)
			return nil, err
		}
		if ours[i], theirs[i] = r, w; i == 0 {
			ours[i], theirs[i] = w, r
		}
	}
	cmd.Stdin, cmd.Stdout, cmd.Stderr = theirs[0], theirs[1], theirs[2]

	g, err := startGroup(cmd, log)
	if err != nil {
		closeAll(ours)
		switch {
		case errors.Is(err, exec.ErrNotFound):
			err = Fatal(fmt.Errorf("%q is not in PATH: install it, or give its full path", c.Argv[0]))
		case errors.Is(err, os.ErrNotExist), errors.Is(err, os.ErrPermission):
			err = Fatal(err)
		}
		return nil, err
	}
	p := &Process{
		Stdin: ours[0], Stdout: ours[1],
		pid: cmd.Process.Pid, pipes: ours, group: g,
		exited: make(chan struct{}), logged: make(chan struct{}),
	}
	go func() {
		defer close(p.logged)
		log.copy(Stderr, ours[2])
	}()
	go p.wait(cmd)
	return p, nil
}

func (p *Process) wait(cmd *exec.Cmd) {
	p.err = fmt.Errorf("the process ended (%w)", cmp.Or(cmd.Wait(), errors.New("exit status 0")))
	p.mu.Lock()
	grace := p.grace
	p.mu.Unlock()
	// A launcher dies of SIGTERM at once, while its server may still be saving.
	// The end of standard error tells when that is over; asking the group would
	// count the zombies that nobody reaps in a container.
	if grace != nil {
		select {
		case <-p.logged:
		case <-grace:
		}
	}
	p.mu.Lock()
	p.group.release()
	p.group = nil
	p.mu.Unlock()
	close(p.exited)
}

// PID returns the child's process id.
func (p *Process) PID() int { return p.pid }

// Exited is closed once the child has ended and the rest of its group has been killed.
func (p *Process) Exited() <-chan struct{} { return p.exited }

// Err waits for the child and says how it ended. It is never nil: to a
// supervisor a server that exits with status 0 has failed too.
func (p *Process) Err() error {
	<-p.exited
	return p.err
}

// Hangup says why the child's standard output has ended.
func (p *Process) Hangup() error {
	select {
	case <-p.exited:
		return p.err
	case <-time.After(DrainTime):
		return errors.New("the process closed its standard output")
	}
}

// Stop asks the group to end, kills it after grace, and waits for the child.
func (p *Process) Stop(grace time.Duration) {
	ctx, cancel := context.WithTimeout(context.Background(), grace)
	defer cancel()
	p.signal(func(g *group) {
		p.grace = ctx.Done()
		g.terminate()
	})
	select {
	case <-p.exited:
	case <-ctx.Done():
		p.Kill()
	}
}

// Kill kills the group and waits for the child.
func (p *Process) Kill() {
	p.signal((*group).kill)
	<-p.exited
}

// Close kills the group, lets the log take its last words, and closes the pipes.
func (p *Process) Close() {
	p.Kill()
	select {
	case <-p.logged:
	case <-time.After(DrainTime):
	}
	closeAll(p.pipes)
}

func (p *Process) signal(send func(*group)) {
	p.mu.Lock()
	defer p.mu.Unlock()
	if p.group != nil {
		send(p.group)
	}
}

func environment(extra []string) []string {
	env := []string{} // not nil, which would mean all of ours
	for _, name := range inherited {
		if value, ok := os.LookupEnv(name); ok {
			env = append(env, name+"="+value)
		}
	}
	return append(env, extra...)
}

func closeAll(files [3]*os.File) {
	for _, f := range files {
		f.Close() // a nil file only returns an error
	}
}
