package server

import (
	"errors"
	"math"

	"github.com/sourcegraph/jsonrpc2"

	"github.com/rpcd/rpcd/ack"
	"github.com/rpcd/rpcd/internal/codec"
	"github.com/rpcd/rpcd/internal/jsonrpc"
	"github.com/rpcd/rpcd/internal/outbox"
	"github.com/rpcd/rpcd/internal/rpcerr"
)

// reply implements [replier] for a request that came alone.
func (l *link) reply(t *task, data []byte, err error) {
	if t.wantsAnswer() {
		l.putAnswer(t, data, err)
		if l.inline.Load() != t { // the reader flushes before it waits
			l.out.Flush()
		}
	}
	t.wasReplied()
}

func (t *task) wantsAnswer() bool { return !t.notification && !t.outcome.Load().silent }

func (l *link) putAnswer(t *task, data []byte, err error) {
	s := l.conn.srv
	if err != nil {
		data = appendAnswer(nil, t, nil, err)
	}
	size := len(data)
	if err == nil {
		size += len(t.id) + len(`{"jsonrpc":"2.0","id":,"result":{"success":true,"data":}}`)
	}
	if size > s.limits.MaxMessage {
		l.putError(t.id, errResponseTooLarge(size, s.limits.MaxMessage))
		return
	}
	refusal := l.out.Put(size, func(dst []byte) []byte {
		if err != nil {
			return append(append(dst, data...), '\n')
		}
		return append(appendAnswer(dst, t, data, nil), '\n')
	})
	if refusal != nil && errors.Is(refusal, outbox.ErrNoMemory) {
		l.putError(t.id, s.errAnswerDropped())
	}
}

func (s *Server) errAnswerDropped() error {
	return rpcerr.Busy.Limit("max_buffered", s.limits.MaxBuffered, "the call ran, but the server holds too much for its connections to send so large an answer")
}

func appendAnswer(dst []byte, t *task, data []byte, err error) []byte {
	switch failure, failed := err.(*ack.Error); { //nolint:errorlint // classified, so never wrapped
	case failed:
		return jsonrpc.AppendResult(dst, t.id, ack.Failure(failure))
	case err != nil:
		return jsonrpc.AppendError(dst, t.id, protocolError(err))
	case t.call.entry.bare():
		return jsonrpc.AppendResult(dst, t.id, data)
	}
	return jsonrpc.AppendSuccess(dst, t.id, data)
}

func protocolError(err error) *jsonrpc2.Error {
	if e, ok := errors.AsType[*jsonrpc2.Error](err); ok {
		return e
	}
	return rpcerr.Internal.New("%v", err)
}

// putError queues an error. It is never refused for its size, so that a caller is always told.
func (l *link) putError(id []byte, err error) {
	_ = l.out.Put(0, func(dst []byte) []byte {
		return append(jsonrpc.AppendError(dst, id, protocolError(err)), '\n')
	})
}

func (l *link) putProgress(t *task, p Progress) {
	if l.out.Full() || math.IsNaN(p.Done+p.Total) || math.IsInf(p.Done+p.Total, 0) {
		return
	}
	p.Message = clip(p.Message)
	report, err := codec.Marshal(&p)
	if err != nil {
		return
	}
	params := append(append(append([]byte(`{"id":`), t.id...), ','), report[1:]...)
	_ = l.out.Put(0, func(dst []byte) []byte {
		if t.settled() {
			return dst
		}
		return append(jsonrpc.AppendRequest(dst, nil, "$/progress", params, nil), '\n')
	})
	l.out.Kick()
}
