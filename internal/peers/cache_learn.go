package peers

import (
	"cmp"
	"math"
	"time"

	"github.com/kadenza-dht/kadenza/kadt"
)

// Learn takes the peers that a reply names.
func (c *Cache) Learn(now kadt.Time, request, reply *kadt.Message) {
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
	standing := e.standing(c.horizon(now))
	// Nobody's word replaces the address at which a server has answered.
	if standing == alive || standing == unusable || e.peer.Covers(p) {
		return
	}
	e.verdict = untried // at its new address
	c.readdress(now, e, e.peer.Merge(p))
}

// Answered takes a server at the addresses that it has answered at, or states. A round trip of
// zero is unknown.
func (c *Cache) Answered(now kadt.Time, p *kadt.Peer, roundTrip time.Duration) {
	p = c.rules.One(p)
	if p == nil || c.off() {
		return
	}
	e := c.find(p)
	next := entry{head: p.Key().Head(), peer: p, asked: secondOf(now), verdict: alive}
	if roundTrip > 0 {
		next.roundTrip = uint16(min(max(roundTrip.Milliseconds(), 1), math.MaxUint16))
	}
	if e == nil {
		c.insert(now, next)
		return
	}
	c.judge(now, e, alive)
	e.roundTrip = cmp.Or(next.roundTrip, e.roundTrip)
	c.readdress(now, e, p)
}

// Failed takes a peer, at the addresses that were tried, whose request has failed by its own
// fault.
func (c *Cache) Failed(now kadt.Time, p *kadt.Peer, cause kadt.Cause) {
	e := c.find(p)
	switch {
	case e == nil:
	case cause == kadt.NotServer || cause == kadt.Barred:
		c.judge(now, e, unusable)
	case !p.Covers(e.peer):
		// Somebody may have given us a false address for it.
	case cause == kadt.Unreachable || cause == kadt.TimedOut:
		c.judge(now, e, dead)
	}
}

// judge gives an entry its verdict.
func (c *Cache) judge(now kadt.Time, e *entry, v verdict) {
	if cl := &c.cells[CellOf(e.head)]; cl.surveyed != 0 && (v <= alive) != (e.verdict <= alive) {
		cl.changed, c.saveAt = true, cmp.Or(c.saveAt, now.Add(saveDelay))
	}
	e.asked, e.verdict = secondOf(now), v
}

// Returned takes a peer that is connected to us, and says that it is a server.
func (c *Cache) Returned(p *kadt.Peer) {
	if e := c.find(p); e != nil && e.verdict == dead {
		e.verdict = untried
	}
}
