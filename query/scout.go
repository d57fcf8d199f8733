package query

import (
	"math"
	"math/bits"

	"github.com/kadenza-dht/kadenza/kadt"
)

const (
	// maxSorties bounds a scout's questions.
	maxSorties = 96
	// outerWitnesses is how many peers from outside a crowd are asked about each cell.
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
	timely         int
	askedOutsiders bool
	// withheld says that a limit of ours has ended one of them.
	withheld bool
	// The first questions live here, so that an ordinary walk allocates none.
	questions [4]kadt.Message
	room      [4]sortie
}

// sortie is one question about another key. The key and the witness are given by
// their distances from the lookup's target.
type sortie struct {
	question     *kadt.Message
	key, witness uint64
	state        state
	hop          uint8
}

// cell is the range of distances from low to high. Those that are scouted are subtrees.
type cell struct{ low, high uint64 }

func (c cell) holds(distance uint64) bool { return c.low <= distance && distance <= c.high }

// outlook is what one pass over the cells goes by.
type outlook struct {
	hidden cell
	// crowd, unless it is empty, is a range whose peers may be lying.
	crowd cell
}

// trusts reports whether a peer counts as a witness from outside c.
func (v outlook) trusts(c cell, witness uint64) bool {
	return !c.holds(witness) && !v.crowd.holds(witness)
}

// outcome books an event, if it is about a sortie.
func (s *scout) outcome(ev *kadt.Event) {
	for i := range s.sorties {
		sortie := &s.sorties[i]
		if sortie.question != ev.Request || sortie.state == answered || sortie.state == failed {
			continue
		}
		if ev.Kind != kadt.Replied && ev.Cause.IsLocal() {
			if ev.Kind == kadt.Overdue {
				return // the delay is ours, so the walk waits
			}
			s.withheld = true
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
			s.lookup.learn(ev.Peers, sortie.hop+1)
		case kadt.Overdue:
			sortie.state = overdue
		default:
			sortie.state = failed
		}
		return
	}
}

// ask sends the questions that the hidden cells still lack. It does not
// rely on the peers of the crowd.
func (s *scout) ask(crowd cell, out []kadt.Command) []kadt.Command {
	l := s.lookup
	// A neighbour leaves itself out, so its reply shows k+1 of the closest.
	shown := l.cfg.BucketSize + 1
	if len(l.candidates) < shown || l.alpha == 0 || !l.closedIn() {
		return out
	}
	if crowd.low == 0 && crowd.high > 0 && !s.askedOutsiders && l.taken == nil {
		out = s.askOutsiders(crowd, out)
	}
	front := l.front(l.width + l.spares)
	hidden := cell{l.candidates[shown-1].distance + 1, max(front[len(front)-1].distance, max(l.reach, 1)-1)}
	if n := l.tally(); n[waiting]+n[asked]+n[answered] < l.width {
		hidden.high = math.MaxUint64
	}
	if hidden.low > hidden.high {
		return out
	}
	return s.cover(outlook{hidden, crowd}, cell{0, math.MaxUint64}, l.candidates, out)
}

// cover splits c, which holds the candidates inside, until the parts are cells.
func (s *scout) cover(v outlook, c cell, inside []candidate, out []kadt.Command) []kadt.Command {
	switch {
	case c.high < v.hidden.low || c.low > v.hidden.high:
		return out
	case len(inside) >= s.lookup.cfg.BucketSize && c.low < c.high:
		middle := c.low + (c.high-c.low)/2
		near := closerThan(inside, middle+1)
		out = s.cover(v, cell{c.low, middle}, inside[:near], out)
		return s.cover(v, cell{middle + 1, c.high}, inside[near:], out)
	case c.low == 0 || len(inside) == 0 && c.high-c.low < s.smallest:
		return out
	}

	var all, within, beyond int
	for _, sortie := range s.sorties {
		if sortie.state <= answered && c.holds(sortie.key) {
			all++
			if c.holds(sortie.witness) {
				within++
			} else if v.trusts(c, sortie.witness) {
				beyond++
			}
		}
	}
	// Nobody knows a cell like a peer inside it. Until one has answered, the
	// nearest peer will do.
	if witness := s.witness(c, func(w *candidate) bool { return w.state == answered }); within == 0 && witness != nil && (all == 0 || c.holds(witness.distance)) {
		out = s.send(c, inside, witness, out)
	}
	// On one of several paths, only a peer that has answered it is its own.
	own := func(w *candidate) bool { return w.state == answered || w.viable() && s.lookup.taken == nil }
	for ; v.crowd != (cell{}) && beyond < outerWitnesses; beyond++ {
		if witness := s.witness(c, func(w *candidate) bool { return own(w) && v.trusts(c, w.distance) }); witness != nil {
			out = s.send(c, inside, witness, out)
		}
	}
	return out
}

// witness returns the fit peer nearest to c that has not been asked about it.
func (s *scout) witness(c cell, fit func(*candidate) bool) (best *candidate) {
next:
	for i := range s.lookup.candidates {
		w := &s.lookup.candidates[i]
		if best != nil && best.distance^c.low < w.distance^c.low || !fit(w) {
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

// askOutsiders asks peers from all over the rest of the list about the target,
// once. The nearest beyond the crowd may be another crowd of the same attacker.
func (s *scout) askOutsiders(crowd cell, out []kadt.Command) []kadt.Command {
	l := s.lookup
	outside := l.candidates[closerThan(l.candidates, crowd.high):]
	for i := 0; i < len(outside) && !s.spent(); i += (len(outside) + l.alpha - 1) / l.alpha {
		if outside[i].state == waiting {
			out = s.sally(kadt.Target{Preimage: l.question.Key, Key: l.target}, &outside[i], out)
		}
	}
	s.askedOutsiders = true
	return out
}

func (s *scout) spent() bool {
	return len(s.sorties) == maxSorties || s.lookup.inFlight >= s.lookup.cfg.LookupInFlight
}

// send asks a witness about a cell.
func (s *scout) send(c cell, inside []candidate, witness *candidate, out []kadt.Command) []kadt.Command {
	if s.spent() {
		return out
	}
	if key, ok := s.keyIn(c, inside); ok {
		return s.sally(key, witness, out)
	}
	return out
}

func (s *scout) sally(key kadt.Target, witness *candidate, out []kadt.Command) []kadt.Command {
	l, n := s.lookup, len(s.sorties)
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
	s.sorties = append(s.sorties, sortie{question, key.Key.Head() ^ l.target.Head(), witness.distance, asked, witness.hop})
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
