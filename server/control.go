package server

import (
	"bytes"
	"context"

	"github.com/rpcd/rpcd/internal/codec"
	"github.com/rpcd/rpcd/internal/jsonrpc"
	"github.com/rpcd/rpcd/internal/jsonscan"
	"github.com/rpcd/rpcd/internal/rpcerr"
)

// The reader's side of $/stream, $/end, $/credit and $/progress. The last three
// are ignored for an unknown id, since they may cross the call's answer.

func (l *link) receiveItem(params []byte) {
	id, seq, data := jsonrpc.Item(params)
	s := l.recent
	if s == nil || s.closed.Load() || !bytes.Equal(s.id, id) {
		s = l.stream(id)
		l.recent = s
	}
	if s == nil {
		l.putUnknownStream(orNull(jsonrpc.ID(id)))
	} else if err := s.push(seq, data); err != nil {
		s.fail(err)
	}
}

// putUnknownStream complains in a notification: a response would be a second answer to that id.
func (l *link) putUnknownStream(id []byte) {
	err := rpcerr.InvalidRequest.New("no stream with the id %s is open; it may have ended", clip(string(id)))
	params := append(append([]byte(`{"id":`), id...), ',')
	params = append(jsonrpc.AppendErrorMembers(params, err), '}')
	_ = l.out.Wait(context.Background(), stuckAfter)
	if !l.out.Full() {
		_ = l.out.Put(len(params), func(dst []byte) []byte {
			return append(jsonrpc.AppendRequest(dst, nil, "$/error", params, nil), '\n')
		})
	}
}

// loseItem fails the stream of an item that was refused, and reports whether it
// could tell which. If not, each stream fails at its end unless another item,
// by its seq, first shows that it has lost none.
func (l *link) loseItem(id []byte, err error) bool {
	if s := l.stream(id); s != nil {
		s.fail(err)
		return true
	}
	if id != nil {
		return false
	}
	l.mu.Lock()
	defer l.mu.Unlock()
	for _, s := range l.streams {
		if s.accepts {
			s.mu.Lock()
			s.doubt = err
			s.mu.Unlock()
		}
	}
	return false
}

func (l *link) receiveEnd(params []byte) {
	if s := l.stream(jsonscan.Member(params, "id")); s != nil && s.task != nil {
		s.finish(nil, nil)
	}
}

func (l *link) receiveCredit(params []byte) {
	s := l.stream(jsonscan.Member(params, "id"))
	if s == nil {
		return
	}
	n, ok := jsonscan.Count(jsonscan.Member(params, "n"))
	if !ok {
		s.fail(errField("n", "a whole number of items"))
		return
	}
	s.mu.Lock()
	defer s.mu.Unlock()
	s.credit = int(min(int64(s.credit)+n, 1<<30))
	s.signal()
}

func (l *link) receiveProgress(params []byte) {
	s := l.callTo(jsonscan.Member(params, "id"))
	var p Progress
	if s == nil || codec.Unmarshal(params, &p) != nil {
		return
	}
	p.Message = clip(p.Message)
	s.mu.Lock()
	defer s.mu.Unlock()
	if s.end == nil && s.reports < maxReports {
		s.queue = append(s.queue, parcel{report: &p})
		s.reports++
		s.signal()
	}
}
