package mcp

import (
	"context"
	"fmt"
	"slices"
	"sync"

	"github.com/rpcd/rpcd/ack"
	"github.com/rpcd/rpcd/internal/codec"
	"github.com/rpcd/rpcd/internal/jsonrpc"
	"github.com/rpcd/rpcd/internal/mcpwire"
	"github.com/rpcd/rpcd/internal/rpcerr"
	"github.com/rpcd/rpcd/server"
)

// maxSubscriptions bounds the resources that one listener follows.
const maxSubscriptions = 1024

// maxListenURIs bounds the bytes of one request's URIs, since matching them
// against templates is slow.
const maxListenURIs = 128 << 10

// A notice is a change that a client can ask to hear of.
type notice struct{ method, uri string }

// A listener tells one client of changes: for a session, as long as it lasts,
// or else for one subscriptions/listen request. A notice that is still waiting
// is not queued again, so the queue is bounded and nobody waits for a client.
type listener struct {
	conn *server.Conn
	meta rawJSON // names the listen request; nil for a session
	wake chan struct{}

	mu       sync.Mutex
	followed map[notice]bool // true while it is in queue
	uris     int
	queue    []notice
}

func newListener(conn *server.Conn, meta rawJSON) *listener {
	return &listener{conn: conn, meta: meta, wake: make(chan struct{}, 1), followed: map[notice]bool{}}
}

// follow starts notices of the lists that methods announce.
func (l *listener) follow(methods ...string) {
	l.mu.Lock()
	defer l.mu.Unlock()
	for _, method := range methods {
		n := notice{method: method}
		if _, ok := l.followed[n]; !ok {
			l.followed[n] = false
		}
	}
}

func (l *listener) subscribe(uri string) error {
	l.mu.Lock()
	defer l.mu.Unlock()
	n := notice{mcpwire.ResourceUpdated, uri}
	if _, ok := l.followed[n]; ok {
		return nil
	}
	if l.uris == maxSubscriptions {
		return rpcerr.InvalidParams.New("already subscribed to %d resources, which is the limit; unsubscribe from one", maxSubscriptions)
	}
	l.followed[n] = false
	l.uris++
	return nil
}

func (l *listener) unsubscribe(uri string) {
	l.mu.Lock()
	defer l.mu.Unlock()
	n := notice{mcpwire.ResourceUpdated, uri}
	if _, ok := l.followed[n]; ok {
		delete(l.followed, n)
		l.uris--
		l.queue = slices.DeleteFunc(l.queue, func(queued notice) bool { return queued == n })
	}
}

func (l *listener) post(n notice) {
	l.mu.Lock()
	defer l.mu.Unlock()
	if queued, ok := l.followed[n]; !ok || queued {
		return
	}
	l.followed[n] = true
	l.queue = append(l.queue, n)
	select {
	case l.wake <- struct{}{}:
	default:
	}
}

func (l *listener) next() (n notice, ok bool) {
	l.mu.Lock()
	defer l.mu.Unlock()
	if len(l.queue) == 0 {
		return n, false
	}
	n, l.queue = l.queue[0], l.queue[1:]
	l.followed[n] = false
	return n, true
}

// run sends notices until ctx is done or the connection is ending.
func (l *listener) run(ctx context.Context) {
	for {
		select {
		case <-ctx.Done():
			return
		case <-l.conn.Context().Done():
			return
		case <-l.wake:
		}
		for n, ok := l.next(); ok && ctx.Err() == nil; n, ok = l.next() {
			// An error means that the connection is ending, which the select sees.
			_ = l.conn.Notify(ctx, n.method, struct {
				Meta rawJSON `json:"_meta,omitzero"`
				URI  string  `json:"uri,omitempty"`
			}{l.meta, n.uri})
		}
	}
}

// listeners is the set of running listeners. The zero value is empty.
type listeners struct {
	mu  sync.RWMutex
	set map[*listener]struct{}
}

func (ls *listeners) add(l *listener) {
	ls.mu.Lock()
	defer ls.mu.Unlock()
	if ls.set == nil {
		ls.set = map[*listener]struct{}{}
	}
	ls.set[l] = struct{}{}
}

func (ls *listeners) remove(l *listener) {
	ls.mu.Lock()
	defer ls.mu.Unlock()
	delete(ls.set, l)
}

// post gives n to the listeners whose clients may call m.
func (ls *listeners) post(n notice, m *server.Method) {
	ls.mu.RLock()
	defer ls.mu.RUnlock()
	for l := range ls.set {
		if principal, _ := l.conn.Principal(); m.Allows(principal) {
			l.post(n)
		}
	}
}

func (ls *listeners) listChanged(notification string, m *server.Method) {
	ls.post(notice{method: notification}, m)
}

type listenFilter struct {
	Tools     bool     `json:"toolsListChanged,omitempty"`
	Prompts   bool     `json:"promptsListChanged,omitempty"`
	Resources bool     `json:"resourcesListChanged,omitempty"`
	URIs      []string `json:"resourceSubscriptions,omitempty"`
}

type listenParams struct {
	Meta   rawJSON       `json:"_meta"`
	Filter *listenFilter `json:"notifications"`
}

func (s *Service) listen(x *exchange) ([]byte, error) {
	id := jsonrpc.ID(x.call.ID())
	if id == nil {
		return nil, rpcerr.InvalidRequest.New("%s needs an id", mcpwire.Listen)
	}
	var p listenParams
	if err := codec.Unmarshal(x.call.Params, &p); err != nil || p.Filter == nil {
		return nil, mcpwire.BadField("notifications", `an object such as {"toolsListChanged":true,"resourceSubscriptions":["a://uri"]}`)
	}
	size := 0
	for _, uri := range p.Filter.URIs {
		size += len(uri)
	}
	if len(p.Filter.URIs) > maxSubscriptions || size > maxListenURIs {
		return nil, mcpwire.BadField("notifications.resourceSubscriptions",
			fmt.Sprintf("at most %d URIs, of %d KiB in all", maxSubscriptions, maxListenURIs>>10))
	}
	p.Meta = fmt.Appendf(nil, `{%q:%s}`, mcpwire.KeySubscription, id)
	l := newListener(x.call.Conn(), p.Meta)
	if p.Filter.Tools {
		l.follow(mcpwire.ToolsChanged)
	}
	if p.Filter.Prompts {
		l.follow(mcpwire.PromptsChanged)
	}
	if p.Filter.Resources {
		l.follow(mcpwire.ResourcesChanged)
	}
	// The acknowledgement lists what was granted, and so tells of the rest.
	p.Filter.URIs = slices.DeleteFunc(p.Filter.URIs, func(uri string) bool {
		return x.Err() != nil || s.mayRead(x, uri) != nil || l.subscribe(uri) != nil
	})

	defer x.call.PauseTimeout()()
	s.listeners.add(l)
	defer s.listeners.remove(l)
	if err := l.conn.Notify(x, mcpwire.Acknowledged, p); err != nil {
		return nil, err
	}
	l.run(x)
	if x.plain() {
		return ack.Success(nil), nil
	}
	return fmt.Appendf(nil, `{"resultType":"complete","_meta":%s}`, p.Meta), nil
}
