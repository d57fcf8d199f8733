package sim

import (
	"bytes"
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
	// marks has a byte for each of open, and checks another. They save a search from reading open.
	marks, checks []byte
	open          []connection
	nextTrim      kadt.Time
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

func (cs *connections) index(node *Node) int {
	for i := 0; ; i++ {
		skipped := bytes.IndexByte(cs.marks[i:], byte(node.seed))
		if skipped < 0 {
			return -1
		}
		i += skipped
		if cs.checks[i] == byte(node.seed>>8) && cs.open[i].to == node {
			return i
		}
	}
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

// connectedTo reports whether the host has a connection to a node that is still there.
func (p *process) connectedTo(node *Node) bool { return node.up && p.knowsOf(node) }

// connected is one end's side of a new connection.
func (p *process) connected(to *Node, server, inbound bool) {
	node, cs := p.node, &p.connections
	hadDeadOne := cs.remove(to)
	if hadDeadOne {
		p.step(kadt.Event{Kind: kadt.Disconnected, Peer: to.peer})
	}
	if inbound {
		p.makeRoomForInbound()
	}
	cs.marks, cs.checks = append(cs.marks, byte(to.seed)), append(cs.checks, byte(to.seed>>8))
	cs.open = append(cs.open, connection{to: to, opened: node.now(), life: to.life, inbound: inbound})
	connected := kadt.NewConnected(to.peer, !inbound)
	connected.Inbound = inbound
	p.step(connected)
	p.step(kadt.NewIdentified(to.peer, server, inbound))
	if len(cs.open) > highWater && node.now() >= cs.nextTrim {
		cs.nextTrim = node.now().Add(trimGap)
		node.schedule(trimGap, deed(p.trim), node, node)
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
		cs.marks[i], cs.checks[i], cs.open[i] = cs.marks[last], cs.checks[last], cs.open[last]
		cs.marks, cs.checks, cs.open = cs.marks[:last], cs.checks[:last], cs.open[:last]
	}
	return i >= 0
}

// disconnect closes a connection. The other end hears of it if packets get through.
func (p *process) disconnect(from *Node) {
	if from != nil && p.disconnected(from) {
		p.tellOfClosing(from)
	}
}

// hangUp closes the connections that the host has opened, but for some.
func (p *process) hangUp(except []*kadt.Peer) {
	for _, c := range slices.Clone(p.connections.open) {
		if !c.inbound && !slices.ContainsFunc(except, func(kept *kadt.Peer) bool { return kept.Key() == c.to.peer.Key() }) {
			p.disconnect(c.to)
		}
	}
}

// serve offers the protocol or withdraws it, and tells those who are connected, as identify does.
func (p *process) serve(on bool) {
	node := p.node
	p.serving = on
	for _, c := range p.connections.open {
		node.schedule(node.roundTrip(c.to)/2, deed(func() {
			if other := c.to.process; other != nil && other.knowsOf(node) {
				other.step(kadt.NewIdentified(node.peer, on, !c.inbound))
			}
		}), node, c.to)
	}
}

func (p *process) tellOfClosing(other *Node) {
	if p.node.reaches(other) {
		p.node.schedule(p.node.roundTrip(other)/2, &closing{p.node, other, p.node.now()}, other, other)
	}
}

// closing is the news that a connection has been closed, on its way to the other end.
type closing struct {
	by, to *Node
	at     kadt.Time
}

func (c *closing) happen() {
	p := c.to.process
	if p == nil {
		return
	}
	if open := p.connections.to(c.by); open != nil && open.opened <= c.at {
		p.connections.remove(c.by)
		p.breakHolds(c.by)
		p.step(kadt.Event{Kind: kadt.Disconnected, Peer: c.by.peer})
	}
}

// disconnectAll is for errands, and tells the other ends at once.
func (p *process) disconnectAll() {
	for _, c := range slices.Clone(p.connections.open) {
		p.disconnected(c.to)
		if other := c.to.process; other != nil && p.node.reaches(c.to) {
			other.disconnected(p.node)
		}
	}
}

// disconnected closes one end, and reports whether that was open. Its core may be in the middle of
// a step, so it is told next, unless a new connection has come by then.
func (p *process) disconnected(from *Node) (wasOpen bool) {
	if !p.connections.remove(from) {
		return false
	}
	p.breakHolds(from)
	p.node.schedule(0, deed(func() {
		if p.alive() && p.connections.to(from) == nil {
			p.step(kadt.Event{Kind: kadt.Disconnected, Peer: from.peer})
		}
	}), p.node, p.node)
	return true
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
	var room [2][2 * highWater]*Node
	strangers, kept := room[0][:0], room[1][:0]
	cs := &p.connections
	for _, c := range cs.open {
		head := c.to.head
		switch {
		case p.node.now().Sub(c.opened) < trimGrace:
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
		if cs.remove(node) {
			p.tellOfClosing(node)
			p.breakHolds(node)
			p.step(kadt.Event{Kind: kadt.Disconnected, Peer: node.peer})
		}
	}
}
