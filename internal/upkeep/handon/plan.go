package handon

import (
	"slices"

	"github.com/kadenza-dht/kadenza/kadt"
)

const (
	// lastTurn is shared by all holders from that place on.
	lastTurn = 10
	// fewEntrants is as many as ordinary churn brings to one key at a time.
	fewEntrants = 2
	// restartCheckers is how many of its nearest servers look at one that may have restarted.
	restartCheckers = 3
)

// duty is what one holder owes one server.
type duty struct {
	// to is nil for the servers that a lookup of each key finds.
	to *kadt.Peer
	// turn counts the holders that go before us.
	turn int
	// thorough checks every value. Otherwise a sample must show that some are missing.
	thorough bool
	// unlikely keeps the sample to its minimum, because there is little reason for it.
	unlikely bool
}

// plan collects the keys of each duty.
type plan struct {
	// duties is in order of first mention.
	duties []duty
	keys   map[duty][]uint64
}

func (p *plan) add(d duty, keys ...uint64) {
	d.turn = min(d.turn, lastTurn)
	if p.keys == nil {
		p.keys = map[duty][]uint64{}
	}
	if p.keys[d] == nil {
		p.duties = append(p.duties, d)
	}
	p.keys[d] = append(p.keys[d], keys...)
}

// change compares two views of the swarm, one key at a time.
type change struct {
	self          uint64
	k             int
	before, after view
	// stayed[i] says that after.peers[i] is in before too.
	stayed      []bool
	fullBuckets uint64

	// These are about the key at hand. holders are the others that were among its k closest
	// and are still there, and displaced are those of them that no longer are among the k.
	// entrants are among the k closest now, and were not.
	holders, displaced []uint64
	entrants           []*kadt.Peer
	// undoubted has the servers of the view that have been neither silent nor away lately.
	undoubted []uint64
}

func newChange(self uint64, k int, before, after view) *change {
	c := &change{self: self, k: k, before: before, after: after, fullBuckets: after.fullBuckets(self, k)}
	for _, head := range after.heads {
		c.stayed = append(c.stayed, before.has(head))
	}
	return c
}

// runs groups the keys that the change treats alike.
func (c *change) runs(keys []uint64) [][]uint64 {
	return runs(keys, slices.Concat(c.before.heads, c.after.heads, []uint64{c.self}))
}

// compare fills in the fields that are about a key, given the distances within which its k
// closest lay and lie.
func (c *change) compare(key, radiusBefore, radiusAfter uint64) {
	c.holders, c.displaced, c.entrants = c.holders[:0], c.displaced[:0], c.entrants[:0]
	for i, head := range c.after.heads {
		was, is := c.stayed[i] && head^key <= radiusBefore, head^key <= radiusAfter
		switch {
		case was && is:
			c.holders = append(c.holders, head)
		case was:
			c.holders, c.displaced = append(c.holders, head), append(c.displaced, head)
		case is:
			c.entrants = append(c.entrants, c.after.peers[i])
		}
	}
}

// ahead counts the servers that are nearer to a point than we are.
func (c *change) ahead(servers []uint64, point uint64) (n int) {
	for _, head := range servers {
		if head^point < c.self^point {
			n++
		}
	}
	return n
}

// turn counts the holders that are nearer to a point than we are. One that is in doubt may lack the
// values, or not take its own.
func (c *change) turn(point uint64) (n int) {
	for _, head := range c.holders {
		if head^point < c.self^point && slices.Contains(c.undoubted, head) {
			n++
		}
	}
	return n
}

// planEntrants adds our duties to the servers that have entered the k closest to some keys.
func (c *change) planEntrants(p *plan, keys []uint64) {
	key := keys[0]
	radiusBefore, radiusAfter := c.before.radiusWith(c.self, key, c.k), c.after.radiusWith(c.self, key, c.k)
	c.compare(key, radiusBefore, radiusAfter)
	wasHolder, isHolder := c.self^key <= radiusBefore, c.self^key <= radiusAfter
	allNew := len(c.holders) == len(c.displaced)
	blind := c.blind(key)

	switch {
	case len(c.entrants) == 0:
	case blind && wasHolder && len(c.entrants) > fewEntrants:
		turn := c.turn(key)
		p.add(duty{turn: turn, thorough: turn == 0}, keys...)
	case blind && !wasHolder:
		if allNew {
			p.add(duty{turn: 1 + len(c.holders)}, keys...)
		}
	default:
		for i, entrant := range c.entrants {
			p.add(c.dutyTo(entrant, i, wasHolder, isHolder), keys...)
		}
	}
}

// dutyTo returns our duty to the i-th entrant.
func (c *change) dutyTo(entrant *kadt.Peer, i int, wasHolder, isHolder bool) duty {
	turn := c.turn(entrant.Key().Head())
	switch {
	case !wasHolder:
		// Our copy is a spare one, which counts if the holders let the entrant down.
		return duty{to: entrant, turn: turn + 1}
	case turn == 0:
		// If we knew no holder and now see many, we may be the newcomer ourselves.
		return duty{to: entrant, thorough: len(c.holders) > 0 || len(c.entrants) <= fewEntrants}
	case !isHolder && i == c.ourEntrant():
		return duty{to: entrant, turn: 1, thorough: true}
	default:
		return duty{to: entrant, turn: turn}
	}
}

// ourEntrant returns the index of the entrant that we make sure of when we are displaced. Each
// displaced holder takes one, so that arrivals never cost a copy. They cannot talk it over, so
// they take the entrants in turn, in the order of their own keys.
func (c *change) ourEntrant() int {
	displacedBeforeUs := c.ahead(c.displaced, 0)
	return displacedBeforeUs % len(c.entrants)
}

// planRestart adds our duty to a server that may have restarted with an empty store. We leave that to
// its nearest servers. They count only if they are undoubted, since whole groups of servers restart together.
func (c *change) planRestart(p *plan, server *kadt.Peer, held [][]uint64) {
	head := server.Key().Head()
	others := slices.DeleteFunc(slices.Clone(c.undoubted), func(other uint64) bool { return other == head })
	// In a larger swarm connections close all the time, and most that are new are no restart.
	likely := len(c.after.heads) <= 2*c.k
	for _, keys := range held {
		radius, checkers := c.after.radiusWith(c.self, keys[0], c.k), others
		if likely { // and so worth a check of each key by its own holders
			checkers = slices.DeleteFunc(slices.Clone(others), func(other uint64) bool { return other^keys[0] > radius })
		}
		if turn := c.ahead(checkers, head); head^keys[0] <= radius && turn < restartCheckers {
			p.add(duty{to: server, turn: turn, thorough: likely && turn == 0, unlikely: !likely}, keys...)
		}
	}
}

// blind reports whether a full bucket that is closer to a key than we are may hide its
// closest servers.
func (c *change) blind(key uint64) bool { return (c.self^key)&c.fullBuckets != 0 }
