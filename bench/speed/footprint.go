package main

import (
	"bufio"
	"errors"
	"fmt"
	"io"
	"os"
	"os/exec"
	"path/filepath"
	"strings"
	"time"

	"github.com/rpcd/rpcd/bench/internal/proc"
	"github.com/rpcd/rpcd/bench/internal/wire"
)

// idle reports how much the daemon's resident size has grown for each open
// connection. Nothing is done to make it collect garbage.
func idle(lab *proc.Lab) error {
	srv, err := startRPCD(lab, "rpcd")
	if err != nil {
		return err
	}
	defer srv.Stop()
	before, _, err := srv.Resident()
	if err != nil {
		return err
	}
	conns := make([]*wire.Conn, 10_000)
	for i := range conns {
		if conns[i], err = wire.Dial(srv.Socket, 16, patience); err != nil {
			return err
		}
		defer conns[i].Close()
		if err := conns[i].Call("system/ping", "{}", nil); err != nil {
			return err
		}
	}
	measure := func(when string) error {
		time.Sleep(2 * time.Second)
		now, _, err := srv.Resident()
		fmt.Printf("  %-12s %.1f KiB resident each, %s\n", "rpcd", float64(now-before)/1024/float64(len(conns)), when)
		return err
	}
	if err := measure("after a ping"); err != nil {
		return err
	}

	text := strings.Repeat("x", 1<<20)
	request := []byte(wire.Request(1, "system/echo", `["`+text+`"]`))
	want := `{"jsonrpc":"2.0","id":1,"result":{"success":true,"data":{"text":"` + text + `"}}}` + "\n"
	got := make([]byte, len(want))
	for _, c := range conns {
		if _, err := c.Write(request); err != nil {
			return err
		}
		if _, err := io.ReadFull(c.In, got); err != nil || string(got) != want {
			return errors.Join(fmt.Errorf("a wrong reply: %.300s", got), err)
		}
	}
	return measure("after 1 MiB each way")
}

// startUp times from starting a stdio MCP server to its answer to initialize.
func startUp(lab *proc.Lab) error {
	install := exec.Command("npm", "ci", "--no-audit", "--no-fund")
	install.Dir = "speed"
	if out, err := install.CombinedOutput(); err != nil {
		return fmt.Errorf("installing the reference server, which needs Node: %w\n%s", err, out)
	}
	reference := filepath.Join("speed", "node_modules", "@modelcontextprotocol", "server-filesystem", "dist", "index.js")
	root := filepath.Join(lab.Dir, "root")
	if err := os.Mkdir(root, 0o700); err != nil {
		return err
	}
	var ours, theirs []float64
	for range 3 * *rounds {
		a, errA := firstReply(lab.Command("rpcd", "mcp", "--root", root))
		b, errB := firstReply(exec.Command("node", reference, root))
		if err := errors.Join(errA, errB); err != nil {
			return err
		}
		ours, theirs = append(ours, a), append(theirs, b)
	}
	report("rpcd", ours, "ms", "")
	report("reference", theirs, "ms", fmt.Sprintf("rpcd takes %.3f of this", median(ours)/median(theirs)))
	return nil
}

func firstReply(cmd *exec.Cmd) (float64, error) {
	cmd.Stdin = strings.NewReader(wire.Request(0, "initialize", initializeParams))
	stdout, err := cmd.StdoutPipe()
	if err != nil {
		return 0, err
	}
	began := time.Now()
	if err := cmd.Start(); err != nil {
		return 0, err
	}
	defer func() { _, _ = cmd.Process.Kill(), cmd.Wait() }()
	defer time.AfterFunc(time.Minute, func() { _ = cmd.Process.Kill() }).Stop()
	line, err := bufio.NewReader(stdout).ReadBytes('\n')
	took := time.Since(began)
	if wire.Path(line, "result", "protocolVersion") == nil {
		return 0, errors.Join(fmt.Errorf("%s answered %q", cmd, line), err)
	}
	return ms(took), nil
}
