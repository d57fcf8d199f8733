package core

import (
	"time"

	"github.com/kadenza-dht/kadenza/kadt"
)

// batchTimeouts is how many request timeouts a batch gets.
const batchTimeouts = 3

func (c *Core) timeout(class class) time.Duration {
	if class == bulk {
		return batchTimeouts * c.params.Config.RequestTimeout
	}
	return c.params.Config.RequestTimeout
}

// expireRequests reports the requests that are overdue, aborts those that have
// timed out, and readies those whose retry is due.
func (c *Core) expireRequests() {
	rs := &c.requests
	for class := range classes {
		timely, overdue := &rs.timely[class], &rs.overdue[class]
		threshold := rs.slow.threshold(class)
		for timely.head != nil && c.now.Sub(timely.head.timedFrom) >= threshold {
			c.markOverdue(timely.head)
		}
		for overdue.head != nil && c.now.Sub(overdue.head.timedFrom) >= c.timeout(class) {
			overdue.head.timedOut = true
			c.abort(overdue.head)
		}
	}
	for r := rs.retrying.head; r != nil && c.now >= kadt.Time(r.rank); r = rs.retrying.head {
		rs.ready.queues[r.priority].push(r)
	}
}

func (c *Core) markOverdue(r *request) {
	rs := &c.requests
	rs.overdue[r.class].insert(r, int64(r.timedFrom))
	r.overdue = true
	r.remote.overdue++
	rs.uploads.stalled(c.now, r)
	if r.owner != nil && r.owner.task != nil && r.class < large && !r.presumedDead {
		rs.slow.count(true)
	}
	c.reportOverdue(r, false)
	c.reportStalled(r.remote)
}

// reportOverdue tells the owner that a request is slow, and whether that is our
// own doing (withheld). It says nothing that the owner knows already.
func (c *Core) reportOverdue(r *request, withheld bool) {
	if r.owner != nil && (!r.late || r.withheld != withheld) {
		ev := kadt.NewOverdue(r.peer, r.message, false)
		ev.Late = r.late
		if withheld {
			ev.Cause = kadt.Limited
		}
		c.post(r.owner, ev)
	}
	r.late, r.withheld = true, withheld
}

// progressed starts a request's time afresh while a large value is on the move. Twenty
// such transfers share our link, and none of their peers is slow. A peer that trickles
// gains time only up to a bound.
func (c *Core) progressed(id kadt.RequestID) {
	r := c.requests.byID.Get(uint64(id))
	if r == nil || r.aborted || r.message == nil || c.now.Sub(r.sentAt) >= c.hostWait() {
		return
	}
	r.timedFrom, r.class = c.now, max(r.class, large)
	if !r.overdue {
		c.requests.timely[r.class].push(r)
		return
	}
	c.requests.overdue[r.class].insert(r, int64(r.timedFrom))
	c.reportOverdue(r, true)
}

func (c *Core) requestsDue() kadt.Time {
	rs, due := &c.requests, c.dialDue()
	for class := range classes {
		if r := rs.timely[class].head; r != nil {
			due = min(due, r.timedFrom.Add(rs.slow.threshold(class)))
		}
		if r := rs.overdue[class].head; r != nil {
			due = min(due, r.timedFrom.Add(c.timeout(class)))
		}
	}
	if r := rs.retrying.head; r != nil {
		due = min(due, kadt.Time(r.rank))
	}
	return due
}
