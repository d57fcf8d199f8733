package core

import (
	"cmp"
	"encoding/binary"
	"slices"
	"time"

	"github.com/kadenza-dht/kadenza/kadt"
)

// maxRemotes bounds the connected peers that the core keeps track of. Any
// beyond it count as not connected, which costs only dial budget.
const maxRemotes = 1 << 15

// remotePeer is what the core knows of one peer. It exists while the peer is
// connected or has a request.
type remotePeer struct {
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
	parked priorityQueues
	// undialed lists those that have been put in budget.dialing. It may also name
	// some that have left that queue since.
	undialed []*request
}

// fingerprint is a key that maps handle much faster. Without the salt, nobody can
// make two identities that share one.
func (rs *requests) fingerprint(key kadt.Key) uint64 {
	return key.Head()*rs.salt + binary.BigEndian.Uint64(key[8:])
}

// remoteOf returns nil for a peer that is not tracked.
func (rs *requests) remoteOf(key kadt.Key) *remotePeer { return rs.remotes.Get(rs.fingerprint(key)) }

func (c *Core) remote(key kadt.Key) *remotePeer {
	rs := &c.requests
	rp := rs.remoteOf(key)
	if rp == nil {
		rp = rs.remotePool.take()
		rp.key = key
		rs.remotes.Put(rs.fingerprint(key), rp)
	}
	return rp
}

// prune forgets a remote peer that has nothing to remember.
func (c *Core) prune(rp *remotePeer) {
	c.track(rp)
	if !rp.connected && rp.claimed == 0 {
		c.requests.remotes.Delete(c.requests.fingerprint(rp.key))
		c.requests.remotePool.give(rp)
	}
}

func (c *Core) setConnected(rp *remotePeer, connected bool) {
	switch rs := &c.requests; {
	case connected && !rp.connected && rs.connections < maxRemotes:
		rp.connected = true
		rs.connections++
		c.solitude.strangers += rp.stranger()
	case !connected && rp.connected:
		c.solitude.strangers -= rp.stranger()
		rp.connected, rp.identity, rp.server, rp.unseen = false, nil, false, false
		rp.connection.closed()
		rs.connections--
	}
}

// stranger is 1 for a peer that is connected and has not been identified, and otherwise 0.
func (rp *remotePeer) stranger() int {
	if rp.connected && rp.identity == nil {
		return 1
	}
	return 0
}

func (c *Core) unconnected(p *kadt.Peer) bool {
	rp := c.requests.remoteOf(p.Key())
	return rp == nil || !rp.connected
}

// quickest returns the n connected peers whose last replies came soonest.
func (c *Core) quickest(peers []*kadt.Peer, n int) []*kadt.Peer {
	roundTrip := func(p *kadt.Peer) time.Duration {
		if rp := c.requests.remoteOf(p.Key()); rp != nil && rp.connected {
			return rp.roundTrip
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
	rp := c.requests.remoteOf(key)
	if ev.IsServer() {
		c.requests.refusers.offersProtocol(key, ev.Inbound)
		c.cache.Returned(ev.Peer)
		c.solitude.inVain = false
	}
	switch {
	case ev.Kind == kadt.Connected:
		rp = c.remote(key)
		c.setConnected(rp, true)
		if ev.OpenedByUs() && rp.connected {
			rp.connection.openedTo(ev.Peer, c.now)
		}
		c.shareDial(rp)
		c.prune(rp)
	case ev.Kind == kadt.Heard:
		c.feed(&c.upkeep[probe], &kadt.Event{Kind: kadt.Heard, Peer: ev.Peer})
		// A server that was turned away, or missed its check, gets another try.
		if rp != nil && rp.server && rp.claimed == 0 && !c.seated(key) {
			c.introduce(rp)
		}
	case ev.Kind == kadt.Identified && rp == nil:
		c.feed(&c.upkeep[admission], new(kadt.NewIdentified(ev.Peer, ev.IsServer(), ev.Inbound)))
	case ev.Kind == kadt.Identified:
		c.solitude.strangers -= rp.stranger()
		rp.identity, rp.server, rp.inbound = ev.Peer, ev.IsServer(), ev.Inbound
		rp.unseen = rp.server && rp.sent > 0 && !c.seated(key)
		if !rp.unseen {
			c.introduce(rp)
		}
	case rp != nil:
		c.setConnected(rp, false)
		c.prune(rp)
	}
}

func (c *Core) seated(key kadt.Key) bool {
	_, ok := c.table.GetNode(key)
	return ok
}

// introduce shows admission what a peer has said of itself.
func (c *Core) introduce(rp *remotePeer) {
	rp.unseen = false
	c.post(&c.upkeep[admission], kadt.NewIdentified(rp.identity, rp.server, rp.inbound))
}
