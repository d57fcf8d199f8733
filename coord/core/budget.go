package core

import (
	"time"

	"github.com/kadenza-dht/kadenza/kadt"
)

type priority uint8

const (
	foreground priority = iota // the caller's operations
	background                 // upkeep
	priorities
)

// foregroundRun is how many turns in a row the caller gets while upkeep waits.
const foregroundRun = 4

// budget decides which request goes out next. There are three limits: requests
// to one peer, requests in all, and dials in a second.
type budget struct {
	// ready holds the requests that have a slot at their peer, and dialing
	// those of them that have met the limit on dials.
	ready, dialing lanes
	inFlight       [priorities]int
	// dials has the times of the last second's dials, from index firstDial on.
	dials     []kadt.Time
	firstDial int
}

// lanes is one queue for each priority.
type lanes struct {
	queues [priorities]queue
	// run counts the foreground's turns since the background's last.
	run int
}

// next returns the request whose turn it is, or nil.
func (l *lanes) next(backgroundAllowed bool) *request {
	first, second := l.queues[foreground].head, l.queues[background].head
	switch {
	case second == nil || !backgroundAllowed:
		return first
	case first == nil || l.run >= foregroundRun:
		l.run = 0
		return second
	default:
		l.run++
		return first
	}
}

// enqueue claims a slot at the request's peer, or waits for one.
func (c *Core) enqueue(r *request) {
	l := r.link
	l.parked.queues[r.priority].push(r)
	if c.fillSlots(l); r.parked() && l.overdue == l.claimed {
		c.reportOverdue(r)
	}
}

func (r *request) parked() bool { return r.queue == &r.link.parked.queues[r.priority] }

func (c *Core) fillSlots(l *link) {
	for limit := c.params.Config.MaxInFlightPerPeer; l.claimed < limit; l.claimed++ {
		r := l.parked.next(l.upkeep < (limit+1)/2)
		if r == nil {
			return
		}
		if c.requests.ready.queues[r.priority].push(r); r.priority == background {
			l.upkeep++
		}
	}
}

// dequeue takes a request out of the budget, and passes its slot on.
func (c *Core) dequeue(r *request) {
	l, parked := r.link, r.parked()
	if r.leave(); parked {
		return
	}
	if l.claimed--; r.priority == background {
		l.upkeep--
	}
	c.fillSlots(l)
	c.prune(l)
}

// reportStalled tells those who wait for a peer that all its slots are overdue,
// so that they need not each find that out in turn.
func (c *Core) reportStalled(l *link) {
	for i := 0; i < len(l.parked.queues) && l.overdue == l.claimed; i++ {
		for r := l.parked.queues[i].head; r != nil; r = r.next {
			c.reportOverdue(r)
		}
	}
}

// dispatch sends all that the limits allow.
func (c *Core) dispatch() {
	b, limit := &c.requests.budget, c.params.Config.MaxInFlight
	for b.inFlight[foreground]+b.inFlight[background] < limit {
		backgroundAllowed, mayDial := c.backgroundAllowed(), c.nextDial() <= c.now
		var r *request
		if mayDial {
			r = b.dialing.next(backgroundAllowed)
		}
		if r == nil {
			if r = b.ready.next(backgroundAllowed); r == nil {
				return
			}
		}
		// Requests to one peer share a dial.
		if !r.link.connected && r.link.sent == 0 {
			if !mayDial {
				b.dialing.queues[r.priority].push(r)
				continue
			}
			c.countDial()
		}
		b.inFlight[r.priority]++
		c.send(r)
	}
}

func (c *Core) backgroundAllowed() bool {
	return c.requests.inFlight[background] < (c.params.Config.MaxInFlight+1)/2
}

// budgetShort reports whether half of the requests in flight are used up.
func (c *Core) budgetShort() bool {
	b := &c.requests.budget
	return 2*(b.inFlight[foreground]+b.inFlight[background]) > c.params.Config.MaxInFlight
}

// nextDial is the earliest time at which another dial keeps the limit.
func (c *Core) nextDial() kadt.Time {
	b, limit := &c.requests.budget, c.params.Config.DialsPerSecond
	if len(b.dials)-b.firstDial < limit {
		return 0
	}
	return b.dials[len(b.dials)-limit].Add(time.Second)
}

func (c *Core) countDial() {
	b := &c.requests.budget
	for b.firstDial < len(b.dials) && c.now.Sub(b.dials[b.firstDial]) >= time.Second {
		b.firstDial++
	}
	if 2*b.firstDial >= len(b.dials) {
		b.dials, b.firstDial = b.dials[:copy(b.dials, b.dials[b.firstDial:])], 0
	}
	b.dials = append(b.dials, c.now)
}

// dialDue is when a request that waits only for the limit on dials may go.
func (c *Core) dialDue() kadt.Time {
	b := &c.requests.budget
	waiting := b.dialing.queues[foreground].head != nil || b.dialing.queues[background].head != nil && c.backgroundAllowed()
	if !waiting || b.inFlight[foreground]+b.inFlight[background] >= c.params.Config.MaxInFlight {
		return kadt.Never
	}
	return c.nextDial()
}
