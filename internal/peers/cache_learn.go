package peers

import (
	"cmp"
	"math"
	"time"

	"github.com/kadenza-dht/kadenza/kadt"
)

// learn takes the peers that a reply names.
func (c *Cache) learn(now kadt.Time, request, reply *kadt.Message) {
	if c.off() {
		return
	}
	named, news := reply.Closer[:min(len(reply.Closer), kadt.MaxCloser)], false
	if request.Type == kadt.FindNode && len(named) > 0 && string(named[0].ID()) == request.Key {
		named = named[1:] // the peer that is sought may be a client
	}
	// Most replies name nobody new, and those need no screening.
	at := secondOf(now)
	for _, p := range named {
		if e := c.find(p); e != nil && e.peer.Covers(p) {
			e.named = at
		} else {
			news = true
		}
	}
	if !news {
		return
	}
	var room [kadt.MaxCloser]*kadt.Peer
	for _, p := range c.rules.Many(room[:0:c.cfg.BucketSize], named) {
		c.named(now, p)
	}
}

func (c *Cache) named(now kadt.Time, p *kadt.Peer) {
	e := c.find(p)
	if e == nil {
		c.insert(now, entry{head: p.Key().Head(), peer: p, named: secondOf(now)})
		return
	}
	e.named = secondOf(now)
	// Nobody's word replaces the address at which a server has answered.
	if e.peer.Covers(p) || c.proven(now, e, c.horizon(now)) {
		return
	}
	c.readdress(now, e, e.peer.Merge(p))
}

// answered takes a server at the addresses that it has answered at, or states. A round trip of
// zero is unknown.
func (c *Cache) answered(now kadt.Time, p *kadt.Peer, roundTrip time.Duration) {
	if c.off() {
		return
	}
	p = c.rules.One(p)
	if p == nil {
		return
	}
	e := c.find(p)
	next := entry{head: p.Key().Head(), peer: p, answered: secondOf(now)}
	if roundTrip > 0 {
		next.roundTrip = uint16(min(max(roundTrip.Milliseconds(), 1), math.MaxUint16))
	}
	if e == nil {
		c.insert(now, next)
		return
	}
	e.answered, e.roundTrip = next.answered, cmp.Or(next.roundTrip, e.roundTrip)
	c.readdress(now, e, p)
}
