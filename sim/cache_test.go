package sim_test

import (
	"fmt"
	"slices"
	"testing"
	"time"

	"github.com/libp2p/go-libp2p/core/peer"
	"github.com/stretchr/testify/require"

	"github.com/kadenza-dht/kadenza/internal/test/kadtest"
	"github.com/kadenza-dht/kadenza/kadt"
	"github.com/kadenza-dht/kadenza/sim"
)

// roundTrip is that of the ideal world, where a dial takes another.
const roundTrip = 50 * time.Millisecond

func oneHop(c *kadt.Config)       { c.OneHop = true }
func withoutCache(c *kadt.Config) { c.CacheEntries = 0 }

// settled returns a client on a stock host that has had three minutes to itself.
func settled(tb testing.TB, net *sim.Network, config func(*kadt.Config)) *sim.Node {
	node := add(tb, net, sim.Spec{Mode: kadt.ModeClient, ConnectionLimit: 160, Config: config})
	net.Advance(3 * time.Minute)
	return node
}

// knownShare is the share of the live servers that a node's cache has.
func knownShare(net *sim.Network, node *sim.Node) float64 {
	known, live, found := map[peer.ID]bool{}, 0.0, 0.0
	for _, server := range node.Known() {
		known[server.Peer.ID()] = true
	}
	for _, other := range net.Nodes() {
		if other != node && other.Up() {
			live++
			if known[other.ID()] {
				found++
			}
		}
	}
	return found / live
}

func medianOf(count int, measure func(i int) time.Duration) time.Duration {
	var times []time.Duration
	for i := range count {
		times = append(times, measure(i))
	}
	slices.Sort(times)
	return times[count/2]
}

func TestAWriteWhoseNeighbourhoodIsCachedTakesADialAndOneRoundTrip(t *testing.T) {
	t.Parallel()
	net := network(t, 1000, noUpkeep)
	write := func(node *sim.Node) time.Duration {
		return medianOf(21, func(i int) time.Duration {
			op := node.Provide(sim.Key(i))
			require.EqualValues(t, 1, op.Finish().Recall)
			return op.Latency
		})
	}
	require.Equal(t, 2*roundTrip, write(settled(t, net, nil)))
	require.Greater(t, write(settled(t, net, withoutCache)), 3*roundTrip)
}

func TestAStaleCacheCostsNoRecall(t *testing.T) {
	t.Parallel()
	net := network(t, 300)
	node := settled(t, net, func(c *kadt.Config) { c.OneHop, c.SurveyInterval = true, 1000*time.Hour })
	for _, server := range net.Nodes()[4:300] {
		if kadt.KeyOf(string(server.ID())).Bit(255) == 0 {
			server.Stop()
			add(t, net, sim.Spec{})
			net.Advance(time.Second)
		}
	}
	net.Advance(16 * time.Minute)
	for i := range 30 {
		require.EqualValues(t, 1, node.Provide(sim.Key(i)).Finish().Recall)
		require.EqualValues(t, 1, node.GetClosestPeers(sim.Key(100+i)).Recall)
	}
}

func TestAPeerThatIsKnownToBeDeadIsNotWaitedForAndGetsTheWriteIfItIsBack(t *testing.T) {
	t.Parallel()
	net, key := network(t, 200, noUpkeep), sim.Key(0)
	node, away := settled(t, net, nil), net.Closest(key)[2:5]
	for _, server := range away {
		server.Stop()
	}
	first := node.Provide(key).Finish()
	require.Greater(t, first.Settled, 5*roundTrip, "they may only be slow")
	require.Less(t, first.Settled, time.Second)
	require.Less(t, node.Provide(key).Finish().Settled, 5*roundTrip)
	require.Less(t, node.GetValue("/v/"+key).Latency, 3*time.Second)

	for _, server := range away {
		server.Start()
	}
	require.EqualValues(t, 1, node.GetClosestPeers(key).Recall)
	require.EqualValues(t, 1, node.Provide(key).Finish().Recall)
}

func TestOurOwnOutageMarksNobodyAsDead(t *testing.T) {
	t.Parallel()
	net := network(t, 200, noUpkeep)
	node := settled(t, net, oneHop)
	node.SetOffline(true)
	for i := range 20 {
		node.GetClosestPeers(sim.Key(i))
	}
	require.EqualValues(t, 1, knownShare(net, node))
}

func TestAReadAsksTheQuickestHoldersFirst(t *testing.T) {
	t.Parallel()
	net := network(t, 500, noUpkeep, func(w *sim.World) { w.LastMile = 100 * time.Millisecond })
	for i := range 21 {
		net.Nodes()[i].Provide(sim.Key(i)).Finish()
	}
	first := func(config func(*kadt.Config)) time.Duration {
		node := add(t, net, sim.Spec{Mode: kadt.ModeClient, LastMile: time.Millisecond, ConnectionLimit: 160, Config: config})
		net.Advance(3 * time.Minute)
		return medianOf(21, func(i int) time.Duration { return node.FindProviders(sim.Key(i), 1).Latency })
	}
	require.Less(t, first(oneHop), roundTrip+25*time.Millisecond, "the median server is 150 ms away")
}

func TestASurveyKnowsEveryServerAndResumesAfterARestart(t *testing.T) {
	t.Parallel()
	net := network(t, 2000, noUpkeep, func(w *sim.World) { w.StaleNear, w.StaleFar = 0.15, 0.04 })
	node := add(t, net, sim.Spec{Mode: kadt.ModeClient, ConnectionLimit: 160, Config: oneHop})
	require.EqualValues(t, 1, node.Provide(sim.Key(0)).Finish().Recall, "it works from its first second")
	net.Advance(30 * time.Second)
	halfway := node.Status().Coverage
	require.True(t, halfway > 0 && halfway < 1, halfway)

	node.Stop()
	node.Start()
	require.Equal(t, halfway, node.Status().Coverage)
	net.Advance(3 * time.Minute)
	require.EqualValues(t, 1, node.Status().Coverage)
	require.Greater(t, knownShare(net, node), 0.995)
	require.InDelta(t, 2000, node.Status().Known, 20, "the dead are not listed")

	node.Stop()
	node.Start()
	sent := 0
	net.OnStep = func(_ *sim.Node, _ kadt.Event, commands []kadt.Command) {
		sent += len(kadtest.Of(kadt.SaveServers, commands))
	}
	net.Advance(10 * time.Minute)
	require.Zero(t, sent, "nothing is due yet")
	net.Advance(2 * time.Hour)
	require.InDelta(t, 256*108/50, sent, 20, "from its 25th minute it goes round once in fifty")
	require.EqualValues(t, 1, node.Status().Coverage)
}

func TestCallsDuringTheFirstSurveyAreAsQuickAsWithoutOne(t *testing.T) {
	t.Parallel()
	net := network(t, 10_000, noUpkeep, func(w *sim.World) { w.StaleNear, w.StaleFar = 0.15, 0.04 })
	during := func(config func(*kadt.Config)) time.Duration {
		node := add(t, net, sim.Spec{Mode: kadt.ModeClient, ConnectionLimit: 160, Config: config})
		return medianOf(21, func(i int) time.Duration {
			net.Advance(7 * time.Second)
			return node.Provide(sim.Key(i)).Latency
		})
	}
	require.LessOrEqual(t, during(oneHop), during(nil)+roundTrip)
}

func TestAWriteQuorumLetsTheWriterGoEarlierOrLaterAndTheWriteReachesAll(t *testing.T) {
	t.Parallel()
	net := network(t, 300, noUpkeep, func(w *sim.World) { w.LastMile = 100 * time.Millisecond })
	var last time.Duration
	for _, quorum := range []int{1, 6, 0, 20} {
		node := settled(t, net, func(c *kadt.Config) { c.OneHop, c.WriteQuorum = true, quorum })
		took := medianOf(11, func(i int) time.Duration {
			op := node.Provide(sim.Key(i))
			require.GreaterOrEqual(t, len(op.Result.Peers), quorum)
			latency := op.Latency
			require.EqualValues(t, 1, op.Finish().Recall)
			return latency
		})
		require.Greater(t, took, last, "quorum %d", quorum)
		last = took
	}

	small := network(t, 4)
	node := settled(t, small, func(c *kadt.Config) { c.WriteQuorum = 6 })
	require.Len(t, node.Provide(sim.Key(0)).Result.Peers, 4)
	small.Nodes()[0].Intercept(func(_ *sim.Node, m *kadt.Message) sim.Fate { return sim.Fate{Refuse: m.Type == kadt.AddProvider} })
	err := node.Provide(sim.Key(0)).Result.Err
	require.ErrorIs(t, err, kadt.ErrNotStored)
	require.ErrorContains(t, err, "3 of the 4 closest peers took the write, and WriteQuorum is 6")
}

func TestAFloodOfFalseEntriesHidesNoKeyAndCapturesNoWrite(t *testing.T) {
	for _, spread := range []bool{true, false} {
		t.Run(fmt.Sprint("spread=", spread), func(t *testing.T) {
			t.Parallel()
			for _, config := range []struct {
				name string
				set  func(*kadt.Config)
			}{{"no cache", withoutCache}, {"default", nil}, {"one hop", oneHop}} {
				var flooded, honestHolders, found, first, calls float64
				for seed := range uint64(map[bool]int{true: 20, false: 3}[*long]) {
					w := sim.Amino()
					w.Seed, w.Nodes, w.NoUpkeep, w.Fringe = seed, 4000, true, 0
					w.Attack = sim.Attack{Kind: sim.Flood, Share: 0.02, Keys: 5, Identities: 25, Spread: spread, FalseProviders: 20}
					net, err := sim.New(w)
					require.NoError(t, err)
					writer, reader := settled(t, net, config.set), settled(t, net, config.set)
					for _, key := range keys(w.Attack.Keys) {
						calls++
						flooded += float64(len(slices.DeleteFunc(reader.Known(), func(s kadt.Server) bool {
							return s.Peer.Key().CommonPrefixLength(kadt.KeyOf(key)) < 7
						})))
						writer.Provide(key).Finish()
						for _, server := range net.Closest(key) {
							honestHolders += float64(len(server.Providers(key)))
						}
						if slices.Contains(reader.FindProviders(key, 1).Providers, writer.ID()) {
							first++
						}
						if slices.Contains(reader.FindProviders(key, 20).Providers, writer.ID()) {
							found++
						}
					}
				}
				t.Logf("%s: %.0f cached near a key; %.1f honest holders; found %.2f, and first %.2f",
					config.name, flooded/calls, honestHolders/calls, found/calls, first/calls)
				require.GreaterOrEqual(t, found/calls, 0.99, config.name)
				require.GreaterOrEqual(t, honestHolders/calls, 17.0, config.name)
			}
		})
	}
}

func TestARestartBringsBackNoServerThatHasDiedSinceTheSurvey(t *testing.T) {
	t.Parallel()
	net := network(t, 70, noUpkeep)
	node := settled(t, net, oneHop)
	require.Len(t, node.Known(), 70)
	for _, server := range net.Nodes()[10:20] {
		server.Stop()
	}
	for i := range 30 {
		node.Provide(sim.Key(i)).Finish()
	}
	net.Advance(time.Minute)
	require.Len(t, node.Known(), 60)
	node.Stop()
	node.Start()
	require.Len(t, node.Known(), 60)
}
