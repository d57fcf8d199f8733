package sim

import (
	"cmp"
	"slices"
	"time"

	"github.com/kadenza-dht/kadenza/kadt"
)

// A host's connection manager, with the settings of go-libp2p's and Kubo's marks.
const (
	lowWater, highWater = 32, 96
	trimGrace           = time.Minute
	trimGap             = 10 * time.Second
	// keepAlive is how long it takes to notice that the other end is gone.
	keepAlive = 30 * time.Second
)

// connections are a host's open connections. Both ends have an entry, and both use it.
type connections struct {
	// marks[i] is a few bits of open[i]'s key, and quick to search.
	marks    []uint16
	open     []connection
	nextTrim kadt.Time
	// kept and protected are the peers that the core has asked the host to favour, by the
	// heads of their keys.
	kept, protected []uint64
}

type connection struct {
	to     *Node
	opened kadt.Time
	// life is that of the other end, whose restart breaks the connection.
	life    uint16
	inbound bool
}

func markOf(node *Node) uint16 { return uint16(node.seed) }

func (cs *connections) index(node *Node) int {
	mark := markOf(node)
	for i, m := range cs.marks {
		if m == mark && cs.open[i].to == node {
			return i
		}
	}
	return -1
}

// to returns the connection to node, or nil.
func (cs *connections) to(node *Node) *connection {
	if i := cs.index(node); i >= 0 {
		return &cs.open[i]
	}
	return nil
}

func (cs *connections) keep(p *kadt.Peer, protected bool) {
	if protected {
		cs.protected = append(cs.protected, p.Key().Head())
	} else {
		cs.kept = append(cs.kept, p.Key().Head())
	}
}

func (cs *connections) release(p *kadt.Peer) {
	head := p.Key().Head()
	released := func(other uint64) bool { return other == head }
	cs.kept = slices.DeleteFunc(cs.kept, released)
	cs.protected = slices.DeleteFunc(cs.protected, released)
}

// connect opens a connection, and tells both ends of it.
func (p *process) connect(to *Node) {
	other := to.wake() // nil for an attacker, which has no core
	// Sends that have shared a dial each come here.
	if p.knowsOf(to) && (other == nil || other.knowsOf(p.node)) {
		return
	}
	p.connected(to, other == nil || other.serving, false)
	if other != nil {
		other.connected(p.node, p.serving, true)
	}
}

// knowsOf reports whether the host has a connection to a node, made since that last started.
func (p *process) knowsOf(node *Node) bool {
	c := p.connections.to(node)
	return c != nil && c.life == node.life
}

// connected is one end's side of a new connection.
func (p *process) connected(to *Node, server, inbound bool) {
	n, cs := p.node.net, &p.connections
	hadDeadOne := cs.remove(to)
	if hadDeadOne {
		p.step(kadt.Event{Kind: kadt.Disconnected, Peer: to.peer})
	}
	if inbound {
		p.makeRoomForInbound()
	}
	cs.marks = append(cs.marks, markOf(to))
	cs.open = append(cs.open, connection{to: to, opened: n.now, life: to.life, inbound: inbound})
	p.step(kadt.NewConnected(to.peer, !inbound))
	p.step(kadt.NewIdentified(to.peer, server, inbound))
	if len(cs.open) > highWater && n.now >= cs.nextTrim {
		cs.nextTrim = n.now.Add(trimGap)
		n.After(trimGap, p.trim)
	}
}

// makeRoomForInbound keeps inbound connections to half of the host's limit, by closing
// the oldest.
func (p *process) makeRoomForInbound() {
	limit := p.node.connectionLimit()
	if limit == 0 {
		return
	}
	inbound := slices.DeleteFunc(slices.Clone(p.connections.open), func(c connection) bool { return !c.inbound })
	if len(inbound) >= max(limit/2, 1) {
		oldest := slices.MinFunc(inbound, func(a, b connection) int { return cmp.Compare(a.opened, b.opened) })
		p.disconnect(oldest.to)
	}
}

// remove reports whether there was a connection to node.
func (cs *connections) remove(node *Node) bool {
	i, last := cs.index(node), len(cs.open)-1
	if i >= 0 {
		cs.marks[i], cs.open[i] = cs.marks[last], cs.open[last]
		cs.marks, cs.open = cs.marks[:last], cs.open[:last]
	}
	return i >= 0
}

// disconnect closes a connection. The other end hears of it if packets get through.
func (p *process) disconnect(from *Node) {
	if from == nil {
		return
	}
	p.disconnected(from)
	if other := from.process; other != nil && p.node.reaches(from) {
		other.disconnected(p.node)
	}
}

func (p *process) disconnectAll() {
	for _, c := range slices.Clone(p.connections.open) {
		p.disconnect(c.to)
	}
}

// disconnected is one end's side of that. Its core may be in the middle of a step, so it
// is told next, unless a new connection has come by then.
func (p *process) disconnected(from *Node) {
	wasOpen := p.connections.remove(from)
	if !wasOpen {
		return
	}
	p.node.net.After(0, func() {
		if p.alive() && p.connections.to(from) == nil {
			p.step(kadt.Event{Kind: kadt.Disconnected, Peer: from.peer})
		}
	})
}

// full reports whether the host would refuse to dial a node. Sends to one node share
// a connection or a dial.
func (p *process) full(to *Node) bool {
	limit := p.node.connectionLimit()
	if limit == 0 || p.connections.to(to) != nil {
		return false
	}
	dialing := map[*Node]bool{}
	for _, t := range p.rpcs {
		if t.holdsDial() && p.connections.to(t.to) == nil {
			dialing[t.to] = true
		}
	}
	return !dialing[to] && len(p.connections.open)+len(dialing)+int(p.node.occupied) >= limit
}

// trim is the host's connection manager. It closes connections that are neither new nor
// protected until lowWater of those are left, and the kept ones last.
func (p *process) trim() {
	if !p.alive() {
		return
	}
	var strangers, kept []*Node
	cs := &p.connections
	for _, c := range cs.open {
		head := c.to.peer.Key().Head()
		switch {
		case p.node.net.now.Sub(c.opened) < trimGrace:
		case slices.Contains(cs.protected, head):
		case slices.Contains(cs.kept, head):
			kept = append(kept, c.to)
		default:
			strangers = append(strangers, c.to)
		}
	}
	arbitrarily := func(a, b *Node) int { return cmp.Compare(a.seed, b.seed) }
	slices.SortFunc(strangers, arbitrarily)
	slices.SortFunc(kept, arbitrarily)
	closable := append(strangers, kept...)
	for _, node := range closable[:max(len(closable)-lowWater, 0)] {
		p.disconnect(node)
	}
}
