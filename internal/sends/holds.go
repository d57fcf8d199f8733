package sends

import (
	"cmp"
	"slices"

	"github.com/kadenza-dht/kadenza/kadt"
)

// A read that its server holds is silent on purpose, and may be so for long. So it takes no slot, is never
// overdue, and says nothing of its peer's health or of how long replies take. It follows an ordinary request,
// which has shown all that. It goes out at once, or fails as Limited, and its watch then polls.

type holds struct {
	// open is in order of sending, and so of their numbers and their deadlines.
	open []hold
	// lines counts the peers that have any.
	lines int
}

type hold struct {
	id kadt.RequestID
	// sender is nil once the operation has ended.
	sender  *Sender
	line    *line
	peer    *kadt.Peer
	message *kadt.Message
	// deadline is kadt.Never once it has been aborted.
	deadline kadt.Time
	timedOut bool
}

// SubmitHold is [Machine.Submit] for a request that [kadt.Message.Blocks]. It completes the command, and
// reports whether that is to go to the driver.
func (m *Machine) SubmitHold(now kadt.Time, s *Sender, cmd *kadt.Command) (goes bool) {
	m.now = now
	if !m.mayHold(cmd.Peer.Key()) {
		s.Owner.Post(kadt.Event{Kind: kadt.Failed, Cause: kadt.Limited, Peer: cmd.Peer, Request: cmd.Request})
		return false
	}
	l := m.lineTo(cmd.Peer.Key())
	if l.held == 0 {
		m.holds.lines++
	}
	l.held++
	m.lastID++
	cmd.ID = m.lastID
	deadline := now.Add(cmd.Request.Watch.Hold + m.cfg.RequestTimeout)
	m.holds.open = append(m.holds.open, hold{id: cmd.ID, sender: s, line: l, peer: cmd.Peer, message: cmd.Request, deadline: deadline})
	return true
}

// mayHold leaves half of the budget of connections to the calls.
func (m *Machine) mayHold(key kadt.Key) bool {
	switch {
	case m.pause != running || len(m.holds.open) >= m.cfg.MaxInFlight:
		return false
	case !m.limitsConnections() || m.Holding(key):
		return true
	default:
		return m.holds.lines < m.connectionRoom().budget/2
	}
}

// Holding reports whether a peer holds a read of ours.
func (m *Machine) Holding(key kadt.Key) bool {
	l := m.lineOf(key)
	return l != nil && l.held > 0
}

// Holders returns the peer of each read that is held.
func (m *Machine) Holders() (peers []*kadt.Peer) {
	for i := range m.holds.open {
		peers = append(peers, m.holds.open[i].peer)
	}
	return peers
}

// endHold takes an outcome, which may be that of a hold.
func (m *Machine) endHold(from *kadt.Event) {
	i, found := slices.BinarySearchFunc(m.holds.open, from.ID, func(h hold, id kadt.RequestID) int { return cmp.Compare(h.id, id) })
	if !found {
		return
	}
	h := m.holds.open[i]
	m.holds.open = slices.Delete(m.holds.open, i, i+1)
	r := request{line: h.line, peer: h.peer, message: h.message, attempt: attempt{timedOut: h.timedOut}}
	if h.sender != nil {
		h.sender.Owner.Post(r.interpret(from))
	}
	h.line.held--
	if h.line.held == 0 {
		m.holds.lines--
	}
	m.prune(h.line)
}

func (m *Machine) abortHold(h *hold) {
	if h.deadline != kadt.Never {
		h.deadline, m.out = kadt.Never, append(m.out, kadt.Command{Kind: kadt.Abort, ID: h.id})
	}
}

func (m *Machine) expireHolds() {
	for i := range m.holds.open {
		if h := &m.holds.open[i]; m.now >= h.deadline {
			h.timedOut = true
			m.abortHold(h)
		}
	}
}

func (m *Machine) releaseHolds(s *Sender) {
	for i := range m.holds.open {
		if h := &m.holds.open[i]; h.sender == s {
			h.sender = nil
			m.abortHold(h)
		}
	}
}

func (hs *holds) due() kadt.Time {
	for i := range hs.open {
		if deadline := hs.open[i].deadline; deadline != kadt.Never {
			return deadline
		}
	}
	return kadt.Never
}
