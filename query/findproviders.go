package query

import (
	"cmp"
	"slices"
	"time"

	"github.com/kadenza-dht/kadenza/internal/peers"
	"github.com/kadenza-dht/kadenza/kadt"
)

// maxSightings bounds the providers that one search remembers.
const maxSightings = 1 << 16

// headStartSlack is how much a busy machine may add to a round trip, however short that is.
const headStartSlack = 5 * time.Millisecond

// findProviders passes on each provider of a key once.
//
// With a count to fill, whoever answered first could fill it with false or
// departed providers. So only half of it is given away as replies come, a
// quarter at most to any one reply, and none once the key is surely surrounded. The
// other half is decided by vote when the closest servers have answered. Each reply has one vote,
// shared among the providers that it names, so naming many gains nothing.
//
// Providers that the node knows to be dead are left to that vote, and come last in it.
type findProviders struct {
	operation
	// early and perReply are the parts of the count that may go without a vote.
	early, perReply int
	sightings       []sighting
	index           map[kadt.Key]int
	sent            int
	started         bool
	// now is that of the step under way.
	now kadt.Time
	// held has the replies of peers that are hearsay so far. They could fill the count as a
	// crowd would, so they wait until the table has vouched for them, or for the vote.
	held []heldReply
	// voteAt is when the last request has had the time of a usual reply and half as much again. It
	// is zero once that has passed.
	voteAt kadt.Time
	// headStart is until when the first server is asked alone, or zero.
	headStart kadt.Time
}

type heldReply struct {
	server    *kadt.Peer
	providers []*kadt.Peer
}

type sighting struct {
	peer  *kadt.Peer
	votes uint64
	// farthest is the greatest distance from the key of a server that has named it.
	farthest uint64
	sent     bool
}

func newFindProviders(now kadt.Time, task *kadt.Task, s Setting) *findProviders {
	f := &findProviders{
		early: task.Count, perReply: task.Count,
		sightings: make([]sighting, 0, 8), index: make(map[kadt.Key]int, 8),
	}
	switch {
	case task.Count <= 0:
		f.early, f.perReply = maxSightings, maxSightings
	case s.Config.RegionDefence:
		f.early = task.Count - task.Count/2
		f.perReply = max(f.early/2, 1)
	}
	f.begin(now, task, s, kadt.GetProviders, s.Config.BucketSize)
	if task.Count == 1 {
		f.walk.setAlpha(f.walk.frugalAlpha())
		f.walk.paths[0].lookup.setCovered(false) // the quickest few will do
	}
	return f
}

// giveHeadStart has a search for one provider ask a single server first, if that is likely to hold the
// record, is vouched for by the table, and is connected. The others are asked once it has let us down.
func (f *findProviders) giveHeadStart(now kadt.Time) {
	w := &f.walk
	if f.task.Count != 1 || w.book == nil || w.setting.Coverage < Dense || w.disjoint() {
		return
	}
	first := w.paths[0].lookup.candidates.find(w.setting.Cached[0])
	if first == nil || first.origin != fromTable {
		return
	}
	if roundTrip := w.book.RoundTrip(first.peer); roundTrip > 0 {
		f.headStart = now.Add(2*roundTrip + headStartSlack)
		w.setAlpha(1)
	}
}

func (f *findProviders) endHeadStart(now kadt.Time, ev *kadt.Event) {
	if f.headStart != 0 && (now >= f.headStart || isAbout(ev, forLookup)) {
		f.headStart = 0
		f.walk.setAlpha(f.walk.frugalAlpha())
	}
}

// Step implements [kadt.Machine].
func (f *findProviders) Step(now kadt.Time, ev kadt.Event, out []kadt.Command) []kadt.Command {
	if f.done {
		return out
	}
	f.now = now
	if err := f.interrupted(now, &ev); err != nil {
		return f.end(err, f.elect(out))
	}
	if !f.started {
		f.started = true
		f.giveHeadStart(now)
		out = f.sight(f.walk.setting.Self, f.task.Peers, true, out)
	}
	switch reply := f.answer(&ev); {
	case reply == nil || len(reply.Providers) == 0:
	case f.walk.trusts(ev.Peer):
		out = f.sight(ev.Peer.Key(), reply.Providers, true, out)
	default:
		f.held = append(f.held, heldReply{ev.Peer, reply.Providers})
	}
	if f.full() {
		return f.end(nil, out)
	}
	f.endHeadStart(now, &ev)
	before := len(out)
	out = f.advance(now, &ev, out)
	f.timeVote(now, len(out) > before)
	out = f.release(out)
	if f.onlyStragglersLeft() {
		out = f.elect(out)
	}
	if f.full() {
		return f.end(nil, out)
	}
	if !f.walk.finished() {
		return out
	}
	out = f.elect(out)
	switch {
	case f.full():
		return f.end(nil, out)
	case f.sent > 0:
		return f.end(f.incomplete(), out)
	}
	f.beginGrace(now)
	if f.awaitsSlow() {
		return out
	}
	return f.end(f.finalError(kadt.ErrNotFound), out)
}

// Deadline implements [kadt.Machine].
func (f *findProviders) Deadline() (kadt.Time, bool) {
	due, ok := f.operation.Deadline()
	return min(due, cmp.Or(f.voteAt, kadt.Never), cmp.Or(f.headStart, kadt.Never)), ok
}

func (f *findProviders) timeVote(now kadt.Time, hasAsked bool) {
	switch {
	case hasAsked && f.task.Count > 0 && f.walk.setting.ReplyTime > 0:
		f.voteAt = now.Add(f.walk.setting.ReplyTime * 3 / 2)
	case now >= f.voteAt:
		f.voteAt = 0
	}
}

// onlyStragglersLeft reports whether the vote can be held before the walk is over. That gives a silent
// peer Config.MinPatience, which in a cluster is hundreds of round trips. The vote only gives each
// server the time that replies really take, so a crowd gains nothing by being quick.
func (f *findProviders) onlyStragglersLeft() bool {
	w := &f.walk
	if f.voteAt != 0 || f.task.Count <= 0 || w.setting.ReplyTime == 0 || w.surelySurrounded() {
		return false
	}
	return w.tally(waiting) == 0 && w.tally(answered) > w.tally(asked) && w.closedIn() && w.sure()
}

func (f *findProviders) full() bool { return f.task.Count > 0 && f.sent >= f.task.Count }

// release books the replies of the peers that have been vouched for since.
func (f *findProviders) release(out []kadt.Command) []kadt.Command {
	f.held = slices.DeleteFunc(f.held, func(r heldReply) bool {
		trusted := f.walk.trusts(r.server)
		if trusted {
			out = f.sight(r.server.Key(), r.providers, true, out)
		}
		return trusted
	})
	return out
}

// sight books one reply's providers. Servers list the freshest first, so the
// i-th gets a share of the vote in proportion to 1/i.
func (f *findProviders) sight(server kadt.Key, providers []*kadt.Peer, trusted bool, out []kadt.Command) []kadt.Command {
	const unit = 1 << 20
	providers = providers[:min(len(providers), kadt.MaxProviders)]
	var total uint64
	for i := range providers {
		total += unit / uint64(i+1)
	}
	allowed := min(f.perReply, f.early-f.sent)
	if !trusted || (f.task.Count > 0 && f.walk.surelySurrounded()) {
		allowed = 0
	}
	for i, p := range providers {
		s := f.sighting(f.walk.setting.Swarm.Reachable(p))
		if s == nil {
			continue
		}
		s.votes += unit / uint64(i+1) * unit / total
		s.farthest = max(s.farthest, server.Head()^f.task.Target.Key.Head())
		// One without an address waits, since another reply may have it. A caller
		// who wants only the first would rather look the address up.
		if !s.sent && allowed > 0 && (len(s.peer.Addrs()) > 0 || f.task.Count == 1) && !f.knownDead(s.peer) {
			allowed--
			out = f.send(s, out)
		}
	}
	return out
}

// sighting returns the entry for p, or nil if there is no room for one.
func (f *findProviders) sighting(p *kadt.Peer) *sighting {
	i, ok := f.index[p.Key()]
	if !ok {
		i = len(f.sightings)
		if i == maxSightings {
			return nil
		}
		f.index[p.Key()], f.sightings = i, append(f.sightings, sighting{peer: p})
	}
	s := &f.sightings[i]
	if !s.sent {
		s.peer = s.peer.Merge(p)
	}
	return s
}

// elect fills the rest of the count with the providers that have most votes. A crowd
// lies closer to the key than the honest servers, so around a surrounded key the farther
// server wins a tie.
func (f *findProviders) elect(out []kadt.Command) []kadt.Command {
	for _, r := range f.held {
		out = f.sight(r.server.Key(), r.providers, false, out)
	}
	f.held = nil
	slices.SortStableFunc(f.sightings, func(a, b sighting) int {
		if a.votes == b.votes && f.walk.surrounded {
			return cmp.Compare(b.farthest, a.farthest)
		}
		return cmp.Compare(b.votes, a.votes)
	})
	for i, s := range f.sightings {
		f.index[s.peer.Key()] = i // a slow peer may yet answer
	}
	out = f.fill(func(p *kadt.Peer) bool { return !f.knownDead(p) }, out)
	return f.fill(f.knownDead, out)
}

func (f *findProviders) fill(fits func(*kadt.Peer) bool, out []kadt.Command) []kadt.Command {
	for i := 0; i < len(f.sightings) && !f.full(); i++ {
		if s := &f.sightings[i]; !s.sent && fits(s.peer) {
			out = f.send(s, out)
		}
	}
	return out
}

func (f *findProviders) knownDead(p *kadt.Peer) bool {
	return f.walk.book != nil && f.walk.book.Health(f.now, p) == peers.Dead
}

func (f *findProviders) send(s *sighting, out []kadt.Command) []kadt.Command {
	s.sent = true
	f.sent++
	return append(out, kadt.Command{Kind: kadt.Found, Peer: s.peer})
}
