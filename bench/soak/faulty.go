package main

import (
	"bytes"
	"fmt"
	"math/rand/v2"
	"os"
	"os/exec"
	"strings"
	"time"

	"github.com/rpcd/rpcd/ack"
	"github.com/rpcd/rpcd/bench/internal/wire"
	"github.com/rpcd/rpcd/internal/jsonscan"
)

func pause(r *rand.Rand, most time.Duration) { time.Sleep(time.Duration(r.Int64N(int64(most)))) }

// busywork leaves something of every kind open, and a line unfinished.
func busywork(c *wire.Conn, r *rand.Rand) error {
	return c.Send(wire.Request(1, "bench/sum", "{}") + string(wire.AppendItem(nil, 0)) +
		wire.Request(2, "events/subscribe", `["*"]`) + wire.Request(3, "bench/sleep", "[50]") +
		wire.Request(4, "peer/hello", fmt.Sprintf(`["p%d"]`, r.Uint64())) + wire.Request(5, "bench/count", "[1000000000]") +
		strings.Repeat(" ", r.IntN(2)*r.IntN(100_000)))
}

func vanish(c *wire.Conn, r *rand.Rand) (int, error) {
	err := busywork(c, r)
	pause(r, 20*time.Millisecond)
	return 1, err
}

// stall reads nothing, sometimes for longer than the daemon waits.
func stall(c *wire.Conn, r *rand.Rand) (int, error) {
	err := busywork(c, r)
	pause(r, 12*time.Second)
	return 1, err
}

func drip(c *wire.Conn, r *rand.Rand) (int, error) {
	line := wire.Request(1, "system/echo", `["é漢"]`)
	finish := r.IntN(10) > 0
	if !finish {
		line = line[:20]
	}
	for i := range len(line) {
		if err := c.Send(line[i : i+1]); err != nil {
			return 0, err
		}
		pause(r, 2*time.Millisecond)
	}
	if !finish {
		return 1, c.Expect("read_timeout")
	}
	return 1, c.Expect("é漢")
}

var oversize = wire.Request(1, "system/echo", `["`+strings.Repeat("x", 17<<20)+`"]`)

// garbage checks that each bad line gets an error, and that the connection carries on.
func garbage(c *wire.Conn, r *rand.Rand) (int, error) {
	const lines = 20
	for range lines {
		line, want := []byte(wire.Request(1, "system/echo", `["some text"]`)), `"error"`
		switch r.IntN(100) {
		case 0:
			line, want = []byte(oversize), "MESSAGE_TOO_LARGE"
		case 1:
			line = []byte(strings.Repeat("[", 100_000) + "\n")
		default:
			line = line[:1+r.IntN(len(line)-3)]
			for range r.IntN(100) {
				line = append(line, byte(r.Uint32()))
			}
			line = append(bytes.ReplaceAll(line, []byte("\n"), nil), '{', '\n')
		}
		if _, err := c.Write(line); err != nil {
			return 0, err
		}
		if err := c.Expect(want); err != nil {
			return 0, err
		}
	}
	pause(r, 50*time.Millisecond)
	return lines, c.Call("system/ping", "{}", nil)
}

func killProvider(c *wire.Conn, r *rand.Rand) (int, error) {
	self, err := os.Executable()
	if err != nil {
		return 0, err
	}
	cmd := exec.Command(self, "-provider", c.RemoteAddr().String())
	cmd.Stderr = os.Stderr
	if err := cmd.Start(); err != nil {
		return 0, err
	}
	pause(r, time.Second)
	if _, _ = cmd.Process.Kill(), cmd.Wait(); cmd.ProcessState.Exited() {
		return 0, fmt.Errorf("a provider ended by itself: %v", cmd.ProcessState)
	}
	return 1, nil
}

// provide answers provided/echo until it is killed, or its connection's time is up.
func provide() error {
	return visit(*provider, func(c *wire.Conn) error {
		err := c.Call("peer/provide", `["provided",[{"name":"echo","params":{"type":"object","required":["text"]}}]]`, nil)
		for err == nil {
			var line []byte
			if line, err = c.Line(); err == nil && jsonscan.Member(line, "id") != nil {
				err = c.Send(fmt.Sprintf(`{"jsonrpc":"2.0","id":%s,"result":%s}`+"\n", jsonscan.Member(line, "id"), ack.Success(jsonscan.Member(line, "params"))))
			}
		}
		return err
	})
}
