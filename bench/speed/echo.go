package main

import (
	"bytes"
	"fmt"
	"regexp"
	"strconv"
	"strings"
	"sync/atomic"
	"time"

	"github.com/rpcd/rpcd/ack"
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
	requests, replies := make([]*form, e.conns), make([]*form, e.conns)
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
		if requests[i], replies[i], err = e.rehearse(server, conns[i]); err != nil {
			return 0, err
		}
	}
	var calls atomic.Int64
	var stop atomic.Bool
	began := time.Now()
	defer time.AfterFunc(length, func() { stop.Store(true) }).Stop()
	err = wire.Together(len(conns), func(i int) error {
		n, err := e.drive(conns[i], requests[i], replies[i], &stop)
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

// A form is a message in which only a call's id varies. All ids have the same
// length, and each call's text starts with its id, so that no reply can pass
// for another. Filling one in costs little, or the load generator would be
// the bottleneck.
type form struct {
	text  []byte
	holes []int
}

const (
	firstID  = 100_000_000
	idLength = len("100000000")
)

func newForm(text []byte, id string) *form {
	f := &form{text: bytes.Clone(text)}
	for at := 0; bytes.Contains(text[at:], []byte(id)); at += idLength {
		at += bytes.Index(text[at:], []byte(id))
		f.holes = append(f.holes, at)
	}
	return f
}

func (f *form) with(id []byte) []byte {
	for _, at := range f.holes {
		copy(f.text[at:], id)
	}
	return f.text
}

// rehearse makes one call and checks its reply in full. Every later reply must
// be the same to the byte, but for its id.
func (e echo) rehearse(server string, c *wire.Conn) (request, reply *form, err error) {
	id, filler := "999999999", "The quick brown fox jumps over the lazy dog. "
	if e.code {
		filler = "\tif err := save(name); err != nil {\n\t\treturn fmt.Errorf(\"cannot save %s: %w\", name, err)\n\t}\n"
	}
	text := (id + strings.Repeat(filler, e.size/len(filler)+1))[:e.size]
	params := `{"text":` + string(jsonscan.AppendString(nil, text)) + "}"
	sent := wire.Request(id, "system/echo", params)
	if e.mcp {
		sent = wire.Request(id, "tools/call", `{"name":"system_echo","arguments":`+params+"}")
	} else if server == "geth" {
		sent = wire.Request(id, "system_echo", "["+params+"]")
	}
	if err := c.Send(sent); err != nil {
		return nil, nil, err
	}
	line, err := c.Line()
	if err != nil {
		return nil, nil, err
	}
	result := jsonscan.Member(line, "result")
	if e.mcp {
		result = jsonscan.Member(result, "structuredContent")
	}
	data, err := ack.Parse(result)
	if server == "floor" {
		data, err = jsonscan.Member(line, "params"), nil
	}
	if got, _ := jsonscan.String(jsonscan.Member(data, "text")); err != nil || got != text || string(jsonscan.Member(line, "id")) != id {
		return nil, nil, fmt.Errorf("a wrong reply: %.300s", line)
	}
	return newForm([]byte(sent), id), newForm(line, id), nil
}

// drive keeps calls in flight until stop, and returns how many were answered.
func (e echo) drive(c *wire.Conn, request, reply *form, stop *atomic.Bool) (int, error) {
	var out, id []byte
	var answered []bool // by id
	for done := 0; ; {
		for out = out[:0]; len(answered)-done < e.inFlight && !stop.Load(); answered = append(answered, false) {
			id = strconv.AppendInt(id[:0], int64(firstID+len(answered)), 10)
			out = append(out, request.with(id)...)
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
			n := int64(-1)
			if len(line) == len(reply.text) {
				if claimed := line[reply.holes[0]:][:idLength]; bytes.Equal(line, reply.with(claimed)) {
					n, _ = jsonscan.Count(claimed)
				}
			}
			if n -= firstID; n < 0 || n >= int64(len(answered)) || answered[n] {
				return done, fmt.Errorf("a wrong reply: %.300s", line)
			}
			answered[n] = true
			done++
		}
	}
}
