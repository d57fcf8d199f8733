package proptest

import (
	"fmt"
	"time"

	"pgregory.net/rapid"

	"github.com/kadenza-dht/kadenza/internal/test/kadtest"
	"github.com/kadenza-dht/kadenza/kadt"
)

// cast is everyone that the properties of one node meet. cast[0] is the node.
var cast = func() (peers []*kadt.Peer) {
	for i := range 80 {
		peers = append(peers, kadtest.Peer(i))
	}
	return peers
}()

// keys often share long prefixes, which random ones never would.
var keys = rapid.Custom(func(t *rapid.T) (key kadt.Key) {
	for _, bit := range rapid.SliceOfN(rapid.IntRange(0, 255), 0, 6).Draw(t, "bits") {
		key[bit/8] ^= 0x80 >> (bit % 8)
	}
	return key
})

// peers are of the cast, and sometimes at another address: in a crowded subnet,
// out of Amino's scope, or none.
var peers = rapid.Custom(func(t *rapid.T) *kadt.Peer {
	i := rapid.IntRange(0, len(cast)-1).Draw(t, "peer")
	switch rapid.IntRange(0, 9).Draw(t, "address") {
	case 6, 7:
		return kadtest.At(cast[i], fmt.Sprintf("/ip4/99.1.0.%d/tcp/1", i))
	case 8:
		return kadtest.At(cast[i], "/ip4/10.0.0.1/tcp/1")
	case 9:
		return kadtest.At(cast[i])
	default:
		return cast[i]
	}
})

// configs have small numbers, so that every limit is met.
var configs = rapid.Custom(func(t *rapid.T) kadt.Config {
	cfg := kadt.DefaultConfig()
	cfg.BucketSize = rapid.IntRange(2, 8).Draw(t, "k")
	cfg.BucketSpares = rapid.IntRange(0, 2).Draw(t, "spares")
	cfg.Alpha = rapid.IntRange(1, 5).Draw(t, "alpha")
	cfg.Beta = rapid.IntRange(1, cfg.BucketSize).Draw(t, "beta")
	cfg.LookupInFlight = rapid.SampledFrom([]int{64, 2, 5}).Draw(t, "lookup in flight")
	cfg.Paths = rapid.SampledFrom([]int{1, 1, 1, 3}).Draw(t, "paths")
	cfg.Quorum = rapid.IntRange(0, cfg.BucketSize).Draw(t, "quorum")
	cfg.CacheEntries = rapid.SampledFrom([]int{1000, 0, 6}).Draw(t, "cache")
	cfg.OneHop, cfg.SurveyInterval = cfg.CacheEntries > 0 && rapid.Bool().Draw(t, "one hop"), 20*time.Minute
	cfg.MaxOperations = rapid.SampledFrom([]int{100, 3}).Draw(t, "operations")
	cfg.MaxInFlight = rapid.SampledFrom([]int{100, 2, 7}).Draw(t, "in flight")
	cfg.MaxInFlightPerPeer = rapid.SampledFrom([]int{8, 1, 2}).Draw(t, "per peer")
	cfg.DialsPerSecond = rapid.SampledFrom([]int{100, 3}).Draw(t, "dials")
	cfg.RefreshInterval, cfg.ProbeAfter, cfg.RepublishInterval = 4*time.Minute, 2*time.Minute, time.Hour
	return cfg
})

// connectionLimits are those of hosts, from none to one that leaves the node a single
// connection.
var connectionLimits = rapid.SampledFrom([]int{0, 2, 6, 20})
