package query

import (
	"slices"
	"sort"

	"github.com/kadenza-dht/kadenza/kadt"
)

// shortlist is a lookup's candidates, closest to the target first.
type shortlist struct {
	target kadt.Key
	// all has each peer once, and never outgrows its first capacity. A candidate that
	// has been asked stays, so the capacity bounds a lookup's requests too.
	all []candidate
}

func newShortlist(target kadt.Key, capacity int) shortlist {
	return shortlist{target: target, all: make([]candidate, 0, capacity)}
}

func (s *shortlist) capacity() int { return cap(s.all) }

// distanceOf returns the first 64 bits of a key's distance from the target. They
// order nearly all keys, and are much cheaper to compare than 256.
func (s *shortlist) distanceOf(key kadt.Key) uint64 { return key.Head() ^ s.target.Head() }

// search returns the index at which p is, or belongs.
func (s *shortlist) search(p *kadt.Peer) (index int, known bool) {
	distance := s.distanceOf(p.Key())
	index = closerThan(s.all, distance)
	for ; index < len(s.all) && s.all[index].distance == distance; index++ {
		other := s.all[index].peer
		if other == p || other.Key() == p.Key() {
			return index, true
		}
		if s.target.CompareDistance(p.Key(), other.Key()) < 0 {
			break
		}
	}
	return index, false
}

// find returns nil for a stranger. The pointer holds until the next insert.
func (s *shortlist) find(p *kadt.Peer) *candidate {
	if i, known := s.search(p); known {
		return &s.all[i]
	}
	return nil
}

// insert adds a peer at the index that search has returned. If the list is full, the
// farthest candidate that has not been asked is dropped, which may be the new one.
func (s *shortlist) insert(index int, c candidate) {
	if len(s.all) == cap(s.all) {
		last := len(s.all) - 1
		for last >= index && s.all[last].tries > 0 {
			last--
		}
		if last < index {
			return
		}
		s.all = slices.Delete(s.all, last, last+1)
	}
	c.distance = s.distanceOf(c.peer.Key())
	s.all = slices.Insert(s.all, index, c)
}

// closerThan counts the sorted candidates whose distance is less than d.
func closerThan(candidates []candidate, d uint64) int {
	return sort.Search(len(candidates), func(i int) bool { return candidates[i].distance >= d })
}
