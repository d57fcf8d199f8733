package query

import (
	"math"
	"math/bits"

	"github.com/kadenza-dht/kadenza/kadt"
)

const (
	// maxRegionQueries bounds the requests of one region search.
	maxRegionQueries = 96
	// outsideSources is how many peers from outside a crowd are asked about each subtree.
	outsideSources = 2
)

// regionSearch finds the peers near a target that its lookup cannot see.
//
// A reply names k peers. If some of those are dead, or belong to a crowd of attackers,
// then the live and honest peers behind them are in no reply about the target, however
// many servers are asked. Their distances from the target are the hidden range.
//
// The search cuts that range into subtrees of the keyspace with fewer than k known
// peers each, and sends FIND_NODE for a key inside each of them. The peers that come
// back go to the lookup. What is hidden is judged by the lookup's candidates alone, so
// no reply can claim that there is nothing more to see.
type regionSearch struct {
	lookup *lookup
	salt   uint64
	// minSubtree is the size below which an empty subtree is not worth a request.
	minSubtree uint64
	// firstTag is the tag index of queries[0]. Each disjoint path has its own run.
	firstTag int

	queries []regionQuery
	// timely counts the queries that are out and not overdue.
	timely         int
	askedOutsiders bool
	// withheld says that a limit of ours has ended a query.
	withheld bool

	// The first queries and their requests live here, so that most walks allocate none.
	firstQueries  [4]regionQuery
	firstRequests [4]kadt.Message
}

// regionQuery is one FIND_NODE of a region search.
type regionQuery struct {
	// key is what was asked about, and source is who was asked. Both are given by their
	// distances from the lookup's target.
	key, source uint64
	state       state
	// hop and origin are the source's.
	hop    uint8
	origin origin
}

// distanceRange is the distances from low to high, both included. Its zero value
// stands for none.
type distanceRange struct{ low, high uint64 }

func (r distanceRange) empty() bool { return r == distanceRange{} }

func (r distanceRange) holds(distance uint64) bool { return r.low <= distance && distance <= r.high }

func (r distanceRange) overlaps(other distanceRange) bool {
	return r.low <= other.high && other.low <= r.high
}

// update takes an event about a region query, which may be another path's.
func (s *regionSearch) update(ev *kadt.Event) {
	i := ev.Request.Tag.Index - s.firstTag
	if i < 0 || i >= len(s.queries) {
		return
	}
	q := &s.queries[i]
	if q.state == answered || q.state == failed {
		return
	}
	if ev.Kind != kadt.Replied && ev.Cause.IsLocal() {
		if ev.Kind == kadt.Overdue {
			return // the delay is ours, so the walk waits
		}
		s.withheld = true
	}
	if q.state == asked {
		s.timely--
	}
	switch ev.Kind {
	case kadt.Overdue:
		q.state = overdue
	case kadt.Replied:
		q.state = answered
		s.lookup.release()
		s.lookup.learn(ev.Peers, q.hop+1, q.origin.passedOn())
	default:
		q.state = failed
		s.lookup.release()
	}
}

// ask sends the queries that the hidden range still lacks. The peers whose distances
// lie in crowd may be lying, so it does not rely on them.
func (s *regionSearch) ask(crowd distanceRange, out []kadt.Command) []kadt.Command {
	l := s.lookup
	// A neighbour leaves itself out of its reply, so it shows k+1 of the closest.
	shown := l.cfg.BucketSize + 1
	if len(l.candidates.all) < shown || l.paused() || !l.closedIn() {
		return out
	}
	targetSurrounded := crowd.low == 0 && crowd.high > 0
	if targetSurrounded && !s.askedOutsiders && !l.disjoint() {
		out = s.askOutsiders(crowd, out)
	}

	// The hidden range runs from the last peer that replies show to the last one needed.
	needed := l.closest(l.width + l.extraQueries)
	hidden := distanceRange{low: l.candidates.all[shown-1].distance + 1, high: needed[len(needed)-1].distance}
	if l.reach > 0 {
		hidden.high = max(hidden.high, l.reach-1)
	}
	if n := l.tally(); n[waiting]+n[asked]+n[answered] < l.width {
		hidden.high = math.MaxUint64 // the front is short of peers, which may be anywhere
	}
	if hidden.low > hidden.high {
		return out
	}
	return s.cover(hidden, crowd, distanceRange{0, math.MaxUint64}, l.candidates.all, out)
}

// cover halves a subtree, which holds the candidates inside, until one reply can list
// each part. It asks about the parts that overlap the hidden range.
func (s *regionSearch) cover(hidden, crowd, subtree distanceRange, inside []candidate, out []kadt.Command) []kadt.Command {
	tooFull := len(inside) >= s.lookup.cfg.BucketSize && subtree.low < subtree.high
	tooSmall := len(inside) == 0 && subtree.high-subtree.low < s.smallest()
	switch {
	case !subtree.overlaps(hidden):
		return out
	case tooFull:
		middle := subtree.low + (subtree.high-subtree.low)/2
		near := closerThan(inside, middle+1)
		out = s.cover(hidden, crowd, distanceRange{subtree.low, middle}, inside[:near], out)
		return s.cover(hidden, crowd, distanceRange{middle + 1, subtree.high}, inside[near:], out)
	case subtree.low == 0:
		return out // it holds the target, so the lookup's own question lists it
	case tooSmall:
		return out
	default:
		return s.list(subtree, crowd, inside, out)
	}
}

// smallest is the size below which an empty subtree is not worth a request. If all known peers
// lie in less, the swarm is not spread evenly, and the subtree beside them may be as full.
func (s *regionSearch) smallest() uint64 {
	all := s.lookup.candidates.all
	return min(s.minSubtree, all[0].distance^all[len(all)-1].distance)
}

// list sees to it that the right peers have been asked about one subtree.
func (s *regionSearch) list(subtree, crowd distanceRange, inside []candidate, out []kadt.Command) []kadt.Command {
	isOutsider := func(distance uint64) bool { return !subtree.holds(distance) && !crowd.holds(distance) }
	// A peer inside the subtree knows it best. Outside, the longer the prefix that one shares with it, the
	// fewer other peers compete with the subtree's for its bucket.
	remoteness := func(distance uint64) int { return bits.Len64((distance ^ subtree.low) | (subtree.high - subtree.low)) }
	best, toOutsiders := math.MaxInt, 0
	for _, q := range s.queries {
		if !q.state.viable() || !subtree.holds(q.key) {
			continue
		}
		best = min(best, remoteness(q.source))
		if isOutsider(q.source) {
			toOutsiders++
		}
	}
	if best > remoteness(subtree.low) {
		source := s.nearestSource(subtree, func(c *candidate) bool { return c.state == answered })
		if source != nil && remoteness(source.distance) < best {
			out = s.askAbout(subtree, inside, source, out)
		}
	}
	if crowd.empty() {
		return out
	}
	usableOutsider := func(c *candidate) bool {
		if s.lookup.disjoint() && c.state != answered {
			return false // it may belong to another path
		}
		return c.state.viable() && isOutsider(c.distance)
	}
	for range outsideSources - toOutsiders {
		if source := s.nearestSource(subtree, usableOutsider); source != nil {
			out = s.askAbout(subtree, inside, source, out)
		}
	}
	return out
}

// nearestSource returns the usable candidate that is nearest to a subtree and may still
// be asked about it, or nil.
func (s *regionSearch) nearestSource(subtree distanceRange, usable func(*candidate) bool) (best *candidate) {
	for i := range s.lookup.candidates.all {
		c := &s.lookup.candidates.all[i]
		farther := best != nil && best.distance^subtree.low < c.distance^subtree.low
		if !farther && usable(c) && !s.usedUp(c, subtree) {
			best = c
		}
	}
	return best
}

// usedUp reports whether c has been asked about a subtree, or has let any query down.
func (s *regionSearch) usedUp(c *candidate, subtree distanceRange) bool {
	for _, q := range s.queries {
		if q.source == c.distance && (subtree.holds(q.key) || !q.state.viable()) {
			return true
		}
	}
	return false
}

// askOutsiders asks α peers from all over the rest of the shortlist about the target,
// once. The nearest ones beyond the crowd may be another crowd of the same attacker.
func (s *regionSearch) askOutsiders(crowd distanceRange, out []kadt.Command) []kadt.Command {
	l := s.lookup
	target := kadt.Target{Preimage: l.question.Key, Key: l.candidates.target}
	outside := l.candidates.all[closerThan(l.candidates.all, crowd.high):]
	stride := (len(outside) + l.alpha - 1) / l.alpha
	for i := 0; i < len(outside) && !s.atLimit(); i += stride {
		if outside[i].state == waiting {
			out = s.send(target, &outside[i], out)
		}
	}
	s.askedOutsiders = true
	return out
}

func (s *regionSearch) atLimit() bool { return len(s.queries) == maxRegionQueries || s.lookup.full() }

// askAbout asks source about a key in a subtree. The wire takes a key's preimage, so
// one has to be searched for, unless a peer inside lends its ID.
func (s *regionSearch) askAbout(subtree distanceRange, inside []candidate, source *candidate, out []kadt.Command) []kadt.Command {
	if s.atLimit() {
		return out
	}
	if len(inside) > 0 {
		return s.send(inside[0].peer.Target(), source, out)
	}
	prefix := s.lookup.candidates.target.Head() ^ subtree.low
	prefixLength := bits.LeadingZeros64(subtree.high - subtree.low)
	key, found := kadt.TargetUnder(prefix, prefixLength, s.salt)
	if !found {
		return out
	}
	return s.send(key, source, out)
}

func (s *regionSearch) send(key kadt.Target, source *candidate, out []kadt.Command) []kadt.Command {
	n := len(s.queries)
	if n == 0 {
		s.queries = s.firstQueries[:0]
	}
	var request *kadt.Message
	if n < len(s.firstRequests) {
		request = &s.firstRequests[n]
	} else {
		request = new(kadt.Message)
	}
	*request = kadt.Message{Type: kadt.FindNode, Key: key.Preimage, Tag: kadt.Tag{Purpose: forRegion, Index: s.firstTag + n}}
	s.queries = append(s.queries, regionQuery{
		key: s.lookup.candidates.distanceOf(key.Key), source: source.distance, state: asked, hop: source.hop, origin: source.origin,
	})
	s.timely++
	s.lookup.reserve()
	return append(out, kadt.NewSend(source.peer, request))
}
