package main

import (
	"bytes"
	"errors"
	"fmt"
	"io"
	"math/rand/v2"
	"slices"
	"strconv"
	"strings"
	"time"

	"github.com/rpcd/rpcd/bench/internal/wire"
	"github.com/rpcd/rpcd/internal/jsonscan"
)

// someCall returns a request, and texts of which its answer must contain one.
func someCall(id int, r *rand.Rand) (line string, answers []string) {
	text := strconv.Itoa(id) + strings.Repeat("é", r.IntN(1<<r.IntN(14)))
	switch r.IntN(12) {
	case 0:
		return wire.Request(id, "bench/sleep", fmt.Sprintf("[%d]", r.IntN(4))), []string{`"success":true`, "CANCELLED"}
	case 1:
		line = wire.Request(id, "bench/sleep", fmt.Sprintf("[%d]", r.IntN(4)))
		return line[:len(line)-2] + `,"meta":{"timeout_ms":2}}` + "\n", []string{`"success":true`, "TIMEOUT", "CANCELLED"}
	case 2:
		return wire.Request(id, "no/such", "{}"), []string{"METHOD_NOT_FOUND", "CANCELLED"}
	case 3:
		return wire.Request(id, "system/echo", "[1]"), []string{"INVALID_PARAMS", "CANCELLED"}
	case 4, 5:
		return wire.Request(id, "provided/echo", `{"text":"`+text+`"}`), []string{`"` + text + `"`, "UNAVAILABLE", "METHOD_NOT_FOUND", "CANCELLED"}
	}
	return wire.Request(id, "system/echo", `["`+text+`"]`), []string{`"` + text + `"`, "CANCELLED"}
}

// calls pipelines calls, batches, notifications and cancellations, and reads to
// the end of the connection, so that a second answer would show too.
func calls(c *wire.Conn, r *rand.Rand) (int, error) {
	var out strings.Builder
	want, cancelled := map[int][]string{}, map[int]bool{}
	add := func() string {
		line, answers := someCall(len(want), r)
		want[len(want)] = answers
		return line
	}
	for range 1 + r.IntN(500) {
		switch r.IntN(20) {
		case 0:
			members := make([]string, 1+r.IntN(20))
			for i := range members {
				members[i] = strings.TrimSpace(add())
			}
			out.WriteString("[" + strings.Join(members, ",") + "]\n")
		case 1:
			out.WriteString(wire.Request("", "telemetry/event", `{"name":"soak","ts":1}`))
		case 2:
			id := len(want) - 1 - r.IntN(5)
			cancelled[id] = true
			out.WriteString(wire.Request("", "$/cancelRequest", fmt.Sprintf(`{"id":%d}`, id)))
		default:
			out.WriteString(add())
		}
	}
	total := len(want)
	go func() { _, _ = c.Send(out.String()), c.CloseWrite() }() // an error shows as missing answers
	for {
		line, err := c.Line()
		if errors.Is(err, io.EOF) && len(want) == 0 {
			return total, nil
		} else if err != nil {
			return 0, fmt.Errorf("%d calls have no answer: %w", len(want), err)
		}
		answers := [][]byte{line}
		if line[0] == '[' {
			answers = slices.Collect(jsonscan.Elements(line))
		}
		for _, answer := range answers {
			id, ok := jsonscan.Count(jsonscan.Member(answer, "id"))
			if !ok || !slices.ContainsFunc(want[int(id)], func(part string) bool {
				return bytes.Contains(answer, []byte(part)) && (part != "CANCELLED" || cancelled[int(id)])
			}) {
				return 0, fmt.Errorf("a wrong or second answer: %.300s", answer)
			}
			delete(want, int(id))
		}
	}
}

// stream sends numbers to be summed, and then reads a stream that it may cancel halfway.
func stream(c *wire.Conn, r *rand.Rand) (int, error) {
	n := r.IntN(20_000)
	out := []byte(wire.Request(1, "bench/sum", "{}"))
	for i := range n {
		out = wire.AppendItem(out, i)
	}
	if err := c.Send(string(out) + wire.Request("", "$/end", `{"id":1}`)); err != nil {
		return 0, err
	}
	if err := c.Expect(fmt.Sprintf(`"data":%d}`, n*(n-1)/2)); err != nil {
		return 0, err
	}

	cancelAt := r.IntN(2*n + 1)
	err := c.Send(wire.Request(1, "bench/count", fmt.Sprintf("[%d]", n)))
	for i := 0; err == nil; i++ {
		var line []byte
		if line, err = c.Line(); err == nil && !bytes.Equal(line, wire.AppendItem(out[:0], i)) {
			if i == n && bytes.Contains(line, []byte(`"success":true`)) || i > cancelAt && bytes.Contains(line, []byte("CANCELLED")) {
				return n + i, c.Call("system/ping", "{}", nil) // nothing follows the answer
			}
			return 0, fmt.Errorf("item %d of %d is %.300s", i, n, line)
		}
		if i == cancelAt && err == nil {
			err = c.Send(wire.Request("", "$/cancelRequest", `{"id":1}`))
		}
	}
	return 0, err
}

// events publishes to its own short queue, and reads late.
func events(c *wire.Conn, r *rand.Rand) (int, error) {
	topic, n := fmt.Sprint("soak.", r.Uint64()), 1+r.IntN(5000)
	overflow := []string{"drop_oldest", "drop_newest"}[r.IntN(2)]
	if err := c.Call("events/subscribe", fmt.Sprintf("[%q,%d,%q]", topic, 1+r.IntN(200), overflow), nil); err != nil {
		return 0, err
	}
	var out strings.Builder
	for i := range n {
		out.WriteString(wire.Request("", "events/publish", fmt.Sprintf("[%q,%d]", topic, i)))
	}
	go func() { _ = c.Send(out.String()) }() // an error shows as missing events
	time.Sleep(time.Duration(r.IntN(50)) * time.Millisecond)
	seen, last := int64(0), int64(-1)
	for seen < int64(n) {
		line, err := c.Line()
		if err != nil {
			return 0, fmt.Errorf("%d of %d events are accounted for: %w", seen, n, err)
		}
		i, ok := jsonscan.Count(wire.Path(line, "params", "payload"))
		dropped, _ := jsonscan.Count(wire.Path(line, "params", "dropped"))
		if seen += 1 + dropped; !ok || i <= last || seen > int64(n) {
			return 0, fmt.Errorf("after event %d, with %d of %d accounted for: %.300s", last, seen, n, line)
		}
		last = i
	}
	return n, nil
}
