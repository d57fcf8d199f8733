package core

import "github.com/kadenza-dht/kadenza/kadt"

// maxConnections bounds the connected peers that the core keeps track of. Any
// beyond it count as not connected, which costs only dial budget.
const maxConnections = 1 << 15

// link is what the core knows of one peer. It exists while the peer is
// connected or has a request.
type link struct {
	key       kadt.Key
	connected bool
	// identity is the peer's own word on its addresses, which outranks hearsay.
	// It is nil until the peer has been identified.
	identity        *kadt.Peer
	server, inbound bool
	// unseen says that admission has not been shown the identity, because a
	// request that may admit the peer was out when it came.
	unseen bool

	// claimed counts the requests that hold one of the peer's slots; sent, those
	// of them that are on their way; and overdue, those of them that are slow.
	claimed, sent, overdue int
	// parked holds the requests that wait for a slot.
	parked queue
}

func (c *Core) link(key kadt.Key) *link {
	rs := &c.requests
	l := rs.links[key]
	if l == nil {
		if rs.links == nil {
			rs.links = map[kadt.Key]*link{}
		}
		l = rs.spareLinks.take()
		l.key, rs.links[key] = key, l
	}
	return l
}

// prune forgets a link that has nothing to remember.
func (c *Core) prune(l *link) {
	if !l.connected && l.claimed == 0 {
		delete(c.requests.links, l.key)
		c.requests.spareLinks.give(l)
	}
}

func (c *Core) setConnected(l *link, connected bool) {
	switch rs := &c.requests; {
	case connected && !l.connected && rs.connections < maxConnections:
		l.connected = true
		rs.connections++
	case !connected && l.connected:
		l.connected, l.identity, l.server, l.unseen = false, nil, false, false
		rs.connections--
	}
}

// observe takes what the host says about a peer.
func (c *Core) observe(ev *kadt.Event) {
	l := c.link(ev.Peer.Key())
	switch ev.Kind {
	case kadt.Connected, kadt.Disconnected:
		c.setConnected(l, ev.Kind == kadt.Connected)
	case kadt.Identified:
		l.identity, l.server, l.inbound = ev.Peer, ev.Yes, ev.Inbound
		if _, seated := c.table.GetNode(l.key); l.server && !seated && l.sent > 0 {
			l.unseen = true
		} else {
			c.introduce(l)
		}
	default:
		c.feed(&c.upkeep[probe], &kadt.Event{Kind: kadt.Heard, Peer: ev.Peer})
		// A server that was turned away, or missed its check, gets another try.
		if _, seated := c.table.GetNode(l.key); l.server && !seated && l.claimed == 0 {
			c.introduce(l)
		}
	}
	c.prune(l)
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
	if *x = zero; len(*p) < maxPooled {
		*p = append(*p, x)
	}
}
