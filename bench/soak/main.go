// Command soak runs rpcd under load and faults, and fails if a promise is broken.
//
//	cd bench && go run ./soak [-time D] [-seed N] [-only REGEXP]
//
// It talks only to daemons that it starts, over Unix sockets, and stops by itself.
package main

import (
	"flag"
	"fmt"
	"log"
	"regexp"
	"time"

	"github.com/rpcd/rpcd/bench/internal/proc"
	"github.com/rpcd/rpcd/bench/internal/wire"
)

var (
	span     = flag.Duration("time", 5*time.Minute, "how long the mix runs")
	seed     = flag.Uint64("seed", 1, "the seed of the clients' choices")
	only     = flag.String("only", "", "run only the trials whose name matches")
	provider = flag.String("provider", "", "be a provider on this socket; the mix starts and kills these")
)

// patience bounds a connection: a call that takes longer counts as unanswered.
const patience = time.Minute

var trials = []struct {
	name string
	env  []string
	run  func(*proc.Server) error
}{
	{"mix", []string{"RPCD_LIMITS_READ_TIMEOUT=8s", "RPCD_LIMITS_WRITE_TIMEOUT=8s"}, mix},
	{"SIGTERM under load", nil, terminate},
	{"endless lines", nil, endlessLines},
	{"ten times the size", nil, scale},
}

func main() {
	log.SetFlags(0)
	flag.Parse()
	run := runTrials
	if *provider != "" {
		run = provide
	}
	if err := run(); err != nil {
		log.Fatal(err)
	}
}

func runTrials() error {
	chosen, err := regexp.Compile(*only)
	if err != nil {
		return err
	}
	lab, err := proc.NewLab("subject")
	if err != nil {
		return err
	}
	defer lab.Close()
	fmt.Println(proc.Hardware())
	for _, trial := range trials {
		if !chosen.MatchString(trial.name) {
			continue
		}
		fmt.Printf("\n%s\n", trial.name)
		cmd := lab.Command("subject", "serve")
		cmd.Env = append(cmd.Env, trial.env...)
		srv, err := lab.Start(cmd)
		if err != nil {
			return err
		}
		err = trial.run(srv)
		if logged := srv.Stop(); err != nil {
			return fmt.Errorf("%s: %w\nthe end of the daemon's log:\n%s", trial.name, err, logged[max(0, len(logged)-2000):])
		}
	}
	return nil
}

// visit runs fn on a connection of its own.
func visit(socket string, fn func(*wire.Conn) error) error {
	c, err := wire.Dial(socket, 64<<10, patience)
	if err != nil {
		return err
	}
	defer c.Close()
	return fn(c)
}

// A state is the daemon's, after it has collected its garbage.
type state struct{ Goroutines, Descriptors, Live, Allocated, Buffered int }

func stateOf(srv *proc.Server) (s state, err error) {
	err = visit(srv.Socket, func(c *wire.Conn) error { return c.Call("bench/state", "{}", &s) })
	return s, err
}

func mib(bytes int) string { return fmt.Sprintf("%.1f MiB", float64(bytes)/(1<<20)) }
