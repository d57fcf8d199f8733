package peers

import (
	"github.com/kadenza-dht/kadenza/internal/basic/region"
	"github.com/kadenza-dht/kadenza/kadt"
)

// denseShare is how far beyond the expected radius the k-th known server may lie, for the cache
// to have most of the k closest.
const denseShare = 1.6

// Seeds is where the cache would start an operation.
type Seeds struct {
	// Peers has 2·k at most, closest first.
	Peers []*kadt.Peer
	// Dense says that the first k are likely to be the closest servers, and Surveyed that a
	// survey has listed them all.
	Dense, Surveyed bool
}

// Seeds returns those for a key, in a swarm of some size.
func (c *Cache) Seeds(now kadt.Time, key kadt.Key, size float64) Seeds {
	k, head := c.cfg.BucketSize, key.Head()
	var named []*kadt.Peer
	for _, e := range c.nearest(now, head, 2*k, true) {
		named = append(named, e.peer)
	}
	// One source may have named them all, a few at a time.
	s := Seeds{Peers: c.rules.Many(make([]*kadt.Peer, 0, len(named)), named)}
	if len(s.Peers) == 0 {
		return Seeds{}
	}
	farthest := s.Peers[min(k, len(s.Peers))-1].Key().Head() ^ head
	radius := float64(region.Radius(size, k))
	if len(s.Peers) >= k && size > float64(k) && float64(farthest) < region.CrowdedShare*radius {
		return Seeds{} // a crowd, or a flood of names: the table leads past either
	}
	s.Surveyed = true
	for distance := range CellOf(s.Peers[len(s.Peers)-1].Key().Head()^head) + 1 {
		s.Surveyed = s.Surveyed && c.complete(now, CellOf(head)^distance)
	}
	wholeSwarm := float64(len(s.Peers)+1) >= size
	s.Dense = s.Surveyed || wholeSwarm || (len(s.Peers) >= k && float64(farthest) <= denseShare*radius)
	return s
}
