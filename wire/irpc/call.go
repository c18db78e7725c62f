package irpc

import (
	"context"
	"encoding/binary"
	"encoding/json"
	"errors"
	"io"
	"time"

	"github.com/quic-go/quic-go"

	"github.com/rpcd/rpcd/internal/frames"
	"github.com/rpcd/rpcd/internal/postcard"
	"github.com/rpcd/rpcd/internal/rpcerr"
	"github.com/rpcd/rpcd/server"
)

// maxFrame is irpc's MAX_MESSAGE_SIZE.
const maxFrame = 16 << 20

// The variants of Result.
const (
	tagOk  = 0
	tagErr = 1
)

var errFrameTooLarge error = rpcerr.MessageTooLarge.New("a frame is over irpc's limit of 16 MiB")

// A call is one stream.
type call struct {
	*session
	stream  *quic.Stream
	in      *frames.Reader
	variant *variant
	cancel  context.CancelFunc
}

func (c *call) serve() {
	ctx, cancel := context.WithCancel(context.Background())
	defer cancel()
	c.cancel = cancel

	req, err := c.readRequest()
	if err != nil {
		// The crate's own server closes the connection on an oversize request.
		_, loggedIn := c.conn.Principal()
		if errors.Is(err, errFrameTooLarge) || !loggedIn && rpcerr.ReasonOf(err) != "" {
			c.end(err)
		} else {
			c.abort(err)
		}
		return
	}
	if !c.variant.readOnly && !c.awaitHandshake() {
		return
	}
	if c.variant.streams || c.variant.readOnly {
		defer context.AfterFunc(c.stream.Context(), cancel)()
	}
	if c.variant.streams {
		req.Send = c.send
	}
	if c.variant.input != nil {
		// It cannot be a notify, and has no timeout to end it once the client is gone.
		defer context.AfterFunc(c.quic.Context(), cancel)()
		req.Recv = c.recv
	}
	done := make(chan struct{})
	c.conn.Start(ctx, req, frames.Counted(c.conn, func(data json.RawMessage, err error) {
		defer close(done)
		c.finish(data, err)
	}))
	<-done
}

func (c *call) readRequest() (req server.Request, err error) {
	c.in.Begin()
	body, release, err := c.readFrame()
	if err != nil {
		return req, err
	}
	defer release()
	if c.variant, req.Params, err = c.parseRequest(body); err == nil {
		req.Method = c.variant.Name
	}
	return req, err
}

func (c *call) readFrame() (body []byte, release func(), err error) {
	size, err := readLength(c.in)
	if err != nil {
		return nil, nil, err
	}
	return c.in.Body(c.conn, size)
}

// readLength reads the varint before a frame, and stops at the first byte that
// takes it past the limit.
func readLength(r io.ByteReader) (uint32, error) {
	var size uint64
	for i := range binary.MaxVarintLen64 {
		b, err := r.ReadByte()
		if err != nil {
			return 0, err
		}
		if size |= uint64(b&0x7f) << min(7*i, 32); size > maxFrame {
			return 0, errFrameTooLarge
		}
		if b < 0x80 {
			return uint32(size), nil
		}
	}
	return 0, frames.Bad("the length of a frame is not a varint")
}

// recv returns the client's next item. A broken stream ends the call, so that
// a handler cannot take a part of its input for the whole.
func (c *call) recv(ctx context.Context) (json.RawMessage, error) {
	defer context.AfterFunc(ctx, func() { c.stream.CancelRead(codeClean) })()
	item, err := c.readItem()
	if ctx.Err() != nil {
		return nil, ctx.Err()
	}
	if err != nil && !errors.Is(err, io.EOF) {
		c.abort(err)
	}
	return item, err
}

func (c *call) readItem() (json.RawMessage, error) {
	if err := c.in.Next(); err != nil {
		return nil, err
	}
	body, release, err := c.readFrame()
	if err != nil {
		return nil, err
	}
	defer release()
	item, err := c.variant.input.ToJSON(body, c.opts.Limits.MaxDepth, c.opts.Limits.MaxMessage)
	if err != nil {
		return nil, frames.Bad("an item for %s: %v", c.variant.Name, err)
	}
	return item, nil
}

// send writes a result or an item.
func (c *call) send(value json.RawMessage) error {
	body := make([]byte, 0, len(value)+1)
	if !c.variant.Bare {
		body = append(body, tagOk)
	}
	body, err := c.variant.output.Append(body, value)
	if err != nil {
		err = frames.Bad("the reply of %s cannot be encoded: %v", c.variant.Name, err)
		c.abort(err)
		return err
	}
	return c.write(body)
}

func (c *call) write(body []byte) error {
	err := errFrameTooLarge
	if len(body) <= maxFrame {
		frame := binary.AppendUvarint(make([]byte, 0, len(body)+4), uint64(len(body)))
		err = frames.Write(c.stream, append(frame, body...), c.opts.Limits.WriteTimeout)
	}
	if err != nil {
		c.abort(err)
	}
	return err
}

// finish sends the outcome of the call and ends the stream.
func (c *call) finish(data json.RawMessage, err error) {
	switch code := codeOf(err); {
	case err == nil && c.variant.streams:
	case err == nil:
		_ = c.send(data)
	case c.variant.Bare || code == codeTooLarge:
		c.stream.CancelWrite(quic.StreamErrorCode(code))
	default:
		_ = c.write(postcard.AppendString([]byte{tagErr}, frames.Text(err)))
	}
	c.stream.CancelRead(codeClean)
	c.stream.Close() // the crate reads a reply up to the end of the stream
	c.lastWrite.Store(new(time.Now()))
}

// abort ends the stream in both directions, and the call with it.
func (c *call) abort(err error) {
	frames.Log(c.opts.Logger, "stream", c.origin, err)
	c.stream.CancelRead(quic.StreamErrorCode(codeOf(err)))
	c.stream.CancelWrite(quic.StreamErrorCode(codeOf(err)))
	c.cancel()
}
