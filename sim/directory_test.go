package sim_test

import (
	"fmt"
	"slices"
	"testing"
	"time"

	"github.com/stretchr/testify/require"

	"github.com/kadenza-dht/kadenza/kadt"
	"github.com/kadenza-dht/kadenza/sim"
)

func holding(net *sim.Network, key string) (n int) {
	for _, node := range net.Nodes() {
		if node.Up() && len(node.Providers(key)) > 0 {
			n++
		}
	}
	return n
}

func TestAWithdrawalReachesHoldersThatHaveBeenDisplaced(t *testing.T) {
	net := network(t, 25, notFollowing)
	provider := add(t, net, sim.Spec{Mode: kadt.ModeClient})
	require.NoError(t, provider.Provide(sim.Key(0)).Finish().Result.Err)
	addMany(t, net, 300)
	net.Advance(20 * time.Minute)
	provider.Stop()
	provider.Start()
	closest := net.Closest(sim.Key(0))
	require.GreaterOrEqual(t, holding(net, sim.Key(0)), 20)
	require.Less(t, len(slices.DeleteFunc(closest, func(n *sim.Node) bool { return len(n.Providers(sim.Key(0))) == 0 })), 10)
	require.NoError(t, provider.Withdraw(sim.Key(0)).Result.Err)
	require.Zero(t, holding(net, sim.Key(0)))
}

func TestAWithdrawalWithoutAMajorityFailsAndIsMadeGood(t *testing.T) {
	net, refusing := network(t, 5), true
	provider := add(t, net, sim.Spec{Mode: kadt.ModeClient})
	provider.Provide(sim.Key(0)).Finish()
	for _, server := range net.Nodes()[:3] {
		server.Intercept(func(_ *sim.Node, m *kadt.Message) sim.Fate { return sim.Fate{Refuse: refusing && len(m.Withdraws) > 0} })
	}
	require.ErrorIs(t, provider.Withdraw(sim.Key(0)).Result.Err, kadt.ErrNotStored)
	require.Equal(t, 3, holding(net, sim.Key(0)))
	refusing = false
	net.Advance(time.Minute)
	require.Zero(t, holding(net, sim.Key(0)))
}

func TestAWatchFollowsItsKeyToNewServersAndItsProviderToNewAddresses(t *testing.T) {
	net := network(t, 25)
	provider, watcher := add(t, net, sim.Spec{Mode: kadt.ModeClient}), add(t, net, sim.Spec{Mode: kadt.ModeClient})
	require.NoError(t, provider.StartProviding(sim.Key(0)))
	providers, values := watcher.WatchProviders(sim.Key(0)), watcher.WatchValue("/v/key")
	net.Advance(time.Minute)
	addMany(t, net, 300)
	net.Advance(3 * time.Minute) // less than the time between two of its own lookups
	put(t, provider, "/v/key", "v1")
	net.Advance(time.Second)
	require.Len(t, values.Changes, 1)

	provider.Move()
	net.Advance(time.Minute)
	require.Len(t, providers.Changes, 2)
	require.Equal(t, provider.Peer().Addrs(), providers.Changes[1].Provider.Addrs())
}

const benchRoundTrip = 100 * time.Millisecond

// watchedSwarm has 200 servers whose hosts have no limit, and round trips of 80 to 120 ms.
func watchedSwarm(b *testing.B) *sim.Network {
	return network(b, 200, func(w *sim.World) {
		w.Regions[0].RoundTrips[0], w.LastMile, w.ConnectionLimit = benchRoundTrip*4/5, benchRoundTrip/10, 0
	})
}

// BenchmarkWatchers reports how long after a write's return 99% of 1,000 watchers have had it.
func BenchmarkWatchers(b *testing.B) {
	for b.Loop() {
		net := watchedSwarm(b)
		var values, providers []*sim.Op
		for range 1000 {
			watcher := add(b, net, sim.Spec{Mode: kadt.ModeClient})
			values, providers = append(values, watcher.WatchValue("/v/key")), append(providers, watcher.WatchProviders(sim.Key(0)))
			net.Advance(50 * time.Millisecond)
		}
		worst := map[string]float64{}
		measure := func(name string, watches []*sim.Op, write *sim.Op) {
			require.NoError(b, write.Result.Err)
			returned := net.Elapsed()
			net.Advance(97 * time.Second)
			var delays []time.Duration
			for _, watch := range watches {
				require.Len(b, watch.Changes, 1)
				delays, watch.Changes = append(delays, watch.Changes[0].At-returned), nil
			}
			slices.Sort(delays)
			p99 := float64(delays[len(delays)*99/100-1]) / float64(benchRoundTrip)
			if before, measured := worst[name]; !measured || p99 > before {
				worst[name] = p99
			}
		}
		net.Advance(time.Minute)
		for i := range 5 {
			writer := add(b, net, sim.Spec{Mode: kadt.ModeClient})
			measure("value", values, writer.PutValue("/v/key", fmt.Append(nil, "v", i)))
			measure("come", providers, writer.Provide(sim.Key(0)))
			measure("go", providers, writer.Withdraw(sim.Key(0)))
		}
		for name, roundTrips := range worst {
			b.ReportMetric(roundTrips, name+"-p99-round-trips")
		}
	}
}
