package query

import (
	"slices"

	"github.com/kadenza-dht/kadenza/kadt"
)

// gather rebuilds w.near from the fronts.
func (w *walk) gather() {
	w.near = w.near[:0]
	for i := range w.paths {
		front := w.paths[i].lookup.front()
		for j := range front {
			c := &front[j]
			// A peer belongs to the path that has asked it, and until then to none.
			unclaimed := w.disjoint() && c.tries == 0
			if c.state.viable() && !unclaimed {
				w.near = append(w.near, c)
			}
		}
	}
	if !w.disjoint() {
		return
	}

	// Keep the closest overall and each path's own best. Otherwise one path full of
	// attackers would displace all the others.
	slices.SortFunc(w.near, func(a, b *candidate) int { return w.target.CompareDistance(a.peer.Key(), b.peer.Key()) })
	if len(w.near) > w.width && w.reach == 0 {
		leaders := slices.DeleteFunc(w.near[w.width:], func(c *candidate) bool { return !w.leads(c) })
		w.near = w.near[:w.width+len(leaders)]
	}
}

// leads reports whether c is among the β closest of its path.
func (w *walk) leads(c *candidate) bool {
	for i := range w.paths {
		all, ahead := w.paths[i].lookup.candidates.all, 0
		for j := 0; j < len(all) && ahead < w.setting.Config.Beta; j++ {
			if &all[j] == c {
				return true
			}
			if all[j].state.viable() {
				ahead++
			}
		}
	}
	return false
}

// dead reports whether a candidate has failed by its own fault, now or before, without replying.
func (c *candidate) dead() bool {
	return (c.state == failed || (c.state == overdue && c.knownDead)) && !c.replied && !c.withheld
}

// responsible returns the peers that a reader would ask, closest first: the k closest,
// or all within the reach, that are not known to be dead. Unlike w.near it includes slow
// peers and those that have refused a write. It reuses dst.
func (w *walk) responsible(dst []*kadt.Peer) []*kadt.Peer {
	dst = dst[:0]
	for i := range w.paths {
		l, taken := &w.paths[i].lookup, 0
		for j := range l.candidates.all {
			c := &l.candidates.all[j]
			if taken >= w.width && !l.withinReach(c, taken) {
				break
			}
			if !c.dead() {
				dst = append(dst, c.peer)
				taken++
			}
		}
	}
	if !w.disjoint() {
		return dst
	}

	// A path that has not asked a peer may not know that it is dead.
	dst = slices.DeleteFunc(dst, func(p *kadt.Peer) bool {
		c := w.asked(p)
		return c != nil && c.dead()
	})
	sortByDistance(dst, w.target)
	dst = slices.CompactFunc(dst, func(a, b *kadt.Peer) bool { return sameKey(a.Key(), b.Key()) })
	if w.reach == 0 {
		dst = dst[:min(len(dst), w.width)]
	}
	return dst
}

// repliers returns the closest peers that have ever answered, a front's worth. It
// reuses dst.
func (w *walk) repliers(dst []*kadt.Peer) []*kadt.Peer {
	dst = dst[:0]
	for i := range w.paths {
		for _, c := range w.paths[i].lookup.candidates.all {
			if c.replied {
				dst = append(dst, c.peer)
			}
		}
	}
	sortByDistance(dst, w.target)
	return dst[:min(len(dst), w.width)]
}
