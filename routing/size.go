package routing

import (
	"math"
	"slices"

	"github.com/kadenza-dht/kadenza/kadt"
)

const (
	// maxSamples bounds the lookups that the estimate remembers. One is off by
	// about 1/sqrt(k), which is 22%.
	maxSamples = 32
	// A node takes firstSamples when it joins, and trusts no fewer than minSamples.
	firstSamples, minSamples = 10, 3
	// A sample further than this factor from the median is left out.
	outlier = 2.5
)

// sizeEstimate measures the swarm by how far apart its servers lie. It is fed
// lookups of secret random keys only, which nobody can choose or surround.
type sizeEstimate struct {
	// gaps are the mean distances between neighbouring servers, as shares of
	// the keyspace, oldest first.
	gaps []float64
	// scale is the table's at the first sample.
	scale float64
	// value is the estimate.
	value float64
}

// outdated reports whether the swarm seems to have doubled or halved. That
// only discards samples; the table's own measure never enters the estimate.
func (s *sizeEstimate) outdated(scale float64) bool {
	return len(s.gaps) > 0 && (scale > 2*s.scale || scale < s.scale/2)
}

// add takes the servers closest to a random key, closest first.
func (s *sizeEstimate) add(key kadt.Key, closest []*kadt.Peer, scale float64) {
	if s.outdated(scale) || len(s.gaps) == 0 {
		s.gaps, s.scale = s.gaps[:0], scale
	}
	if len(s.gaps) == maxSamples {
		s.gaps = slices.Delete(s.gaps, 0, 1)
	}
	// The i-th closest of N lies about i/(N+1) away. The ranks' distances are
	// running sums, so the last one alone is the best fit for the slope.
	farthest := key.Xor(closest[len(closest)-1].Key()).Head()
	s.gaps = append(s.gaps, math.Ldexp(float64(farthest)+1, -64)/float64(len(closest)))

	sorted := slices.Sorted(slices.Values(s.gaps))
	median, sum, n := sorted[len(sorted)/2], 0.0, 0.0
	for _, gap := range sorted {
		if gap > median/outlier && gap < median*outlier {
			sum, n = sum+gap, n+1
		}
	}
	s.value = n / sum
}
