// Package wire is the load generator's connection: raw lines, and little work for each.
package wire

import (
	"bufio"
	"bytes"
	"encoding/json"
	"errors"
	"fmt"
	"net"
	"strconv"
	"time"

	"golang.org/x/sync/errgroup"

	"github.com/rpcd/rpcd/ack"
	"github.com/rpcd/rpcd/internal/jsonscan"
)

// Conn is a connection to a server's Unix socket.
type Conn struct {
	*net.UnixConn
	In *bufio.Reader

	long []byte
}

// Dial connects with a read buffer of size bytes. Everything on the connection fails after life.
func Dial(socket string, size int, life time.Duration) (*Conn, error) {
	c, err := net.DialUnix("unix", nil, &net.UnixAddr{Name: socket})
	if err != nil {
		return nil, err
	}
	return &Conn{UnixConn: c, In: bufio.NewReaderSize(c, size)}, c.SetDeadline(time.Now().Add(life))
}

// Line returns the next line, which is valid until the next call.
func (c *Conn) Line() ([]byte, error) {
	line, err := c.In.ReadSlice('\n')
	if !errors.Is(err, bufio.ErrBufferFull) {
		return line, err
	}
	for c.long = append(c.long[:0], line...); errors.Is(err, bufio.ErrBufferFull); c.long = append(c.long, line...) {
		line, err = c.In.ReadSlice('\n')
	}
	return c.long, err
}

// Request returns a request's line; with an empty id, a notification's.
func Request(id any, method, params string) string {
	if id == "" {
		return fmt.Sprintf(`{"jsonrpc":"2.0","method":%q,"params":%s}`+"\n", method, params)
	}
	return fmt.Sprintf(`{"jsonrpc":"2.0","id":%v,"method":%q,"params":%s}`+"\n", id, method, params)
}

// Send writes text as it is.
func (c *Conn) Send(text string) error {
	_, err := c.Write([]byte(text))
	return err
}

// Call makes one call while no other is in flight, and decodes its data into result unless that is nil.
func (c *Conn) Call(method, params string, result any) error {
	if err := c.Send(Request(0, method, params)); err != nil {
		return err
	}
	line, err := c.Line()
	if err != nil {
		return err
	}
	data, err := ack.Parse(jsonscan.Member(line, "result"))
	if err != nil {
		return fmt.Errorf("%s: %.300s", method, line)
	}
	if result == nil {
		return nil
	}
	return json.Unmarshal(data, result)
}

// Path returns the value that the member names lead to, or nil.
func Path(value []byte, names ...string) []byte {
	for _, name := range names {
		value = jsonscan.Member(value, name)
	}
	return value
}

// Expect reads a line, which must contain part.
func (c *Conn) Expect(part string) error {
	line, err := c.Line()
	if err == nil && !bytes.Contains(line, []byte(part)) {
		err = fmt.Errorf("got %.300s, want %s", line, part)
	}
	return err
}

// Together runs fn n times at once, and returns the first error.
func Together(n int, fn func(i int) error) error {
	var g errgroup.Group
	for i := range n {
		g.Go(func() error { return fn(i) })
	}
	return g.Wait()
}

// AppendItem appends item n of the stream with id 1, whose data is n too.
func AppendItem(dst []byte, n int) []byte {
	dst = append(dst, `{"jsonrpc":"2.0","method":"$/stream","params":{"id":1,"seq":`...)
	dst = append(strconv.AppendInt(dst, int64(n), 10), `,"data":`...)
	return append(strconv.AppendInt(dst, int64(n), 10), "}}\n"...)
}
