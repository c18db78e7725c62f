package lsp

import (
	"bufio"
	"bytes"
	"errors"
	"io"
	"mime"
	"strconv"
	"strings"

	"github.com/rpcd/rpcd/internal/frames"
	"github.com/rpcd/rpcd/internal/lines"
)

const (
	maxHeaders = 16
	// maxSkipped is how far past max_message a body may be and still be read
	// and thrown away, so that its sender gets an error and can carry on.
	maxSkipped = 64 << 20
)

// An unframer reads frames as the lines that the server expects. It holds no
// body, so the server's limits on a line are the limits on a frame.
type unframer struct {
	in      *frames.Reader
	maxSize int64
	log     func(error)
	left    int64 // of the current line, its LF included
}

func (u *unframer) Read(p []byte) (n int, err error) {
	if u.left == 0 {
		if err := u.nextFrame(); err != nil {
			return 0, err
		}
		size, err := readHeader(u.in, u.maxSize)
		if err != nil {
			u.log(err)
			return 0, err
		}
		u.left = size + 1
	}
	if u.left > 1 {
		if n, err = u.in.Read(p[:min(int64(len(p)), u.left-1)]); err != nil {
			u.log(err)
			return 0, err
		}
		u.left -= int64(n)
		// CR means in JSON what LF does: white space outside a string, and a
		// fault inside one.
		for i, b := range p[:n] {
			if b == '\n' {
				p[i] = '\r'
			}
		}
	}
	if u.left == 1 && n < len(p) {
		p[n], u.left = '\n', 0
		n++
	}
	return n, nil
}

// nextFrame skips the line ending that a shell or an editor leaves after a body.
func (u *unframer) nextFrame() error {
	for {
		if err := u.in.Next(); err != nil {
			return err
		}
		if b, _ := u.in.ReadByte(); b != '\r' && b != '\n' {
			return u.in.UnreadByte()
		}
	}
}

// readHeader reads up to the blank line and returns the length of the body.
func readHeader(in *frames.Reader, maxSize int64) (int64, error) {
	size := int64(-1)
	for seen := range maxHeaders {
		raw, err := in.ReadSlice('\n')
		switch {
		case lines.IsHTTP(raw):
			return 0, frames.ErrHTTP
		case errors.Is(err, bufio.ErrBufferFull):
			return 0, frames.Bad("a header line is over %d bytes", len(raw))
		case err != nil:
			return 0, err
		}
		line := strings.TrimRight(string(raw), "\r\n")
		if seen == 0 {
			line = strings.TrimPrefix(line, "\ufeff")
		}
		name, value, ok := strings.Cut(line, ":")
		value = strings.TrimSpace(value)
		switch {
		case line == "" && size >= 0:
			return size, nil
		case line == "":
			return 0, frames.Bad("a message has no Content-Length header")
		case !ok || name == "" || strings.ContainsAny(name, " \t/\"{["):
			return 0, frames.Bad("expected a header such as Content-Length: 52, got %.40q", line)
		case strings.EqualFold(name, "Content-Length"):
			n, err := strconv.ParseUint(value, 10, 63)
			if err != nil || size >= 0 {
				return 0, frames.Bad("expected one Content-Length, a number of bytes; got %.40q", line)
			}
			if size = int64(n); size > maxSize {
				return 0, frames.Bad("a body of %d bytes is far over limits.max_message", size)
			}
		case strings.EqualFold(name, "Content-Type"):
			_, params, _ := mime.ParseMediaType(value)
			if set := strings.ToLower(params["charset"]); set != "" && set != "utf-8" && set != "utf8" {
				return 0, frames.Bad("the charset must be utf-8, not %.40q", set)
			}
		}
	}
	return 0, frames.Bad("a message has %d header lines or more", maxHeaders)
}

// A framer writes the server's lines as frames.
type framer struct {
	out     io.Writer
	partial []byte // a line whose end has not been given yet
	unsent  []byte // the frames that the current p ended
}

// Write is not quite an io.Writer's. The server allows each call write_timeout,
// but no part of a line can leave until its end gives its length. So a large
// frame leaves a step to a call, and p counts as written only with the last:
// until then Write returns 0 and no error, and the server offers p again.
func (f *framer) Write(p []byte) (int, error) {
	if f.unsent == nil {
		if f.unsent = f.frame(p); f.unsent == nil {
			return len(p), nil
		}
	}
	n, err := f.out.Write(f.unsent[:min(len(f.unsent), frames.WriteStep)])
	if f.unsent = f.unsent[n:]; err != nil || len(f.unsent) > 0 {
		return 0, err
	}
	f.unsent = nil
	return len(p), nil
}

// frame returns the frames of the lines that p ends, if any, and keeps the rest.
func (f *framer) frame(p []byte) (out []byte) {
	for line := range bytes.Lines(p) {
		body, whole := bytes.CutSuffix(line, []byte("\n"))
		if !whole {
			f.partial = append(f.partial, body...)
			break
		}
		if out == nil {
			out = make([]byte, 0, len(f.partial)+len(p)+32)
		}
		out = strconv.AppendInt(append(out, "Content-Length: "...), int64(len(f.partial)+len(body)), 10)
		out = append(append(append(out, "\r\n\r\n"...), f.partial...), body...)
		f.partial = nil
	}
	return out
}
