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
	// ours holds the peers that the node has connected to or is dialling. It is empty
	// if there is no budget.
	ours []*remotePeer
	// radius holds our nearest neighbours. It was taken from the snapshot measured.
	radius   uint64
	measured *routing.Snapshot
}

// connection is what the budget knows of one remote peer.
type connection struct {
	// peer is set once the remote peer has been dialled or opened.
	peer *kadt.Peer
	// listed says that the remote peer is in connections.ours.
	listed bool
	// opened says that the remote peer is connected, and that one of our sends did that.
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

// track lists a remote peer for as long as the node has connected it or is dialling it.
func (c *Core) track(rp *remotePeer) {
	dialing := !rp.connected && rp.sent > 0
	ours := rp.connection.opened || dialing
	if ours == rp.connection.listed || !c.limitsConnections() {
		return
	}
	rp.connection.listed = ours
	if ours {
		c.connections.ours = append(c.connections.ours, rp)
	} else {
		c.connections.ours = slices.DeleteFunc(c.connections.ours, func(other *remotePeer) bool { return other == rp })
	}
}

// use notes that a request has gone out on a connection.
func (c *Core) use(r *request) {
	if !c.limitsConnections() {
		return
	}
	n := &r.remote.connection
	n.peer, n.lastUsed, n.givenUp = r.peer, c.now, 0
	switch {
	case r.owner.writes() && r.message.Type == kadt.FindNode:
		n.writer = r.owner
	case n.writer == r.owner:
		n.writer = nil
	}
	c.track(r.remote)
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
	for _, rp := range c.connections.ours {
		switch {
		case !rp.connected:
			r.used += rp.dialWidth()
			r.busy += rp.dialWidth()
		case c.givenUpWithin(rp, closingTime):
			others-- // it is being closed
		case c.givenUpWithin(rp, offerAgain):
			// The driver has kept it open for somebody else.
		default:
			others--
			r.used++
			if !c.idle(rp) {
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
	budget := cmp.Or(c.params.Config.MaxConnections, maxRemotes)
	if limit := c.params.HostConnections; limit > 0 {
		budget = min(budget, max((limit-others)*2/3, limit/8, 1))
	}
	return budget
}

// dialWidth is how many of the host's connections a dial is taken to hold. The host
// tries one address first, and all of them if that one is slow.
func (rp *remotePeer) dialWidth() int {
	switch {
	case rp.aborted == rp.sent:
		return 0
	case rp.overdue == 0:
		return 1
	default:
		return min(max(len(rp.connection.peer.Addrs()), 1), maxDialWidth)
	}
}

func (c *Core) givenUpWithin(rp *remotePeer, d time.Duration) bool {
	return rp.connection.givenUp != 0 && c.now.Sub(rp.connection.givenUp) < d
}

// unused reports whether a connection is ours, has no request and has not been given up.
func (c *Core) unused(rp *remotePeer) bool {
	return rp.connection.opened && rp.claimed == 0 && !c.givenUpWithin(rp, offerAgain)
}

// idle reports whether a connection may be given up for the budget's sake.
func (c *Core) idle(rp *remotePeer) bool { return c.unused(rp) && !c.isNeighbour(rp) }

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

// shed gives up what it can until the budget has so many connections free.
func (c *Core) shed(free int) {
	for c.limitsConnections() {
		if r := c.connectionRoom(); r.used+free <= r.budget {
			return
		}
		if r := c.abandonedDial(); r != nil {
			c.abort(r)
			continue
		}
		rp := c.leastUseful(c.idle)
		if rp == nil {
			return
		}
		c.disconnect(rp)
	}
}

// abandoned reports whether a request is a slow dial that no operation waits for.
// It runs on only to show whether its peer is dead.
func (r *request) abandoned() bool {
	return r.owner == nil && !r.remote.connected && r.remote.sent-r.remote.aborted == 1
}

func (c *Core) abandonedWidth() (width int) {
	for r := c.requests.overdue[cold].head; r != nil; r = r.next {
		if r.abandoned() {
			width += r.remote.dialWidth()
		}
	}
	return width
}

// abandonedDial returns the oldest one, or nil.
func (c *Core) abandonedDial() *request {
	for r := c.requests.overdue[cold].head; r != nil; r = r.next {
		if r.abandoned() {
			return r
		}
	}
	return nil
}

// blocking returns the connection to give up because the host has refused to dial p, or
// nil. The host limits the connections to one IP address, so one of those goes first.
// With anywhere, any other will do.
func (c *Core) blocking(p *kadt.Peer, anywhere bool) *remotePeer {
	sameMachine := func(rp *remotePeer) bool { return c.unused(rp) && sharesMachine(rp.connection.peer, p) }
	rp := c.leastUseful(sameMachine)
	if rp == nil && anywhere {
		return c.leastUseful(c.idle)
	}
	return rp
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

func (c *Core) disconnect(rp *remotePeer) {
	rp.connection.givenUp = c.now
	c.out = append(c.out, kadt.Command{Kind: kadt.Disconnect, Peer: rp.connection.peer})
}
