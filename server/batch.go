package server

import (
	"context"
	"sync"

	"github.com/rpcd/rpcd/internal/jsonrpc"
	"github.com/rpcd/rpcd/internal/rpcerr"
)

// A batch starts its members one by one, like separate messages, and collects their answers.
type batch struct {
	link    *link
	members [][]byte // yet to be started; the reader's
	counted bool     // in link.batches

	mu      sync.Mutex
	waiting int // members without an answer, and one for the reader
	count   int // members that may still add an answer
	text    []byte
	held    int     // how much of text is charged to the server's budget
	tasks   []*task // those answered
}

func (l *link) receiveBatch(line []byte) {
	members, err := jsonrpc.Split(line, l.conn.srv.limits.MaxBatch)
	if err != nil {
		l.receiveBad(line, nil, nil, err)
		return
	}
	_ = l.out.Wait(context.Background(), 0) // its answer may come from the reader alone
	l.batch = &batch{link: l, members: members, waiting: 1, count: len(members)}
	// Between two members nothing may be in flight, yet a shutdown has to wait.
	if l.batch.counted = !l.conn.srv.closing.Load(); l.batch.counted {
		l.batches.Add(1)
	}
}

// next returns the next member to start. After the last it lets the batch finish.
func (b *batch) next() ([]byte, bool) {
	if len(b.members) == 0 || b.link.conn.closed.Load() {
		b.members = nil
		b.done(nil)
		return nil, false
	}
	member := b.members[0]
	b.members = b.members[1:]
	return member, true
}

// expect adjusts the number of answers to wait for. b may be nil.
func (b *batch) expect(t *task, n int) {
	if b != nil && !t.notification {
		b.mu.Lock()
		b.waiting += n
		b.mu.Unlock()
	}
}

func (b *batch) refuse(id []byte, err error) {
	b.add(id, func(dst []byte) []byte { return jsonrpc.AppendError(dst, id, protocolError(err)) })
}

// reply implements [replier].
func (b *batch) reply(t *task, data []byte, err error) {
	if t.wantsAnswer() {
		b.add(t.id, func(dst []byte) []byte { return appendAnswer(dst, t, data, err) })
	}
	b.done(t)
}

// errorRoom is kept free in a batch's answer for each member that is still to
// come, in case it has to be told that its own answer does not fit.
const errorRoom = 320

func (b *batch) add(id []byte, answer func(dst []byte) []byte) {
	s := b.link.conn.srv
	b.mu.Lock()
	defer b.mu.Unlock()
	b.text = append(b.text, ',')
	start := len(b.text)
	b.text = answer(b.text)
	b.count--
	size := len(b.text) - start
	switch {
	case size <= errorRoom:
		s.buffered.Force(size)
	case len(b.text)+1+b.count*errorRoom > s.limits.MaxMessage:
		b.text = jsonrpc.AppendError(b.text[:start], id, rpcerr.ResponseTooLarge.Limit("max_message", s.limits.MaxMessage,
			"the answer does not fit in its batch; call this alone"))
		return
	case !s.buffered.Take(size):
		b.text = jsonrpc.AppendError(b.text[:start], id, protocolError(s.errAnswerDropped()))
		return
	}
	b.held += size
}

// done counts an answered task, or with nil the reader, and sends the batch's answer after the last.
func (b *batch) done(t *task) {
	b.mu.Lock()
	if t != nil {
		b.tasks = append(b.tasks, t)
	}
	b.waiting--
	last := b.waiting == 0
	b.mu.Unlock()
	if !last {
		return
	}
	l := b.link
	l.conn.srv.buffered.Release(b.held)
	if limit := l.conn.srv.limits.MaxMessage; len(b.text)+1 > limit {
		l.putError(nil, errResponseTooLarge(len(b.text)+1, limit))
	} else if len(b.text) > 0 {
		b.text[0] = '['
		_ = l.out.Put(0, func(dst []byte) []byte { return append(append(dst, b.text...), ']', '\n') })
	}
	if b.counted {
		l.batches.Add(-1)
	}
	if t != nil {
		l.out.Flush()
	}
	for _, t := range b.tasks {
		t.wasReplied()
	}
}
