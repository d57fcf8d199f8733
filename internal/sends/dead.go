package sends

import (
	"github.com/kadenza-dht/kadenza/internal/peers"
	"github.com/kadenza-dht/kadenza/kadt"
)

// Others go on naming a peer for long after it has died, and it may come back at any time. So
// one request at a time goes to a dead peer, as its probe, however many calls want it. They are all
// told that it is dead. Those that come while a live peer could still be answering wait
// behind the probe, and the rest fail without being sent.

// asBefore is the detail of a failure that is only remembered.
const asBefore = "when it was last asked"

// admit queues a request for a slot, unless its peer's health rules that out.
func (m *Machine) admit(r *request) {
	s, record := r.sender, r.line.peer
	r.line.parked.queues[r.priority].push(r)
	// The table has its own way of giving up on a peer.
	mayShun := s.Task != nil && r.message != nil
	switch {
	case mayShun && record.Shunned(m.now, !s.Urgent && !s.writes()) && !m.seated(record.Key()):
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

// takeProbe makes a request the probe, if it is time for one. A call need not go by a dial that
// upkeep began before it, since the peer may have come back meanwhile.
func (m *Machine) takeProbe(r *request) bool {
	l := r.line
	replaces := l.probe != nil && l.probe.id != 0 && l.probe.priority == background && r.priority == foreground
	if (l.probe == nil || replaces) && (r.insists || l.peer.TakeProbe(m.now)) {
		l.probe = r
	}
	return l.probe == r
}

// beginProbe cuts short the other requests to a dead peer, when its probe goes out. Its sender is
// told only now, so that no limit of ours uses up the time that the peer has to show that it is back.
func (m *Machine) beginProbe(probe *request) {
	m.reportSlow(probe)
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
	if l.probe == nil || (l.probe.overdue && !r.insists) {
		m.withdraw(r, l.peer.Cause(), asBefore)
		return
	}
	m.dequeue(r)
	l.behindProbe.push(r)
}

// readmit has the requests behind a probe start again, because that has ended or is overdue.
func (m *Machine) readmit(l *line) {
	var waiting []*request
	for r := l.behindProbe.head; r != nil; r = r.next {
		waiting = append(waiting, r)
	}
	for _, r := range waiting {
		m.reportSlow(r) // and no longer dead, if the probe has been answered
		m.admit(r)
	}
}

// probeFailed fails the requests behind a probe with it, since they would have shared its dial.
func (m *Machine) probeFailed(l *line, ev *kadt.Event) {
	for l.behindProbe.head != nil {
		m.withdraw(l.behindProbe.head, ev.Cause, ev.Detail)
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
