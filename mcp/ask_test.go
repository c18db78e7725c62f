package mcp_test

import (
	"bytes"
	"context"
	"encoding/json"
	"errors"
	"fmt"
	"strings"
	"sync/atomic"
	"testing"
	"time"

	"github.com/rpcd/rpcd/mcp"
	"github.com/rpcd/rpcd/server"
)

type nameForm struct {
	Name string `json:"name"`
	Age  int    `json:"age,omitempty" jsonschema:"default=36"`
}

// greeter adds calc_greet, which asks one question.
func (w *world) greeter() {
	server.Handle(w.calc, "greet", func(ctx context.Context, _ map[string]int) (nameForm, error) {
		return mcp.Elicit[nameForm](ctx, "who", "Who are you?")
	}, server.Tool())
}

const (
	ada         = `{"action":"accept","content":{"name":"Ada"}}`
	greetedAda  = `{"name":"Ada","age":36}`
	greetParams = `"name":"calc_greet"`
)

// converse makes a request, answers its questions by method as the host's era
// demands, and returns the final answer and the params of the questions.
func (h *host) converse(method, members string, answers map[string]string) (final message, asked []message) {
	h.t.Helper()
	note := func(question any) (answer string) {
		raw, err := json.Marshal(question)
		must(h.t, err)
		asked = append(asked, message{h.t, raw})
		return answers[asked[len(asked)-1].text("method")]
	}
	h.start(method, "%s", members)
	for range 100 {
		switch m := h.next(); {
		case m.text("method") != "":
			answer := note(map[string]any{"method": m.at("method"), "params": m.has("meta", "null").at("params")})
			h.write(`{"jsonrpc":"2.0","id":%q,"result":%s}`, m.text("id"), answer)
		case m.text("result.resultType") == "input_required":
			var responses []string
			for key, question := range m.at("result.inputRequests").(map[string]any) {
				responses = append(responses, fmt.Sprintf("%q:%s", key, note(question)))
			}
			h.start(method, `%s,"inputResponses":{%s},"requestState":%q`, members, join(responses...), m.text("result.requestState"))
		default:
			return m, asked
		}
	}
	h.t.Fatal("the questions never end")
	return message{}, nil
}

func TestQuestionsWorkInBothEras(t *testing.T) {
	eras(t, nil, func(t *testing.T, w *world, h *host) {
		var effects atomic.Int32
		w.tool("all", func(ctx context.Context) (any, error) {
			who, err := mcp.Elicit[nameForm](ctx, "who", "Who are you?")
			if err != nil {
				return nil, fmt.Errorf("asking: %w", err)
			}
			said, sampleErr := mcp.Sample(ctx, "say", mcp.Sampling{Messages: []mcp.Message{mcp.User(mcp.Text("Greet " + who.Name))}})
			roots, rootsErr := mcp.Roots(ctx)
			if err := errors.Join(sampleErr, rootsErr, mcp.ElicitURL(ctx, "pay", "Pay here", "https://example.org/pay")); err != nil {
				return nil, err
			}
			effects.Add(1)
			return []any{who, said.Text(), said.Model, roots}, nil
		})
		final, asked := h.converse("tools/call", `"name":"calc_all"`, map[string]string{
			"elicitation/create":     `{"action":"accept","content":{"name":"Ada","unasked":1}}`,
			"sampling/createMessage": `{"role":"assistant","model":"m","content":{"type":"text","text":"Hello"}}`,
			"roots/list":             `{"roots":[{"uri":"file:///w"}]}`,
		})
		final.gives(`[` + greetedAda + `,"Hello","m",[{"uri":"file:///w"}]]`)
		if len(asked) != 4 || effects.Load() != 1 {
			t.Fatalf("%d questions and %d effects, want 4 and 1", len(asked), effects.Load())
		}
		asked[0].has("params", `{"message":"Who are you?","requestedSchema":{"type":"object",
			"properties":{"name":{"type":"string"},"age":{"type":"integer","default":36}},"required":["name"]}}`)
	})
}

func TestAnswersThatAreNoYes(t *testing.T) {
	eras(t, nil, func(_ *testing.T, w *world, h *host) {
		w.greeter()
		for answer, want := range map[string]string{
			`{"action":"decline"}`:                     "DECLINED: ",
			`{"action":"cancel"}`:                      "DECLINED: ",
			`{"action":"maybe"}`:                       "BAD_ANSWER: ",
			`{"action":"accept"}`:                      "BAD_ANSWER: ",
			`{"action":"accept","content":{"name":1}}`: "BAD_ANSWER: ",
		} {
			final, _ := h.converse("tools/call", greetParams, map[string]string{"elicitation/create": answer})
			final.fails(want)
		}
	})
}

func TestResourcesAndPromptsMayAsk(t *testing.T) {
	eras(t, nil, func(t *testing.T, w *world, h *host) {
		w.tool("pick", func(ctx context.Context) (any, error) {
			answer, err := mcp.ElicitForm(ctx, "who", "Who?", json.RawMessage(`{"type":"object","properties":{"name":{"type":"string","enum":["Ada"]}}}`))
			return string(answer), err
		})
		must(t, errors.Join(w.AddPrompt(mcp.Prompt{Method: "calc/pick"}), w.AddResource(mcp.Resource{URI: "a://b", Method: "calc/pick"})))
		answers := map[string]string{"elicitation/create": ada}
		final, _ := h.converse("prompts/get", `"name":"calc_pick"`, answers)
		final.says("result.messages.0.content.text", "Ada")
		final, _ = h.converse("resources/read", `"uri":"a://b"`, answers)
		final.says("result.contents.0.text", "Ada")
	})
}

func TestCallersThatCannotBeAsked(t *testing.T) {
	w := newWorld(t, nil)
	w.greeter()
	w.tool("nested", func(ctx context.Context) (any, error) { return mcp.Elicit[struct{ Inner nameForm }](ctx, "k", "m") })
	w.plain().call("calc/greet", "").says("result.error", "CANNOT_ASK: ")
	w.plain().handshake("2025-11-25", `{"elicitation":{"url":{}}}`).callTool("calc_greet", "{}").fails("CANNOT_ASK: ", "form")
	w.plain().stateless(`{"sampling":{}}`).callTool("calc_greet", "{}").
		has("error.code", "-32021").has("error.data.requiredCapabilities", `{"elicitation":{"form":{}}}`)
	w.modern().callTool("calc_nested", "{}").fails(`form field "Inner" must be`)

	h := w.plain().handshake("2025-06-18", `{"elicitation":{}}`)
	h.start("tools/call", greetParams)
	h.write(`{"jsonrpc":"2.0","id":%q,"error":{"code":-32602,"message":"no screen"}}`, h.read().text("id"))
	h.read().fails("NO_ANSWER: ", "no screen")
}

func TestWaitingForAPersonIsNotTimed(t *testing.T) {
	const timeout = time.Second
	w := newWorld(t, nil, func(o *server.Options) { o.Limits.CallTimeout = timeout })
	w.greeter()
	server.HandleServerStream(w.calc, "stream", func(ctx context.Context, _ none, _ func(int) error) (nameForm, error) {
		return mcp.Elicit[nameForm](ctx, "who", "Who are you?")
	}, server.Tool())
	first, second, listening := w.legacy(), w.legacy(), w.modern()
	first.start("tools/call", greetParams)
	second.start("tools/call", `"name":"calc_stream"`)
	listening.start("subscriptions/listen", `"notifications":{}`)
	listening.read()
	firstID, secondID := first.read().text("id"), second.read().text("id")
	time.Sleep(timeout * 3 / 2)
	first.write(`{"jsonrpc":"2.0","id":%q,"result":%s}`, firstID, ada)
	second.write(`{"jsonrpc":"2.0","id":%q,"result":%s}`, secondID, ada)
	first.read().gives(greetedAda)
	second.read().has("result.structuredContent.data.result", greetedAda)
	listening.quiet()
}

func TestCancellingACallWithdrawsItsQuestion(t *testing.T) {
	w := newWorld(t, nil)
	w.greeter()
	h := w.legacy()
	h.start("tools/call", greetParams)
	id := h.read().text("id")
	h.write(`{"jsonrpc":"2.0","method":"notifications/cancelled","params":{"requestId":%d}}`, h.id)
	h.read().has("method", `"notifications/cancelled"`).says("params.requestId", id)
	h.quiet()
}

func TestRequestStateIsBound(t *testing.T) {
	opts := &mcp.Options{StateKey: bytes.Repeat([]byte("k"), 32)}
	w, twin, other := newWorld(t, opts), newWorld(t, opts), newWorld(t, nil)
	for _, w := range []*world{w, twin, other} {
		w.greeter()
	}
	as := func(w *world, token string) *host { return w.plain().login(token).stateless(allCapabilities) }
	state := as(w, "ada=*").callTool("calc_greet", `{"a":1,"b":2}`).has("result.ttlMs", "null").text("result.requestState")
	retry := func(h *host, tool, arguments, state string) message {
		return h.call("tools/call", `"name":%q,"arguments":%s,"inputResponses":{"who":%s},"requestState":%q`, tool, arguments, ada, state)
	}
	retry(as(w, "ada=*"), "calc_greet", `{"b": 2, "a": 1}`, state).gives(greetedAda)
	retry(as(twin, "ada=*"), "calc_greet", `{"a":1,"b":2}`, state).gives(greetedAda)
	for _, refused := range []message{
		retry(as(w, "bob=*"), "calc_greet", `{"a":1,"b":2}`, state),
		retry(as(w, "ada=*"), "calc_greet", `{"a":1,"b":3}`, state),
		retry(as(w, "ada=*"), "calc_divide", `{"a":1,"b":2}`, state),
		retry(as(w, "ada=*"), "calc_greet", `{"a":1,"b":2}`, strings.ToLower(state)),
		retry(as(other, "ada=*"), "calc_greet", `{"a":1,"b":2}`, state),
	} {
		refused.has("error.code", "-32602").has("error.data.field", `"requestState"`)
	}
}

func TestAnAnswerIsOnlyGoodForItsQuestion(t *testing.T) {
	w := newWorld(t, nil)
	var files atomic.Int32
	w.tool("wipe", func(ctx context.Context) (any, error) {
		return mcp.Elicit[none](ctx, "sure", fmt.Sprintf("Delete %d files?", files.Add(1)))
	})
	w.tool("twice", func(ctx context.Context) (any, error) {
		if _, err := mcp.Elicit[none](ctx, "sure", "One?"); err != nil {
			return nil, err
		}
		return mcp.Elicit[none](ctx, "sure", "Two?")
	})
	yes := map[string]string{"elicitation/create": `{"action":"accept"}`}
	final, asked := w.modern().converse("tools/call", `"name":"calc_wipe"`, yes)
	final.fails("TOO_MANY_QUESTIONS: ")
	asked[1].says("params.message", "Delete 2 files?")
	final, _ = w.modern().converse("tools/call", `"name":"calc_twice"`, yes)
	final.fails(`two questions have the key "sure"`)
}

func TestAnAnswerIsOnlyGoodOnceItsQuestionWasSent(t *testing.T) {
	w := newWorld(t, nil)
	w.tool("two", func(ctx context.Context) (any, error) {
		if _, err := mcp.Elicit[none](ctx, "first", "One?"); err != nil {
			return nil, err
		}
		return mcp.Elicit[none](ctx, "second", "Two?")
	})
	const early = `"name":"calc_two","inputResponses":{"first":{"action":"accept"},"second":{"action":"accept"}}`
	h := w.modern()
	state := h.callTool("calc_two", "{}").text("result.requestState")
	h.call("tools/call", early+`,"requestState":%q`, state).says("result.inputRequests.second.params.message", "Two?")
	h.call("tools/call", early).gives("{}") // with no state, as the conformance suite expects
}

func TestAFormFieldMayBeAPointer(t *testing.T) {
	type form struct {
		Age  *int  `json:"age,omitempty" jsonschema:"title=Age,minimum=0"`
		Sure *bool `json:"sure,omitempty"`
	}
	eras(t, nil, func(_ *testing.T, w *world, h *host) {
		w.tool("age", func(ctx context.Context) (any, error) { return mcp.Elicit[form](ctx, "age", "How old?") })
		final, asked := h.converse("tools/call", `"name":"calc_age"`, map[string]string{"elicitation/create": `{"action":"accept","content":{"age":0}}`})
		final.gives(`{"age":0}`)
		asked[0].has("params.requestedSchema.properties", `{"age":{"type":"integer","title":"Age","minimum":0},"sure":{"type":"boolean"}}`)
	})
}
