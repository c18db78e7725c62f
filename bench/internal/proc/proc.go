// Package proc builds the programs that are measured, and runs them apart from the user's own rpcd.
package proc

import (
	"bytes"
	"errors"
	"fmt"
	"net"
	"os"
	"os/exec"
	"path/filepath"
	"regexp"
	"runtime"
	"strconv"
	"time"
)

// A Lab is a scratch folder with built programs in it.
type Lab struct {
	Dir    string
	serial int
}

// NewLab builds rpcd, and each of the named folders of bench/, which must be the working directory.
func NewLab(programs ...string) (*Lab, error) {
	dir, err := os.MkdirTemp("", "rpcd-bench")
	if err != nil {
		return nil, err
	}
	lab := &Lab{Dir: dir}
	err = lab.build("..", "./cmd/rpcd")
	for _, program := range programs {
		err = errors.Join(err, lab.build(".", "./"+program))
	}
	if err != nil {
		lab.Close()
		return nil, err
	}
	return lab, nil
}

func (l *Lab) build(module, pkg string) error {
	cmd := exec.Command("go", "build", "-o", filepath.Join(l.Dir, filepath.Base(pkg)), pkg)
	cmd.Dir, cmd.Env = module, append(os.Environ(), "CGO_ENABLED=0")
	if out, err := cmd.CombinedOutput(); err != nil {
		return fmt.Errorf("building %s (run this from bench/): %w\n%s", pkg, err, out)
	}
	return nil
}

// Close removes the folder.
func (l *Lab) Close() { _ = os.RemoveAll(l.Dir) }

// Command prepares a built program, whose home is the lab. It inherits only GOGC.
func (l *Lab) Command(program string, args ...string) *exec.Cmd {
	cmd := exec.Command(filepath.Join(l.Dir, program), args...)
	cmd.Dir, cmd.Env = l.Dir, []string{"HOME=" + l.Dir, "XDG_RUNTIME_DIR=" + l.Dir, "GOGC=" + os.Getenv("GOGC")}
	return cmd
}

// A Server is a running program that listens on a Unix socket.
type Server struct {
	*exec.Cmd
	Socket string
	log    bytes.Buffer
}

// Start adds "--socket PATH" to cmd, runs it and waits until it listens.
func (l *Lab) Start(cmd *exec.Cmd) (*Server, error) {
	l.serial++
	s := &Server{Cmd: cmd, Socket: filepath.Join(l.Dir, strconv.Itoa(l.serial)+".sock")}
	cmd.Args, cmd.Stderr = append(cmd.Args, "--socket", s.Socket), &s.log
	if err := cmd.Start(); err != nil {
		return nil, err
	}
	for deadline := time.Now().Add(10 * time.Second); time.Now().Before(deadline); time.Sleep(5 * time.Millisecond) {
		if c, err := net.Dial("unix", s.Socket); err == nil {
			return s, c.Close()
		}
	}
	return nil, fmt.Errorf("%s did not start:\n%s", cmd, s.Stop())
}

// Stop kills the program, and returns what it logged.
func (s *Server) Stop() string {
	_, _ = s.Process.Kill(), s.Wait()
	return s.log.String()
}

// Resident returns the program's resident memory in bytes, now and at its highest. It needs Linux.
func (s *Server) Resident() (now, peak int, err error) {
	status, err := os.ReadFile(fmt.Sprintf("/proc/%d/status", s.Process.Pid))
	m := regexp.MustCompile(`VmHWM:\s*(\d+) kB\s+VmRSS:\s*(\d+) kB`).FindSubmatch(status)
	if m == nil {
		return 0, 0, errors.Join(errors.New("cannot read the resident size"), err)
	}
	peak, _ = strconv.Atoi(string(m[1]))
	now, _ = strconv.Atoi(string(m[2]))
	return now << 10, peak << 10, nil
}

// Hardware describes this machine.
func Hardware() string {
	name := runtime.GOARCH
	info, _ := os.ReadFile("/proc/cpuinfo")
	if m := regexp.MustCompile(`model name\s*: (.*)`).FindSubmatch(info); m != nil {
		name = string(m[1])
	}
	return fmt.Sprintf("%s, %d cores, %s, %s", name, runtime.NumCPU(), runtime.GOOS, runtime.Version())
}
