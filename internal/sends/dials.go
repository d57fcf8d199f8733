package sends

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
func (l *line) needsDial() bool { return !l.peer.Connected() && l.sent == 0 }

func (m *Machine) mayDial(p priority) bool {
	return m.dials.next(m.cfg.DialsPerSecond) <= m.now && m.hasConnectionFor(p)
}

// awaitDial queues a request until it may dial, or until another does that for it.
func (m *Machine) awaitDial(r *request) {
	l := r.line
	l.undialed = slices.DeleteFunc(l.undialed, func(other *request) bool { return !m.awaitsDial(other, l) })
	l.undialed = append(l.undialed, r)
	m.dialing.queues[r.priority].insert(r, r.seniority())
}

func (m *Machine) awaitsDial(r *request, l *line) bool {
	return r.line == l && r.queue == &m.dialing.queues[r.priority]
}

func (m *Machine) awaitingDial(l *line) (n int) {
	for _, r := range l.undialed {
		if m.awaitsDial(r, l) {
			n++
		}
	}
	return n
}

// shareDial lets the requests go that no longer need a dial of their own.
func (m *Machine) shareDial(l *line) {
	for _, r := range l.undialed {
		if m.awaitsDial(r, l) {
			m.ready.queues[r.priority].push(r)
		}
	}
	l.undialed = nil
}

// dialDue is when the limit on the rate of dials next lets a waiting request go.
// Whatever else holds one back ends with an outcome.
func (m *Machine) dialDue() kadt.Time {
	next := m.dials.next(m.cfg.DialsPerSecond)
	if m.dialing.empty() || next <= m.now {
		return kadt.Never
	}
	return next
}

func (m *Machine) seated(key kadt.Key) bool {
	_, ok := m.table.GetNode(key)
	return ok
}
