package query

import (
	"math"
	"math/bits"

	"github.com/kadenza-dht/kadenza/kadt"
)

const (
	// maxSorties bounds a scout's questions.
	maxSorties = 96
	// outerWitnesses is how many peers beyond a cell are asked about it when
	// the peers within may be lying.
	outerWitnesses = 2
)

// scout finds the peers that a lookup cannot see. A reply has k places, so when
// dead entries or a crowd of attackers take some, the far edge of the front is
// hidden from every question about the target itself.
//
// The scout cuts the hidden ring into cells, subtrees of the keyspace with fewer
// than k known peers, and asks about a key inside each. It judges by the
// candidates alone, so no reply can claim that there is nothing more to see.
type scout struct {
	lookup *lookup
	salt   uint64
	// smallest is the size of the smallest cell that may hold an honest peer.
	smallest uint64

	sorties []sortie
	// timely counts the sorties that are out and not overdue.
	timely int
	// The first questions live here, so that an ordinary walk allocates none.
	questions [4]kadt.Message
	room      [4]sortie
}

// sortie is one question about another key. Both fields of distance are
// measured from the lookup's target.
type sortie struct {
	question     *kadt.Message
	key, witness uint64
	state        state
}

// cell is the range of distances from low to high, which is a subtree.
type cell struct{ low, high uint64 }

func (c cell) holds(distance uint64) bool { return c.low <= distance && distance <= c.high }

// survey is what one pass over the cells goes by.
type survey struct {
	hidden   cell // any range
	distrust bool
}

// outcome books an event, and reports whether it was about a sortie.
func (s *scout) outcome(ev *kadt.Event) bool {
	for i := range s.sorties {
		sortie := &s.sorties[i]
		if sortie.question != ev.Request || sortie.state == answered || sortie.state == failed {
			continue
		}
		if sortie.state == asked {
			s.timely--
		}
		if ev.Kind != kadt.Overdue {
			s.lookup.inFlight--
		}
		switch ev.Kind {
		case kadt.Replied:
			sortie.state = answered
			s.lookup.learn(ev.Peers, s.lookup.find(ev.Peer).hop+1)
		case kadt.Overdue:
			sortie.state = overdue
		default:
			sortie.state = failed
		}
		return true
	}
	return false
}

// ask sends the questions that the hidden cells still lack. With distrust it
// does not rely on the peers nearer to the target than a cell.
func (s *scout) ask(distrust bool, out []kadt.Command) []kadt.Command {
	l := s.lookup
	// A neighbour leaves itself out, so its reply shows k+1 of the closest.
	shown := l.cfg.BucketSize + 1
	if len(l.candidates) < shown || !l.closedIn() {
		return out
	}
	front := l.front(l.width + l.spares)
	hidden := cell{l.candidates[shown-1].distance + 1, max(front[len(front)-1].distance, max(l.reach, 1)-1)}
	if n := l.tally(); n[waiting]+n[asked]+n[answered] < l.width {
		hidden.high = math.MaxUint64
	}
	if hidden.low > hidden.high {
		return out
	}
	return s.cover(survey{hidden, distrust}, cell{0, math.MaxUint64}, l.candidates, out)
}

// cover splits c, which holds the candidates inside, until the parts are cells.
func (s *scout) cover(v survey, c cell, inside []candidate, out []kadt.Command) []kadt.Command {
	switch {
	case c.high < v.hidden.low || c.low > v.hidden.high:
		return out
	case len(inside) >= s.lookup.cfg.BucketSize && c.low < c.high:
		middle := c.low + (c.high-c.low)/2
		near := closerThan(inside, middle+1)
		out = s.cover(v, cell{c.low, middle}, inside[:near], out)
		return s.cover(v, cell{middle + 1, c.high}, inside[near:], out)
	case c.low == 0 || c.high-c.low < s.smallest:
		return out
	}

	var all, within, beyond int
	for _, sortie := range s.sorties {
		if sortie.state <= answered && c.holds(sortie.key) {
			all++
			if c.holds(sortie.witness) {
				within++
			} else if sortie.witness > c.high {
				beyond++
			}
		}
	}
	// Nobody knows a cell like a peer inside it. Until one has answered, the
	// nearest peer will do.
	if witness := s.witness(c, s.lookup.candidates); within == 0 && witness != nil && (all == 0 || c.holds(witness.distance)) {
		out = s.send(c, inside, witness, out)
	}
	outside := s.lookup.candidates[closerThan(s.lookup.candidates, c.low)+len(inside):]
	for ; v.distrust && beyond < outerWitnesses; beyond++ {
		if witness := s.witness(c, outside); witness != nil {
			out = s.send(c, inside, witness, out)
		}
	}
	return out
}

// witness returns the peer nearest to c that has answered the lookup, and has
// not been asked about c.
func (s *scout) witness(c cell, among []candidate) (best *candidate) {
next:
	for i := range among {
		w := &among[i]
		if w.state != answered || best != nil && best.distance^c.low < w.distance^c.low {
			continue
		}
		for _, sortie := range s.sorties {
			if sortie.witness == w.distance && (c.holds(sortie.key) || sortie.state > answered) {
				continue next
			}
		}
		best = w
	}
	return best
}

func (s *scout) send(c cell, inside []candidate, witness *candidate, out []kadt.Command) []kadt.Command {
	l, n := s.lookup, len(s.sorties)
	if n == maxSorties || l.inFlight >= l.cfg.LookupInFlight {
		return out
	}
	key, ok := s.keyIn(c, inside)
	if !ok {
		return out
	}
	if n == 0 {
		s.sorties = s.room[:0]
	}
	var question *kadt.Message
	if n < len(s.questions) {
		question = &s.questions[n]
	} else {
		question = new(kadt.Message)
	}
	*question = kadt.Message{Type: kadt.FindNode, Key: key.Preimage}
	s.sorties = append(s.sorties, sortie{question, key.Key.Head() ^ l.target.Head(), witness.distance, asked})
	s.timely++
	l.inFlight++
	return append(out, kadt.Command{Kind: kadt.Send, Peer: witness.peer, Request: question})
}

// keyIn returns a key in c. The ID of a peer inside costs no search.
func (s *scout) keyIn(c cell, inside []candidate) (kadt.Target, bool) {
	if len(inside) > 0 {
		return inside[0].peer.Target(), true
	}
	return kadt.TargetUnder(s.lookup.target.Head()^c.low, bits.LeadingZeros64(c.high-c.low), s.salt)
}
