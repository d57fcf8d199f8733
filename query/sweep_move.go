package query

import (
	"cmp"
	"slices"

	"github.com/kadenza-dht/kadenza/kadt"
)

// movesPerInterval bounds how often a host whose addresses flap announces all its keys.
const movesPerInterval = 16

// move watches the host's addresses. Servers hand out those that we have announced, which
// the cycle's cursor remembers. When none of them is ours any longer, readers cannot
// reach us, and all keys are published again.
type move struct {
	// self has our present addresses. It is nil until the host has stated them.
	self *kadt.Peer
	// announcing is what a pass under way is announcing, or nil. The cursor takes it only
	// at the end, so that a restart in between begins that pass again.
	announcing *kadt.Peer
	// earliest is when the next move may be announced.
	earliest kadt.Time
}

// moveTime is when to announce a move, or kadt.Never if there is none.
func (s *Sweep) moveTime() kadt.Time {
	self, announced := s.move.self, cmp.Or(s.move.announcing, s.cycle.cursor.Announced)
	if self == nil || announced == nil || len(self.Addrs()) == 0 {
		return kadt.Never
	}
	for _, addr := range self.Addrs() {
		if slices.Contains(announced.Addrs(), addr) {
			return kadt.Never
		}
	}
	return s.move.earliest
}

// followMove starts a pass over all keys if a move is due.
func (s *Sweep) followMove(now kadt.Time) {
	cursor := &s.cycle.cursor
	if s.hasKeys() && cursor.Announced == nil {
		cursor.Announced = s.move.self
	}
	if now < s.moveTime() {
		return
	}
	s.pass.begin()
	s.pass.before = now
	s.move.announcing = s.move.self
	s.move.earliest = now.Add(s.cfg.RepublishInterval / movesPerInterval)
}

// completeMove saves the new addresses once the pass for a move is through.
func (s *Sweep) completeMove(out []kadt.Command) []kadt.Command {
	if s.move.announcing == nil {
		return out
	}
	s.cycle.cursor.Announced = s.move.announcing
	s.move.announcing, s.pass.before = nil, 0
	return append(out, kadt.Command{Kind: kadt.Save, Page: &kadt.Page{Cursor: new(s.cycle.cursor)}})
}
