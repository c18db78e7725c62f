package jsonrpc

import (
	"bytes"

	"github.com/rpcd/rpcd/internal/jsonscan"
)

// parseUsual is a shortcut for a request as JSON libraries write it: jsonrpc,
// id, method and params in any order, with at most a space after each colon and
// comma. It only ever accepts. Anything else, every mistake included, is left
// to parseAny.
func parseUsual(line []byte, maxDepth int, m *Message) bool {
	*m = Message{}
	var version, method []byte
	for rest, opener := line, byte('{'); string(rest) != "}"; opener = ',' {
		if len(rest) == 0 || rest[0] != opener {
			return false
		}
		var member *[]byte
		switch rest = skipSpace(rest[1:]); {
		case cut(&rest, `"jsonrpc":`):
			member = &version
		case cut(&rest, `"id":`):
			member = &m.ID
		case cut(&rest, `"method":`):
			member = &method
		case cut(&rest, `"params":`):
			member = &m.Params
		default:
			return false
		}
		rest = skipSpace(rest)
		n := jsonscan.ValueEnd(rest, maxDepth-1)
		if n == 0 || *member != nil {
			return false
		}
		*member, rest = rest[:n], rest[n:]
	}
	m.Method, _ = jsonscan.Text(method)
	return string(version) == `"2.0"` && m.Method != nil && (m.Params == nil || m.Params[0] == '{' || m.Params[0] == '[') &&
		(m.ID == nil || isPlainID(m.ID) && !bytes.HasPrefix(m.ID, []byte(`"`+IDPrefix)))
}

func cut(b *[]byte, prefix string) bool {
	if len(*b) < len(prefix) || string((*b)[:len(prefix)]) != prefix {
		return false
	}
	*b = (*b)[len(prefix):]
	return true
}

func skipSpace(b []byte) []byte {
	if len(b) > 0 && b[0] == ' ' {
		return b[1:]
	}
	return b
}
