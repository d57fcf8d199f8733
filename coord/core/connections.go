package core

import (
	"cmp"
	"slices"
	"time"

	"github.com/kadenza-dht/kadenza/kadt"
	"github.com/kadenza-dht/kadenza/routing"
)

const (
	// closingTime is how long the driver gets to close a connection. One that is
	// still open then has another use, and is offered again after offerAgain.
	closingTime = time.Second
	offerAgain  = 30 * time.Second
	// maxDialWidth is how many addresses of one peer go-libp2p dials at once. Each
	// takes a connection of the host's limit.
	maxDialWidth = 8
)

// connections keeps what the node has opened within a budget. To make room it
// gives up the idle connection that is worth least.
type connections struct {
	// ours holds the links that the node has connected or is dialling. It is empty
	// if there is no budget.
	ours []*link
	// radius holds our nearest neighbours. It was taken from the snapshot measured.
	radius   uint64
	measured *routing.Snapshot
}

// connection is what the budget knows of one link.
type connection struct {
	// peer is set once the link has been dialled or opened.
	peer *kadt.Peer
	// listed says that the link is in connections.ours.
	listed bool
	// opened says that the link is connected, and that one of our sends did that.
	opened   bool
	lastUsed kadt.Time
	// givenUp is when the driver was told to disconnect, or zero.
	givenUp kadt.Time
	// writer is the operation that has asked the peer and may yet write to it.
	writer *process
}

func (n *connection) openedTo(p *kadt.Peer, now kadt.Time) {
	if !n.opened {
		n.opened, n.peer, n.lastUsed = true, cmp.Or(n.peer, p), now
	}
}

func (n *connection) closed() { n.opened, n.givenUp = false, 0 }

func (c *Core) limitsConnections() bool {
	return c.params.HostConnections > 0 || c.params.Config.MaxConnections > 0
}

// track lists a link for as long as the node has connected it or is dialling it.
func (c *Core) track(l *link) {
	ours := l.connection.opened || !l.connected && l.sent > 0
	if ours == l.connection.listed || !c.limitsConnections() {
		return
	}
	l.connection.listed = ours
	if ours {
		c.connections.ours = append(c.connections.ours, l)
	} else {
		c.connections.ours = slices.DeleteFunc(c.connections.ours, func(other *link) bool { return other == l })
	}
}

// use notes that a request has gone out on its link.
func (c *Core) use(r *request) {
	if !c.limitsConnections() {
		return
	}
	n := &r.link.connection
	n.peer, n.lastUsed, n.givenUp = r.peer, c.now, 0
	switch {
	case r.owner.writes() && r.message.Type == kadt.FindNode:
		n.writer = r.owner
	case n.writer == r.owner:
		n.writer = nil
	}
	c.track(r.link)
}

func (p *process) writes() bool {
	return p.task != nil && (p.task.Kind == kadt.TaskPutValue || p.task.Kind == kadt.TaskProvide || p.task.Kind == kadt.TaskPublish)
}

// room is the state of the budget at one moment.
type room struct {
	budget int
	// used counts our connections and dials, and busy those that cannot be given up.
	used, busy int
}

func (c *Core) connectionRoom() room {
	var r room
	others := c.requests.connections
	for _, l := range c.connections.ours {
		switch {
		case !l.connected:
			r.used += l.dialWidth()
			r.busy += l.dialWidth()
		case c.givenUpWithin(l, closingTime):
			others-- // it is being closed
		case c.givenUpWithin(l, offerAgain):
			// The driver has kept it open for somebody else.
		default:
			others--
			r.used++
			if !c.idle(l) {
				r.busy++
			}
		}
	}
	r.budget = c.connectionBudget(others)
	return r
}

// connectionBudget is two thirds of what other connections leave free of the host's
// limit, so it shrinks as the application takes more. It never falls below an eighth of
// the limit.
func (c *Core) connectionBudget(others int) int {
	budget := cmp.Or(c.params.Config.MaxConnections, maxLinks)
	if limit := c.params.HostConnections; limit > 0 {
		budget = min(budget, max((limit-others)*2/3, limit/8, 1))
	}
	return budget
}

// dialWidth is how many of the host's connections a dial is taken to hold. The host
// tries one address first, and all of them if that one is slow.
func (l *link) dialWidth() int {
	switch {
	case l.aborted == l.sent:
		return 0
	case l.overdue == 0:
		return 1
	default:
		return min(max(len(l.connection.peer.Addrs()), 1), maxDialWidth)
	}
}

func (c *Core) givenUpWithin(l *link, d time.Duration) bool {
	return l.connection.givenUp != 0 && c.now.Sub(l.connection.givenUp) < d
}

// unused reports whether a connection is ours, has no request and has not been given up.
func (c *Core) unused(l *link) bool {
	return l.connection.opened && l.claimed == 0 && !c.givenUpWithin(l, offerAgain)
}

// idle reports whether a connection may be given up for the budget's sake.
func (c *Core) idle(l *link) bool { return c.unused(l) && !c.isNeighbour(l) }

// hasConnectionFor reports whether the budget has room for a dial, or can make some.
// Upkeep leaves a quarter of it to the caller.
func (c *Core) hasConnectionFor(p priority) bool {
	if !c.limitsConnections() {
		return true
	}
	r := c.connectionRoom()
	if p == background {
		r.budget -= r.budget / 4
	}
	return r.busy < r.budget || r.busy-c.abandonedWidth() < r.budget
}

// makeRoomInBudget frees a connection for a dial that is about to begin.
func (c *Core) makeRoomInBudget() { c.shed(1) }

// trimConnections returns to the budget after that has shrunk or dials have widened.
func (c *Core) trimConnections() { c.shed(0) }

// shed gives up what it can until the budget has spare connections left.
func (c *Core) shed(spare int) {
	for c.limitsConnections() {
		if r := c.connectionRoom(); r.used+spare <= r.budget {
			return
		}
		if !c.abortAbandonedDial() && !c.disconnect(c.leastUseful(c.idle)) {
			return
		}
	}
}

// abandoned reports whether a request is a slow dial that no operation waits for.
// It runs on only to show whether its peer is dead.
func (r *request) abandoned() bool {
	return r.owner == nil && !r.link.connected && r.link.sent-r.link.aborted == 1
}

func (c *Core) abandonedWidth() (width int) {
	for r := c.requests.overdue[cold].head; r != nil; r = r.next {
		if r.abandoned() {
			width += r.link.dialWidth()
		}
	}
	return width
}

func (c *Core) abortAbandonedDial() bool {
	for r := c.requests.overdue[cold].head; r != nil; r = r.next {
		if r.abandoned() {
			c.abort(r)
			return true
		}
	}
	return false
}

// makeRoomAtHost gives up a connection because the host has refused to dial p. The
// host limits the connections to one IP address, so one of those goes first. With
// anywhere, any other will do.
func (c *Core) makeRoomAtHost(p *kadt.Peer, anywhere bool) bool {
	sameMachine := func(l *link) bool { return c.unused(l) && sharesMachine(l.connection.peer, p) }
	return c.disconnect(c.leastUseful(sameMachine)) || anywhere && c.disconnect(c.leastUseful(c.idle))
}

// sharesMachine reports whether two peers have an IPv4 address or an IPv6 /56 in
// common, which is how go-libp2p counts.
func sharesMachine(a, b *kadt.Peer) bool {
	machine := func(addr kadt.Addr) string {
		const ip4, ip6 = 0x04, 0x29 // the first byte of the binary form
		switch raw := addr.Raw(); raw[0] {
		case ip4:
			return raw[:1+4]
		case ip6:
			return raw[:1+7]
		default:
			return raw
		}
	}
	return slices.ContainsFunc(a.Addrs(), func(first kadt.Addr) bool {
		return slices.ContainsFunc(b.Addrs(), func(second kadt.Addr) bool { return machine(first) == machine(second) })
	})
}

// disconnect gives up a connection, and reports false for nil.
func (c *Core) disconnect(l *link) bool {
	if l == nil {
		return false
	}
	l.connection.givenUp = c.now
	c.out = append(c.out, kadt.Command{Kind: kadt.Disconnect, Peer: l.connection.peer})
	return true
}
