// Package region cuts the keyspace into the subtrees that one survey lists.
//
// It is pure.
package region

import (
	"math"
	"math/bits"

	"github.com/kadenza-dht/kadenza/kadt"
)

// MaxDepth is that of the smallest region for which a key can be found.
const MaxDepth = 16

// Depth is the length of a prefix that should have between 2·k and 4·k of a swarm's servers.
// That is enough for the closest servers of all its keys to lie inside, and to spread the
// cost of getting there.
func Depth(size float64, k int) int {
	regions := min(size/float64(2*k), math.MaxInt32)
	return max(bits.Len64(uint64(regions))-1, 0)
}

// End returns the last position that shares its first depth bits with from. A position in
// the keyspace is a key's first 64 bits.
func End(from uint64, depth int) uint64 { return from | math.MaxUint64>>depth }

// Radius is the distance from any key that holds k servers of a swarm on average. In a swarm
// of k or fewer it is the whole keyspace.
func Radius(size float64, k int) uint64 {
	share := min(float64(k)/max(size, 1), 1)
	// A share of 1 would overflow the conversion, so the last two doublings come after
	// it. They wrap round to zero then, and the subtraction gives the greatest distance.
	quarter := uint64(math.Ldexp(share, 62))
	return quarter<<2 - 1
}

// CrowdedShare is the share of the radius within which k peers are a crowd. Chance does that
// to a few keys in a hundred, and short of it a dozen of the k closest are still honest.
const CrowdedShare = 0.6

// Region is the positions whose first Depth bits are those of From. The other bits of From
// are zero.
type Region struct {
	From  uint64
	Depth int
}

// Around returns the region of a position.
func Around(position uint64, depth int) Region {
	return Region{From: position &^ (math.MaxUint64 >> depth), Depth: depth}
}

// To returns the last position.
func (r Region) To() uint64 { return End(r.From, r.Depth) }

// Split returns the parts of a depth, or r if it is that deep already.
func (r Region) Split(depth int) []Region {
	depth = max(min(depth, MaxDepth), r.Depth)
	parts := make([]Region, 1<<(depth-r.Depth))
	for i := range parts {
		parts[i] = Region{From: r.From | uint64(i)<<(64-depth), Depth: depth}
	}
	return parts
}

// Survey returns the task that lists the region's servers.
func (r Region) Survey(salt uint64) *kadt.Task {
	target, _ := kadt.TargetUnder(r.From, r.Depth, salt) // which no region is too deep for
	return &kadt.Task{Kind: kadt.TaskSurvey, Target: target, Count: r.Depth}
}

// Rest returns the regions to survey after r's survey has ended well: none, or its halves if
// it had more servers than one survey can hold.
func (r Region) Rest(result *kadt.Result) []Region {
	if !result.Truncated || r.Depth == MaxDepth {
		return nil
	}
	return r.Split(r.Depth + 1)
}
