package sends

import (
	"cmp"
	"slices"
	"time"

	"github.com/kadenza-dht/kadenza/internal/peers"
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
	ours []*line
	// radius holds our nearest neighbours. It was taken from the snapshot measured.
	radius   uint64
	measured *routing.Snapshot
}

// connection is what the budget knows of one peer.
type connection struct {
	// peer is set once the peer has been dialled or opened.
	peer *kadt.Peer
	// listed says that the peer is in connections.ours.
	listed bool
	// opened says that the peer is connected, and that one of our sends did that.
	opened   bool
	lastUsed kadt.Time
	// givenUp is when the driver was told to disconnect, or zero.
	givenUp kadt.Time
	// writer is the operation that has asked the peer and may yet write to it.
	writer *Sender
}

// connectionChanged takes a Connected or a Disconnected.
func (m *Machine) connectionChanged(ev *kadt.Event) {
	if m.lineOf(ev.Peer.Key()) == nil && !m.limitsConnections() {
		return
	}
	l := m.lineTo(ev.Peer.Key())
	switch n := &l.connection; {
	case !l.peer.Connected():
		n.opened, n.givenUp = false, 0
	case ev.Kind == kadt.Connected && !ev.OpenedByUs():
		n.opened, n.givenUp = false, 0 // it may have been given to the caller
	case ev.OpenedByUs() && !n.opened:
		n.opened, n.peer, n.lastUsed = true, cmp.Or(n.peer, ev.Peer), m.now
	}
	if ev.Kind == kadt.Connected {
		m.shareDial(l)
		m.revive(l)
	}
	m.prune(l)
}

func (m *Machine) limitsConnections() bool {
	return m.hostLimit > 0 || m.highWater > 0 || m.cfg.MaxConnections > 0
}

// track lists a peer for as long as the node has connected it or is dialling it.
func (m *Machine) track(l *line) {
	dialing := !l.peer.Connected() && l.sent > 0
	ours := l.connection.opened || dialing
	if ours == l.connection.listed || !m.limitsConnections() {
		return
	}
	l.connection.listed = ours
	if ours {
		m.connections.ours = append(m.connections.ours, l)
	} else {
		m.connections.ours = slices.DeleteFunc(m.connections.ours, func(other *line) bool { return other == l })
	}
}

// use notes that a request has gone out on a connection.
func (m *Machine) use(r *request) {
	if !m.limitsConnections() {
		return
	}
	n := &r.line.connection
	n.peer, n.lastUsed, n.givenUp = r.peer, m.now, 0
	switch {
	case r.sender.writes() && r.message.Type == kadt.FindNode:
		n.writer = r.sender
	case n.writer == r.sender:
		n.writer = nil
	}
	m.track(r.line)
}

// room is the state of the budget at one moment.
type room struct {
	budget int
	// used counts our connections and dials.
	used int
}

func (m *Machine) connectionRoom() room {
	var r room
	others := m.book.Connections()
	for _, l := range m.connections.ours {
		switch {
		case !l.peer.Connected():
			r.used += l.dialWidth()
		case m.givenUpWithin(l, closingTime):
			others-- // it is being closed
		case m.givenUpWithin(l, offerAgain):
			// The driver has kept it open for somebody else.
		default:
			others--
			r.used++
		}
	}
	r.budget = m.connectionBudget(others)
	return r
}

// connectionBudget is two thirds of what other connections leave free of the host's
// limit, so it shrinks as the application takes more. It never falls below an eighth of
// the limit.
//
// The same goes for the high mark of the host's connection manager. A busy host sits at that mark, so
// there the budget keeps room for a lookup and a write, 2·k, unless that is more than half of it.
func (m *Machine) connectionBudget(others int) int {
	budget := cmp.Or(m.cfg.MaxConnections, peers.MaxConnected)
	if limit := m.hostLimit; limit > 0 {
		budget = min(budget, max((limit-others)*2/3, limit/8, 1))
	}
	if mark := m.highWater; mark > 0 {
		budget = min(budget, max((mark-others)*2/3, min(2*m.cfg.BucketSize, mark/2), 1))
	}
	return budget
}

// dialWidth is how many of the host's connections a dial is taken to hold. The host
// tries one address first, and all of them if that one is slow.
func (l *line) dialWidth() int {
	switch {
	case l.aborted == l.sent:
		return 0
	case l.overdue == 0:
		return 1
	default:
		return min(max(len(l.connection.peer.Addrs()), 1), maxDialWidth)
	}
}

func (m *Machine) givenUpWithin(l *line, d time.Duration) bool {
	return l.connection.givenUp != 0 && m.now.Sub(l.connection.givenUp) < d
}

// unused reports whether a connection is ours, has no request and has not been given up. A dial-back
// that waits for room does not count, since it needs another connection and may be waiting for this one's place.
func (m *Machine) unused(l *line) bool {
	return l.connection.opened && l.held == 0 && l.claimed == m.awaitingDial(l) && !m.givenUpWithin(l, offerAgain)
}

// idle reports whether a connection may be given up for the budget's sake.
func (m *Machine) idle(l *line) bool { return m.unused(l) && !m.isNeighbour(l) }

// hasConnectionFor reports whether the budget has room for a dial, or can make some.
// Upkeep leaves a quarter of it to the caller.
func (m *Machine) hasConnectionFor(p priority) bool {
	if !m.limitsConnections() {
		return true
	}
	r := m.connectionRoom()
	if p == background {
		r.budget -= r.budget / 4
	}
	for _, l := range m.connections.ours {
		if r.used < r.budget {
			return true
		}
		if l.peer.Connected() && m.idle(l) {
			r.used--
		}
	}
	return r.used-m.hangingWidth(yieldsTo(p)) < r.budget
}

// shed gives up what it can until the budget has so many connections free, for the sake of
// requests of some priority.
func (m *Machine) shed(free int, p priority) {
	for m.limitsConnections() {
		if r := m.connectionRoom(); r.used+free <= r.budget {
			return
		}
		if l := m.newestHanging(abandoned); l != nil {
			m.cutDialShort(l)
		} else if l := m.leastUseful(m.idle); l != nil {
			m.disconnect(l)
		} else if l := m.newestHanging(yieldsTo(p)); l != nil {
			m.cutDialShort(l)
		} else {
			return
		}
	}
}

// blocking returns the connection to give up because the host has refused to dial p, or
// nil. The host limits the connections to one IP address, so one of those goes first.
// With anywhere, any other will do.
func (m *Machine) blocking(p *kadt.Peer, anywhere bool) *line {
	sameMachine := func(l *line) bool { return m.unused(l) && sharesMachine(l.connection.peer, p) }
	l := m.leastUseful(sameMachine)
	if l == nil && anywhere {
		return m.leastUseful(m.idle)
	}
	return l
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

func (m *Machine) disconnect(l *line) {
	l.connection.givenUp = m.now
	m.out = append(m.out, kadt.Command{Kind: kadt.Disconnect, Peer: l.connection.peer})
}
