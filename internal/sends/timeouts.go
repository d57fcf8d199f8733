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
		inTime, overdue := &m.timely[class], &m.overdue[class]
		threshold := m.slow.threshold(class)
		for inTime.head != nil && m.now.Sub(inTime.head.timedFrom) >= threshold {
			m.markOverdue(inTime.head)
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
	if r.sender != nil && r.sender.Task != nil && r.class < large && !m.dead(r) {
		m.slow.count(true)
	}
	l, a := r.line, r.asAttempt()
	m.book.Overdue(m.now, l.peer, new(kadt.NewOverdue(r.peer, r.message, false)), &a, l.overdue == 1)
	r.silent = a.Silent
	m.reportSlow(r)
	m.fillSlots(l)
	m.reportStalled(l)
	if l.probe == r {
		m.readmit(l)
	}
}

// delay is why a request has no outcome yet, once that is worth saying.
type delay uint8

const (
	timely    delay = iota
	slow            // its peer is
	withheld        // our own host or link holds it up
	knownDead       // its peer is, and it is sent or kept only in case that is back
)

func (m *Machine) reportSlow(r *request) {
	if m.dead(r) {
		m.report(r, knownDead)
	} else {
		m.report(r, slow)
	}
}

// report gives the sender a [kadt.Overdue], unless it knows the reason already.
func (m *Machine) report(r *request, why delay) {
	if r.sender != nil && r.told != why {
		ev := kadt.NewOverdue(r.peer, r.message, why == knownDead)
		ev.Late = r.told != timely
		if why == withheld {
			ev.Cause = kadt.Limited
		}
		r.sender.Owner.Post(ev)
	}
	r.told = why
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
	m.report(r, withheld)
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
