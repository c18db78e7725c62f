package workspace

import (
	"bytes"
	"cmp"
	"context"
	"encoding/base64"
	"fmt"
	"io"
	"io/fs"
	"time"

	"github.com/rpcd/rpcd/ack"
	"github.com/rpcd/rpcd/internal/charset"
	"github.com/rpcd/rpcd/internal/confine"
	"github.com/rpcd/rpcd/internal/excerpt"
	"github.com/rpcd/rpcd/internal/fileop"
)

// at is the path parameter of most methods.
type at struct {
	Path string `json:"path" jsonschema:"description=Relative to the workspace, absolute inside it, or a file:// URI"`
}

type pathParams struct {
	at
	in
}

type readParams struct {
	at
	StartLine int    `json:"start_line,omitempty" jsonschema:"minimum=1,description=The first line to read, counting from 1"`
	EndLine   int    `json:"end_line,omitempty" jsonschema:"minimum=1,description=The last line to read, inclusive"`
	Tail      int    `json:"tail,omitempty" jsonschema:"minimum=1,description=Read this many lines from the end instead"`
	Base64    bool   `json:"base64,omitempty" jsonschema:"description=Return the file's exact bytes in base64"`
	Offset    int64  `json:"offset,omitempty" jsonschema:"minimum=0,description=Continue from the next_offset of a truncated read"`
	MaxBytes  int    `json:"max_bytes,omitempty" jsonschema:"minimum=4,maximum=8388608,description=The most content to return; 262144 by default"`
	Encoding  string `json:"encoding,omitempty" jsonschema:"description=The file's encoding, such as windows-1251, if it was guessed wrongly"`
	in
}

type readResult struct {
	Content         string `json:"content"`
	Version         string `json:"version"`
	Encoding        string `json:"encoding"`
	Truncated       bool   `json:"truncated"`
	NextOffset      int64  `json:"next_offset,omitempty"`
	Size            int64  `json:"size"`
	StartLine       int    `json:"start_line,omitempty"`
	EndLine         int    `json:"end_line,omitempty"`
	TotalLines      *int   `json:"total_lines,omitempty"`
	BOM             bool   `json:"bom,omitempty"`
	EncodingGuessed bool   `json:"encoding_guessed,omitempty"`
	Lossy           bool   `json:"lossy,omitempty"`
}

func (p readParams) check() error {
	ranged := p.StartLine > 0 || p.EndLine > 0
	switch {
	case p.EndLine > 0 && p.EndLine < p.StartLine:
		return ack.Errorf("INVALID", "end_line %d comes before start_line %d", p.EndLine, p.StartLine)
	case p.Tail > 0 && ranged, p.Offset > 0 && (p.Tail > 0 || ranged):
		return ack.Errorf("INVALID", "give only one of a line range, tail and offset")
	case p.Base64 && (ranged || p.Tail > 0 || p.Encoding != ""):
		return ack.Errorf("INVALID", "base64 reads bytes, not text: select them with offset and max_bytes")
	}
	return nil
}

func (s *service) read(ctx context.Context, p readParams) (readResult, error) {
	if err := p.check(); err != nil {
		return readResult{}, err
	}
	n, err := s.find(p.in, p.Path, confine.Read)
	if err != nil {
		return readResult{}, err
	}
	defer n.Close()
	r, err := readNode(ctx, n, p)
	return r, confine.Explain(err, n.String())
}

func readNode(ctx context.Context, n *confine.Node, p readParams) (r readResult, err error) {
	f, err := n.Open()
	if err != nil {
		return r, err
	}
	defer f.Close()
	// A small file is read once, so that content and version always agree.
	// Of a large one, only the beginning and the excerpt are read.
	content, large := fileop.Content(f), f.Info.Size > fileop.HashLimit
	head := f.Info.Size
	if large {
		head = 64 << 10
	}
	data, err := fileop.Head(f, head)
	if err != nil {
		return r, err
	}
	if large {
		r.Version, err = fileop.Version(f)
	} else {
		r.Version, content = fileop.VersionOf(data), io.NewSectionReader(bytes.NewReader(data), 0, int64(len(data)))
	}
	if r.Size = content.Size(); err != nil {
		return r, err
	}
	if p.Base64 {
		return r, r.fillBytes(content, p)
	}
	enc, err := encodingOf(n, data, p.Encoding)
	if err != nil {
		return r, err
	}
	x, err := excerpt.Read(ctx, content, r.Size, enc, excerpt.Request{
		Start: p.StartLine, End: p.EndLine, Tail: p.Tail, Offset: p.Offset,
		Limit: cmp.Or(p.MaxBytes, maxContent), Count: !large, Sampled: large && p.Encoding == "",
	})
	r.Content, r.Truncated, r.NextOffset, r.StartLine, r.EndLine = x.Text, x.Truncated, x.Next, x.First, x.Last
	r.Encoding, r.BOM, r.EncodingGuessed, r.Lossy = x.Encoding.Name, enc.BOM != "", x.Encoding.Guessed, x.Lossy
	if x.Total >= 0 {
		r.TotalLines = &x.Total
	}
	return r, err
}

func (r *readResult) fillBytes(content *io.SectionReader, p readParams) error {
	const defaultLimit = 1 << 20 // base64 needs no escapes
	from := min(p.Offset, r.Size)
	data, err := io.ReadAll(io.NewSectionReader(content, from, int64(cmp.Or(p.MaxBytes, defaultLimit))))
	r.Content, r.Encoding = base64.StdEncoding.EncodeToString(data), "base64"
	if end := from + int64(len(data)); end < r.Size {
		r.Truncated, r.NextOffset = true, end
	}
	return err
}

// encodingOf returns the encoding of the file that is or begins with data:
// the one named, or else the one detected.
func encodingOf(n *confine.Node, data []byte, named string) (charset.Encoding, error) {
	if named != "" {
		enc, err := lookupEncoding(named)
		return enc.In(data), err
	}
	enc, isText := charset.Detect(data)
	if !isText {
		return enc, ack.Errorf("BINARY", "%s is a binary file of %d bytes: read or write it with base64, or name its encoding if it is text", n, n.Info.Size)
	}
	return enc, nil
}

func lookupEncoding(name string) (charset.Encoding, error) {
	enc, err := charset.Lookup(name)
	if err != nil {
		return enc, ack.Errorf("ENCODING", "%w", err)
	}
	return enc, nil
}

type statResult struct {
	Path     string `json:"path" jsonschema:"description=With links resolved"`
	Type     string `json:"type" jsonschema:"enum=file,enum=dir,enum=other"`
	Size     int64  `json:"size"`
	Mode     string `json:"mode" jsonschema:"description=Permissions in octal"`
	Modified string `json:"modified" jsonschema:"format=date-time"`
	Version  string `json:"version,omitempty"`
	Binary   bool   `json:"binary,omitempty"`
}

func (s *service) stat(_ context.Context, p pathParams) (statResult, error) {
	n, err := s.find(p.in, p.Path, confine.Read)
	if err != nil {
		return statResult{}, err
	}
	defer n.Close()
	r := statResult{
		Path: n.String(), Type: confine.Kind(n.Info.Mode), Size: sizeOf(n.Info),
		Mode: fmt.Sprintf("%04o", n.Info.Mode&fs.ModePerm), Modified: n.Info.ModTime.UTC().Format(time.RFC3339Nano),
	}
	// What cannot be read can still be described.
	if f, openErr := n.Open(); openErr == nil {
		defer f.Close()
		r.Binary = isBinary(f, make([]byte, charset.SniffLen))
		r.Version, err = fileop.Version(f)
	}
	return r, confine.Explain(err, n.String())
}

// sizeOf leaves out the size of a folder or link, which means nothing to a client.
func sizeOf(info confine.Info) int64 {
	if !info.Mode.IsRegular() {
		return 0
	}
	return info.Size
}

func isBinary(f *confine.File, buf []byte) bool {
	n, _ := fileop.Content(f).ReadAt(buf, 0) // a failure shows when the file is read
	_, isText := charset.Sniff(buf[:n])
	return !isText
}
