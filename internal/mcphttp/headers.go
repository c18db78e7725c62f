package mcphttp

import (
	"bytes"
	"encoding/base64"
	"fmt"
	"net/http"
	"strconv"
	"strings"

	"github.com/sourcegraph/jsonrpc2"

	"github.com/rpcd/rpcd/internal/jsonrpc"
	"github.com/rpcd/rpcd/internal/jsonscan"
	"github.com/rpcd/rpcd/internal/mcpwire"
)

const (
	headerSession = "Mcp-Session-Id"
	headerVersion = "Mcp-Protocol-Version"
	headerMethod  = "Mcp-Method"
	headerName    = "Mcp-Name"
	headerParam   = "Mcp-Param-"

	// mirrorKeyword, in the schema of an argument, names the header that repeats it.
	mirrorKeyword = "x-mcp-header"
)

// checkStateless checks a request's _meta, and that its headers say what its
// body does: a gateway may have let it through on their word alone.
func (h *handler) checkStateless(header http.Header, m *jsonrpc.Message, meta *mcpwire.Meta) *jsonrpc2.Error {
	if version, ok := jsonscan.String(meta.Version); ok {
		if e := checkText(header, headerVersion, version); e != nil {
			return e
		}
	}
	if _, e := meta.Revision(); e != nil {
		return e
	}
	method := string(m.Method)
	if e := checkText(header, headerMethod, method); e != nil {
		return e
	}
	switch method {
	case mcpwire.ReadResource:
		return checkMirror(header, headerName, jsonscan.Member(m.Params, "uri"))
	case mcpwire.GetPrompt:
		return checkMirror(header, headerName, jsonscan.Member(m.Params, "name"))
	case mcpwire.CallTool:
		name := jsonscan.Member(m.Params, "name")
		if e := checkMirror(header, headerName, name); e != nil {
			return e
		}
		tool, _ := jsonscan.Text(name)
		if schema := h.opts.InputSchema(tool); bytes.Contains(schema, []byte(mirrorKeyword)) {
			return checkArguments(header, schema, jsonscan.Member(m.Params, "arguments"))
		}
	}
	return nil
}

func checkArguments(header http.Header, schema, arguments []byte) *jsonrpc2.Error {
	// Tools accept an object inside a string, which must not get past the check that way.
	if inner, ok := jsonscan.Text(arguments); ok {
		arguments = inner
	}
	for name, property := range jsonscan.Members(jsonscan.Member(schema, "properties")) {
		value := jsonscan.Member(arguments, string(name))
		var e *jsonrpc2.Error
		if suffix, ok := jsonscan.String(jsonscan.Member(property, mirrorKeyword)); ok {
			e = checkMirror(header, headerParam+suffix, value)
		} else {
			e = checkArguments(header, property, value)
		}
		if e != nil {
			return e
		}
	}
	return nil
}

func checkText(header http.Header, name, want string) *jsonrpc2.Error {
	if values := header.Values(name); len(values) != 1 || values[0] != want {
		return mismatch(name, values, want)
	}
	return nil
}

// checkMirror compares a header, which may be in Base64, with a raw JSON value.
func checkMirror(header http.Header, name string, raw []byte) *jsonrpc2.Error {
	values := header.Values(name)
	if jsonscan.IsNull(raw) && len(values) == 0 {
		return nil
	}
	want, isText := jsonscan.String(raw)
	if !isText {
		want = string(raw)
	}
	if len(values) == 1 && !jsonscan.IsNull(raw) {
		if got, ok := decodeValue(values[0]); ok && (got == want || !isText && sameNumber(got, want)) {
			return nil
		}
	}
	return mismatch(name, values, want)
}

func decodeValue(value string) (string, bool) {
	if rest, ok := strings.CutPrefix(value, "=?base64?"); ok {
		if encoded, ok := strings.CutSuffix(rest, "?="); ok {
			decoded, err := base64.StdEncoding.Strict().DecodeString(encoded)
			return string(decoded), err == nil
		}
	}
	return value, !strings.ContainsFunc(value, func(r rune) bool { return r > '~' || r < ' ' && r != '\t' })
}

func sameNumber(a, b string) bool {
	x, errA := strconv.ParseFloat(a, 64)
	y, errB := strconv.ParseFloat(b, 64)
	return errA == nil && errB == nil && x == y && max(x, -x) < 1<<53
}

func mismatch(name string, values []string, want string) *jsonrpc2.Error {
	got := "missing"
	if len(values) > 0 {
		got = fmt.Sprintf("%.200q", strings.Join(values, ", "))
	}
	return mcpwire.Error(mcpwire.CodeHeaderMismatch, "HEADER_MISMATCH",
		fmt.Sprintf("the %s header is %s, but the body has %.200q; they must agree", name, got, want))
}
