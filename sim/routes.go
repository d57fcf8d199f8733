package sim

import (
	"slices"
	"time"

	"github.com/kadenza-dht/kadenza/kadt"
)

const (
	// lossyShare is what a [Lossy] node loses. Half as many replies come twice, or late.
	lossyShare = 0.2
	// uselessAddresses is how many a node with [ManyAddresses] states besides the one that works.
	uselessAddresses = 11
	// A stock host has connectionsPerIP to one IP address. It allows burstPerIP new ones at
	// once, and then one in each gapPerIP.
	connectionsPerIP, burstPerIP, gapPerIP = 8, 16, 5 * time.Second
)

// reaches reports whether packets get from node to other and back.
func (node *Node) reaches(other *Node) bool {
	if node.trouble == nil && other.trouble == nil {
		return node.linked(other)
	}
	// The other node may be in another lane, so its time is not ours to read.
	awake := max(node.troubles().frozenUntil, other.troubles().frozenUntil) <= node.now()
	return node.sendsTo(other) && other.sendsTo(node) && awake
}

func (node *Node) linked(other *Node) bool {
	return other.up && !other.offline && !node.offline && (!node.net.split || node.apart == other.apart)
}

// sendsTo reports whether packets get from node to other.
func (node *Node) sendsTo(other *Node) bool {
	from, to := node.troubles(), other.troubles()
	noRoute := (from.cut || to.cut) && (node.seed*other.seed)>>63 == 0
	return node.linked(other) && !noRoute && (from.deaf || !to.deaf)
}

// troubles returns a copy of the node's, for reading.
func (node *Node) troubles() trouble {
	if node.trouble == nil {
		return trouble{}
	}
	return *node.trouble
}

// mishaps returns the shares of one node's requests to another that get no reply, two, or a late one.
func (node *Node) mishaps(to *Node) (loss, duplicates, late float64) {
	w := &node.net.world
	if node.trouble.isLossy() || to.trouble.isLossy() {
		return max(w.Loss, lossyShare), max(w.Duplicates, lossyShare/2), max(w.Late, lossyShare/2)
	}
	return w.Loss, w.Duplicates, w.Late
}

func (t *trouble) isLossy() bool  { return t != nil && t.lossy }
func (t *trouble) sharesIP() bool { return t != nil && t.sharedIP }

// newAddrs returns the addresses that a node moves to. Only the last one works.
func (node *Node) newAddrs() (addrs []kadt.Addr) {
	n := node.net
	for node.troubles().manyAddresses && len(addrs) < uselessAddresses {
		addrs = append(addrs, n.newAddr())
	}
	if !node.trouble.sharesIP() {
		return append(addrs, n.newAddr())
	}
	if n.sharedIP.Raw() == "" {
		n.sharedIP = n.newAddr()
	}
	raw := []byte(n.sharedIP.Raw())
	port := node.count()<<10 ^ uint64(node.number)
	raw[len(raw)-2], raw[len(raw)-1] = byte(port>>8), byte(port)
	addr, _ := kadt.ParseAddr(raw) // only its port has changed
	return append(addrs, addr)
}

// listensAt reports whether a dial of some addresses comes to the node.
func (node *Node) listensAt(known *kadt.Peer) bool {
	if node.role == client || node.role == walled {
		return false
	}
	addrs := node.peer.Addrs()
	return !node.moved || slices.Contains(known.Addrs(), addrs[len(addrs)-1])
}

// allowsIP reports whether the host takes one more connection with a node, and counts that.
func (p *process) allowsIP(other *Node) bool {
	if !other.trouble.sharesIP() {
		return true
	}
	open := 0
	for _, c := range p.connections.open {
		if c.to.trouble.sharesIP() {
			open++
		}
	}
	now := p.node.now()
	if open >= connectionsPerIP || p.sharedIPFree.Sub(now) >= burstPerIP*gapPerIP {
		return false
	}
	p.sharedIPFree = max(p.sharedIPFree, now).Add(gapPerIP)
	return true
}

// dropDeadConnections is for errands. Every host notices the connections whose other end is silent.
func (n *Network) dropDeadConnections() {
	for _, node := range n.nodes {
		p := node.process
		if p == nil {
			continue
		}
		for _, c := range slices.Clone(p.connections.open) {
			if !node.reaches(c.to) || c.life != c.to.life {
				p.disconnected(c.to)
			}
		}
	}
}
