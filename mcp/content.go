package mcp

import (
	"context"
	"encoding/json"
	"errors"
	"fmt"

	"github.com/rpcd/rpcd/internal/codec"
)

// Content is one block of what a model or a person is shown: text, an image,
// audio or a resource. Its JSON form is MCP's. The zero value is empty text.
type Content struct {
	kind string // the block's "type"
	raw  []byte // the whole block, on one line
}

// ResourceContents is what reading a resource gives: Blob if it is not nil, else Text.
// A resource's method may leave out URI and MIMEType, which are then the
// requested URI and the resource's own type.
type ResourceContents struct {
	URI      string `json:"uri,omitempty"`
	MIMEType string `json:"mimeType,omitempty"`
	Text     string `json:"text,omitempty"`
	Blob     []byte `json:"blob,omitzero"`
}

// Text returns a block of text.
func Text(text string) Content {
	return newContent(block{Type: "text", Text: &text})
}

// Image returns an image block; mimeType is for example "image/png".
func Image(mimeType string, data []byte) Content {
	return newContent(block{Type: "image", MIMEType: &mimeType, Data: &data})
}

// Audio returns an audio block; mimeType is for example "audio/wav".
func Audio(mimeType string, data []byte) Content {
	return newContent(block{Type: "audio", MIMEType: &mimeType, Data: &data})
}

// Embed returns a block that holds the contents of a resource.
func Embed(c ResourceContents) Content {
	return newContent(block{Type: "resource", Resource: c.wire()})
}

// Link returns a block that points to a resource which the client may read.
func Link(uri, name string) Content {
	return newContent(block{Type: "resource_link", URI: &uri, Name: &name})
}

// RawContent returns the block that raw spells out in MCP's own form. Every
// member is kept, known or not, so a block from another MCP server passes
// through intact.
func RawContent(raw json.RawMessage) (Content, error) {
	var head struct {
		Type string `json:"type"`
	}
	if err := codec.Unmarshal(raw, &head); err != nil {
		return Content{}, fmt.Errorf("mcp: bad content block: %w", err)
	}
	if head.Type == "" {
		return Content{}, errors.New(`mcp: a content block must be an object with a "type"`)
	}
	line, err := codec.Marshal(raw)
	return Content{kind: head.Type, raw: line}, err
}

// AddContent adds blocks to the result of the MCP tool call that ctx belongs
// to. They replace the default content, which is the ACK as text; the ACK
// itself stays in structuredContent. For any other caller it does nothing, so
// a handler should still return its data.
func AddContent(ctx context.Context, blocks ...Content) {
	if x := exchangeFrom(ctx); x != nil {
		x.addContent(blocks)
	}
}

// Text returns the text of a text block, and "" for any other.
func (c Content) Text() string {
	var b struct {
		Text string `json:"text"`
	}
	if c.kind != "text" || codec.Unmarshal(c.raw, &b) != nil {
		return ""
	}
	return b.Text
}

// MarshalJSON returns the block in MCP's form.
func (c Content) MarshalJSON() ([]byte, error) {
	return c.appendTo(nil), nil
}

// UnmarshalJSON reads a block as [RawContent] does.
func (c *Content) UnmarshalJSON(data []byte) (err error) {
	*c, err = RawContent(data)
	return err
}

func (c Content) appendTo(dst []byte) []byte {
	if c.raw == nil {
		return append(dst, `{"type":"text","text":""}`...)
	}
	return append(dst, c.raw...)
}

// forVersion returns c, or the same in text if the client's revision has no
// such block: a client refuses the whole result for one block it does not know.
func (c Content) forVersion(version string) Content {
	switch {
	case c.kind == "audio" && version < "2025-03-26":
		return Text("[audio left out: it needs MCP 2025-03-26 or later]")
	case c.kind == "resource_link" && version < "2025-06-18":
		return Text(string(c.raw))
	}
	return c
}

// block has a pointer for each member so that an empty one is still written.
type block struct {
	Type     string        `json:"type"`
	Text     *string       `json:"text,omitzero"`
	MIMEType *string       `json:"mimeType,omitzero"`
	Data     *[]byte       `json:"data,omitzero"`
	URI      *string       `json:"uri,omitzero"`
	Name     *string       `json:"name,omitzero"`
	Resource *wireContents `json:"resource,omitzero"`
}

func newContent(b block) Content {
	return Content{kind: b.Type, raw: encode(b)}
}

// wireContents has exactly one of text and blob, as MCP demands.
type wireContents struct {
	URI      string  `json:"uri"`
	MIMEType string  `json:"mimeType,omitempty"`
	Text     *string `json:"text,omitzero"`
	Blob     []byte  `json:"blob,omitzero"`
}

func (c ResourceContents) wire() *wireContents {
	w := &wireContents{URI: c.URI, MIMEType: c.MIMEType, Blob: c.Blob}
	if c.Blob == nil {
		w.Text = &c.Text
	}
	return w
}

// encode is for this package's own wire types, which always can be encoded.
func encode(v any) json.RawMessage {
	data, err := codec.Marshal(v)
	if err != nil {
		panic(fmt.Sprintf("mcp: encoding %T: %v", v, err))
	}
	return data
}
