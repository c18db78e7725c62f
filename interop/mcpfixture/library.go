package main

import (
	"context"
	"errors"
	"fmt"
	"slices"
	"strings"

	"github.com/rpcd/rpcd/mcp"
	"github.com/rpcd/rpcd/server"
)

// constant returns a handler that always gives result.
func constant[R any](result R) func(context.Context, none) (R, error) {
	return func(context.Context, none) (R, error) { return result, nil }
}

func (f *fixture) resources() error {
	type record struct {
		ID           string `json:"id"`
		TemplateTest bool   `json:"templateTest"`
		Data         string `json:"data"`
	}
	server.Handle(f.ns, "static_text", constant("This is the content of the static text resource."), server.Doc("Some text."))
	server.Handle(f.ns, "static_binary", constant(pixel()), server.Doc("An image."))
	server.Handle(f.ns, "template", func(_ context.Context, p struct {
		ID string `json:"id"`
	}) (record, error) {
		return record{p.ID, true, "Data for ID: " + p.ID}, nil
	}, server.Doc("The record with an id."))
	return errors.Join(
		f.mcp.AddResource(mcp.Resource{URI: "test://static-text", Method: "test/static_text", MIMEType: "text/plain"}),
		f.mcp.AddResource(mcp.Resource{URI: "test://watched-resource", Method: "test/static_text", MIMEType: "text/plain"}),
		f.mcp.AddResource(mcp.Resource{URI: "test://static-binary", Method: "test/static_binary", MIMEType: "image/png"}),
		f.mcp.AddResource(mcp.Resource{URI: "test://template/{id}/data", Method: "test/template"}),
	)
}

func (f *fixture) prompts() error {
	server.Handle(f.ns, "simple_prompt", constant("This is a simple prompt for testing."), server.Doc("One message."))
	server.Handle(f.ns, "prompt_with_image", constant([]mcp.Message{
		mcp.User(mcp.Image("image/png", pixel())),
		mcp.User(mcp.Text("Please analyze the image above.")),
	}), server.Doc("An image and a question."))
	server.Handle(f.ns, "prompt_with_arguments", func(_ context.Context, p struct {
		Arg1 string `json:"arg1" jsonschema:"description=First test argument"`
		Arg2 string `json:"arg2" jsonschema:"description=Second test argument"`
	}) (string, error) {
		return fmt.Sprintf("Prompt with arguments: arg1='%s', arg2='%s'", p.Arg1, p.Arg2), nil
	}, server.Doc("A message with two arguments."))
	server.Handle(f.ns, "prompt_with_embedded_resource", func(_ context.Context, p struct {
		URI string `json:"resourceUri" jsonschema:"description=URI of the resource to embed"`
	}) ([]mcp.Message, error) {
		return []mcp.Message{
			mcp.User(mcp.Embed(mcp.ResourceContents{URI: p.URI, MIMEType: "text/plain", Text: "Embedded resource content for testing."})),
			mcp.User(mcp.Text("Please process the embedded resource above.")),
		}, nil
	}, server.Doc("A resource and a question."))
	server.Handle(f.ns, "input_required_result_prompt", func(ctx context.Context, _ none) (string, error) {
		form, err := mcp.Elicit[struct {
			Context string `json:"context"`
		}](ctx, "user_context", "What context should the prompt use?")
		return "Use this context: " + form.Context, err
	}, server.Doc("A message that the user helps to write."))

	words := func(_ context.Context, c mcp.Completion) ([]string, error) {
		return slices.DeleteFunc([]string{"paris", "park", "party", "test"}, func(word string) bool {
			return !strings.HasPrefix(word, c.Value)
		}), nil
	}
	return errors.Join(
		f.mcp.AddPrompt(mcp.Prompt{Method: "test/simple_prompt"}),
		f.mcp.AddPrompt(mcp.Prompt{Method: "test/prompt_with_image"}),
		f.mcp.AddPrompt(mcp.Prompt{Method: "test/prompt_with_arguments", Complete: words}),
		f.mcp.AddPrompt(mcp.Prompt{Method: "test/prompt_with_embedded_resource"}),
		f.mcp.AddPrompt(mcp.Prompt{Method: "test/input_required_result_prompt"}),
	)
}
