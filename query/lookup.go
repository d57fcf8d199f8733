package query

import "github.com/kadenza-dht/kadenza/kadt"

// lookup is Kademlia's iterative lookup (the IPFS specification's "Lookup Process").
// It asks the closest peers that it knows, learns of closer ones from their replies,
// and is finished when the closest have all answered. It knows nothing of records.
//
// Two departures from the paper make it fast:
//
//   - It does not wait for a slow peer. A peer whose request is overdue gives up its
//     place among the closest, and gets it back if its reply still comes.
//   - It keeps to α requests only while it is closing in on the target. Once it is
//     there, it asks all of the closest at once.
//
// The peers that must answer are called the front. They are the k closest candidates
// that are neither overdue nor failed.
//
// Only this file and shortlist.go change a lookup or its candidates.
type lookup struct {
	cfg *kadt.Config
	// question is the one request that goes to every peer.
	question *kadt.Message
	// candidates holds every peer that has been asked, and the closest of the others.
	candidates shortlist

	// width is the size of the front: k, unless the caller wants fewer peers.
	width int
	// reach, if set, widens the front to all viable candidates closer than that
	// distance. It is for getting past a crowd of attackers, and for listing a whole
	// region. The front stops at half of the shortlist, which leaves room for the dead.
	reach uint64
	// alpha is α, the timely requests that may be out while closing in. Zero pauses
	// the lookup.
	alpha int
	// extraQueries is how many peers beyond the front are asked in the last round, so
	// that no round trip is lost when one of the front proves dead.
	extraQueries int
	// covered says that the cache has most of the front, so the last round goes out first.
	covered bool
	// hearsay counts the candidates that came as such, and failedFromCache those of them that have
	// proved slow or dead. See hearsay.go.
	hearsay, failedFromCache int
	// taken, if set, reports the peers that another disjoint path has asked. This
	// lookup then never asks them.
	taken func(*kadt.Peer) bool

	// inFlight is the sum of the candidates' outstanding requests and of the reserved
	// ones. It never exceeds cfg.LookupInFlight.
	inFlight int
	// timely counts the candidates' outstanding requests that are not overdue.
	timely int
}

// candidate is a peer that the lookup has heard of.
type candidate struct {
	// distance is the first 64 bits of its XOR distance from the target.
	distance uint64
	peer     *kadt.Peer
	state    state
	// tries counts the requests sent to it, which are maxTries at most. outstanding
	// counts those of them that have no outcome yet.
	tries, outstanding uint8
	// hop is 1 for a peer that we began with, and one more for each referral.
	hop    uint8
	origin origin
	// knownDead says that it is overdue because it is known to be dead.
	knownDead bool
	// untriedAddrs says that it has addresses that no request has used.
	untriedAddrs bool
	// replied is set by its first reply, and stays set. From then on it is not asked
	// again, and only setStanding changes its state.
	replied bool
	// withheld says that its request is overdue or has failed for a reason of ours: the
	// host refuses it, or our link is busy with its large value.
	// Others are asked meanwhile, but no result is complete without it.
	withheld bool
}

// maxTries bounds the requests to one candidate. Another try needs a reason: a new
// address, or our own link having been down.
const maxTries = 3

// state is where a candidate stands.
//
//	waiting           → asked, or failed if it is passed over
//	asked             → answered, overdue or failed, by what becomes of its request
//	overdue           → answered or failed, when the outcome comes
//	all but answered  → waiting, for another try
//	answered          → overdue or failed and back, by setStanding alone
type state uint8

const (
	waiting  state = iota // not asked yet, or to be asked again
	asked                 // its reply is expected
	answered              // it has replied
	overdue               // it has given up its place, and gets it back by replying
	failed                // it is of no use: its request has failed, or it has been passed over
	states
)

// viable reports whether a candidate in this state holds a place among the closest.
func (s state) viable() bool { return s == waiting || s == asked || s == answered }

// lookupParams is what a lookup begins with. The fields are described at [lookup].
type lookupParams struct {
	cfg                           *kadt.Config
	target                        kadt.Key
	question                      *kadt.Message
	width, capacity, extraQueries int
	taken                         func(*kadt.Peer) bool
}

// newLookup returns a lookup without candidates. Its first ones come through learn.
func newLookup(p lookupParams) lookup {
	return lookup{
		cfg: p.cfg, question: p.question, candidates: newShortlist(p.target, p.capacity),
		width: p.width, alpha: p.cfg.Alpha, extraQueries: p.extraQueries, taken: p.taken,
	}
}

// Step implements [kadt.Machine]. The caller checks a reply's referrals, and passes
// those that may be used in ev.Peers.
func (l *lookup) Step(_ kadt.Time, ev kadt.Event, out []kadt.Command) []kadt.Command {
	if isAbout(&ev, forLookup) {
		c := l.candidates.find(ev.Peer)
		// On disjoint paths every lookup sees every outcome, so it may be another's.
		if c != nil && c.outstanding > 0 {
			l.update(c, &ev)
		}
	}
	return l.ask(out)
}

// Deadline implements [kadt.Machine]. A lookup only reacts: the core times its requests.
func (l *lookup) Deadline() (kadt.Time, bool) { return kadt.Never.Due() }

// update takes a Replied, Failed or Overdue event about one of c's requests.
func (l *lookup) update(c *candidate, ev *kadt.Event) {
	// A request has at most one outcome, which Overdue may precede. It stops being timely
	// at its first event, and the core marks every later one as Late.
	if !ev.Late {
		l.timely--
	}
	if ev.Kind != kadt.Overdue {
		l.inFlight--
		c.outstanding--
	}
	if c.replied {
		return // another try has been answered
	}
	if ev.Kind == kadt.Replied {
		c.state, c.replied, c.withheld, c.knownDead = answered, true, false, false
		l.learn(ev.Peers, c.hop+1, c.origin.passedOn())
		return
	}

	c.withheld = ev.Cause.IsLocal()
	if ev.Kind == kadt.Overdue {
		c.knownDead = ev.KnownDead()
	}
	if c.origin == fromHearsay && !ev.Late && !c.withheld && !c.knownDead {
		l.failedFromCache++
	}
	// An overdue request has cost c the state asked. If it has that again, it is for a
	// newer request.
	nextTryIsOut := c.state == asked && ev.Late
	switch {
	case c.state == waiting || nextTryIsOut:
		// The event is about an earlier try, and the next one decides.
	case c.untriedAddrs && c.tries < maxTries:
		c.state = waiting
	case c.outstanding > 0:
		c.state = overdue
	default:
		c.state = failed
	}
}

// learn adds new candidates, and new addresses to those that have not replied. It
// invalidates all pointers to candidates.
func (l *lookup) learn(peers []*kadt.Peer, hop uint8, from origin) {
	for _, p := range peers {
		i, known := l.candidates.search(p)
		if !known {
			l.add(i, p, hop, from)
			continue
		}
		c := &l.candidates.all[i]
		if c.origin == fromHearsay && from != fromHearsay {
			c.origin = fromReferral
			if c.tries == 0 {
				c.state = waiting // even if it has been passed over
			}
		}
		if c.replied || c.peer.Covers(p) {
			continue
		}
		c.peer, c.untriedAddrs = c.peer.Merge(p), true
		c.tryAgain()
	}
}

func (l *lookup) add(index int, p *kadt.Peer, hop uint8, from origin) {
	if from == fromHearsay {
		if !l.takesHearsay() {
			return
		}
		l.hearsay++
	}
	l.candidates.insert(index, candidate{peer: p, hop: hop, origin: from})
}

// tryAgain gives a candidate that has lost its place another try, if it has one left.
func (c *candidate) tryAgain() {
	if !c.state.viable() && !c.replied && c.tries < maxTries {
		c.state = waiting
	}
}

// ask sends the question to the closest candidates that are waiting.
func (l *lookup) ask(out []kadt.Command) []kadt.Command {
	maxTimely, places := l.alpha, l.width
	if !l.paused() && (l.covered || l.closedIn()) {
		// The last round goes out at once.
		maxTimely, places = l.cfg.LookupInFlight, l.width+l.extraQueries
	}
	for l.hearsay > 0 && l.timely < maxTimely && !l.full() && !l.checked() {
		c := l.pendingVoucher(waiting)
		if c == nil {
			break
		}
		out = l.send(c, out)
	}
	closest := l.closest(places)
	for i := 0; i < len(closest) && l.timely < maxTimely && !l.full(); i++ {
		c := &closest[i]
		if c.state != waiting {
			continue
		}
		if c.tries == 0 && l.passesOver(c) {
			c.state = failed
			closest = l.closest(places) // its place goes to the next
			continue
		}
		out = l.send(c, out)
	}
	return out
}

// passesOver reports whether a candidate is another path's, or hearsay after too much that was false.
func (l *lookup) passesOver(c *candidate) bool {
	return (l.disjoint() && l.taken(c.peer)) || (c.origin == fromHearsay && l.tooManyFalseEntries())
}

func (l *lookup) send(c *candidate, out []kadt.Command) []kadt.Command {
	c.state, c.untriedAddrs, c.knownDead = asked, false, false
	c.tries++
	c.outstanding++
	l.inFlight++
	l.timely++
	return append(out, kadt.NewSend(c.peer, l.question))
}

// closest returns the start of the shortlist, up to the n-th viable candidate or the
// reach, whichever is farther. Overdue and failed candidates lie in between.
func (l *lookup) closest(n int) []candidate {
	all, viable := l.candidates.all, 0
	for i := range all {
		if viable >= n && !l.withinReach(&all[i], viable) {
			return all[:i]
		}
		if all[i].state.viable() {
			viable++
		}
	}
	return all
}

// withinReach reports whether the reach takes in c, after so many closer peers.
func (l *lookup) withinReach(c *candidate, closer int) bool {
	return c.distance < l.reach && closer < l.candidates.capacity()/2
}

// front returns the candidates that must answer, and those that have dropped out
// from among them.
func (l *lookup) front() []candidate { return l.closest(l.width) }

// tally counts the candidates of the front by state.
func (l *lookup) tally() (n [states]int) {
	front := l.front()
	for i := range front {
		n[front[i].state]++
	}
	return n
}

// beta is β, the specification's resiliency: how many peers of the front must
// have answered before the lookup trusts its picture of the neighbourhood.
func (l *lookup) beta() int { return min(l.cfg.Beta, l.width) }

// closedIn reports whether the lookup has reached the target's neighbourhood. A peer
// far from the target is pushed out of the front by its own referrals. So if β peers
// have answered and are still in the front, they are near.
func (l *lookup) closedIn() bool { return l.tally()[answered] >= l.beta() && l.checked() }

// finished reports whether the lookup has its result (the specification's "Termination").
func (l *lookup) finished() bool {
	n := l.tally()
	switch {
	case n[waiting] > 0 || n[asked] > 0 || !l.checked():
		return false
	case n[overdue] == 0, n[answered] > 0 && l.slow() == 0:
		return true
	default:
		// It goes on without slow peers if enough others have answered, but never
		// without a peer that we ourselves are keeping from answering.
		return n[answered] >= l.beta() && !l.withheld(overdue)
	}
}

// slow counts the overdue candidates of the front that are not known to be dead.
func (l *lookup) slow() (n int) {
	front := l.front()
	for i := range front {
		if front[i].state == overdue && !front[i].knownDead {
			n++
		}
	}
	return n
}

// withheld reports whether a limit of ours has put a candidate of the front in state s.
func (l *lookup) withheld(s state) bool {
	front := l.front()
	for i := range front {
		if front[i].withheld && front[i].state == s {
			return true
		}
	}
	return false
}

func (l *lookup) paused() bool   { return l.alpha == 0 }
func (l *lookup) disjoint() bool { return l.taken != nil }
func (l *lookup) full() bool     { return l.inFlight >= l.cfg.LookupInFlight }

// The methods below are how an operation steers its lookup.

// setAlpha changes α from the next step on.
func (l *lookup) setAlpha(alpha int) { l.alpha = alpha }

// setCovered says whether the first candidates are likely to be the closest.
func (l *lookup) setCovered(covered bool) { l.covered = covered }

// setReach changes the reach, and asks those that it takes in.
func (l *lookup) setReach(reach uint64, out []kadt.Command) []kadt.Command {
	l.reach = reach
	return l.ask(out)
}

// askFirst gives p one of the α places of the first round, however far it is.
func (l *lookup) askFirst(p *kadt.Peer, out []kadt.Command) []kadt.Command {
	c := l.candidates.find(p)
	if c == nil || c.tries > 0 || l.inFlight >= l.alpha || l.full() {
		return out
	}
	return l.send(c, out)
}

// askAgain gives another try to all candidates that have not replied.
func (l *lookup) askAgain() {
	for i := range l.candidates.all {
		l.candidates.all[i].tryAgain()
	}
}

// setStanding makes a peer that has replied count as answered, overdue or failed. A
// write uses it to give the place of a peer that refuses or stalls to the next closest.
// It reports whether anything has changed.
func (l *lookup) setStanding(p *kadt.Peer, s state) bool {
	c := l.candidates.find(p)
	if c == nil || !c.replied || c.state == s {
		return false
	}
	c.state = s
	return true
}

// reserve counts a request of the operation's own against cfg.LookupInFlight, until
// release. The lookup must not be full.
func (l *lookup) reserve() { l.inFlight++ }

func (l *lookup) release() { l.inFlight-- }
