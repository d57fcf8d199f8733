package query

import (
	"slices"

	"github.com/kadenza-dht/kadenza/kadt"
)

// maxTries bounds the requests to one candidate. Each after the first needs an
// address that has not been tried.
const maxTries = 3

type state uint8

const (
	waiting  state = iota // not asked yet, or to be asked again
	asked                 // its reply is expected
	answered              // it has replied
	overdue               // gave up its place, and gets it back by replying
	failed
)

// candidate is a peer that the lookup has heard of.
type candidate struct {
	// distance is the head of its distance from the target.
	distance uint64
	peer     *kadt.Peer
	state    state
	// tries counts the requests sent, and pending those without an outcome.
	tries, pending uint8
	// hop is 1 for a peer that we began with, and one more for each referral.
	hop uint8
	// moved says that it has addresses that no request has tried.
	moved bool
	// replied says that it has answered, whatever an operation made of it since.
	replied bool
	// withheld says that a limit of ours holds up its request, or has ended it.
	// Others are asked meanwhile, but no result is complete without it.
	withheld bool
}

// viable reports whether the candidate holds a place among the closest.
func (c *candidate) viable() bool { return c.state <= answered }

// lookup is Kademlia's iterative lookup. It asks the closest peers that it
// knows, learns of closer ones, and is finished when the closest have all
// answered. It knows nothing of records.
type lookup struct {
	cfg      *kadt.Config
	target   kadt.Key
	question *kadt.Message

	// The front is the width closest viable candidates, and all viable ones
	// whose distance is less than reach, up to half of the capacity.
	width int
	reach uint64
	// alpha is how many timely requests it has out while it closes in. Zero
	// pauses it.
	alpha int
	// spares is how many beyond the front are asked in advance, so that no
	// round trip is lost when one of the front proves dead.
	spares int
	// taken, if set, reports the peers that another path has asked.
	taken func(*kadt.Peer) bool

	// candidates is sorted by distance, and never outgrows its capacity. One
	// that has been asked stays, so the capacity bounds the requests too.
	candidates []candidate
	// inFlight counts requests without an outcome; timely, those not overdue.
	inFlight, timely int
}

// Step implements [kadt.Machine]. A reply's referrals come in ev.Peers.
func (l *lookup) Step(_ kadt.Time, ev kadt.Event, out []kadt.Command) []kadt.Command {
	if ev.Request == l.question {
		if c := l.find(ev.Peer); c != nil && c.pending > 0 {
			l.outcome(c, &ev)
		}
	}
	return l.ask(out)
}

// Deadline implements [kadt.Machine]. A lookup only reacts.
func (l *lookup) Deadline() (kadt.Time, bool) { return kadt.Never.Due() }

func (l *lookup) outcome(c *candidate, ev *kadt.Event) {
	if !ev.Late {
		l.timely--
	}
	if ev.Kind != kadt.Overdue {
		l.inFlight--
		c.pending--
	}
	c.withheld = !c.replied && ev.Kind != kadt.Replied && ev.Cause.IsLocal()
	switch {
	case c.replied:
	case ev.Kind == kadt.Replied:
		c.state, c.replied = answered, true
		l.learn(ev.Peers, c.hop+1)
	case c.state == waiting || c.state == asked && ev.Late:
		// This was an earlier try, and the next one decides.
	case c.moved && c.tries < maxTries:
		c.state = waiting
	case c.pending > 0:
		c.state = overdue
	default:
		c.state = failed
	}
}

// ask sends to the closest candidates that are waiting: alpha at a time while
// closing in, and then the whole last round at once.
func (l *lookup) ask(out []kadt.Command) []kadt.Command {
	limit, count := l.alpha, l.width
	if l.alpha > 0 && l.closedIn() {
		limit, count = l.cfg.LookupInFlight, l.width+l.spares
	}
	front := l.front(count)
	for i := 0; i < len(front) && l.timely < limit && l.inFlight < l.cfg.LookupInFlight; i++ {
		c := &front[i]
		if c.state != waiting {
			continue
		}
		if c.tries == 0 && l.taken != nil && l.taken(c.peer) {
			c.state = failed
			front = l.front(count)
			continue
		}
		out = l.send(c, out)
	}
	return out
}

func (l *lookup) send(c *candidate, out []kadt.Command) []kadt.Command {
	c.state, c.moved = asked, false
	c.tries++
	c.pending++
	l.inFlight++
	l.timely++
	return append(out, kadt.Command{Kind: kadt.Send, Peer: c.peer, Request: l.question})
}

// front returns the closest candidates, up to the count-th viable one or the
// reach, whichever is farther.
func (l *lookup) front(count int) []candidate {
	viable := 0
	for i := range l.candidates {
		c := &l.candidates[i]
		if viable >= count && (c.distance >= l.reach || viable >= cap(l.candidates)/2) {
			return l.candidates[:i]
		}
		if c.viable() {
			viable++
		}
	}
	return l.candidates
}

// tally counts the candidates of the front by state.
func (l *lookup) tally() (n [failed + 1]int) {
	front := l.front(l.width)
	for i := range front {
		n[front[i].state]++
	}
	return n
}

// closedIn reports whether we have reached the target's neighbourhood. A peer
// far from the target is pushed out of the front by its own referrals, so Beta
// that have answered and stayed must be near.
func (l *lookup) closedIn() bool { return l.tally()[answered] >= min(l.cfg.Beta, l.width) }

// finished reports whether the front has answered, and is either large enough
// to go on without its overdue peers or has none.
func (l *lookup) finished() bool {
	n := l.tally()
	if n[waiting]+n[asked] > 0 {
		return false
	}
	return n[overdue] == 0 || n[answered] >= min(l.cfg.Beta, l.width) && l.withheld(overdue) == nil
}

// withheld returns the closest candidate of the front that a limit of ours has put
// in the given state, or nil.
func (l *lookup) withheld(s state) *candidate {
	front := l.front(l.width)
	for i := range front {
		if front[i].withheld && front[i].state == s {
			return &front[i]
		}
	}
	return nil
}

// askAgain gives another try to all candidates that have not replied.
func (l *lookup) askAgain() {
	for i := range l.candidates {
		if c := &l.candidates[i]; !c.viable() && !c.replied && c.tries < maxTries {
			c.state = waiting
		}
	}
}

// learn adds new candidates, and new addresses to those that have not replied.
func (l *lookup) learn(peers []*kadt.Peer, hop uint8) {
	for _, p := range peers {
		i, known := l.search(p)
		if !known {
			if l.makeRoom(i) {
				distance := p.Key().Head() ^ l.target.Head()
				l.candidates = slices.Insert(l.candidates, i, candidate{distance: distance, peer: p, hop: hop})
			}
			continue
		}
		if c := &l.candidates[i]; !c.replied && !c.peer.Covers(p) {
			c.peer, c.moved = c.peer.Merge(p), true
			if !c.viable() && c.tries < maxTries {
				c.state = waiting
			}
		}
	}
}

// makeRoom frees a place for a newcomer at index i, if need be at the cost of
// the farthest candidate that has not been asked.
func (l *lookup) makeRoom(i int) bool {
	if len(l.candidates) < cap(l.candidates) {
		return true
	}
	for j := len(l.candidates) - 1; j >= i; j-- {
		if l.candidates[j].tries == 0 {
			l.candidates = slices.Delete(l.candidates, j, j+1)
			return true
		}
	}
	return false
}

// search returns the index at which p is, or belongs.
func (l *lookup) search(p *kadt.Peer) (index int, known bool) {
	distance := p.Key().Head() ^ l.target.Head()
	index = closerThan(l.candidates, distance)
	for ; index < len(l.candidates) && l.candidates[index].distance == distance; index++ {
		other := l.candidates[index].peer
		if other == p || other.Key() == p.Key() {
			return index, true
		}
		if l.target.CompareDistance(p.Key(), other.Key()) < 0 {
			break
		}
	}
	return index, false
}

// find returns nil for a stranger. The pointer holds until the next learn.
func (l *lookup) find(p *kadt.Peer) *candidate {
	if i, known := l.search(p); known {
		return &l.candidates[i]
	}
	return nil
}

// closerThan counts the sorted candidates whose distance is less than d.
func closerThan(candidates []candidate, d uint64) int {
	low, high := 0, len(candidates)
	for low < high {
		if mid := (low + high) / 2; candidates[mid].distance < d {
			low = mid + 1
		} else {
			high = mid
		}
	}
	return low
}
