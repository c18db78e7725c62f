package workspace

import (
	"bytes"
	"context"
	"encoding/base64"
	"io"
	"io/fs"
	"path/filepath"
	"strings"

	"github.com/rpcd/rpcd/ack"
	"github.com/rpcd/rpcd/internal/charset"
	"github.com/rpcd/rpcd/internal/confine"
	"github.com/rpcd/rpcd/internal/fileop"
	"github.com/rpcd/rpcd/internal/textedit"
)

type writeParams struct {
	at
	Content   string `json:"content" jsonschema:"description=The text, whose line endings are written as given"`
	Base64    bool   `json:"base64,omitempty" jsonschema:"description=content is the exact bytes in base64"`
	Append    bool   `json:"append,omitempty" jsonschema:"description=Add content to the end of the file"`
	IfVersion string `json:"if_version,omitempty" jsonschema:"description=Fail with CONFLICT unless the file still has this version. The version none means that it must not exist"`
	Encoding  string `json:"encoding,omitempty" jsonschema:"description=Store the text in this encoding; by default the file's own, or utf-8 for a new file"`
	in
}

type writeResult struct {
	Version  string `json:"version"`
	Encoding string `json:"encoding,omitempty" jsonschema:"description=Given if the text was not stored as UTF-8"`
}

func (s *service) write(ctx context.Context, p writeParams) (r writeResult, err error) {
	var data []byte
	if p.Base64 {
		if p.Encoding != "" {
			return r, ack.Errorf("INVALID", "base64 content is written as it is: leave out encoding")
		}
		if data, err = base64.StdEncoding.DecodeString(p.Content); err != nil {
			return r, ack.Errorf("INVALID", "content is not standard, padded base64: %w", err)
		}
	}
	if err := checkFileName(p.Path); err != nil {
		return r, err
	}
	n, err := s.resolve(p.in, p.Path, confine.Write)
	if err != nil {
		return r, err
	}
	defer n.Close()
	r.Version, err = fileop.Replace(ctx, n, fileop.Change{IfVersion: p.IfVersion, Content: func(old *confine.File) (io.Reader, error) {
		if !p.Base64 {
			if data, r.Encoding, err = p.encode(n, old); err != nil {
				return nil, err
			}
		}
		if p.Append && old != nil {
			// Writing in place could leave a part, so appending replaces too.
			return io.MultiReader(fileop.Content(old), bytes.NewReader(data)), nil
		}
		return bytes.NewReader(data), nil
	}})
	return r, err
}

// lastName returns what follows the last separator of a path as it was given.
func lastName(path string) string { return path[strings.LastIndex(filepath.ToSlash(path), "/")+1:] }

// checkFileName refuses to make a file of a path that is written as a folder.
func checkFileName(path string) error {
	if last := lastName(path); path != last && (last == "" || last == "." || last == "..") {
		return ack.Errorf("INVALID", "%s is written as a folder: end it with the file's name", path)
	}
	return nil
}

// encode returns the bytes to write, and their encoding unless that is UTF-8.
// read leaves out a byte-order mark and decodes, so writing back what it
// returned must put both back.
func (p writeParams) encode(n *confine.Node, old *confine.File) (data []byte, name string, err error) {
	var head []byte
	if old != nil {
		if head, err = fileop.Head(old, fileop.HashLimit); err != nil {
			return nil, "", err
		}
	}
	appending := p.Append && len(head) > 0
	var enc charset.Encoding
	if appending {
		enc, err = encodingToAmend(n, head, p.Encoding)
		if err == nil && p.Encoding == "" && enc == charset.UTF8 && old.Info.Size > fileop.HashLimit {
			enc, err = encodingAtEnd(old)
		}
	} else {
		enc, err = encodingToReplace(head, p.Encoding)
	}
	if err != nil {
		return nil, "", err
	}
	if data, err = enc.Encode(p.Content); err != nil {
		return nil, "", ack.Errorf("ENCODING", "%s is unchanged: its encoding %w; leave that out, or replace the whole file with encoding utf-8", n, err)
	}
	if !appending && !bytes.HasPrefix(data, []byte(enc.BOM)) {
		data = append([]byte(enc.BOM), data...)
	}
	if enc.Name != charset.UTF8.Name {
		name = enc.Name
	}
	return data, name, nil
}

// encodingToReplace returns the encoding for text that takes the place of the
// file that begins with head. Naming the file's own keeps its mark, or its
// lack of one, so a client can pass back the encoding that read gave.
func encodingToReplace(head []byte, named string) (charset.Encoding, error) {
	own, isText := charset.Detect(head)
	if !isText {
		own = charset.UTF8
	}
	if named == "" {
		return own, nil
	}
	enc, err := lookupEncoding(named)
	if enc.Name == own.Name {
		enc = own
	}
	return enc, err
}

// encodingAtEnd looks at the last lines of a large file, whose beginning may
// be ASCII and so tell nothing.
func encodingAtEnd(f *confine.File) (charset.Encoding, error) {
	const sample = 1 << 20
	end, err := io.ReadAll(io.NewSectionReader(f, f.Info.Size-sample, sample))
	_, lines, _ := bytes.Cut(end, []byte("\n")) // the sample may begin within a character
	return charset.Narrow(lines), err
}

// encodingToAmend is encodingOf for a change that keeps some of the file, and
// would so leave it in two encodings if the one named were wrong.
func encodingToAmend(n *confine.Node, data []byte, named string) (charset.Encoding, error) {
	enc, err := encodingOf(n, data, named)
	if own, isText := charset.Sniff(data); err == nil && isText && own.BOM != "" && enc.BOM == "" {
		err = ack.Errorf("ENCODING", "%s is %s by its byte-order mark, not %s: leave out encoding, or write the whole file to convert it", n, own.Name, enc.Name)
	}
	return enc, err
}

type replacement struct {
	Old string `json:"old" jsonschema:"minLength=1,description=The exact text to replace"`
	New string `json:"new" jsonschema:"description=What takes its place, literally"`
	All bool   `json:"all,omitempty" jsonschema:"description=Replace every occurrence"`
}

type editParams struct {
	at
	Edits     []replacement `json:"edits" jsonschema:"minItems=1,maxItems=1000,description=Each applies to the outcome of the one before"`
	IfVersion string        `json:"if_version,omitempty" jsonschema:"description=Fail with CONFLICT unless the file still has this version"`
	DryRun    bool          `json:"dry_run,omitempty" jsonschema:"description=Return the diff and the present version, and change nothing"`
	Encoding  string        `json:"encoding,omitempty" jsonschema:"description=The file's encoding, if read guessed it wrongly"`
	in
}

type editResult struct {
	Version       string `json:"version"`
	Diff          string `json:"diff"`
	Replacements  int    `json:"replacements"`
	DiffTruncated bool   `json:"diff_truncated,omitempty"`
}

func (s *service) edit(ctx context.Context, p editParams) (r editResult, err error) {
	n, err := s.resolve(p.in, p.Path, confine.Write)
	if err != nil {
		return r, err
	}
	defer n.Close()
	if !n.Exists && (p.IfVersion == "" || p.IfVersion == fileop.Absent) {
		return r, ack.Errorf("NOT_FOUND", "%s does not exist: write creates a file", n)
	}
	edits := make([]textedit.Edit, len(p.Edits))
	for i, e := range p.Edits {
		edits[i] = textedit.Edit(e)
	}
	r.Version, err = fileop.Replace(ctx, n, fileop.Change{IfVersion: p.IfVersion, Content: func(old *confine.File) (io.Reader, error) {
		data, enc, err := loadText(n, old, p.Encoding)
		if err != nil {
			return nil, err
		}
		edited, err := textedit.Apply(ctx, data, enc, edits)
		if err != nil {
			return nil, err
		}
		diff, err := edited.Diff(n.String())
		if err != nil {
			return nil, err
		}
		r.Replacements = edited.Replacements
		r.Diff, r.DiffTruncated = charset.Clip([]byte(diff), maxContent)
		if p.DryRun || bytes.Equal(edited.Data, data) {
			return nil, nil
		}
		return bytes.NewReader(edited.Data), nil
	}})
	return r, err
}

func loadText(n *confine.Node, f *confine.File, encoding string) (data []byte, enc charset.Encoding, err error) {
	switch {
	case f == nil:
		return nil, enc, fs.ErrNotExist
	case f.Info.Size > textedit.MaxSize:
		return nil, enc, ack.Errorf("TOO_LARGE", "%s has %d bytes, and edit takes at most %d: write it anew, or append", n, f.Info.Size, textedit.MaxSize)
	}
	if data, err = fileop.Head(f, f.Info.Size); err == nil {
		enc, err = encodingToAmend(n, data, encoding)
	}
	return data, enc, err
}
