package client

import (
	"bytes"
	"context"
	"encoding/json"
	"errors"
	"fmt"
	"io"
	"math"
	"strconv"
	"sync"
	"sync/atomic"

	"github.com/rpcd/rpcd/internal/codec"
	"github.com/rpcd/rpcd/internal/jsonrpc"
	"github.com/rpcd/rpcd/internal/jsonscan"
	"github.com/rpcd/rpcd/internal/rpcerr"
)

// progressQueue is how many reports wait for a slow callback; older ones go.
const progressQueue = 64

var errSendClosed = errors.New("the sending side of the stream is closed")

// flow is what travels under the id of one call, made or served, between its
// request and its response: items, credit, progress and cancellation.
type flow struct {
	link   *link
	id     []byte
	ctx    context.Context // ends with the call; its cause says why
	cancel context.CancelCauseFunc

	onResult func(result []byte) // run by the reader, before the next message
	answer   atomic.Pointer[answer]
	progress chan Progress

	window     int
	items      chan json.RawMessage // holds a window, so the reader never waits
	received   int64                // by the reader
	inputEnded bool                 // by the reader
	consumed   atomic.Int64

	credit   atomic.Int64
	credited chan struct{}
	sendMu   sync.Mutex // guards the rest, and keeps items in order
	sent     int64
	sendDone bool
	line     []byte
}

// answer is the response to a call that was made.
type answer struct {
	result json.RawMessage
	err    error
}

func (l *link) newFlow(ctx context.Context, id []byte) *flow {
	f := &flow{link: l, id: id}
	f.ctx, f.cancel = context.WithCancelCause(ctx)
	return f
}

// setWindow prepares f for items. With a window of 0 the other side has asked
// for no flow control.
func (f *flow) setWindow(window int) {
	f.window = window
	f.items = make(chan json.RawMessage, positiveOr(window, maxWindow))
	f.credited = make(chan struct{}, 1)
	f.credit.Store(int64(positiveOr(window, math.MaxInt)))
}

// open starts routing messages to f.
func (f *flow) open() {
	f.link.mu.Lock()
	defer f.link.mu.Unlock()
	f.link.flows[string(jsonrpc.Key(f.id))] = f
}

func (f *flow) close(cause error) {
	f.link.mu.Lock()
	delete(f.link.flows, string(jsonrpc.Key(f.id)))
	f.link.mu.Unlock()
	f.cancel(cause)
}

// deliver, endInput, addCredit and noteProgress run on the reading goroutine.

func (f *flow) deliver(seq, data []byte) {
	if f.items == nil || f.inputEnded || f.ctx.Err() != nil {
		return
	}
	if n, ok := jsonscan.Count(seq); !ok || n != f.received {
		f.cancel(rpcerr.InvalidRequest.New("the server sent the item with seq %.20s where %d was due", seq, f.received))
		return
	}
	f.received++
	if data == nil {
		data = []byte("null")
	}
	select {
	case f.items <- bytes.Clone(data):
	default:
		f.cancel(rpcerr.InvalidRequest.New("the server overran the window of %d items", cap(f.items)))
	}
}

func (f *flow) endInput() {
	if f.items != nil && !f.inputEnded {
		f.inputEnded = true
		close(f.items)
	}
}

func (f *flow) addCredit(raw []byte) {
	if n, ok := jsonscan.Count(raw); ok && f.window > 0 {
		f.credit.Add(min(n, math.MaxInt32))
		wake(f.credited)
	}
}

func (f *flow) noteProgress(params []byte) {
	var p Progress
	if f.progress == nil || codec.Unmarshal(params, &p) != nil {
		return
	}
	if len(f.progress) == cap(f.progress) {
		select {
		case <-f.progress:
		default:
		}
	}
	f.progress <- p
}

// recv returns the next item, and io.EOF after $/end. Items that came before
// the call ended are still returned; then the error is the cause of its end.
func (f *flow) recv() (json.RawMessage, error) {
	var item json.RawMessage
	var ok bool
	select {
	case item, ok = <-f.items:
	default:
		select {
		case item, ok = <-f.items:
		case <-f.ctx.Done():
			select {
			case item, ok = <-f.items:
			default:
				return nil, context.Cause(f.ctx)
			}
		}
	}
	if !ok {
		return nil, io.EOF
	}
	if lump := int64(f.window+1) / 2; lump > 0 && f.consumed.Add(1)%lump == 0 && f.ctx.Err() == nil {
		f.link.signal("$/credit", `{"id":%s,"n":%d}`, f.id, lump)
	}
	return item, nil
}

// send waits for credit and sends one item.
func (f *flow) send(item any) error {
	f.sendMu.Lock()
	defer f.sendMu.Unlock()
	if f.sendDone {
		return errSendClosed
	}
	for f.credit.Load() <= 0 && f.ctx.Err() == nil {
		select {
		case <-f.credited:
		case <-f.ctx.Done():
		}
	}
	if f.ctx.Err() != nil {
		return context.Cause(f.ctx)
	}
	line := append(append(f.line[:0], `{"jsonrpc":"2.0","method":"$/stream","params":{"id":`...), f.id...)
	line = strconv.AppendInt(append(line, `,"seq":`...), f.sent, 10)
	line, err := codec.Append(append(line, `,"data":`...), item)
	if err != nil {
		return fmt.Errorf("encoding a stream item: %w", err)
	}
	if line = append(line, "}}"...); cap(line) <= highWater {
		f.line = line
	}
	f.sent++
	f.credit.Add(-1)
	return f.write(line)
}

func (f *flow) write(line []byte) error {
	err := f.link.out.withRoom(f.ctx, func() error {
		f.link.out.append(line)
		return nil
	})
	if err != nil && f.ctx.Err() != nil {
		return context.Cause(f.ctx)
	}
	return err
}

// closeSend refuses further items, and reports whether it was the first to.
func (f *flow) closeSend() bool {
	f.sendMu.Lock()
	defer f.sendMu.Unlock()
	first := !f.sendDone
	f.sendDone = true
	return first
}
