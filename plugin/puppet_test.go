package plugin

import (
	"bufio"
	"encoding/json"
	"fmt"
	"os"
	"strings"
	"testing"
	"time"

	"go.uber.org/goleak"
)

// TestMain lets the test binary be a plugin that does as its caller says.
func TestMain(m *testing.M) {
	if len(os.Args) > 1 && os.Args[1] == "puppet" {
		puppet(os.Args[2:])
		return
	}
	goleak.VerifyTestMain(m)
}

type object = map[string]any

func emit(frame object) {
	line, _ := json.Marshal(frame)
	fmt.Printf("IPC:%s\n", line)
}

func puppet(args []string) {
	mode := strings.Join(args, " ")
	switch mode {
	case "mute":
	case "exit":
		return
	default:
		emit(object{"type": "ready"})
	}
	var heard []json.RawMessage // frames that came unasked
	in := bufio.NewScanner(os.Stdin)
	in.Buffer(nil, maxLine) // a longer line ends the puppet
	for in.Scan() {
		raw := json.RawMessage(in.Text())
		var f struct {
			Type, ID, Action string
			Params           object
		}
		_ = json.Unmarshal(raw, &f)
		reply := func(result any) { emit(object{"type": "response", "id": f.ID, "result": result}) }
		switch f.Type + " " + f.Action {
		case "ping ":
			emit(object{"type": "pong"})
		case "response ", "event.ack ": // to a call made under the id of the request for it
			reply(raw)
		case "request service":
			f.Params["id"] = f.ID
			emit(f.Params)
		case "request heard":
			reply(heard)
		case "request print":
			fmt.Println(strings.ReplaceAll(f.Params["text"].(string), "$ID", f.ID))
		case "request process":
			dir, _ := os.Getwd()
			reply(object{"env": os.Environ(), "dir": dir, "args": args})
		case "request ignore":
			fmt.Println("ignoring")
		case "request crash":
			fmt.Fprintln(os.Stderr, "last words")
			os.Exit(3)
		case "request quit":
			reply("bye")
			emit(object{"type": "events.publish", "topic": "demo.bye"})
			return
		case "request hang":
			time.Sleep(10 * time.Minute)
		case "request flood":
			text := strings.Repeat("a line of no interest\n", 100_000)
			fmt.Print(text)
			fmt.Fprint(os.Stderr, text, strings.Repeat("x", 2*maxLine))
			reply("done")
		case "request endless":
			for range 1024 {
				fmt.Print(strings.Repeat("x", 1<<20))
			}
		case "request schedule.tick":
			heard = append(heard, raw)
			reply(nil)
		default:
			if f.Type == "request" {
				reply(raw)
			} else if heard = append(heard, raw); mode == "cold" {
				emit(object{"type": "serve_ready"})
			}
		}
	}
}
