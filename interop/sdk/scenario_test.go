package sdk

import (
	"context"
	"encoding/json"
	"errors"
	"iter"
	"maps"
	"path/filepath"
	"reflect"
	"slices"
	"strings"
	"testing"

	"github.com/rpcd/rpcd/ack"
	"github.com/rpcd/rpcd/client"
	"github.com/rpcd/rpcd/internal/rpcerr"
	"github.com/rpcd/rpcd/interop/internal/harness"
)

// The peer in each language provides a namespace named after it, with add (a
// tool), echo, double (a stream) and survey, which calls those three in another
// namespace and returns what it saw. Each also answers a roll call on the bus.
var languages = []string{"go", "node", "python", "rust"}

type surveyParams struct {
	Target string `json:"target"`
	Text   string `json:"text"`
	Items  int    `json:"items"`
}

type findings struct {
	Sum     int    `json:"sum"`
	Echoed  bool   `json:"echoed"`
	Code    string `json:"code"`
	Message string `json:"message"`
	Reason  string `json:"reason"`
	Doubled []int  `json:"doubled"`
}

type object = map[string]any

func TestFourLanguagesCallEachOther(t *testing.T) {
	t.Parallel()
	copyFiles(t, nodeProject(t), "peers/node", "peer.mts")
	compileTypeScript(t, "peer.mts")
	rust := harness.CargoBuild(t, rustProject(t), "sdk-peer")
	script := filepath.Join(scratch, "peer.py")
	copyFiles(t, scratch, "peers/python", "peer.py")
	interpreter := python(t)

	d := harness.Start(t)
	harness.Spawn(t, d.Program(interpreter, script))
	harness.Spawn(t, d.Program("node", filepath.Join(nodeProject(t), "peer.mjs")))
	harness.Spawn(t, d.Program(rust))
	c := connect(t, d)
	provideGo(t, c)

	// Several reads of what trips up line readers, and several windows of items.
	text, items := strings.Repeat("é😀\u2028\n\"\\\x00", 20_000), 1000
	want := findings{Sum: 42, Echoed: true, Code: "EMPTY", Message: "nothing to echo", Reason: "INVALID_PARAMS"}
	for n := range items {
		want.Doubled = append(want.Doubled, 2*n)
	}
	everyPair := func(t *testing.T, afterGap bool) {
		for _, language := range languages {
			awaitMethod(t, c, language+"/survey")
		}
		for _, caller := range languages {
			for _, target := range languages {
				got, err := client.Call[findings](t.Context(), c, caller+"/survey", surveyParams{target, text, items})
				if err != nil || !reflect.DeepEqual(got, want) {
					t.Errorf("%s calling %s: %v, %.20v", caller, target, err, got)
				}
			}
			tool := object{"name": caller + "_add", "arguments": object{"a": 1, "b": 2}}
			if sum, err := client.Call[int](t.Context(), c, "tools/call", tool); sum != 3 {
				t.Errorf("the tool in %s gave %d, %v", caller, sum, err)
			}
		}
		if got := rollCall(t, d); !maps.Equal(got, map[string]bool{"node": afterGap, "python": afterGap, "rust": afterGap}) {
			t.Errorf("gaps reported: %v", got)
		}
	}
	t.Run("at first", func(t *testing.T) { everyPair(t, false) })
	d.Kill()
	d.Serve()
	t.Run("after a crash", func(t *testing.T) { everyPair(t, true) })
	d.Stop()
	d.Serve()
	t.Run("after a restart", func(t *testing.T) { everyPair(t, true) })
}

func connect(t *testing.T, d *harness.Daemon) *client.Client {
	c := client.New(d.Socket, nil)
	t.Cleanup(func() { c.Close() })
	return c
}

func awaitMethod(t *testing.T, c *client.Client, name string) {
	t.Helper()
	harness.Eventually(t, name, func() bool {
		methods, _ := client.Call[[]object](t.Context(), c, "system/methods", nil) // fails while reconnecting
		return slices.ContainsFunc(methods, func(m object) bool { return m["name"] == name })
	})
}

// rollCall returns, for each library, whether its subscription reported a gap.
func rollCall(t *testing.T, d *harness.Daemon) map[string]bool {
	t.Helper()
	ctx, cancel := context.WithTimeout(t.Context(), harness.Patience)
	defer cancel()
	answers, err := connect(t, d).Subscribe(ctx, "roll.answer", nil)
	if err != nil {
		t.Fatal(err)
	}
	d.Run("call", "events/publish", "topic=roll.call", "payload:=null")
	gaps := map[string]bool{}
	for len(gaps) < 3 {
		var answer struct {
			Name string
			Gap  bool
		}
		event, err := answers.Next(ctx)
		if err = errors.Join(err, json.Unmarshal(event.Payload, &answer)); err != nil {
			t.Fatalf("after %v: %v", gaps, err)
		}
		gaps[answer.Name] = answer.Gap
	}
	return gaps
}

func provideGo(t *testing.T, c *client.Client) {
	t.Helper()
	type terms struct {
		A int `json:"a"`
		B int `json:"b"`
	}
	type text struct {
		Text string `json:"text"`
	}
	add := func(_ context.Context, p terms) (int, error) { return p.A + p.B, nil }
	echo := func(_ context.Context, p text) (string, error) {
		if p.Text == "" {
			return "", ack.Errorf("EMPTY", "nothing to echo")
		}
		return p.Text, nil
	}
	double := func(_ context.Context, _ struct{}, in iter.Seq2[int, error], send func(int) error) (struct{}, error) {
		for n, err := range in {
			if err == nil {
				err = send(2 * n)
			}
			if err != nil {
				return struct{}{}, err
			}
		}
		return struct{}{}, nil
	}
	err := c.Provide(t.Context(), "go",
		client.Func("add", add, client.Doc("Add two numbers."), client.Tool()),
		client.Func("echo", echo),
		client.BidiStreamFunc("double", double),
		client.Func("survey", func(ctx context.Context, p surveyParams) (findings, error) { return survey(ctx, c, p) }))
	if err != nil {
		t.Fatal(err)
	}
}

func survey(ctx context.Context, c *client.Client, p surveyParams) (seen findings, err error) {
	if seen.Sum, err = client.Call[int](ctx, c, p.Target+"/add", object{"a": 40, "b": 2}); err != nil {
		return seen, err
	}
	echo, err := client.Call[string](ctx, c, p.Target+"/echo", object{"text": p.Text})
	if err != nil {
		return seen, err
	}
	seen.Echoed = echo == p.Text
	_, err = client.Call[string](ctx, c, p.Target+"/echo", object{"text": ""})
	if failure, ok := errors.AsType[*ack.Error](err); ok {
		seen.Code, seen.Message = failure.Code, failure.Message
	}
	_, err = client.Call[int](ctx, c, p.Target+"/add", object{"a": "x", "b": 2})
	seen.Reason = string(rpcerr.ReasonOf(err))

	stream, err := client.BidiStream[int, int, struct{}](ctx, c, p.Target+"/double", nil)
	if err != nil {
		return seen, err
	}
	go func() {
		defer stream.CloseSend()
		for n := 0; n < p.Items && stream.Send(n) == nil; n++ {
		}
	}()
	for n, err := range stream.Items() {
		if err != nil {
			return seen, err
		}
		seen.Doubled = append(seen.Doubled, n)
	}
	return seen, nil
}
