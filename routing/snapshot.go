package routing

import "github.com/kadenza-dht/kadenza/kadt"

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
	type ranked struct {
		distance uint64
		peer     *kadt.Peer
	}
	var room [32]ranked
	sorted := room[:0]
	head, exceptHead := key.Head(), except.Head()
	for _, p := range peers {
		own := p.Key().Head()
		if own == exceptHead && p.Key() == except {
			continue
		}
		next := ranked{own ^ head, p}
		i := len(sorted)
		sorted = append(sorted, next)
		for ; i > 0 && sorted[i-1].distance >= next.distance; i-- {
			if sorted[i-1].distance == next.distance && key.CompareDistance(sorted[i-1].peer.Key(), p.Key()) < 0 {
				break
			}
			sorted[i] = sorted[i-1]
		}
		sorted[i] = next
	}
	for _, r := range sorted[:min(len(sorted), limit-len(dst))] {
		dst = append(dst, r.peer)
	}
	return dst
}

// Buckets returns the peers by the length of the prefix that they share with
// us, oldest first. The caller must not change them.
func (s *Snapshot) Buckets() [][]*kadt.Peer { return s.buckets }
