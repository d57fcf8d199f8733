package handon

import (
	"math"
	"math/bits"
	"slices"
	"sort"

	"github.com/kadenza-dht/kadenza/kadt"
)

// view is the servers that a node knows at one time, without itself.
type view struct {
	// peers is sorted by key, and heads[i] is the head of peers[i].
	peers []*kadt.Peer
	heads []uint64
}

// newView sorts peers, and keeps them.
func newView(peers []*kadt.Peer) view {
	slices.SortFunc(peers, byKey)
	v := view{peers: peers, heads: make([]uint64, len(peers))}
	for i, p := range peers {
		v.heads[i] = p.Key().Head()
	}
	return v
}

func byKey(a, b *kadt.Peer) int { return a.Key().Compare(b.Key()) }

func (v view) has(head uint64) bool {
	_, found := slices.BinarySearch(v.heads, head)
	return found
}

// nth returns the index of the n-th closest peer to a key, counted from 1, or -1 if there
// are fewer. A subtree is a run of the sorted heads, so it descends through them as through
// a trie.
func (v view) nth(key uint64, n int) int {
	if n > len(v.heads) {
		return -1
	}
	low, high := 0, len(v.heads)
	for v.heads[low] != v.heads[high-1] {
		bit := uint64(1) << (bits.Len64(v.heads[low]^v.heads[high-1]) - 1)
		middle := low + sort.Search(high-low, func(i int) bool { return v.heads[low+i]&bit != 0 })
		near, far := [2]int{low, middle}, [2]int{middle, high}
		if key&bit != 0 {
			near, far = far, near
		}
		if size := near[1] - near[0]; size < n {
			near, n = far, n-size
		}
		low, high = near[0], near[1]
	}
	return low
}

// radius returns the distance from a key within which its n closest peers lie.
func (v view) radius(key uint64, n int) uint64 {
	if n == 0 {
		return 0
	}
	i := v.nth(key, n)
	if i < 0 {
		return math.MaxUint64
	}
	return v.heads[i] ^ key
}

// radiusWith is radius with self among the servers.
func (v view) radiusWith(self, key uint64, n int) uint64 {
	radius := v.radius(key, n)
	if self^key > radius {
		return radius
	}
	return max(v.radius(key, n-1), self^key)
}

// fullBuckets has the bit at which each bucket with k peers differs from self. The node may
// not know all servers of such a bucket.
func (v view) fullBuckets(self uint64, k int) (mask uint64) {
	var sizes [65]int
	for _, head := range v.heads {
		bit := bits.Len64(head ^ self)
		sizes[bit]++
		if sizes[bit] == k && bit > 0 {
			mask |= 1 << (bit - 1)
		}
	}
	return mask
}

// runs cuts sorted keys into runs whose keys all put some servers in the same order of
// distance. A plan then costs as much as there are servers, however many values there are.
func runs(keys, servers []uint64) (all [][]uint64) {
	slices.Sort(servers)
	ignored := 64 // the low bits in which no two servers differ first
	for i := 1; i < len(servers); i++ {
		if diff := servers[i-1] ^ servers[i]; diff != 0 {
			ignored = min(ignored, bits.Len64(diff)-1)
		}
	}
	for len(keys) > 0 {
		end := 1
		for end < len(keys) && (keys[end]^keys[0])>>ignored == 0 {
			end++
		}
		all, keys = append(all, keys[:end]), keys[end:]
	}
	return all
}
