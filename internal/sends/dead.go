package sends

import (
	"slices"

	"github.com/kadenza-dht/kadenza/kadt"
)

// presumeDead tells an operation at once that a peer which is known to be dead is overdue. The
// request still goes out, in case the peer is back.
func (m *Machine) presumeDead(r *request) {
	p := r.sender
	if !p.UsesCache || r.message == nil {
		return
	}
	p.sends++
	if r.line.peer.Connected() || !m.book.Cache.KnownDead(m.now, r.peer) {
		return
	}
	if !slices.Contains(p.presumedDead, r.peer.Key()) {
		// If that many seem dead, the fault may have been ours, and their replies are needed.
		if len(p.presumedDead) >= max((m.cfg.BucketSize-1)/2, p.sends/3) {
			return
		}
		p.presumedDead = append(p.presumedDead, r.peer.Key())
	}
	r.late, r.presumedDead = true, true
	p.Owner.Post(kadt.NewOverdue(r.peer, r.message, true))
}

// skips reports whether a lookup's request should fail at once, and with which cause.
func (m *Machine) skips(s *Sender, cmd *kadt.Command) (kadt.Cause, bool) {
	if s.Task == nil || cmd.Request == nil {
		return 0, false
	}
	cause, skip := m.book.Refusal(m.now, cmd.Peer.Key(), !s.Urgent && !s.writes())
	return cause, skip && !m.seated(cmd.Peer.Key())
}
