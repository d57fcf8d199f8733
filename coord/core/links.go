package core

import (
	"cmp"
	"encoding/binary"
	"slices"
	"time"

	"github.com/kadenza-dht/kadenza/kadt"
)

// maxLinks bounds the connected peers that the core keeps track of. Any
// beyond it count as not connected, which costs only dial budget.
const maxLinks = 1 << 15

// link is what the core knows of one peer. It exists while the peer is
// connected or has a request.
type link struct {
	key       kadt.Key
	connected bool
	// connection is in use only if the node has a budget for connections.
	connection connection
	// identity is the peer's own word on its addresses, which outranks hearsay.
	// It is nil until the peer has been identified.
	identity        *kadt.Peer
	server, inbound bool
	// unseen says that admission has not been shown the identity, because a
	// request that may admit the peer was out when it came.
	unseen bool

	// roundTrip is about how long the last reply took, less its dial, or zero.
	roundTrip time.Duration

	// claimed counts the requests that hold one of the peer's slots; sent, those
	// of them that are on their way. Of those, overdue counts the slow and aborted
	// the ones that the driver has been told to give up.
	claimed, sent, overdue, aborted int
	// upkeep counts the slots that upkeep holds, which is half of them at most.
	upkeep int
	// parked holds the requests that wait for a slot.
	parked lanes
	// undialed lists those that have been put in budget.dialing. It may also name
	// some that have left that queue since.
	undialed []*request
	// puts lists the PUT_VALUE requests that are on their way, and laterPuts holds
	// those that must not overtake one of them.
	puts      []*request
	laterPuts queue
}

// fingerprint is a key that maps handle much faster. Without the salt, nobody can
// make two identities that share one.
func (rs *requests) fingerprint(key kadt.Key) uint64 {
	return key.Head()*rs.salt + binary.BigEndian.Uint64(key[8:])
}

func (c *Core) link(key kadt.Key) *link {
	rs := &c.requests
	l := rs.links[rs.fingerprint(key)]
	if l == nil {
		if rs.links == nil {
			rs.links = map[uint64]*link{}
		}
		l = rs.spareLinks.take()
		l.key, rs.links[rs.fingerprint(key)] = key, l
	}
	return l
}

// prune forgets a link that has nothing to remember.
func (c *Core) prune(l *link) {
	c.track(l)
	if !l.connected && l.claimed == 0 {
		delete(c.requests.links, c.requests.fingerprint(l.key))
		c.requests.spareLinks.give(l)
	}
}

func (c *Core) setConnected(l *link, connected bool) {
	switch rs := &c.requests; {
	case connected && !l.connected && rs.connections < maxLinks:
		l.connected = true
		rs.connections++
	case !connected && l.connected:
		l.connected, l.identity, l.server, l.unseen = false, nil, false, false
		l.connection.closed()
		rs.connections--
	}
}

func (c *Core) unconnected(p *kadt.Peer) bool {
	l := c.requests.links[c.requests.fingerprint(p.Key())]
	return l == nil || !l.connected
}

// quickest returns the n connected peers whose last replies came soonest.
func (c *Core) quickest(peers []*kadt.Peer, n int) []*kadt.Peer {
	roundTrip := func(p *kadt.Peer) time.Duration {
		if l := c.requests.links[c.requests.fingerprint(p.Key())]; l != nil && l.connected {
			return l.roundTrip
		}
		return 0
	}
	known := slices.DeleteFunc(slices.Clone(peers), func(p *kadt.Peer) bool { return roundTrip(p) == 0 })
	slices.SortStableFunc(known, func(a, b *kadt.Peer) int { return cmp.Compare(roundTrip(a), roundTrip(b)) })
	return known[:min(n, len(known))]
}

// observe takes what the host says about a peer.
func (c *Core) observe(ev *kadt.Event) {
	key := ev.Peer.Key()
	l := c.requests.links[c.requests.fingerprint(key)]
	if ev.Kind == kadt.Identified && ev.Yes {
		c.requests.refusers.offersProtocol(key, ev.Inbound)
	}
	switch {
	case ev.Kind == kadt.Connected:
		l = c.link(key)
		c.setConnected(l, true)
		if ev.Yes && l.connected {
			l.connection.openedTo(ev.Peer, c.now)
		}
		c.shareDial(l)
		c.prune(l)
	case ev.Kind == kadt.Heard:
		c.feed(&c.upkeep[probe], &kadt.Event{Kind: kadt.Heard, Peer: ev.Peer})
		// A server that was turned away, or missed its check, gets another try.
		if l != nil && l.server && l.claimed == 0 && !c.seated(key) {
			c.introduce(l)
		}
	case ev.Kind == kadt.Identified && l == nil:
		c.feed(&c.upkeep[admission], &kadt.Event{Kind: kadt.Identified, Peer: ev.Peer, Yes: ev.Yes, Inbound: ev.Inbound})
	case ev.Kind == kadt.Identified:
		l.identity, l.server, l.inbound = ev.Peer, ev.Yes, ev.Inbound
		l.unseen = l.server && l.sent > 0 && !c.seated(key)
		if !l.unseen {
			c.introduce(l)
		}
	case l != nil:
		c.setConnected(l, false)
		c.prune(l)
	}
}

func (c *Core) seated(key kadt.Key) bool {
	_, ok := c.table.GetNode(key)
	return ok
}

// introduce shows admission what a peer has said of itself.
func (c *Core) introduce(l *link) {
	l.unseen = false
	c.post(&c.upkeep[admission], kadt.Event{Kind: kadt.Identified, Peer: l.identity, Yes: l.server, Inbound: l.inbound})
}

// maxPooled bounds the objects that a pool keeps after a burst.
const maxPooled = 4096

// pool recycles objects, so that a warm step allocates nothing.
type pool[T link | request] []*T

func (p *pool[T]) take() *T {
	last := len(*p) - 1
	if last < 0 {
		return new(T)
	}
	x := (*p)[last]
	*p = (*p)[:last]
	return x
}

func (p *pool[T]) give(x *T) {
	var zero T
	*x = zero
	if len(*p) < maxPooled {
		*p = append(*p, x)
	}
}
