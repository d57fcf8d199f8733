package proptest

import (
	"math/big"

	"github.com/stretchr/testify/require"
	"pgregory.net/rapid"

	"github.com/kadenza-dht/kadenza/kadt"
)

// distance is the metric, done naively.
func distance(a, b kadt.Key) *big.Int {
	return new(big.Int).Xor(new(big.Int).SetBytes(a[:]), new(big.Int).SetBytes(b[:]))
}

func metricLaws(t *rapid.T) {
	a, b, c := keys.Draw(t, "a"), keys.Draw(t, "b"), keys.Draw(t, "c")
	require.Equal(t, kadt.Key(distance(a, b).FillBytes(make([]byte, 32))), a.Xor(b))
	require.Equal(t, a == b, a.Xor(b) == kadt.Key{}, "identity")
	require.Equal(t, a.Xor(b), b.Xor(a), "symmetry")
	require.Equal(t, a.Xor(c), a.Xor(b).Xor(b.Xor(c)), "the way through a third key")
	require.Equal(t, b == c, a.CompareDistance(b, c) == 0, "one key lies at each distance")
	require.Equal(t, distance(a, b).Cmp(distance(a, c)), a.CompareDistance(b, c))

	shared := a.CommonPrefixLength(b)
	require.Equal(t, 256-distance(a, b).BitLen(), shared)
	require.GreaterOrEqual(t, a.CommonPrefixLength(c), min(shared, b.CommonPrefixLength(c)), "the strong triangle inequality")
	for i := range min(shared+1, 256) {
		require.Equal(t, i < shared, a.Bit(i) == b.Bit(i))
	}
}
