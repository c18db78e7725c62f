// Package lines splits a byte stream into the lines of newline-delimited JSON,
// in bounded memory.
package lines

import (
	"bytes"
	"errors"
	"fmt"
	"io"
	"sync"
	"syscall"

	"github.com/rpcd/rpcd/internal/budget"
	"github.com/rpcd/rpcd/internal/rawio"
)

const (
	chunkSize = 128 << 10
	headSize  = 4 << 10
	idleSize  = 1 << 10
	bom       = "\xef\xbb\xbf"
	padding   = len(bom) + len("\r") // not counted against a line's limit
)

type chunk [chunkSize]byte

var chunks = sync.Pool{New: func() any { return new(chunk) }}

// Refusal is the error for a line that was not kept. It is returned as soon as
// the line passes the limit; the next call of [Reader.Next] discards the rest.
type Refusal struct {
	Head []byte // the start of the line
	Max  int
	Busy bool // the line was within Max, but the budget had no room
}

func (e *Refusal) Error() string {
	if e.Busy {
		return "no memory is free for a large line"
	}
	return fmt.Sprintf("a line is longer than %d bytes", e.Max)
}

// Reader reads lines. It borrows its buffers from a pool and holds none while
// it waits between lines, so an idle connection costs little whatever it has
// carried. One goroutine at a time may use it, and may set its fields between calls.
type Reader struct {
	Max    int               // the longest line, in bytes
	Budget *budget.Budget    // charged for a large line
	OnWait func(inLine bool) // called before each read of the source

	src     io.Reader
	raw     syscall.RawConn
	tryRead func(fd uintptr) bool
	err     error

	// The unread input is full, then buf[r:w]; or rest, while buf is nil.
	full    []*chunk
	buf     *chunk
	r, w    int
	rest    []byte
	scanned int // buf[r:r+scanned] has no newline
	charged int // for the line that is being read
	lent    int // for the one that was returned

	idle     []byte // what a source that is not a raw socket is awaited with
	flowing  bool   // that source's last read filled idle, so more is likely there
	skipping bool   // inside a refused line
}

// NewReader returns a Reader of lines of up to max bytes.
func NewReader(src io.Reader, max int) *Reader {
	r := &Reader{Max: max, src: src, raw: rawio.Of(src)}
	r.tryRead = r.readSocket
	return r
}

// Next returns the next line that is not blank, without a byte-order mark or
// line ending. The line is valid until the next call. The last line needs no
// newline. After a [*Refusal] the Reader carries on; any other error is final.
func (r *Reader) Next() ([]byte, error) {
	for {
		r.Uncharge()
		pending := r.pending()
		end := bytes.IndexByte(pending[r.scanned:], '\n')
		var line []byte
		switch size := len(r.full)*chunkSize + len(pending); {
		case end >= 0:
			line = r.take(r.scanned+end, 1)
		case r.skipping && size > 0:
			r.drop()
			continue
		case size > r.Max+padding:
			return nil, r.refuse(false)
		case r.err == nil:
			r.scanned = len(pending)
			if !r.makeRoom() {
				return nil, r.refuse(true)
			}
			if r.OnWait != nil {
				r.OnWait(size > 0 || r.skipping)
			}
			r.fill()
			continue
		case size > 0 && errors.Is(r.err, io.EOF):
			line = r.take(len(pending), 0)
		default:
			r.Close()
			return nil, r.err
		}
		if r.skipping {
			r.skipping = false
			continue
		}
		line = bytes.TrimSuffix(bytes.TrimPrefix(line, []byte(bom)), []byte("\r"))
		if len(line) > r.Max {
			return nil, &Refusal{Head: head(line), Max: r.Max}
		}
		if len(line) > 0 && (line[0] > ' ' || len(bytes.TrimLeft(line, " \t\r")) > 0) {
			return line, nil
		}
	}
}

// Uncharge stops counting the last line against the budget, as the next call of Next would.
func (r *Reader) Uncharge() {
	r.Budget.Release(r.lent)
	r.lent = 0
}

// Detach leaves the last line's memory to whoever still uses it.
func (r *Reader) Detach() {
	if r.buf != nil {
		pending := r.pending()
		r.buf = chunks.Get().(*chunk)
		r.r, r.w = 0, copy(r.buf[:], pending)
	}
}

// Close gives back the Reader's memory. It does not close the source.
func (r *Reader) Close() {
	r.Uncharge()
	r.drop()
	r.park()
}

func (r *Reader) pending() []byte {
	if r.buf == nil {
		return r.rest
	}
	return r.buf[r.r:r.w]
}

// take removes a line that ends n bytes into the current chunk, and its terminator.
func (r *Reader) take(n, terminator int) []byte {
	r.acquire()
	line := r.buf[r.r : r.r+n : r.r+n]
	r.r += n + terminator
	if len(r.full) > 0 {
		parts := make([][]byte, 0, len(r.full)+1)
		for _, c := range r.full {
			parts = append(parts, c[:])
		}
		line = bytes.Join(append(parts, line), nil)
		r.lent, r.charged = r.charged, 0
	}
	r.endLine()
	return line
}

func (r *Reader) endLine() {
	for _, c := range r.full {
		chunks.Put(c)
	}
	r.Budget.Release(r.charged)
	r.full, r.scanned, r.charged = nil, 0, 0
}

// drop discards all unread input.
func (r *Reader) drop() {
	r.endLine()
	r.r, r.w, r.rest = 0, 0, nil
}

func (r *Reader) refuse(busy bool) error {
	start := r.pending()
	if len(r.full) > 0 {
		start = r.full[0][:]
	}
	err := &Refusal{Head: head(bytes.TrimPrefix(start, []byte(bom))), Max: r.Max, Busy: busy}
	r.drop()
	r.skipping = true
	return err
}

func head(line []byte) []byte { return bytes.Clone(line[:min(len(line), headSize)]) }

// makeRoom prepares for more of the current line, if the budget allows.
func (r *Reader) makeRoom() bool {
	if r.buf == nil {
		return true
	}
	if r.r > 0 {
		r.r, r.w = 0, copy(r.buf[:], r.pending())
	}
	if r.w == chunkSize {
		r.full = append(r.full, r.buf)
		r.buf, r.w, r.scanned = chunks.Get().(*chunk), 0, 0
	}
	if !r.large() {
		return true
	}
	more := (len(r.full)+1)*chunkSize - r.charged
	if more > 0 && !r.Budget.Take(more) {
		return false
	}
	r.charged += more
	return true
}

func (r *Reader) large() bool { return len(r.full) > 0 || r.w-r.r > budget.Small }

// park gives back the chunk before a wait, unless it holds a large part of a line.
func (r *Reader) park() {
	if r.buf == nil || r.large() {
		return
	}
	if r.w > r.r {
		r.rest = bytes.Clone(r.pending())
	}
	chunks.Put(r.buf)
	r.buf, r.r, r.w = nil, 0, 0
}

func (r *Reader) acquire() {
	if r.buf == nil {
		r.buf = chunks.Get().(*chunk)
		r.w, r.rest = copy(r.buf[:], r.rest), nil
	}
}

func (r *Reader) fill() {
	if r.raw != nil {
		if err := r.raw.Read(r.tryRead); err != nil {
			r.err = err
		}
		return
	}
	var n int
	if r.flowing || r.large() {
		r.acquire()
		n, r.err = r.src.Read(r.buf[r.w:])
	} else {
		if r.park(); r.idle == nil {
			r.idle = make([]byte, idleSize)
		}
		n, r.err = r.src.Read(r.idle)
		r.acquire()
		copy(r.buf[r.w:], r.idle[:n])
	}
	r.w += n
	r.flowing = n == idleSize
}

func (r *Reader) readSocket(fd uintptr) (done bool) {
	r.acquire()
	n, err := rawio.Read(fd, r.buf[r.w:])
	if errors.Is(err, rawio.ErrWouldBlock) {
		r.park()
		return false
	}
	r.w, r.err = r.w+n, err
	return true
}
