package api

import (
	"net"
	"net/http"
	"slices"
	"sync"
)

// connections keeps a server within a limit. A new one always gets in, at the cost of the
// one that has been idle for longest, so that nobody can shut out /health by waiting.
type connections struct {
	limit int

	mu sync.Mutex
	// Both are in the order of their last change.
	idle, busy []net.Conn
}

// follow is an [http.Server.ConnState].
func (c *connections) follow(conn net.Conn, state http.ConnState) {
	c.mu.Lock()
	defer c.mu.Unlock()
	same := func(other net.Conn) bool { return other == conn }
	c.idle, c.busy = slices.DeleteFunc(c.idle, same), slices.DeleteFunc(c.busy, same)
	if state == http.StateNew && len(c.idle)+len(c.busy) >= c.limit {
		from := &c.idle
		if len(c.idle) == 0 {
			from = &c.busy
		}
		_ = (*from)[0].Close()
		*from = slices.Delete(*from, 0, 1)
	}
	switch state {
	case http.StateNew, http.StateIdle:
		c.idle = append(c.idle, conn)
	case http.StateActive:
		c.busy = append(c.busy, conn)
	default:
	}
}
