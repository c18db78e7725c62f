package httprpc

import (
	"container/list"
	"crypto/tls"
	"net"
	"net/http"
	"sync"
)

// A waitingRoom holds the connections that have no request in a handler. They
// have shown no token and take none of the server's slots, so something else
// must bound them: when the room is full, the longest wait is ended. Refusing
// the newcomer instead would let a stranger keep everybody out.
type waitingRoom struct {
	size int

	mu     sync.Mutex                 // guards what follows
	order  list.List                  // of waiter, oldest first
	places map[net.Conn]*list.Element // every open connection; nil while in a handler
}

func newWaitingRoom(size int) *waitingRoom {
	return &waitingRoom{size: size, places: map[net.Conn]*list.Element{}}
}

type waiter struct {
	conn net.Conn
	used bool // it has had a request, whose response may still be on its way
}

func (w *waitingRoom) observe(c net.Conn, state http.ConnState) {
	w.mu.Lock()
	defer w.mu.Unlock()
	switch state {
	case http.StateNew:
		w.add(waiter{conn: c})
	case http.StateClosed, http.StateHijacked:
		w.remove(c)
		delete(w.places, c)
	}
}

// leave is for the start of a request.
func (w *waitingRoom) leave(c net.Conn) {
	w.mu.Lock()
	defer w.mu.Unlock()
	w.remove(c)
}

// reenter is for its end, and reports whether net/http still has c.
func (w *waitingRoom) reenter(c net.Conn) bool {
	w.mu.Lock()
	defer w.mu.Unlock()
	place, open := w.places[c]
	if open && place == nil {
		w.add(waiter{conn: c, used: true})
	}
	return open
}

func (w *waitingRoom) add(newcomer waiter) {
	if w.order.Len() >= w.size {
		oldest := w.order.Front().Value.(waiter).conn
		w.remove(oldest)
		hangUp(oldest)
	}
	w.places[newcomer.conn] = w.order.PushBack(newcomer)
}

func (w *waitingRoom) remove(c net.Conn) {
	if place := w.places[c]; place != nil {
		w.order.Remove(place)
		w.places[c] = nil
	}
}

// closeUnused ends the connections that never sent a request. A shutdown of
// net/http would wait for them, and browsers open them on speculation.
func (w *waitingRoom) closeUnused() {
	w.mu.Lock()
	defer w.mu.Unlock()
	for c, place := range w.places {
		if place != nil && !place.Value.(waiter).used {
			hangUp(c)
		}
	}
}

// hangUp does not block, as the farewell of TLS can.
func hangUp(c net.Conn) {
	if secure, ok := c.(*tls.Conn); ok {
		c = secure.NetConn()
	}
	_ = c.Close()
}
