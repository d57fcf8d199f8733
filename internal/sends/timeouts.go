package sends

import (
	"time"

	"github.com/kadenza-dht/kadenza/kadt"
)

// batchTimeouts is how many request timeouts a batch gets.
const batchTimeouts = 3

func (m *Machine) timeout(class class) time.Duration {
	if class == bulk {
		return batchTimeouts * m.cfg.RequestTimeout
	}
	return m.cfg.RequestTimeout
}

// expire reports the requests that are overdue, aborts those that have
// timed out, and readies those whose retry is due.
func (m *Machine) expire() {
	for class := range classes {
		timely, overdue := &m.timely[class], &m.overdue[class]
		threshold := m.slow.threshold(class)
		for timely.head != nil && m.now.Sub(timely.head.timedFrom) >= threshold {
			m.markOverdue(timely.head)
		}
		for overdue.head != nil && m.now.Sub(overdue.head.timedFrom) >= m.timeout(class) {
			overdue.head.timedOut = true
			m.abort(overdue.head)
		}
	}
	for r := m.retrying.head; r != nil && m.now >= kadt.Time(r.rank); r = m.retrying.head {
		m.ready.queues[r.priority].push(r)
	}
}

func (m *Machine) markOverdue(r *request) {
	m.overdue[r.class].insert(r, int64(r.timedFrom))
	r.overdue = true
	r.line.overdue++
	m.uploads.stalled(m.now, r)
	if r.sender != nil && r.sender.Task != nil && r.class < large && !r.presumedDead {
		m.slow.count(true)
	}
	m.reportOverdue(r, false)
	m.reportStalled(r.line)
}

// reportOverdue tells the sender that a request is slow, and whether that is our
// own doing (withheld). It says nothing that the sender knows already.
func (m *Machine) reportOverdue(r *request, withheld bool) {
	if r.sender != nil && (!r.late || r.withheld != withheld) {
		ev := kadt.NewOverdue(r.peer, r.message, false)
		ev.Late = r.late
		if withheld {
			ev.Cause = kadt.Limited
		}
		r.sender.Owner.Post(ev)
	}
	r.late, r.withheld = true, withheld
}

// progressed starts a request's time afresh while a large value is on the move. Twenty
// such transfers share our link, and none of their peers is slow. A peer that trickles
// gains time only up to a bound.
func (m *Machine) progressed(id kadt.RequestID) {
	r := m.byID.Get(uint64(id))
	if r == nil || r.aborted || r.message == nil || m.now.Sub(r.sentAt) >= m.hostWait() {
		return
	}
	r.timedFrom, r.class = m.now, max(r.class, large)
	if !r.overdue {
		m.timely[r.class].push(r)
		return
	}
	m.overdue[r.class].insert(r, int64(r.timedFrom))
	m.reportOverdue(r, true)
}

func (m *Machine) expiryDue() kadt.Time {
	due := kadt.Never
	for class := range classes {
		if r := m.timely[class].head; r != nil {
			due = min(due, r.timedFrom.Add(m.slow.threshold(class)))
		}
		if r := m.overdue[class].head; r != nil {
			due = min(due, r.timedFrom.Add(m.timeout(class)))
		}
	}
	if r := m.retrying.head; r != nil {
		due = min(due, kadt.Time(r.rank))
	}
	return due
}
