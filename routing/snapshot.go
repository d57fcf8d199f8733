package routing

import (
	"math/bits"
	"slices"

	"github.com/kadenza-dht/kadenza/kadt"
)

// Snapshot is the live part of a table at one moment. It never changes, so any
// goroutine may read it.
type Snapshot struct {
	self    kadt.Key
	buckets [][]*kadt.Peer
}

// Nearest appends to dst the n peers closest to key, closest first, leaving
// out the peer whose key is except.
func (s *Snapshot) Nearest(dst []*kadt.Peer, key kadt.Key, n int, except kadt.Key) []*kadt.Peer {
	// Bucket i differs from us first at bit i. Where the key differs from us
	// too, the bucket is closer to it than all deeper buckets, and otherwise
	// it is farther. So buckets come in order, and only their peers need sorting.
	diff, limit := s.self.Xor(key), len(dst)+n
	for i := 0; i < len(s.buckets) && len(dst) < limit; i++ {
		if diff.Bit(i) == 1 {
			dst = appendSorted(dst, s.buckets[i], key, limit, except)
		}
	}
	for i := len(s.buckets) - 1; i >= 0 && len(dst) < limit; i-- {
		if diff.Bit(i) == 0 {
			dst = appendSorted(dst, s.buckets[i], key, limit, except)
		}
	}
	return dst
}

// appendSorted appends peers, closest to key first, until dst is limit long.
func appendSorted(dst, peers []*kadt.Peer, key kadt.Key, limit int, except kadt.Key) []*kadt.Peer {
	// The distances are fetched in a loop of their own, where the waits for memory
	// overlap. A peer's rank is then how many are less, which takes no guessing.
	var room [32]uint64
	distances, head := room[:0], key.Head()
	for _, p := range peers {
		distances = append(distances, p.Key().Head()^head)
	}
	start := len(dst)
	dst = append(dst, peers[:min(len(peers), limit-start+1)]...)
	sorted := dst[start:]
	for i, distance := range distances {
		var rank, ties uint64
		for _, other := range distances {
			_, less := bits.Sub64(other, distance, 0)
			_, same := bits.Sub64(other^distance, 1, 0)
			rank, ties = rank+less, ties+same
		}
		for j := 0; ties > 1 && j < len(peers); j++ {
			if distances[j] == distance && key.CompareDistance(peers[j].Key(), peers[i].Key()) < 0 {
				rank++
			}
		}
		if int(rank) < len(sorted) {
			sorted[rank] = peers[i]
		}
	}
	if slices.Contains(distances, except.Head()^head) {
		dst = dst[:start+len(slices.DeleteFunc(sorted, func(p *kadt.Peer) bool { return p.Key() == except }))]
	}
	return dst[:min(len(dst), limit)]
}

// Buckets returns the peers by the length of the prefix that they share with
// us, oldest first. The caller must not change them.
func (s *Snapshot) Buckets() [][]*kadt.Peer { return s.buckets }
