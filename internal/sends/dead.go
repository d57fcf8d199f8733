package sends

import (
	"github.com/kadenza-dht/kadenza/internal/peers"
	"github.com/kadenza-dht/kadenza/kadt"
)

// Others go on naming a peer for long after it has died, and it may come back at any time. So one
// request at a time goes to a dead peer, as its probe, however many calls want it. They are all
// told that it is dead, and go on without it.
//
// The other requests wait behind the probe while a live peer could still be answering that. After
// that a read's request fails unsent. A write's is patient: it fails only with a probe that began
// after it, so that a peer which was back by then gets the record.

// asBefore is the detail of a failure that is only remembered.
const asBefore = "when it was last asked"

// admit queues a request for a slot, unless its peer's health rules that out.
func (m *Machine) admit(r *request) {
	s, record := r.sender, r.line.peer
	r.line.parked.queues[r.priority].push(r)
	// The table has its own way of giving up on a peer.
	mayShun := s.Task != nil && r.message != nil
	// A small swarm cannot do for hours without a server that was only paused.
	dispensable := !s.Urgent && !s.writes() && (m.table.Len() > m.cfg.BucketSize || !record.HasAnswered())
	switch {
	case mayShun && record.Shunned(m.now, dispensable) && !m.seated(record.Key()):
		m.withdraw(r, record.Cause(), asBefore)
	case m.toTheDead(r) && !m.takeProbe(r):
		m.putOff(r)
	default:
		m.claimSlot(r)
	}
}

// toTheDead reports whether a request is for a dead peer, and is not its probe.
func (m *Machine) toTheDead(r *request) bool { return r.line.probe != r && m.dead(r) }

func (m *Machine) dead(r *request) bool {
	return m.book.HealthOf(m.now, r.line.peer, r.peer) == peers.Dead
}

// patient reports whether a request must not go by what was known before it.
func (r *request) patient() bool { return r.insists || r.sender.writes() }

// takeProbe makes a request the probe, if there is none. A call need not go by a dial that upkeep
// began before it, since the peer may have come back meanwhile.
func (m *Machine) takeProbe(r *request) bool {
	l := r.line
	due := m.now >= l.peer.NextProbe()
	switch {
	case l.probe == nil && (due || r.patient()):
		l.probe = r
	case l.probe != nil && due && l.probe.id != 0 && l.probe.priority == background && r.priority == foreground:
		l.probe = r
	}
	return l.probe == r
}

// early reports whether a request is a probe that has to wait out the gap after the last.
func (m *Machine) early(r *request) bool { return m.expendable(r) && m.now < r.line.peer.NextProbe() }

// beginProbe cuts short the other requests to a dead peer, when its probe goes out. Its sender is
// told only now, so that no limit of ours uses up the time that the peer has to show that it is back.
func (m *Machine) beginProbe(probe *request) {
	m.reportSlow(probe)
	if m.expendable(probe) {
		probe.line.peer.Probed(m.now)
	}
	for r := probe.line.lastSent; r != nil; r = r.sentBefore {
		if m.dead(r) {
			m.cutShort(r)
		}
	}
}

// putOff deals with a request to a dead peer that cannot be its probe.
func (m *Machine) putOff(r *request) {
	l := r.line
	m.report(r, knownDead)
	answerNear := l.probe != nil && !l.probe.overdue && !m.early(l.probe)
	if !answerNear && !r.patient() {
		m.withdraw(r, l.peer.Cause(), asBefore)
		return
	}
	m.dequeue(r)
	l.behindProbe.push(r)
}

// readmit has the requests behind a probe start again, because that has ended or is overdue.
func (m *Machine) readmit(l *line) {
	for _, r := range l.behindProbe.all() {
		m.reportSlow(r) // and no longer dead, if the probe has been answered
		m.admit(r)
	}
}

// probeFailed fails the requests that were there when a probe went out, whose silence is theirs too.
func (m *Machine) probeFailed(probe *request, ev *kadt.Event) {
	for _, r := range probe.line.behindProbe.all() {
		if r.submitted < probe.sent {
			m.withdraw(r, ev.Cause, ev.Detail)
		}
	}
}

// revive takes the news that a peer which was dead has taken a connection. It is at worst slow then.
func (m *Machine) revive(l *line) {
	if l.probe == nil {
		return
	}
	m.report(l.probe, slow)
	for r := l.behindProbe.head; r != nil; r = r.next {
		m.report(r, slow)
	}
}

// expendable reports whether a request is a probe that nobody has asked for. No limit of ours
// may turn it into a reason to wait, or to doubt a result.
func (m *Machine) expendable(r *request) bool { return r.line.probe == r && !r.insists && m.dead(r) }
