package query

import (
	"slices"

	"github.com/kadenza-dht/kadenza/internal/basic/region"
	"github.com/kadenza-dht/kadenza/internal/peers"
	"github.com/kadenza-dht/kadenza/kadt"
)

// A shortlist holds candidatesPerPlace candidates for each of the k places of the front,
// and surveyFactor times as many in a survey.
const (
	candidatesPerPlace = 16
	surveyFactor       = 4
)

// walk is how an operation reaches the neighbourhood of its key. It is one [lookup]
// with what a real network makes necessary around it:
//
//   - hearsay.go lets it start from the cache, and checks that against the table.
//   - region.go finds the peers that dead entries hide.
//   - crowd.go widens the lookup if attackers surround the key.
//   - outage.go keeps an outage of ours from passing for dead peers.
//   - With Config.Paths above 1 there are several lookups, which share no peer
//     (S/Kademlia's disjoint paths). results.go merges what they find.
type walk struct {
	setting Setting
	target  kadt.Key
	// width is how many of the closest peers are wanted, which is k at most.
	width int
	paths []path

	// radius is the distance from the target that should hold k honest peers. It is
	// zero if the defence against crowds is off.
	radius uint64
	// surrounded says that a crowd lies around the target, so that the walk has widened
	// to the radius.
	surrounded bool
	// reach is that of every path's lookup.
	reach uint64
	// span, if set, makes the walk a survey: it lists the smallest subtree that
	// reaches this far from the target and has k peers.
	span uint64
	// rules says who may be asked.
	rules peers.Rules
	// book and link may be nil. outages is the link's count as far as the walk has acted on it.
	book    *peers.Book
	link    *peers.Link
	outages int
	// lastChance is when the peers that are known to be dead have had as long to answer as a live
	// one needs. It is zero once they have.
	lastChance kadt.Time
	// heard says that some peer has answered the question.
	started, heard bool

	// near holds the viable candidates of the fronts, closest first. Each step
	// rebuilds it.
	near []*candidate
	// referrals is room for checking a reply.
	referrals []*kadt.Peer
}

// path is one of the disjoint paths of a walk.
type path struct {
	lookup lookup
	region regionSearch
}

// begin prepares a walk that puts question to the width peers closest to target. A
// survey's span must be set before.
func (w *walk) begin(s Setting, target kadt.Key, question *kadt.Message, width int) {
	k := s.Config.BucketSize
	w.setting, w.target, w.width = s, target, width
	w.rules.Swarm, w.rules.Self = s.Swarm, s.Self
	w.paths = make([]path, s.Config.Paths)
	w.near = make([]*candidate, 0, 2*k)
	w.referrals = make([]*kadt.Peer, 0, k+1)

	radius := region.Radius(s.Size, k)
	if s.Config.RegionDefence && !w.narrow() && s.Size > float64(k) {
		w.radius = radius
	}
	params := lookupParams{cfg: s.Config, target: target, question: question, width: width}
	params.capacity = candidatesPerPlace * max(width, 8)
	if w.span > 0 {
		params.capacity *= surveyFactor
	}
	if w.disjoint() {
		params.taken = w.taken
	} else if !w.narrow() {
		params.extraQueries = s.Spares
	}
	for i := range w.paths {
		p := &w.paths[i]
		p.lookup = newLookup(params)
		// A subtree of this size holds an eighth of a peer on average.
		minSubtree := radius / uint64(8*k)
		p.region = regionSearch{lookup: &p.lookup, salt: s.Salt, minSubtree: minSubtree, firstTag: i * maxRegionQueries}
	}
	if s.MaxSilence > 0 {
		w.link = peers.NewLink(question.Key, s.MaxSilence)
	}
	w.addSeeds(s.Seeds)
	w.addCached()
}

// narrow reports whether the walk wants fewer than k peers. Replies then show all of them.
func (w *walk) narrow() bool { return w.width < w.setting.Config.BucketSize }

func (w *walk) disjoint() bool { return len(w.paths) > 1 }

// addSeeds hands sorted peers to the paths in turn, so that each gets some of the closest.
func (w *walk) addSeeds(seeds []*kadt.Peer) {
	for i, seed := range seeds {
		if usable := w.rules.One(seed); usable != nil {
			w.paths[i%len(w.paths)].lookup.learn([]*kadt.Peer{usable}, 1, fromTable)
		}
	}
}

// Step implements [kadt.Machine].
func (w *walk) Step(now kadt.Time, ev kadt.Event, out []kadt.Command) []kadt.Command {
	if !w.started {
		w.started = true
		out = w.askQuickSeeds(out)
	}
	ev.Peers = nil
	if ev.Kind == kadt.Replied && ev.Reply != nil {
		// We take k referrals and the target at most.
		ev.Peers = w.rules.Many(w.referrals[:0], ev.Reply.Closer[:min(len(ev.Reply.Closer), kadt.MaxCloser)])
	}
	if ev.KnownDead() && !ev.Late {
		w.lastChance = now.Add(w.setting.ReplyTime)
	}
	if now >= w.lastChance {
		w.lastChance = 0
	}
	out = w.followLink(now, &ev, out)
	for i := range w.paths {
		p := &w.paths[i]
		if isAbout(&ev, forRegion) {
			p.region.update(&ev)
		}
		out = p.lookup.Step(now, ev, out)
	}
	out = w.widen(out)
	out = w.searchRegion(out)
	w.gather()
	return out
}

// askQuickSeeds begins with the likely holders and the seeds that have been quick to answer.
// Seeds are about equally far from the target, and the first reply sets the walk's pace.
func (w *walk) askQuickSeeds(out []kadt.Command) []kadt.Command {
	if w.disjoint() {
		return out
	}
	l := &w.paths[0].lookup
	if w.setting.Coverage >= Dense {
		for _, holder := range w.setting.Cached[:min(len(w.setting.Cached), (l.alpha+1)/2)] {
			out = l.askFirst(holder, out)
		}
	}
	for _, seed := range w.setting.Quick {
		out = l.askFirst(seed, out)
	}
	return out
}

func (w *walk) searchRegion(out []kadt.Command) []kadt.Command {
	// Disjoint paths skip each other's peers, and so see past dead entries by themselves.
	pathsSuffice := w.disjoint() && w.reach == 0
	if w.narrow() || pathsSuffice {
		return out
	}
	for i := range w.paths {
		p := &w.paths[i]
		out = p.region.ask(w.crowd(&p.lookup), out)
	}
	return out
}

// setAlpha sets the pace of all paths.
func (w *walk) setAlpha(alpha int) {
	for i := range w.paths {
		w.paths[i].lookup.setAlpha(alpha)
	}
}

// frugalAlpha is the pace of a walk that ends at its first hit: three fifths of α. Most
// of its requests are still out by then, and have cost their servers for nothing.
func (w *walk) frugalAlpha() int { return (3*w.setting.Config.Alpha + 4) / 5 }

// asked returns the candidate of the path that has asked p, or nil.
func (w *walk) asked(p *kadt.Peer) *candidate {
	for i := range w.paths {
		if c := w.paths[i].lookup.candidates.find(p); c != nil && c.tries > 0 {
			return c
		}
	}
	return nil
}

func (w *walk) taken(p *kadt.Peer) bool { return w.asked(p) != nil }

// setStanding is [lookup.setStanding] on the path that p has answered.
func (w *walk) setStanding(p *kadt.Peer, s state) (changed bool) {
	for i := range w.paths {
		if w.paths[i].lookup.setStanding(p, s) {
			return true
		}
	}
	return false
}

// tally counts the candidates of all fronts that are in one state.
func (w *walk) tally(s state) (n int) {
	for i := range w.paths {
		n += w.paths[i].lookup.tally()[s]
	}
	return n
}

// slow counts the overdue candidates of all fronts that may well be alive.
func (w *walk) slow() (n int) {
	for i := range w.paths {
		n += w.paths[i].lookup.slow()
	}
	return n
}

// probed counts the others, which are known to be dead and are asked in case they are back.
func (w *walk) probed() int { return w.tally(overdue) - w.slow() }

// silentSeeds counts the peers of the table that have failed.
func (w *walk) silentSeeds() (n int) {
	for i := range w.paths {
		for _, c := range w.paths[i].lookup.candidates.all {
			if c.origin == fromTable && c.state == failed {
				n++
			}
		}
	}
	return n
}

// closedIn reports whether every path has reached the neighbourhood or its end.
func (w *walk) closedIn() bool {
	for i := range w.paths {
		if l := &w.paths[i].lookup; !l.closedIn() && !l.finished() {
			return false
		}
	}
	return true
}

// finished reports whether nothing is left to wait for but overdue peers.
func (w *walk) finished() bool {
	if w.linkState() == peers.LinkDown {
		return true // those that are left would be silent too
	}
	for i := range w.paths {
		if p := &w.paths[i]; !p.lookup.finished() || p.region.timely > 0 {
			return false
		}
	}
	mayBeBack := w.lastChance != 0 && w.probed() > 0
	return w.linkState() != peers.LinkDoubtful && !mayBeBack
}

// heldUp reports whether a limit of ours is delaying the request to a peer of the fronts.
func (w *walk) heldUp() bool {
	for i := range w.paths {
		if w.paths[i].lookup.withheld(overdue) {
			return true
		}
	}
	return false
}

// passedOver reports whether a limit of ours has ended a request that the result depends on.
func (w *walk) passedOver() bool {
	for i := range w.paths {
		if p := &w.paths[i]; p.lookup.withheld(failed) || p.region.withheld {
			return true
		}
	}
	return false
}

// sure reports whether nothing on our side keeps the walk from its closest peers.
func (w *walk) sure() bool { return w.linkState() == peers.LinkUp && !w.heldUp() && !w.passedOver() }

// sameKey settles nearly every case on the first word.
func sameKey(a, b kadt.Key) bool { return a.Head() == b.Head() && a == b }

func sortByDistance(peers []*kadt.Peer, target kadt.Key) {
	slices.SortFunc(peers, func(a, b *kadt.Peer) int { return target.CompareDistance(a.Key(), b.Key()) })
}
