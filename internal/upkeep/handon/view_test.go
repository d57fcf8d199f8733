package handon

import (
	"math"
	"slices"
	"testing"

	"github.com/stretchr/testify/require"
	"pgregory.net/rapid"
)

// heads often share long prefixes, which random ones never would.
var heads = rapid.Custom(func(t *rapid.T) uint64 {
	return rapid.Uint64Range(0, 31).Draw(t, "high")<<59 | rapid.Uint64Range(0, 3).Draw(t, "middle")<<40
})

func sortedDistances(servers []uint64, key uint64) (distances []uint64) {
	for _, head := range servers {
		distances = append(distances, head^key)
	}
	slices.Sort(distances)
	return distances
}

func TestTheRadiusIsThatOfAPlainSort(t *testing.T) {
	rapid.Check(t, func(t *rapid.T) {
		all := rapid.SliceOfNDistinct(heads, 1, 30, rapid.ID).Draw(t, "servers")
		key, n := heads.Draw(t, "key"), rapid.IntRange(1, 12).Draw(t, "n")
		want := uint64(math.MaxUint64)
		if n <= len(all) {
			want = sortedDistances(all, key)[n-1]
		}
		require.Equal(t, want, view{heads: slices.Sorted(slices.Values(all))}.radius(key, n))
		require.Equal(t, want, view{heads: slices.Sorted(slices.Values(all[1:]))}.radiusWith(all[0], key, n))
	})
}

func TestTheKeysOfARunPutTheServersInOneOrder(t *testing.T) {
	rapid.Check(t, func(t *rapid.T) {
		servers := rapid.SliceOfN(heads, 1, 6).Draw(t, "servers")
		keys := slices.Sorted(slices.Values(rapid.SliceOf(heads).Draw(t, "keys")))
		order := func(key uint64) (order []uint64) {
			for _, distance := range sortedDistances(servers, key) {
				order = append(order, distance^key)
			}
			return order
		}
		all := runs(keys, servers)
		require.True(t, slices.Equal(keys, slices.Concat(all...)))
		for _, run := range all {
			for _, key := range run {
				require.Equal(t, order(run[0]), order(key))
			}
		}
	})
}
