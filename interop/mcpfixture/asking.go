package main

import (
	"context"
	"encoding/json"
	"errors"
	"fmt"

	"github.com/rpcd/rpcd/mcp"
)

type (
	nameForm struct {
		Name string `json:"name"`
	}
	colorForm struct {
		Color string `json:"color"`
	}
	confirmForm struct {
		OK bool `json:"ok"`
	}
	accountForm struct {
		Username string `json:"username" jsonschema:"description=Your user name"`
		Email    string `json:"email" jsonschema:"description=Your email address"`
	}
	defaultsForm struct {
		Name     string  `json:"name,omitempty" jsonschema:"default=John Doe"`
		Age      int     `json:"age,omitempty" jsonschema:"default=30"`
		Score    float64 `json:"score,omitempty" jsonschema:"default=95.5"`
		Status   string  `json:"status,omitempty" jsonschema:"enum=active,enum=inactive,enum=pending,default=active"`
		Verified bool    `json:"verified,omitempty" jsonschema:"default=true"`
	}
)

const enumsForm = `{"type":"object","properties":{
	"untitledSingle": {"type":"string","enum":["option1","option2","option3"]},
	"titledSingle":   {"type":"string","oneOf":[
		{"const":"value1","title":"First Option"},{"const":"value2","title":"Second Option"},{"const":"value3","title":"Third Option"}]},
	"legacyEnum":     {"type":"string","enum":["opt1","opt2","opt3"],"enumNames":["Option One","Option Two","Option Three"]},
	"untitledMulti":  {"type":"array","items":{"type":"string","enum":["option1","option2","option3"]}},
	"titledMulti":    {"type":"array","items":{"anyOf":[
		{"const":"value1","title":"First Choice"},{"const":"value2","title":"Second Choice"},{"const":"value3","title":"Third Choice"}]}}
}}`

func askName(ctx context.Context, key string) (string, error) {
	form, err := mcp.Elicit[nameForm](ctx, key, "What is your name?")
	return form.Name, err
}

func askModel(ctx context.Context, key, prompt string) (string, error) {
	answer, err := mcp.Sample(ctx, key, mcp.Sampling{Messages: []mcp.Message{mcp.User(mcp.Text(prompt))}, MaxTokens: 100})
	return answer.Text(), err
}

// askingTools registers what the suite calls in the handshake era.
func (f *fixture) askingTools() {
	textTool(f, "sampling", "Ask the model.", func(ctx context.Context, p struct {
		Prompt string `json:"prompt"`
	}) (string, error) {
		text, err := askModel(ctx, "answer", p.Prompt)
		return "LLM response: " + text, err
	})
	textTool(f, "elicitation", "Ask the user.", func(ctx context.Context, p struct {
		Message string `json:"message"`
	}) (string, error) {
		form, err := mcp.Elicit[accountForm](ctx, "account", p.Message)
		return fmt.Sprintf("User response: %+v", form), err
	})
	f.tool("elicitation_sep1034_defaults", "Show a form with defaults.", func(ctx context.Context) (string, error) {
		form, err := mcp.Elicit[defaultsForm](ctx, "defaults", "Check these values.")
		return fmt.Sprintf("Elicitation completed: action=accept, content=%+v", form), err
	})
	f.tool("elicitation_sep1330_enums", "Show a form with every kind of choice.", func(ctx context.Context) (string, error) {
		form, err := mcp.ElicitForm(ctx, "enums", "Make your choices.", json.RawMessage(enumsForm))
		return fmt.Sprintf("Elicitation completed: action=accept, content=%s", form), err
	})
}

// roundTools registers what the suite calls in the stateless era. They are
// written no differently, and work in the other era too.
func (f *fixture) roundTools() {
	const prefix = "input_required_result_"
	greet := func(ctx context.Context) (string, error) {
		name, err := askName(ctx, "user_name")
		return "Hello, " + name + "!", err
	}
	capital := func(ctx context.Context) (string, error) {
		return askModel(ctx, "capital_question", "What is the capital of France?")
	}
	confirm := func(ctx context.Context) (string, error) {
		form, err := mcp.Elicit[confirmForm](ctx, "confirm", "Please confirm")
		return fmt.Sprintf("state-ok: confirmed=%t", form.OK), err
	}
	f.tool(prefix+"elicitation", "Greet the user.", greet)
	f.tool("streaming_elicitation", "Greet the user.", greet)
	f.tool(prefix+"sampling", "Ask the model.", capital)
	f.tool("missing_capability", "Ask the model.", capital)
	f.tool(prefix+"request_state", "Ask for confirmation.", confirm)
	f.tool(prefix+"tampered_state", "Ask for confirmation.", confirm)
	f.tool(prefix+"list_roots", "List the client's roots.", func(ctx context.Context) (string, error) {
		roots, err := mcp.Roots(ctx)
		return fmt.Sprintf("Roots: %v", roots), err
	})
	f.tool(prefix+"multiple_inputs", "Ask three things at once.", func(ctx context.Context) (string, error) {
		name, nameErr := askName(ctx, "user_name")
		greeting, modelErr := askModel(ctx, "greeting", "Generate a greeting")
		roots, rootsErr := mcp.Roots(ctx)
		return fmt.Sprintf("%s %s, in %d roots", greeting, name, len(roots)), errors.Join(nameErr, modelErr, rootsErr)
	})
	f.tool(prefix+"multi_round", "Ask two things in turn.", func(ctx context.Context) (string, error) {
		name, err := askName(ctx, "step1")
		if err != nil {
			return "", err
		}
		form, err := mcp.Elicit[colorForm](ctx, "step2", name+", what is your favorite color?")
		return name + " likes " + form.Color, err
	})
	f.tool(prefix+"capabilities", "Ask the user, or else the model.", func(ctx context.Context) (string, error) {
		name, err := askName(ctx, "user_name")
		if errors.Is(err, mcp.ErrUnsupported) {
			return askModel(ctx, "made_up_name", "Make up a name")
		}
		return name, err
	})
}
