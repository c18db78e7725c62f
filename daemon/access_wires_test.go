package daemon

import (
	"bufio"
	"crypto/tls"
	"encoding/binary"
	"fmt"
	"io"
	"net"
	"net/http"
	"net/textproto"
	"reflect"
	"slices"
	"strconv"
	"strings"
	"time"

	"github.com/quic-go/quic-go"

	"github.com/rpcd/rpcd/internal/msgpack"
	"github.com/rpcd/rpcd/internal/postcard"
	"github.com/rpcd/rpcd/internal/sock"
	"github.com/rpcd/rpcd/server"
)

// A callForm is a way to ask for a method.
type callForm string

const (
	singly         callForm = "singly"
	inBatch        callForm = "in a batch"
	asNotification callForm = "as a notification"
	asTool         callForm = "as an MCP tool"
)

// A wireClient sends a method in some form, and returns the reply as text once
// the server has dealt with it. These are the least clients that each wire
// takes, and carry on whatever they are told.
type wireClient func(form callForm, method, params string) (reply string)

func rpcMessage(form callForm, method, params string) string {
	rest := fmt.Sprintf(`"jsonrpc":"2.0","method":%q,"params":%s}`, method, params)
	switch form {
	case inBatch:
		return `[{"id":1,` + rest + `]`
	case asNotification:
		return `{` + rest
	case asTool:
		return rpcMessage(singly, "tools/call", fmt.Sprintf(`{"name":%q,"arguments":%s}`, toolName(method), params))
	}
	return `{"id":1,` + rest
}

func toolName(method string) string { return strings.ReplaceAll(method, "/", "_") }

// A rawConn ends the test if it cannot be read or written.
type rawConn struct {
	net.Conn
	g  *guarded
	in *bufio.Reader
}

func (g *guarded) dial(url string) *rawConn {
	g.t.Helper()
	addr, err := sock.Parse(url)
	g.check(err)
	c, err := sock.Dial(g.t.Context(), addr, g.tls)
	g.check(err)
	g.t.Cleanup(func() { c.Close() })
	g.check(c.SetDeadline(time.Now().Add(patience)))
	return &rawConn{c, g, bufio.NewReader(c)}
}

func (c *rawConn) send(text string) {
	_, err := io.WriteString(c, text)
	c.g.check(err)
}

func (c *rawConn) take(n int) []byte {
	data := make([]byte, n)
	_, err := io.ReadFull(c.in, data)
	c.g.check(err)
	return data
}

func (c *rawConn) line() string {
	line, err := c.in.ReadString('\n')
	c.g.check(err)
	return line
}

// ask makes a call on a connection of lines.
func (c *rawConn) ask(method, params string) string {
	c.send(rpcMessage(singly, method, params) + "\n")
	return c.line()
}

func loginParams(token string) string { return fmt.Sprintf(`{"token":%q}`, token) }

// onConnection makes a client of a wire's two halves. A notification finishes
// before a later call starts, so the reply to one shows that it is over.
func onConnection(token string, send func(form callForm, method, params string), receive func() string) wireClient {
	client := func(form callForm, method, params string) string {
		if send(form, method, params); form == asNotification {
			send(singly, "nothing/here", "{}")
		}
		return receive()
	}
	if token != "" {
		client(singly, "auth/login", loginParams(token))
	}
	return client
}

func linesClient(g *guarded, url, token string) wireClient {
	c := g.dial(url)
	return onConnection(token, func(form callForm, method, params string) { c.send(rpcMessage(form, method, params) + "\n") }, c.line)
}

func lspClient(g *guarded, url, token string) wireClient {
	c := g.dial(url)
	return onConnection(token, func(form callForm, method, params string) {
		message := rpcMessage(form, method, params)
		c.send(fmt.Sprintf("Content-Length: %d\r\n\r\n%s", len(message), message))
	}, func() string {
		header, err := textproto.NewReader(c.in).ReadMIMEHeader()
		g.check(err)
		size, err := strconv.Atoi(header.Get("Content-Length"))
		g.check(err)
		return string(c.take(size))
	})
}

func bigEndian(n int) string { return string(binary.BigEndian.AppendUint32(nil, uint32(n))) }

func actonClient(g *guarded, url, token string) wireClient {
	c := g.dial(url)
	client := func(form callForm, method, params string) string { // acton answers notifications too
		target, name, _ := strings.Cut(method, "/")
		body := fmt.Sprintf(`{"correlation_id":"1","target":%q,"message_type":%q,"payload":%s,"expects_reply":%t}`, target, name, params, form == singly)
		c.send(bigEndian(len(body)) + "\x02\x01\x01" + body)
		return string(c.take(int(binary.BigEndian.Uint32(c.take(7)))))
	}
	if token != "" {
		client(singly, "auth/login", loginParams(token))
	}
	return client
}

func sofiClient(g *guarded, url, token string) wireClient {
	c := g.dial(url)
	send := func(id, receptive, json string) {
		body, err := msgpack.Standard.Append(nil, []byte(json))
		g.check(err)
		c.send(id + receptive + bigEndian(len(body)) + string(body))
	}
	greeting := c.take(11)
	c.take(int(binary.BigEndian.Uint32(greeting[7:])))
	send(string(greeting[:6]), "\x00", `"tester"`)
	return onConnection(token, func(form callForm, method, params string) {
		receptive := "\x01"
		if form == asNotification {
			receptive = "\x00"
		}
		send("id0001", receptive, fmt.Sprintf(`{"method":%q,"params":%s}`, method, params))
	}, func() string { return string(c.take(int(binary.BigEndian.Uint32(c.take(11)[7:])))) })
}

// postcardCarries reports whether m can be offered on the irpc wire.
func postcardCarries(m server.Method) bool {
	output := m.Types.Result
	if m.Kind.Sends() {
		output = m.Types.Output
	}
	return m.Types.Params != nil && !slices.ContainsFunc([]reflect.Type{m.Types.Params, m.Types.Input, output}, func(t reflect.Type) bool {
		if t == nil {
			return false
		}
		_, err := postcard.For(t)
		return err != nil
	})
}

func irpcClient(g *guarded, url, token string) wireClient {
	conf := g.tls.Clone()
	conf.ServerName = "localhost"
	socket, err := net.ListenPacket("udp", "127.0.0.1:0")
	g.check(err)
	addr, err := net.ResolveUDPAddr("udp", strings.TrimPrefix(url, "quic://"))
	g.check(err)
	conn, err := quic.Dial(g.t.Context(), socket, addr, conf, &quic.Config{HandshakeIdleTimeout: patience})
	g.check(err)
	g.t.Cleanup(func() { _, _ = conn.CloseWithError(0, ""), socket.Close() })

	client := func(_ callForm, method, params string) string {
		m, _ := g.srv.Method(method)
		layout, err := postcard.For(m.Types.Params)
		g.check(err)
		body, err := layout.Append(binary.AppendUvarint(nil, uint64(slices.Index(g.cfg.Wires.IRPC.Methods, method))), []byte(params))
		g.check(err)
		stream, err := conn.OpenStreamSync(g.t.Context())
		g.check(err)
		g.check(stream.SetDeadline(time.Now().Add(patience)))
		_, _ = stream.Write(append(binary.AppendUvarint(nil, uint64(len(body))), body...)) // the reply shows a failure
		stream.Close()
		reply, err := io.ReadAll(stream)
		g.check(err)
		return string(reply)
	}
	if token != "" {
		client(singly, "auth/login", loginParams(token))
	}
	return client
}

// post takes headers as names and values in turn.
func (g *guarded) post(url, token, body string, headers ...string) (http.Header, string) {
	g.t.Helper()
	r, err := http.NewRequestWithContext(g.t.Context(), "POST", url, strings.NewReader(body))
	g.check(err)
	r.Header.Set("Content-Type", "application/json")
	r.Header.Set("Accept", "application/json, text/event-stream")
	if token != "" {
		r.Header.Set("Authorization", "Bearer "+token)
	}
	for pair := range slices.Chunk(headers, 2) {
		r.Header.Set(pair[0], pair[1])
	}
	resp, err := g.web.Do(r)
	g.check(err)
	defer resp.Body.Close()
	reply, err := io.ReadAll(resp.Body)
	g.check(err)
	return resp.Header, resp.Status + " " + string(reply)
}

func newWebClient(conf *tls.Config) *http.Client {
	return &http.Client{Transport: &http.Transport{TLSClientConfig: conf}, Timeout: patience}
}

func httpClient(g *guarded, url, token string) wireClient {
	return func(form callForm, method, params string) string {
		_, reply := g.post(url+"/rpc", token, rpcMessage(form, method, params))
		return reply
	}
}

// mcpSessionClient uses a session that a good token opened: knowing its id
// must give nothing.
func mcpSessionClient(g *guarded, url, token string) wireClient {
	header, reply := g.post(url+"/mcp", g.token, rpcMessage(singly, "initialize",
		`{"protocolVersion":"2025-11-25","capabilities":{},"clientInfo":{"name":"test","version":"1"}}`))
	session := header.Get("Mcp-Session-Id")
	if session == "" {
		g.t.Fatalf("no session: %s", reply)
	}
	return func(form callForm, method, params string) string {
		_, reply := g.post(url+"/mcp", token, rpcMessage(form, method, params), "Mcp-Session-Id", session, "MCP-Protocol-Version", "2025-11-25")
		return reply
	}
}

func mcpStatelessClient(g *guarded, url, token string) wireClient {
	return func(_ callForm, method, params string) string {
		params = fmt.Sprintf(`{"name":%q,"arguments":%s,"_meta":{"io.modelcontextprotocol/protocolVersion":"2026-07-28",`+
			`"io.modelcontextprotocol/clientCapabilities":{},"io.modelcontextprotocol/clientInfo":{"name":"test","version":"1"}}}`, toolName(method), params)
		_, reply := g.post(url+"/mcp", token, rpcMessage(singly, "tools/call", params),
			"MCP-Protocol-Version", "2026-07-28", "Mcp-Method", "tools/call", "Mcp-Name", toolName(method))
		return reply
	}
}
