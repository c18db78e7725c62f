// Command search times workspace/search beside ripgrep.
//
//	cd bench && go run ./search [-dir TREE] [-runs N] [-i] [-regex] [QUERY...]
//
// It builds rpcd, serves the tree (by default the Go distribution's source) and
// searches it over the daemon's socket, taking turns with rg. Both report every
// matching line, and it is an error if they do not find the same ones. The
// times are medians with a warm cache. rg's includes starting its process,
// and rpcd's includes decoding the stream.
package main

import (
	"bytes"
	"context"
	"errors"
	"flag"
	"fmt"
	"log"
	"math"
	"os"
	"os/exec"
	"path/filepath"
	"runtime"
	"slices"
	"strings"
	"text/tabwriter"
	"time"

	"github.com/rpcd/rpcd/client"
	"github.com/rpcd/rpcd/handlers/workspace"
)

var (
	dir        = flag.String("dir", "", "the tree to search (default GOROOT/src)")
	runs       = flag.Int("runs", 21, "timed runs of each program for each query")
	ignoreCase = flag.Bool("i", false, "ignore case")
	regex      = flag.Bool("regex", false, "the queries are regular expressions")
)

// From no match to thousands, and with rare letters and only common ones.
var defaultQueries = []string{"no such text anywhere", "ErrServerClosed", "interest rate", "sync.Mutex", "if err != nil"}

func main() {
	log.SetFlags(0)
	flag.Parse()
	queries := flag.Args()
	if len(queries) == 0 {
		queries = defaultQueries
	}
	if err := run(queries); err != nil {
		log.Fatal(err)
	}
}

func run(queries []string) error {
	if *runs < 1 {
		return errors.New("-runs must be at least 1")
	}
	version, err := exec.Command("rg", "--version").Output()
	if err != nil {
		return fmt.Errorf("ripgrep is needed: %w", err)
	}
	if *dir == "" {
		goroot, err := exec.Command("go", "env", "GOROOT").Output()
		if err != nil {
			return err
		}
		*dir = filepath.Join(strings.TrimSpace(string(goroot)), "src")
	}
	scratch, err := os.MkdirTemp("", "rpcd")
	if err != nil {
		return err
	}
	defer os.RemoveAll(scratch)
	build := exec.Command("go", "build", "-o", filepath.Join(scratch, "rpcd"), "./cmd/rpcd")
	build.Dir = ".."
	if out, err := build.CombinedOutput(); err != nil {
		return fmt.Errorf("building rpcd (run this from bench/): %w\n%s", err, out)
	}

	version, _, _ = bytes.Cut(version, []byte("\n"))
	fmt.Printf("%s, %s, %d cores, %d runs\n\n", *dir, version, runtime.NumCPU(), *runs)
	table := tabwriter.NewWriter(os.Stdout, 0, 0, 2, ' ', 0)
	defer table.Flush()
	fmt.Fprintln(table, "query\tlines\trpcd ms\trg ms\tratio\trpcd CPU ms\trg CPU ms")
	for _, query := range queries {
		ours, theirs, err := compare(scratch, query)
		if err != nil {
			return fmt.Errorf("%q: %w", query, err)
		}
		fmt.Fprintf(table, "%s\t%d\t%.1f\t%.1f\t%.2f\t%.1f\t%.1f\n", query, len(ours.lines),
			ours.median(), theirs.median(), ours.median()/theirs.median(), ours.meanCPU(), theirs.meanCPU())
	}
	return nil
}

// A record is what one program did with one query.
type record struct {
	lines []string        // path:number, from the last run
	times []time.Duration // the first only warms up
	cpu   time.Duration
}

func (r *record) median() float64 {
	timed := slices.Sorted(slices.Values(r.times[1:]))
	return timed[len(timed)/2].Seconds() * 1000
}

func (r *record) meanCPU() float64 { return r.cpu.Seconds() * 1000 / float64(len(r.times)) }

func (r *record) charge(cmd *exec.Cmd) {
	r.cpu += cmd.ProcessState.UserTime() + cmd.ProcessState.SystemTime()
}

// compare gives each query a daemon of its own, whose CPU time is then that query's.
func compare(scratch, query string) (ours, theirs record, err error) {
	socket := filepath.Join(scratch, "socket")
	daemon := exec.Command(filepath.Join(scratch, "rpcd"), "serve", "--socket", socket, "--root", *dir, "--read-only")
	// rg withholds nothing, so neither may rpcd; but the rules should still cost their time.
	daemon.Env = []string{"HOME=" + scratch, "RPCD_WORKSPACE_DENY=" + strings.Join(append(workspace.DefaultDeny(), "!*.{pem,key}"), ",")}
	var stderr bytes.Buffer
	daemon.Stderr = &stderr
	if err := daemon.Start(); err != nil {
		return ours, theirs, err
	}
	defer func() {
		_, _ = daemon.Process.Kill(), daemon.Wait()
		if ours.charge(daemon); err != nil {
			err = fmt.Errorf("%w\nthe daemon's log:\n%s", err, &stderr)
		}
	}()
	c := client.New(socket, nil)
	defer c.Close()
	for deadline := time.Now().Add(10 * time.Second); c.Connect(context.Background()) != nil && time.Now().Before(deadline); {
		time.Sleep(20 * time.Millisecond)
	}
	for range 1 + *runs {
		if err := errors.Join(ours.search(c, query), theirs.ripgrep(query)); err != nil {
			return ours, theirs, err
		}
	}
	return ours, theirs, errors.Join(within("rpcd", ours.lines, theirs.lines), within("rg", theirs.lines, ours.lines))
}

func (r *record) search(c *client.Client, query string) error {
	type line struct {
		Path string `json:"path"`
		Line int    `json:"line"`
	}
	params := map[string]any{"query": query, "regex": *regex, "ignore_case": *ignoreCase, "limit": math.MaxInt32}
	start := time.Now()
	stream, err := client.ServerStream[line, any](context.Background(), c, "workspace/search", params)
	if err != nil {
		return err
	}
	var found []line
	for l, err := range stream.Items() {
		if err != nil {
			return err
		}
		found = append(found, l)
	}
	_, err = stream.Result()
	r.times, r.lines = append(r.times, time.Since(start)), nil
	for _, l := range found {
		r.lines = append(r.lines, fmt.Sprint(l.Path, ":", l.Line))
	}
	return err
}

func (r *record) ripgrep(query string) error {
	args := []string{"--no-config", "--hidden", "--glob=!.git", "--no-require-git", "--no-ignore-parent", "--no-ignore-global", "--line-number", "--null"}
	if !*regex {
		args = append(args, "--fixed-strings")
	}
	if *ignoreCase {
		args = append(args, "--ignore-case")
	}
	cmd := exec.Command("rg", append(args, "--", query, ".")...)
	cmd.Dir = *dir
	start := time.Now()
	out, err := cmd.Output()
	r.times, r.lines = append(r.times, time.Since(start)), nil
	if err != nil && cmd.ProcessState.ExitCode() != 1 { // 1 is for no match
		return fmt.Errorf("rg: %w", err)
	}
	r.charge(cmd)
	for line := range strings.Lines(string(out)) {
		if path, rest, ok := strings.Cut(line, "\x00"); ok {
			number, _, _ := strings.Cut(rest, ":")
			r.lines = append(r.lines, filepath.ToSlash(filepath.Clean(path))+":"+number)
		}
	}
	return nil
}

// within fails if one program found a line that the other did not.
func within(name string, found, other []string) error {
	other = slices.Sorted(slices.Values(other))
	extra := slices.DeleteFunc(slices.Clone(found), func(line string) bool {
		_, ok := slices.BinarySearch(other, line)
		return ok
	})
	if len(extra) > 0 {
		return fmt.Errorf("only %s found %d lines, among them %s", name, len(extra), extra[:min(5, len(extra))])
	}
	return nil
}
