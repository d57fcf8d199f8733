package routing

import (
	"math/bits"
	"slices"

	"github.com/kadenza-dht/kadenza/kadt"
)

// Snapshot is the live part of a table at one moment. It never changes, so any
// goroutine may read it.
type Snapshot struct {
	self       kadt.Key
	buckets    [][]*kadt.Peer
	undialable []kadt.Key
}

// Undialable reports whether the server with this key has come to us, and could not be dialled back.
func (s *Snapshot) Undialable(key kadt.Key) bool { return slices.Contains(s.undialable, key) }

// Responsible reports whether fewer than k of the peers are closer to key than the node itself.
func (s *Snapshot) Responsible(key kadt.Key, k int) bool {
	diff := s.self.Xor(key)
	for i, bucket := range s.buckets {
		if diff.Bit(i) == 1 {
			k -= len(bucket)
		}
	}
	return k > 0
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
	// The distances are fetched in a loop of their own, where the waits for memory overlap. Their
	// last byte makes way for the peer's index, so that no two are equal. A peer's rank is then how many
	// are less, which takes no guessing.
	var room, ranked [32]uint64
	distances, order, head := room[:0], ranked[:], key.Head()
	if len(peers) > len(room) {
		return appendMany(dst, peers, key, limit, except)
	}
	for i, p := range peers {
		distances = append(distances, (p.Key().Head()^head)&^0xff|uint64(i))
	}
	for i := 0; i < len(distances); i += 4 {
		four := room[i : i+4]
		a, b, c, d := four[0], four[1], four[2], four[3]
		var ranks [4]uint64
		ranks[0], ranks[1], ranks[2], ranks[3] = countLess(distances, a, b, c, d)
		for j := range min(4, len(distances)-i) {
			order[ranks[j]] = four[j]
		}
	}
	start, excepted := len(dst), (except.Head()^head)>>8
	for i, distance := range order[:len(peers)] {
		switch p := peers[distance&0xff]; {
		case i > 0 && distance>>8 == order[i-1]>>8:
			return appendMany(dst[:start], peers, key, limit, except) // 56 bits do not tell them apart
		case len(dst) < limit && (distance>>8 != excepted || p.Key() != except):
			dst = append(dst, p)
		}
	}
	return dst
}

// countLess counts the numbers below each of four others at once, which keeps the processor busy.
func countLess(numbers []uint64, a, b, c, d uint64) (na, nb, nc, nd uint64) {
	for _, x := range numbers {
		_, less := bits.Sub64(x, a, 0)
		na, _ = bits.Add64(na, 0, less)
		_, less = bits.Sub64(x, b, 0)
		nb, _ = bits.Add64(nb, 0, less)
		_, less = bits.Sub64(x, c, 0)
		nc, _ = bits.Add64(nc, 0, less)
		_, less = bits.Sub64(x, d, 0)
		nd, _ = bits.Add64(nd, 0, less)
	}
	return na, nb, nc, nd
}

// appendMany is appendSorted for any peers.
func appendMany(dst, peers []*kadt.Peer, key kadt.Key, limit int, except kadt.Key) []*kadt.Peer {
	sorted := slices.DeleteFunc(slices.Clone(peers), func(p *kadt.Peer) bool { return p.Key() == except })
	slices.SortFunc(sorted, func(a, b *kadt.Peer) int { return key.CompareDistance(a.Key(), b.Key()) })
	return append(dst, sorted[:min(len(sorted), limit-len(dst))]...)
}

// Buckets returns the peers by the length of the prefix that they share with
// us, oldest first. The caller must not change them.
func (s *Snapshot) Buckets() [][]*kadt.Peer { return s.buckets }
