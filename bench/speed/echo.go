package main

import (
	"bytes"
	"fmt"
	"regexp"
	"strconv"
	"strings"
	"sync/atomic"
	"time"

	"github.com/rpcd/rpcd/bench/internal/proc"
	"github.com/rpcd/rpcd/bench/internal/wire"
	"github.com/rpcd/rpcd/internal/jsonscan"
)

// An echo is a load of calls whose text comes back in an ACK.
type echo struct {
	size, conns, inFlight int
	code                  bool // the text has newlines, tabs and quotes, which JSON escapes
	mcp                   bool
}

func (e echo) against(peers []string) func(*proc.Lab) error {
	return func(lab *proc.Lab) error {
		names := []string{"rpcd"}
		for _, peer := range peers {
			if chosen, err := regexp.MatchString(*rivals, peer); err != nil {
				return err
			} else if chosen && *profile == "" {
				names = append(names, peer)
			}
		}
		servers, rates := map[string]*proc.Server{}, map[string][]float64{}
		for _, name := range names {
			var err error
			if name == "rpcd" {
				servers[name], err = startRPCD(lab, "rpcd")
			} else {
				servers[name], err = lab.Start(lab.Command("peers", name))
			}
			if err != nil {
				return err
			}
			defer servers[name].Stop()
		}
		for round := range 1 + *rounds {
			for _, name := range names {
				length := *span
				if round == 0 {
					length /= 4 // to warm up
				}
				rate, err := e.turn(name, servers[name].Socket, length)
				if err != nil {
					return fmt.Errorf("%s: %w", name, err)
				}
				if round > 0 {
					rates[name] = append(rates[name], rate)
				}
			}
		}
		report("rpcd", rates["rpcd"], "calls a second", "")
		for _, name := range names[1:] {
			report(name, rates[name], "calls a second", fmt.Sprintf("rpcd is %.2f times this", median(rates["rpcd"])/median(rates[name])))
		}
		return nil
	}
}

func (e echo) turn(server, socket string, length time.Duration) (rate float64, err error) {
	conns := make([]*wire.Conn, e.conns)
	for i := range conns {
		if conns[i], err = wire.Dial(socket, max(64<<10, 4*e.size), patience); err != nil {
			return 0, err
		}
		defer conns[i].Close()
		if e.mcp {
			if err := initialize(conns[i]); err != nil {
				return 0, err
			}
		}
	}
	var calls atomic.Int64
	var stop atomic.Bool
	began := time.Now()
	defer time.AfterFunc(length, func() { stop.Store(true) }).Stop()
	err = wire.Together(len(conns), func(i int) error {
		n, err := e.script(server).drive(conns[i], e.inFlight, &stop)
		calls.Add(int64(n))
		return err
	})
	return float64(calls.Load()) / time.Since(began).Seconds(), err
}

const initializeParams = `{"protocolVersion":"2025-11-25","capabilities":{},"clientInfo":{"name":"bench","version":"1"}}`

func initialize(c *wire.Conn) error {
	if err := c.Send(wire.Request(0, "initialize", initializeParams)); err != nil {
		return err
	}
	if line, err := c.Line(); err != nil || wire.Path(line, "result", "protocolVersion") == nil {
		return fmt.Errorf("initialize gave %q, %w", line, err)
	}
	return c.Send(wire.Request("", "notifications/initialized", "{}"))
}

// A script is what one server is sent and must answer. Each text starts with
// its call's id, so that no reply can pass for another.
type script struct {
	beforeText, afterText string
	filler                []byte // the rest of the text, as JSON, with its closing quote
	floor, mcp            bool
}

const firstID = 100_000_000 // so that all ids have the same length

func (e echo) script(server string) *script {
	text := "The quick brown fox jumps over the lazy dog. "
	if e.code {
		text = "\tif err := save(name); err != nil {\n\t\treturn fmt.Errorf(\"cannot save %s: %w\", name, err)\n\t}\n"
	}
	size := e.size - len(strconv.Itoa(firstID))
	s := &script{filler: jsonscan.AppendString(nil, strings.Repeat(text, size/len(text)+1)[:size])[1:], floor: server == "floor", mcp: e.mcp}
	switch {
	case e.mcp:
		s.beforeText, s.afterText = `,"method":"tools/call","params":{"name":"system_echo","arguments":{"text":"`, "}}}\n"
	case server == "geth":
		s.beforeText, s.afterText = `,"method":"system_echo","params":[{"text":"`, "}]}\n"
	default:
		s.beforeText, s.afterText = `,"method":"system/echo","params":{"text":"`, "}}\n"
	}
	return s
}

// drive keeps inFlight calls going until stop, and returns how many were answered.
func (s *script) drive(c *wire.Conn, inFlight int, stop *atomic.Bool) (int, error) {
	var out []byte
	var answered []bool // by id
	done := 0
	for {
		for out = out[:0]; len(answered)-done < inFlight && !stop.Load(); answered = append(answered, false) {
			out = append(out, `{"jsonrpc":"2.0","id":`...)
			at := len(out)
			out = strconv.AppendInt(out, int64(firstID+len(answered)), 10)
			id := out[at:]
			out = append(append(append(append(out, s.beforeText...), id...), s.filler...), s.afterText...)
		}
		if done == len(answered) {
			return done, nil
		}
		if len(out) > 0 {
			if _, err := c.Write(out); err != nil {
				return done, err
			}
		}
		for more := true; more; more = c.In.Buffered() > 0 {
			line, err := c.Line()
			if err != nil {
				return done, err
			}
			n := s.check(line) - firstID
			if n < 0 || n >= len(answered) || answered[n] {
				return done, fmt.Errorf("a wrong reply: %.300s", line)
			}
			answered[n] = true
			done++
		}
	}
}

// check returns the id of a reply that is right, and 0 otherwise. It looks for
// the expected bytes instead of parsing the text, or it would be the bottleneck.
func (s *script) check(line []byte) int {
	const mark = `{"text":"`
	at := bytes.Index(line, []byte(mark)) + len(mark)
	end := at + len("100000000")
	if at < len(mark) || end > len(line) || !bytes.HasPrefix(line[end:], s.filler) {
		return 0
	}
	claimed, _ := jsonscan.Count(line[at:end])
	// With the text cut out, the rest is short.
	rest := append(append(line[:at], '"'), line[end+len(s.filler):]...)
	id, _ := jsonscan.Count(jsonscan.Member(rest, "id"))
	verdict := jsonscan.Member(rest, "result")
	if s.mcp {
		verdict = jsonscan.Member(verdict, "structuredContent")
	}
	if id != claimed || !s.floor && string(verdict) != `{"success":true,"data":{"text":""}}` && string(verdict) != `{"data":{"text":""},"success":true}` {
		return 0
	}
	return int(id)
}
