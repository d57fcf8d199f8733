package query

import (
	"math"
	"math/bits"

	"github.com/kadenza-dht/kadenza/internal/basic/region"
	"github.com/kadenza-dht/kadenza/kadt"
)

// An attacker can make identities that are closer to a key than any honest server, take
// its records and never return them. Such a crowd gives itself away by its density: the
// size of the swarm says within which radius k servers should lie. A walk that meets one
// asks every peer within that radius, out of which no crowd can push an honest server.

// crowdedRadius is the distance within which k peers are too many.
func (w *walk) crowdedRadius() uint64 { return uint64(region.CrowdedShare * float64(w.radius)) }

// widen looks for a crowd, and sets how far the lookups have to reach.
func (w *walk) widen(out []kadt.Command) []kadt.Command {
	w.surrounded = w.holdsK(w.crowdedRadius())
	if !w.crowd(&w.paths[0].lookup).empty() {
		w.addWholeTable()
	}
	reach := w.neededReach()
	if reach == w.reach {
		return out
	}
	w.reach = reach
	for i := range w.paths {
		out = w.paths[i].lookup.setReach(reach, out)
	}
	return out
}

// addWholeTable makes every peer of the table a candidate, once. The seeds of a node
// that lies near a crowd may all belong to it.
func (w *walk) addWholeTable() {
	if w.setting.Table == nil {
		return
	}
	peers := w.setting.Table()
	w.setting.Table = nil
	sortByDistance(peers, w.target)
	w.addSeeds(peers)
}

// neededReach returns the distance within which every peer must be asked, or zero if
// the k closest will do.
func (w *walk) neededReach() uint64 {
	switch {
	case w.span > 0 && w.closedIn():
		return w.surveyReach()
	case w.overrun():
		return w.widestReach()
	case w.surrounded:
		return w.radius
	default:
		return 0
	}
}

// overrun reports a crowd that is no accident, by its density or by its number. It may have been placed
// where chance has left the radius without an honest server, so the walk goes twice as far.
func (w *walk) overrun() bool {
	return w.surelySurrounded() || (w.surrounded && w.holds(2*w.setting.Config.BucketSize, w.radius))
}

func (w *walk) widestReach() uint64 { return 2 * min(w.radius, math.MaxUint64/2) }

// surveyReach is the far end of the smallest subtree that holds the span, the radius and k peers.
func (w *walk) surveyReach() uint64 {
	k := w.setting.Config.BucketSize
	w.gather()
	if len(w.near) < k {
		return math.MaxUint64
	}
	farthest := max(w.span, w.radius, w.near[k-1].distance)
	return 1<<bits.Len64(farthest) - 1
}

// surelySurrounded reports a crowd so dense that chance never makes one, nor dead
// entries that have not been found out yet.
func (w *walk) surelySurrounded() bool { return w.surrounded && w.holdsK(w.crowdedRadius()/2) }

func (w *walk) holdsK(distance uint64) bool { return w.holds(w.setting.Config.BucketSize, distance) }

// holds reports whether so many viable peers lie within a distance of the target.
func (w *walk) holds(peers int, distance uint64) bool {
	n := 0
	for i := range w.paths {
		all := w.paths[i].lookup.candidates.all
		for j := range closerThan(all, distance) {
			// Several paths may be waiting for one peer, but only one asks it.
			mayCountTwice := w.disjoint() && all[j].state == waiting
			if all[j].state.viable() && !mayCountTwice {
				n++
			}
		}
	}
	return n >= peers
}

// crowd returns the range of distances in which attackers may be most of the peers.
func (w *walk) crowd(l *lookup) (crowd distanceRange) {
	if w.surrounded {
		return distanceRange{0, w.radius}
	}
	if w.span == 0 {
		return crowd
	}
	// In a survey they may surround any key of the region, so each run of k is looked at.
	all, k := l.candidates.all, l.cfg.BucketSize
	for i := 0; i+k <= len(all); i++ {
		first, last := all[i].distance, all[i+k-1].distance
		if first^last >= w.crowdedRadius()/2 {
			continue
		}
		if crowd.high == 0 {
			crowd.low = first
		}
		crowd.high = last
	}
	return crowd
}
