package sends

import (
	"github.com/kadenza-dht/kadenza/internal/peers"
	"github.com/kadenza-dht/kadenza/kadt"
)

// line is the requests to one peer. It has Config.MaxInFlightPerPeer slots, and exists while
// it has a request or a connection that counts against the budget.
type line struct {
	peer *peers.Record
	// requests counts those in any state, but for the reads that the peer holds.
	requests, held int
	// claimed counts the requests that hold a slot, and sent those of them that the driver has.
	// Of those, overdue counts the slow and aborted the ones that it has been told to give up.
	claimed, sent, overdue, aborted int
	// lastSent begins the list of those that the driver has.
	lastSent *request
	// upkeep counts the slots that upkeep holds, which is half of them at most.
	upkeep int
	// parked holds the requests that wait for a slot.
	parked priorityQueues
	// probe is the one request to a dead peer, or nil. behindProbe holds those that wait for it.
	probe       *request
	behindProbe queue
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
	if l.requests+l.held == 0 && !l.connection.listed {
		m.lines.Delete(m.book.Fingerprint(l.peer.Key()))
		m.book.Release(l.peer)
		m.linePool.Give(l)
	}
}

// Wanted reports whether there is a request to a peer.
func (m *Machine) Wanted(key kadt.Key) bool {
	l := m.lineOf(key)
	return l != nil && l.requests > 0
}

// claimSlot gives a parked request a slot, if there is one.
func (m *Machine) claimSlot(r *request) {
	l := r.line
	m.fillSlots(l)
	if r.parked() && l.stalls(r) {
		m.reportSlow(r)
	}
}

func (r *request) parked() bool { return r.queue == &r.line.parked.queues[r.priority] }

func (m *Machine) fillSlots(l *line) {
	for limit := m.cfg.MaxInFlightPerPeer; l.claimed < limit; l.claimed++ {
		if l.claimed == limit-1 && l.claimed > max(l.overdue, 1) && l.parked.queues[foreground].head.leadsPair() {
			return // a slot for its write is about to come free
		}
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

// leadsPair reports whether a request, which may be nil, is a question that its write may follow at once. A
// driver can carry the two in one exchange if they go out together.
func (r *request) leadsPair() bool {
	return r != nil && r.sender.writes() && r.message.Type == kadt.FindNode
}

// dequeue takes a request out of its queue, and passes its slot on.
func (m *Machine) dequeue(r *request) {
	l := r.line
	hasSlot := !r.parked() && r.queue != &l.behindProbe
	r.leave()
	if !hasSlot {
		return
	}
	l.claimed--
	if r.priority == background {
		l.upkeep--
	}
	m.fillSlots(l)
}

// reportStalled tells those who wait for a peer that all its slots are overdue,
// so that they need not each find that out in turn.
func (m *Machine) reportStalled(l *line) {
	for i := 0; i < len(l.parked.queues) && l.overdue == l.claimed; i++ {
		for r := l.parked.queues[i].head; r != nil; r = r.next {
			if l.stalls(r) {
				m.reportSlow(r)
			}
		}
	}
}

// stalls reports whether all slots are overdue, and a parked request would fare no better. It may, if
// it has an address that no hanging dial is trying.
func (l *line) stalls(parked *request) bool {
	for r := l.lastSent; r != nil && l.overdue == l.claimed; r = r.sentBefore {
		if l.peer.Connected() || r.peer.Covers(parked.peer) {
			return true
		}
	}
	return false
}
