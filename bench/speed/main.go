// Command speed measures rpcd beside its peers.
//
//	cd bench && go run ./speed [-rounds N] [-time D] [-only REGEXP] [-peers REGEXP] [-profile FILE]
//
// Each server is a process of its own on a Unix socket. They take turns under
// one load generator, which checks every reply. Figures are medians of the rounds.
package main

import (
	"errors"
	"flag"
	"fmt"
	"log"
	"path/filepath"
	"regexp"
	"slices"
	"strings"
	"time"

	"github.com/rpcd/rpcd/bench/internal/proc"
	"github.com/rpcd/rpcd/bench/internal/wire"
)

var (
	rounds  = flag.Int("rounds", 31, "turns that each server gets")
	span    = flag.Duration("time", 200*time.Millisecond, "the length of a turn")
	only    = flag.String("only", "", "run only the work whose name matches")
	rivals  = flag.String("peers", "", "run only the peers whose name matches")
	profile = flag.String("profile", "", "write rpcd's CPU profile to this file, and run no peers")
)

// patience bounds every connection, so that a server that hangs fails the run.
const patience = 5 * time.Minute

var (
	rpcPeers = []string{"go.lsp.dev", "sourcegraph", "jrpc2", "geth", "floor"}
	mcpPeers = []string{"go-sdk", "mcp-go"}
)

var works = []struct {
	name string
	run  func(*proc.Lab) error
}{
	{"64 bytes, one connection, 64 in flight", echo{size: 64, conns: 1, inFlight: 64}.against(rpcPeers)},
	{"64 bytes, one call at a time", echo{size: 64, conns: 1, inFlight: 1}.against(rpcPeers)},
	{"64 connections, one call each at a time", echo{size: 64, conns: 64, inFlight: 1}.against(rpcPeers)},
	{"64 KiB of plain text, one call at a time", echo{size: 64 << 10, conns: 1, inFlight: 1}.against(rpcPeers)},
	{"64 KiB of source code, one call at a time", echo{size: 64 << 10, conns: 1, inFlight: 1, code: true}.against(rpcPeers)},
	{"MCP tools/call, 64 in flight", echo{size: 64, conns: 1, inFlight: 64, mcp: true}.against(mcpPeers)},
	{"64 pipelined calls that each sleep 1 ms", alone("ms", sleepers)},
	{"a ping behind a 1 s call", alone("ms", pingBehind(0))},
	{"a ping behind a 1 s call of a method that has been fast", alone("ms", pingBehind(500))},
	{"stream items from the server", alone("a second", itemsOut)},
	{"stream items to the server", alone("a second", itemsIn)},
	{"events to 100 subscribers", alone("deliveries a second", fanOut)},
	{"10,000 idle connections", idle},
	{"rpcd mcp, from start to first reply", startUp},
}

func main() {
	log.SetFlags(0)
	flag.Parse()
	if err := run(); err != nil {
		log.Fatal(err)
	}
}

func run() error {
	chosen, err := regexp.Compile(*only)
	if err != nil || *rounds < 1 {
		return errors.Join(errors.New("-only takes a regular expression, and -rounds a number from 1"), err)
	}
	lab, err := proc.NewLab("peers", "subject")
	if err != nil {
		return err
	}
	defer lab.Close()
	fmt.Printf("%s; medians of %d rounds of %v\n", proc.Hardware(), *rounds, *span)
	for _, w := range works {
		if chosen.MatchString(w.name) {
			fmt.Printf("\n%s\n", w.name)
			if err := w.run(lab); err != nil {
				return fmt.Errorf("%s: %w", w.name, err)
			}
		}
	}
	return nil
}

// startRPCD starts the daemon with its default limits, and with system/echo as an MCP tool.
func startRPCD(lab *proc.Lab, program string) (*proc.Server, error) {
	if *profile != "" {
		program = "subject"
	}
	cmd := lab.Command(program, "serve")
	cmd.Env = append(cmd.Env, "RPCD_MCP_INCLUDE=system/echo")
	srv, err := lab.Start(cmd)
	if err != nil || *profile == "" {
		return srv, err
	}
	c, err := wire.Dial(srv.Socket, 4096, patience)
	if err != nil {
		return nil, errors.Join(err, errors.New(srv.Stop()))
	}
	defer c.Close()
	file, _ := filepath.Abs(*profile)
	length := time.Duration(*rounds) * *span * 8 / 10
	return srv, c.Send(wire.Request("", "bench/profile", fmt.Sprintf(`{"file":%q,"for":%q}`, file, length)))
}

// alone measures work that the peers have no counterpart of.
func alone(unit string, measure func(socket string) (float64, error)) func(*proc.Lab) error {
	return func(lab *proc.Lab) error {
		srv, err := startRPCD(lab, "subject")
		if err != nil {
			return err
		}
		defer srv.Stop()
		figures := make([]float64, *rounds)
		for i := range figures {
			if figures[i], err = measure(srv.Socket); err != nil {
				return err
			}
		}
		report("rpcd", figures, unit, "")
		return nil
	}
}

func median(figures []float64) float64 { return slices.Sorted(slices.Values(figures))[len(figures)/2] }

func report(name string, figures []float64, unit, remark string) {
	format := "%.2f"
	if median(figures) >= 1000 {
		format = "%.0f"
	}
	text := fmt.Sprintf(format+" %s ("+format+" to "+format+")", median(figures), unit, slices.Min(figures), slices.Max(figures))
	fmt.Println(strings.TrimRight(fmt.Sprintf("  %-12s %-52s %s", name, text, remark), " "))
}

func ms(d time.Duration) float64 { return d.Seconds() * 1000 }
