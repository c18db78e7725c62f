package config

import (
	"bytes"
	"errors"
	"fmt"
	"io"
	"io/fs"
	"iter"
	"os"
	"regexp"
	"strconv"
	"strings"
	"unicode/utf8"

	"go.yaml.in/yaml/v3"
	"golang.org/x/text/encoding/unicode"
	"golang.org/x/text/encoding/unicode/utf32"
)

const maxFile = 1 << 20

// readFile returns the document in a YAML file, or nil if it is empty.
func readFile(path string) (*yaml.Node, error) {
	data, err := readAtMost(path, maxFile+1)
	if pathErr, ok := errors.AsType[*fs.PathError](err); ok {
		err = pathErr.Err
	}
	if err != nil {
		return nil, fmt.Errorf("cannot read the configuration file %s: %w", path, err)
	}
	if len(data) > maxFile {
		return nil, fmt.Errorf("%s: over 1 MiB, so hardly a configuration file", path)
	}
	if data, err = toUTF8(data); err != nil {
		return nil, fmt.Errorf("%s:%w", path, err)
	}
	node, err := parseYAML(data)
	if err != nil {
		return nil, fmt.Errorf("%s:%w", path, explainSyntax(err, data))
	}
	return node, nil
}

func readAtMost(path string, n int64) ([]byte, error) {
	f, err := os.Open(path)
	if err != nil {
		return nil, err
	}
	defer f.Close()
	return io.ReadAll(io.LimitReader(f, n))
}

// toUTF8 undoes what editors do to a file, and leaves LF line ends. A code
// page cannot be told from another, so it is let pass in comments only.
func toUTF8(data []byte) ([]byte, error) {
	var err error
	switch head := string(data[:min(len(data), 4)]); {
	case head == "\xff\xfe\x00\x00", head == "\x00\x00\xfe\xff":
		data, err = utf32.UTF32(utf32.LittleEndian, utf32.UseBOM).NewDecoder().Bytes(data)
	case strings.HasPrefix(head, "\xff\xfe"), strings.IndexByte(head, 0) == 1:
		data, err = unicode.UTF16(unicode.LittleEndian, unicode.UseBOM).NewDecoder().Bytes(data)
	case strings.HasPrefix(head, "\xfe\xff"), strings.IndexByte(head, 0) == 0:
		data, err = unicode.UTF16(unicode.BigEndian, unicode.UseBOM).NewDecoder().Bytes(data)
	}
	if err != nil {
		return nil, fmt.Errorf("1: %w", err)
	}
	text := strings.NewReplacer("\r\n", "\n", "\r", "\n", "\ufeff", "").Replace(string(data))
	lines := strings.Split(strings.TrimRight(text, "\x00\x1a"), "\n")
	for i, line := range lines {
		switch trimmed := strings.TrimSpace(line); {
		case trimmed == "", trimmed[0] == '#':
			lines[i] = ""
		case !utf8.ValidString(line):
			code, _, _ := strings.Cut(line, " #")
			if !utf8.ValidString(code) {
				return nil, fmt.Errorf("%d: this line is in a legacy code page; save the file as UTF-8", i+1)
			}
			lines[i] = code
		}
	}
	return []byte(strings.Join(lines, "\n")), nil
}

func parseYAML(data []byte) (*yaml.Node, error) {
	var root *yaml.Node
	for decoder := yaml.NewDecoder(bytes.NewReader(data)); ; {
		var doc yaml.Node
		switch err := decoder.Decode(&doc); {
		case errors.Is(err, io.EOF):
			return root, nil
		case err != nil:
			return nil, err
		case len(doc.Content) == 0 || isNull(doc.Content[0]):
		case root != nil:
			return nil, fmt.Errorf(`line %d: a second document starts here; remove the "---"`, doc.Line)
		default:
			root = doc.Content[0]
		}
	}
}

// explainSyntax puts a parser's error in the form "line: message", and adds
// the remedy for the slips that its own words do not give away. It quotes
// nothing from the file, which may hold secrets.
func explainSyntax(err error, data []byte) error {
	line, message := 1, strings.TrimPrefix(err.Error(), "yaml: ")
	if m := regexp.MustCompile(`^line (\d+): (.*)`).FindStringSubmatch(message); m != nil {
		line, _ = strconv.Atoi(m[1])
		message = m[2]
	}
	for _, slip := range []struct{ pattern, remedy string }{
		{`(?m)^ *\t`, "indent with spaces, not tabs"},
		{`(?m)(^ *|:|-)\x{a0}`, "this line has a no-break space, as pasted text often does; retype its spaces"},
		{"(?m)^```", "remove the Markdown fence"},
		{`(?m)(: |- |\[|, )\*`, `put a value that starts with "*" in quotes`},
		{`(?m)(: |- |\[|, )\[[0-9a-fA-F:]+\]:`, "put an IPv6 address in quotes"},
		{`"[A-Za-z]:\\[^\\]`, "put a Windows path in single quotes"},
	} {
		if at := regexp.MustCompile(slip.pattern).FindIndex(data); at != nil {
			if slipLine := 1 + bytes.Count(data[:at[0]], []byte("\n")); slipLine <= line+1 || line == 1 {
				return fmt.Errorf("%d: not valid YAML: %s", slipLine, slip.remedy)
			}
		}
	}
	return fmt.Errorf("%d: not valid YAML: %s", line, message)
}

func isNull(n *yaml.Node) bool {
	return n == nil || n.Kind == yaml.ScalarNode && n.Tag == "!!null"
}

func unalias(n *yaml.Node) *yaml.Node {
	if n.Kind == yaml.AliasNode {
		return n.Alias
	}
	return n
}

// members yields the names and values of a mapping.
func members(mapping *yaml.Node) iter.Seq2[*yaml.Node, *yaml.Node] {
	return func(yield func(name, value *yaml.Node) bool) {
		for i := 0; i+1 < len(mapping.Content); i += 2 {
			if !yield(unalias(mapping.Content[i]), unalias(mapping.Content[i+1])) {
				return
			}
		}
	}
}

// elements returns the items of a sequence, less any dash left on its own.
// Nobody lists a null on purpose, so "~" is kept as text.
func elements(sequence *yaml.Node) []*yaml.Node {
	var items []*yaml.Node
	for _, item := range sequence.Content {
		if item = unalias(item); !isNull(item) || item.Value != "" {
			items = append(items, item)
		}
	}
	return items
}
