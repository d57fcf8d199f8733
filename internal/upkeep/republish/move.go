package republish

import (
	"cmp"
	"time"

	"github.com/kadenza-dht/kadenza/internal/basic/backoff"
	"github.com/kadenza-dht/kadenza/internal/peers"
	"github.com/kadenza-dht/kadenza/kadt"
)

const (
	// While a host's addresses flap, the gaps between the announcements of all its keys grow
	// from minMoveGap until movesPerInterval are left.
	minMoveGap       = time.Minute
	movesPerInterval = 16
	// steadyTime is how long addresses must last to be announced whatever came before.
	steadyTime = 10 * time.Minute
)

// moves watches the host's addresses. Servers hand out those that we have announced, which
// the cycle's cursor remembers. When readers may not reach us there, all keys are published
// again.
type moves struct {
	// self has our present addresses, which it got at since. It is nil until the host has
	// stated them.
	self  *kadt.Peer
	since kadt.Time
	// announcing is what a pass under way is announcing, or nil. The cursor takes it only
	// at the end, so that a restart in between begins that pass again.
	announcing *kadt.Peer
	// given is what the last task has announced. Servers keep one set of addresses for all
	// our keys, so a single write can change what they hand out.
	given *kadt.Peer
	// owed says that there has been a move since the last pass for one began.
	owed bool
	gate backoff.Gate
}

// moved takes the host's present addresses.
func (s *Sweep) moved(now kadt.Time, self *kadt.Peer) {
	m := &s.moves
	if self == nil {
		return
	}
	if peers.MoveMatters(m.self, self) {
		m.since = now
	}
	m.self = self
	s.checkMove()
}

// checkMove compares our addresses with those that servers have.
func (s *Sweep) checkMove() {
	m, cursor := &s.moves, &s.cycle.cursor
	if !s.HasKeys() {
		return
	}
	cursor.Announced = cmp.Or(cursor.Announced, m.self)
	m.owed = m.owed || peers.MoveMatters(cmp.Or(m.announcing, cursor.Announced), m.self) || peers.MoveMatters(m.given, m.self)
}

// moveTime is when to announce a move, or kadt.Never if there is none.
func (s *Sweep) moveTime() kadt.Time {
	m := &s.moves
	if !m.owed || len(m.self.Addrs()) == 0 {
		return kadt.Never
	}
	return min(m.gate.Opens(), m.since.Add(steadyTime))
}

// followMove starts a pass over all keys if a move is due.
func (s *Sweep) followMove(now kadt.Time) {
	m := &s.moves
	if now < s.moveTime() {
		return
	}
	s.pass.begin()
	s.pass.before = now
	m.announcing, m.given, m.owed = m.self, nil, false
	longest := s.cfg.RepublishInterval / movesPerInterval
	m.gate.Pass(now, backoff.Policy{First: minMoveGap, Most: longest, Factor: 4})
}

// completeMove saves the new addresses once the pass for a move is through.
func (s *Sweep) completeMove(out []kadt.Command) []kadt.Command {
	if s.moves.announcing == nil {
		return out
	}
	s.cycle.cursor.Announced = s.moves.announcing
	s.moves.announcing = nil
	return append(out, kadt.Command{Kind: kadt.Save, Page: &kadt.Page{Cursor: new(s.cycle.cursor)}})
}
