package sends

import "slices"

// A dial of a dead peer hangs for seconds, and holds a connection for each of the peer's
// addresses. When many servers have died at once, such dials would fill the budget before any of
// them had a verdict. So a dial that is overdue gives way.

// need is how much a dial is still needed.
type need uint8

const (
	abandoned need = iota // it runs on only to show whether its peer is dead
	deferable             // its senders have gone on without it, and it can be made again later
	needed                // it is not overdue, or has given way once already
)

// yieldsTo returns the greatest need that gives way to a new dial.
func yieldsTo(p priority) need {
	if p == foreground {
		return deferable
	}
	return abandoned
}

func (m *Machine) needOf(l *line) need {
	if l.peer.Connected() || l.overdue == 0 || l.aborted == l.sent {
		return needed
	}
	n := abandoned
	for r := l.lastSent; r != nil; r = r.sentBefore {
		switch {
		case r.sender == nil || r.aborted || m.expendable(r):
		case r.deferred || r.insists:
			return needed
		default:
			n = deferable
		}
	}
	return n
}

// hangingWidth counts the connections that the dials of some need or less hold.
func (m *Machine) hangingWidth(most need) (width int) {
	for _, l := range m.connections.ours {
		if m.needOf(l) <= most {
			width += l.dialWidth()
		}
	}
	return width
}

// newestHanging returns the last such dial, or nil. The older ones are about to bring verdicts.
func (m *Machine) newestHanging(most need) *line {
	for _, l := range slices.Backward(m.connections.ours) {
		if m.needOf(l) <= most {
			return l
		}
	}
	return nil
}

// dialsThroughOutage reports whether a dial is left from an outage of ours that has ended. The host has
// backed off, and may give up before it tries again, so no request must share that dial.
func (m *Machine) dialsThroughOutage(l *line) bool {
	for r := l.lastSent; r != nil && !l.peer.Connected(); r = r.sentBefore {
		if r.dialed && r.overdue && m.book.Link.Interrupted(r.sent) {
			return true
		}
	}
	return false
}

func (m *Machine) cutDialShort(l *line) {
	for r := l.lastSent; r != nil; r = r.sentBefore {
		m.cutShort(r)
	}
}

// cutShort aborts a request, which goes again later if it is still wanted.
func (m *Machine) cutShort(r *request) {
	if !r.aborted {
		r.cutShort = true
		m.abort(r)
	}
}
