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
	// protectedBuckets is the coordinator's.
	protectedBuckets = 2
	// keepAlive is how long it takes to notice that the other end is gone.
	keepAlive = 30 * time.Second
)

// connections are those that a process has dialled. Only the dialler reuses one.
type connections struct {
	// marks[i] is a few bits of open[i]'s key, and quick to search.
	marks    []uint16
	open     []connection
	nextTrim kadt.Time
}

type connection struct {
	to     *Node
	opened kadt.Time
	life   uint16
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

// connect opens a connection, and has both ends identify each other.
func (p *process) connect(to *Node) {
	n, cs := p.node.net, &p.connections
	if c := cs.to(to); c != nil {
		c.life = to.life
		return
	}
	cs.marks, cs.open = append(cs.marks, markOf(to)), append(cs.open, connection{to, n.now, to.life})
	other := to.wake()
	p.step(kadt.Event{Kind: kadt.Connected, Peer: to.peer, Yes: true})
	p.step(kadt.NewIdentified(to.peer, other == nil || other.serving, false))
	if other != nil {
		other.step(kadt.NewIdentified(p.node.peer, p.serving, true))
	}
	if len(cs.open) > highWater && n.now >= cs.nextTrim {
		cs.nextTrim = n.now.Add(trimGap)
		n.After(trimGap, p.trim)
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

func (p *process) disconnect(from *Node) {
	if p.connections.remove(from) {
		p.step(kadt.Event{Kind: kadt.Disconnected, Peer: from.peer})
	}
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

// close carries out a Disconnect. The core is in the middle of a step, and hears of it next.
func (p *process) close(to *Node) {
	if p.connections.remove(to) {
		p.soon(kadt.Event{Kind: kadt.Disconnected, Peer: to.peer})
	}
}

// trim closes connections that are neither new nor protected until lowWater of
// those are left. It keeps the table's peers for longest.
func (p *process) trim() {
	if !p.alive() {
		return
	}
	type candidate struct {
		connection
		seated int
	}
	var candidates []candidate
	n, self, buckets := p.node.net, p.node.peer.Key(), p.core.Snapshot().Buckets()
	for _, c := range p.connections.open {
		if n.now.Sub(c.opened) < trimGrace {
			continue
		}
		if i := self.CommonPrefixLength(c.to.peer.Key()); i >= len(buckets) || !slices.Contains(buckets[i], c.to.peer) {
			candidates = append(candidates, candidate{c, 0})
		} else if i >= protectedBuckets {
			candidates = append(candidates, candidate{c, 1})
		}
	}
	slices.SortFunc(candidates, func(a, b candidate) int { return cmp.Or(a.seated-b.seated, cmp.Compare(a.to.seed, b.to.seed)) })
	for _, c := range candidates[:max(len(candidates)-lowWater, 0)] {
		p.disconnect(c.to)
	}
}
