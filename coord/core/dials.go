package core

import (
	"slices"
	"time"

	"github.com/kadenza-dht/kadenza/kadt"
)

// dialRate holds dials to Config.DialsPerSecond.
type dialRate struct {
	// times has those of the last second's dials, from index first on.
	times []kadt.Time
	first int
}

// next is the earliest time at which another dial keeps the limit.
func (d *dialRate) next(limit int) kadt.Time {
	if len(d.times)-d.first < limit {
		return 0
	}
	return d.times[len(d.times)-limit].Add(time.Second)
}

func (d *dialRate) count(now kadt.Time) {
	for d.first < len(d.times) && now.Sub(d.times[d.first]) >= time.Second {
		d.first++
	}
	if 2*d.first >= len(d.times) {
		d.times, d.first = slices.Delete(d.times, 0, d.first), 0
	}
	d.times = append(d.times, now)
}

// needsDial is false while a dial is under way, since requests to one peer share it.
func (rp *remotePeer) needsDial() bool { return !rp.connected && rp.sent == 0 }

func (c *Core) mayDial(p priority) bool {
	return c.requests.dials.next(c.params.Config.DialsPerSecond) <= c.now && c.hasConnectionFor(p)
}

func (c *Core) beginDial() {
	c.requests.dials.count(c.now)
	c.makeRoomInBudget()
}

// awaitDial queues a request until it may dial, or until another does that for it.
func (c *Core) awaitDial(r *request) {
	rp := r.remote
	rp.undialed = slices.DeleteFunc(rp.undialed, func(other *request) bool { return !c.awaitsDial(other, rp) })
	rp.undialed = append(rp.undialed, r)
	c.requests.dialing.queues[r.priority].insert(r, r.seniority())
}

func (c *Core) awaitsDial(r *request, rp *remotePeer) bool {
	return r.remote == rp && r.queue == &c.requests.dialing.queues[r.priority]
}

// shareDial lets the requests go that no longer need a dial of their own.
func (c *Core) shareDial(rp *remotePeer) {
	for _, r := range rp.undialed {
		if c.awaitsDial(r, rp) {
			c.requests.ready.queues[r.priority].push(r)
		}
	}
	rp.undialed = nil
}

// dialDue is when the limit on the rate of dials next lets a waiting request go.
// Whatever else holds one back ends with an outcome.
func (c *Core) dialDue() kadt.Time {
	next := c.requests.dials.next(c.params.Config.DialsPerSecond)
	if c.requests.dialing.empty() || next <= c.now {
		return kadt.Never
	}
	return next
}

// overridesBackoff reports whether a dial should go out although the host has
// recently failed to reach the peer. The table's peers are the core's to give up
// on, and a failure that may have been our own says nothing of anybody.
func (c *Core) overridesBackoff(rp *remotePeer) bool {
	return c.now < c.requests.dialLog.doubtUntil || c.seated(rp.key)
}
