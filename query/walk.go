package query

import (
	"math"
	"math/bits"
	"slices"

	"github.com/kadenza-dht/kadenza/kadt"
)

const (
	// candidatesPerPlace sizes a lookup's list of candidates by k.
	candidatesPerPlace = 16
	// A key is surrounded when k peers lie within this share of the radius that
	// should hold k. Chance does that to a few keys in a hundred, and short of it a
	// dozen of the k closest are still honest.
	crowding = 0.6
)

// walk is how an operation reaches the neighbourhood of its key: one lookup for
// each disjoint path, each with a scout, widened to the whole region if the key
// is surrounded.
type walk struct {
	setting Setting
	paths   []path
	// radius should hold k honest peers. It is zero if the defence is off.
	radius uint64
	// surrounded says that the walk has widened to the radius.
	surrounded bool
	// span, if set, makes the walk a survey: it lists the smallest subtree that
	// reaches this far from the target and has k peers.
	span uint64
	// narrow marks a walk that wants fewer than k peers, and so needs no scout.
	narrow  bool
	started bool
	// except is never asked.
	except kadt.Key
	link   linkCheck

	// near holds the viable candidates of the fronts, closest first. Each step
	// rebuilds it.
	near []*candidate
	// referrals is room for screening a reply.
	referrals []*kadt.Peer
}

type path struct {
	lookup
	scout scout
}

// begin prepares a walk that puts question to the width peers closest to target.
func (w *walk) begin(s Setting, target kadt.Key, question *kadt.Message, width int) {
	k := s.Config.BucketSize
	w.setting, w.narrow = s, width < k
	w.paths = make([]path, s.Config.Paths)
	w.near, w.referrals = make([]*candidate, 0, 2*k), make([]*kadt.Peer, 0, k+1)

	// In a swarm of k or fewer, the radius is the whole keyspace.
	honest := uint64(math.Ldexp(min(float64(k)/max(s.Size, 1), 1), 62))<<2 - 1
	if s.Config.RegionDefence && !w.narrow && s.Size > float64(k) {
		w.radius = honest
	}
	capacity := candidatesPerPlace * max(width, 8)
	if w.span > 0 {
		capacity *= 4
	}
	for i := range w.paths {
		p := &w.paths[i]
		p.lookup = lookup{
			cfg: s.Config, target: target, question: question, width: width, alpha: s.Config.Alpha,
			candidates: make([]candidate, 0, capacity),
		}
		p.scout = scout{lookup: &p.lookup, salt: s.Salt, smallest: honest / uint64(8*k)}
		if len(w.paths) > 1 {
			p.taken = w.taken
		} else if !w.narrow {
			p.spares = s.Spares
		}
	}
	w.deal(s.Seeds)
}

// deal hands out seeds like cards, so that each path gets some of the closest.
func (w *walk) deal(seeds []*kadt.Peer) {
	for i, seed := range seeds {
		if seed = w.screen(seed); seed != nil {
			w.paths[i%len(w.paths)].learn([]*kadt.Peer{seed}, 1)
		}
	}
}

// drawOnTable adds the whole table to the candidates, once.
func (w *walk) drawOnTable() {
	if w.setting.Table == nil {
		return
	}
	peers := w.setting.Table()
	w.setting.Table = nil
	sortByDistance(peers, w.paths[0].target)
	w.deal(peers)
}

// Step implements [kadt.Machine].
func (w *walk) Step(now kadt.Time, ev kadt.Event, out []kadt.Command) []kadt.Command {
	if !w.started {
		w.started, out = true, w.askQuickSeeds(out)
	}
	ev.Peers = nil
	if ev.Kind == kadt.Replied && ev.Reply != nil {
		ev.Peers = w.screenReply(ev.Reply)
	}
	out = w.checkLink(&ev, out)
	for i := range w.paths {
		p := &w.paths[i]
		if ev.Request != nil && ev.Request != p.question {
			p.scout.outcome(&ev)
		}
		out = p.Step(now, ev, out)
	}
	w.surrounded = w.crowded(w.inner())
	if w.crowd(&w.paths[0].lookup) != (cell{}) {
		w.drawOnTable()
	}
	if reach := w.reach(); reach != w.paths[0].reach {
		for i := range w.paths {
			w.paths[i].reach = reach
			out = w.paths[i].ask(out)
		}
	}
	for i := range w.paths {
		// Disjoint paths see past each other's peers without a scout.
		if !w.narrow && (len(w.paths) == 1 || w.paths[i].reach > 0) {
			out = w.paths[i].scout.ask(w.crowd(&w.paths[i].lookup), out)
		}
	}
	w.gather()
	return out
}

// askQuickSeeds gives the first round's first places to the quick. Seeds are
// about equally far from the target, and the first reply sets the walk's pace.
func (w *walk) askQuickSeeds(out []kadt.Command) []kadt.Command {
	l := &w.paths[0].lookup
	for _, seed := range w.setting.Quick {
		if c := l.find(seed); c != nil && c.tries == 0 && len(w.paths) == 1 && l.inFlight < min(l.alpha, l.cfg.LookupInFlight) {
			out = l.send(c, out)
		}
	}
	return out
}

// setAlpha sets the pace of all paths.
func (w *walk) setAlpha(alpha int) {
	for i := range w.paths {
		w.paths[i].alpha = alpha
	}
}

// frugalAlpha is the pace of a walk that ends at its first hit. Most of its
// requests are still out by then, and have cost their servers for nothing.
func (w *walk) frugalAlpha() int { return (3*w.setting.Config.Alpha + 4) / 5 }

// reach returns the distance within which every peer must be asked.
func (w *walk) reach() uint64 {
	k := w.setting.Config.BucketSize
	switch {
	case w.span > 0 && w.closedIn():
		if w.gather(); len(w.near) < k {
			return math.MaxUint64
		}
		return 1<<bits.Len64(max(w.span, w.radius, w.near[k-1].distance)) - 1
	case w.surrounded:
		return w.radius
	default:
		return 0
	}
}

// inner is the distance within which k peers are too many.
func (w *walk) inner() uint64 { return uint64(crowding * float64(w.radius)) }

// surelySurrounded reports a crowd so dense that chance never makes one, nor dead
// entries that have not been found out yet.
func (w *walk) surelySurrounded() bool { return w.surrounded && w.crowded(w.inner()/2) }

// crowded reports whether k viable peers lie within a distance.
func (w *walk) crowded(inner uint64) bool {
	n := 0
	for i := range w.paths {
		l := &w.paths[i].lookup
		for j := range closerThan(l.candidates, inner) {
			// Several paths may be waiting for one peer, but only one asks it.
			if c := &l.candidates[j]; c.viable() && (c.state != waiting || len(w.paths) == 1) {
				n++
			}
		}
	}
	return n >= w.setting.Config.BucketSize
}

// crowd returns the range of distances in which attackers may be most of the
// peers. In a survey they may crowd around any key of the region.
func (w *walk) crowd(l *lookup) (crowd cell) {
	if w.surrounded {
		return cell{0, w.radius}
	}
	for i, k := 0, l.cfg.BucketSize; w.span > 0 && i+k <= len(l.candidates); i++ {
		if first, last := l.candidates[i].distance, l.candidates[i+k-1].distance; first^last < w.inner()/2 {
			if crowd.high == 0 {
				crowd.low = first
			}
			crowd.high = last
		}
	}
	return crowd
}

// gather rebuilds near. Of several paths it keeps the closest overall and each
// path's own best, or one path full of attackers would displace all the others.
func (w *walk) gather() {
	w.near = w.near[:0]
	for i := range w.paths {
		front := w.paths[i].front(w.paths[i].width)
		for j := range front {
			if c := &front[j]; c.viable() && (len(w.paths) == 1 || c.tries > 0) {
				w.near = append(w.near, c)
			}
		}
	}
	if len(w.paths) == 1 {
		return
	}
	target := w.paths[0].target
	slices.SortFunc(w.near, func(a, b *candidate) int { return target.CompareDistance(a.peer.Key(), b.peer.Key()) })
	if width := w.paths[0].width; len(w.near) > width && w.paths[0].reach == 0 {
		rest := slices.DeleteFunc(w.near[width:], func(c *candidate) bool { return !w.leads(c) })
		w.near = w.near[:width+len(rest)]
	}
}

// leads reports whether c is among the Beta closest of its path.
func (w *walk) leads(c *candidate) bool {
	for i := range w.paths {
		l, ahead := &w.paths[i].lookup, 0
		for j := 0; j < len(l.candidates) && ahead < l.cfg.Beta; j++ {
			if &l.candidates[j] == c {
				return true
			}
			if l.candidates[j].viable() {
				ahead++
			}
		}
	}
	return false
}

// asked returns the candidate of the path that has asked p, or nil.
func (w *walk) asked(p *kadt.Peer) *candidate {
	for i := range w.paths {
		if c := w.paths[i].find(p); c != nil && c.tries > 0 {
			return c
		}
	}
	return nil
}

func (w *walk) taken(p *kadt.Peer) bool { return w.asked(p) != nil }

// closedIn reports whether every path has reached the neighbourhood or its end.
func (w *walk) closedIn() bool {
	for i := range w.paths {
		if p := &w.paths[i]; !p.closedIn() && !p.finished() {
			return false
		}
	}
	return true
}

// finished reports whether nothing is left to wait for but overdue peers.
func (w *walk) finished() bool {
	for i := range w.paths {
		if p := &w.paths[i]; !p.finished() || p.scout.timely > 0 {
			return false
		}
	}
	return !w.link.pending()
}

// withheld reports whether a limit of ours has put a peer of the fronts in a state:
// overdue while it holds the request up, and failed once it has ended it.
func (w *walk) withheld(s state) bool {
	for i := range w.paths {
		if p := &w.paths[i]; p.withheld(s) != nil || s == failed && p.scout.withheld {
			return true
		}
	}
	return false
}

// sure reports whether nothing on our side keeps the walk from its closest peers.
func (w *walk) sure() bool {
	return w.link.state == linkUp && !w.withheld(overdue) && !w.withheld(failed)
}

// closest returns the peers that a reader would ask, closest first: the k closest,
// or all within the reach, that are not known to be dead. It reuses dst.
func (w *walk) closest(dst []*kadt.Peer) []*kadt.Peer {
	dst = dst[:0]
	width, reach := w.paths[0].width, w.paths[0].reach
	for i := range w.paths {
		first := len(dst)
		for j := range w.paths[i].candidates {
			c := &w.paths[i].candidates[j]
			if n := len(dst) - first; n >= width && (c.distance >= reach || n >= cap(w.paths[i].candidates)/2) {
				break
			}
			if c.state != failed || c.replied || c.withheld {
				dst = append(dst, c.peer)
			}
		}
	}
	if len(w.paths) == 1 {
		return dst
	}
	// A path that has not asked a peer may not know that it is dead.
	dst = slices.DeleteFunc(dst, func(p *kadt.Peer) bool {
		c := w.asked(p)
		return c != nil && c.state == failed && !c.replied && !c.withheld
	})
	sortByDistance(dst, w.paths[0].target)
	dst = slices.CompactFunc(dst, func(a, b *kadt.Peer) bool { return sameKey(a.Key(), b.Key()) })
	if reach == 0 {
		dst = dst[:min(len(dst), width)]
	}
	return dst
}

// tally counts the candidates of all fronts that are in one state.
func (w *walk) tally(s state) (n int) {
	for i := range w.paths {
		n += w.paths[i].tally()[s]
	}
	return n
}

// repliers returns the closest peers that have ever answered, a front's worth.
// It reuses dst.
func (w *walk) repliers(dst []*kadt.Peer) []*kadt.Peer {
	dst = dst[:0]
	for i := range w.paths {
		for _, c := range w.paths[i].candidates {
			if c.replied {
				dst = append(dst, c.peer)
			}
		}
	}
	sortByDistance(dst, w.paths[0].target)
	return dst[:min(len(dst), w.paths[0].width)]
}

func sortByDistance(peers []*kadt.Peer, target kadt.Key) {
	slices.SortFunc(peers, func(a, b *kadt.Peer) int { return target.CompareDistance(a.Key(), b.Key()) })
}
