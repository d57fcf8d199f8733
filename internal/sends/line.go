package sends

import (
	"github.com/kadenza-dht/kadenza/internal/peers"
	"github.com/kadenza-dht/kadenza/kadt"
)

// line is the requests to one peer. It has Config.MaxInFlightPerPeer slots, and exists while
// it has a request or a connection that counts against the budget.
type line struct {
	peer *peers.Record
	// claimed counts the requests that hold a slot, and sent those of them that the driver has.
	// Of those, overdue counts the slow and aborted the ones that it has been told to give up.
	claimed, sent, overdue, aborted int
	// upkeep counts the slots that upkeep holds, which is half of them at most.
	upkeep int
	// parked holds the requests that wait for a slot.
	parked priorityQueues
	// undialed lists those that have been put in Machine.dialing. It may also name some that
	// have left that queue since.
	undialed []*request
	// connection is in use only if the node has a budget for connections.
	connection connection
}

// lineOf returns nil for a peer that has none.
func (m *Machine) lineOf(key kadt.Key) *line { return m.lines.Get(m.book.Fingerprint(key)) }

func (m *Machine) lineTo(key kadt.Key) *line {
	l := m.lineOf(key)
	if l == nil {
		l = m.linePool.Take()
		l.peer = m.book.Hold(key)
		m.lines.Put(m.book.Fingerprint(key), l)
	}
	return l
}

// prune forgets a line that has nothing to remember.
func (m *Machine) prune(l *line) {
	m.track(l)
	if l.claimed == 0 && !l.connection.listed {
		m.lines.Delete(m.book.Fingerprint(l.peer.Key()))
		m.book.Release(l.peer)
		m.linePool.Give(l)
	}
}

// Wanted reports whether there is a request to a peer.
func (m *Machine) Wanted(key kadt.Key) bool {
	l := m.lineOf(key)
	return l != nil && l.claimed > 0
}

// enqueue claims a slot at the request's peer, or waits for one.
func (m *Machine) enqueue(r *request) {
	l := r.line
	l.parked.queues[r.priority].push(r)
	m.fillSlots(l)
	if r.parked() && l.overdue == l.claimed {
		m.reportOverdue(r, false)
	}
}

func (r *request) parked() bool { return r.queue == &r.line.parked.queues[r.priority] }

func (m *Machine) fillSlots(l *line) {
	for limit := m.cfg.MaxInFlightPerPeer; l.claimed < limit; l.claimed++ {
		r := l.parked.next(l.upkeep < (limit+1)/2)
		if r == nil {
			return
		}
		m.ready.queues[r.priority].push(r)
		if r.priority == background {
			l.upkeep++
		}
	}
}

// dequeue takes a request out of the budget, and passes its slot on.
func (m *Machine) dequeue(r *request) {
	l, parked := r.line, r.parked()
	r.leave()
	if parked {
		return
	}
	l.claimed--
	if r.priority == background {
		l.upkeep--
	}
	m.fillSlots(l)
	m.prune(l)
}

// reportStalled tells those who wait for a peer that all its slots are overdue,
// so that they need not each find that out in turn.
func (m *Machine) reportStalled(l *line) {
	for i := 0; i < len(l.parked.queues) && l.overdue == l.claimed; i++ {
		for r := l.parked.queues[i].head; r != nil; r = r.next {
			m.reportOverdue(r, false)
		}
	}
}
