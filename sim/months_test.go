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

func TestAnOutageKeepsTheTableAndLookupsWorkAtOnceAfterIt(t *testing.T) {
	t.Parallel()
	for _, restart := range []bool{false, true} {
		net := network(t, 60)
		node := add(t, net, sim.Spec{})
		net.Advance(time.Minute)
		table := kadtest.IDs(node.Status().Table)

		node.SetOffline(true)
		for _, bootstrapper := range net.Nodes()[:4] {
			bootstrapper.Stop()
		}
		for minute := range 30 {
			net.Advance(time.Minute)
			if restart && minute == 15 {
				node.Stop()
				node.Start()
			}
			require.Error(t, node.GetClosestPeers("key").Result.Err)
		}
		require.ElementsMatch(t, table, kadtest.IDs(node.Status().Table))
		require.Contains(t, node.Status().Reason, "our own link may be down")

		node.SetOffline(false)
		lookup := node.GetClosestPeers("key")
		require.EqualValues(t, 1, lookup.Recall)
		require.Less(t, lookup.Latency, 3*time.Second)
		net.Advance(11 * time.Minute)
		require.NoError(t, net.Nodes()[30].FindPeer(node).Result.Err, "the swarm knows it again")
	}
}

func TestASwarmThatStartsSplitIsOneWithinARefreshPeriod(t *testing.T) {
	t.Parallel()
	net := network(t, 4)
	apart := func(node *sim.Node) bool { return slices.Index(net.Nodes(), node)%2 == 0 }
	for range 96 {
		add(t, net, sim.Spec{})
		net.Partition(apart)
		net.Advance(time.Second)
	}
	net.Advance(time.Hour)
	require.Less(t, net.Nodes()[50].GetClosestPeers("key").Recall, 0.8)
	net.Heal()
	net.Advance(10 * time.Minute)
	for i, node := range net.Nodes() {
		require.EqualValues(t, 1, node.GetClosestPeers(sim.Key(i)).Recall)
	}
}

func TestAfterAProbePeriodNoReplyNamesTheDeparted(t *testing.T) {
	net := network(t, 10)
	for _, node := range net.Nodes()[3:] {
		node.Stop()
	}
	net.Advance(11 * time.Minute)
	lookup := add(t, net, sim.Spec{Mode: kadt.ModeClient, Bootstrap: net.Nodes()[:3]}).GetClosestPeers("key")
	require.Len(t, lookup.Exchanges, 3)
	for _, e := range lookup.Exchanges {
		require.Equal(t, 2, e.Referrals)
	}
}

func TestThreeFreshProvidersAreFoundAmongTwoHundredDeparted(t *testing.T) {
	t.Parallel()
	net, key := network(t, 40, noUpkeep), sim.Key(0)
	provide := func() *sim.Node {
		node := add(t, net, sim.Spec{Mode: kadt.ModeClient})
		require.NoError(t, node.Provide(key).Finish().Result.Err)
		node.Stop()
		return node
	}
	for range 200 {
		provide()
	}
	stale := net.Closest(key)[0]
	stale.Intercept(func(*sim.Node, *kadt.Message) sim.Fate { return sim.Fate{Forget: true} })
	fresh := []peer.ID{provide().ID(), provide().ID(), provide().ID()}
	require.Len(t, stale.Providers(key), 200)

	for _, reader := range []*sim.Node{stale, net.Nodes()[0]} {
		found := reader.FindProviders(key, 10).Providers
		require.Len(t, found, 10)
		require.Subset(t, found, fresh)
	}
}

func TestTheSameBytesEveryTwelveHoursLastAndThenGoAfterOneLifetime(t *testing.T) {
	t.Parallel()
	net := network(t, 25, noUpkeep)
	writer, reader := add(t, net, sim.Spec{Mode: kadt.ModeClient}), net.Nodes()[0]
	for hour := range 5*24 + 49 {
		if hour%12 == 0 && hour <= 5*24 {
			require.NoError(t, writer.PutValue("/v/key", []byte("v1")).Finish().Result.Err)
		}
		require.Equal(t, hour < 5*24+48, reader.GetValue("/v/key").Finish().Result.Err == nil, "hour %d", hour)
		net.Advance(time.Hour)
	}
}

// reach is the share of each key's true closest servers that hold it.
func reach(net *sim.Network, keys []string) float64 {
	held, all := 0, 0
	for _, key := range keys {
		for _, server := range net.Closest(key) {
			all++
			if len(server.Providers(key)) > 0 {
				held++
			}
		}
	}
	return float64(held) / float64(all)
}

// hourly makes a record that misses one cycle expire.
func hourly(w *sim.World) {
	w.Config.RepublishInterval, w.Config.ProviderLifetime = time.Hour, 65*time.Minute
}

func TestEachKeyReachesItsClosestPeersEveryCycleInSmallSwarms(t *testing.T) {
	t.Parallel()
	sizes := []int{1, 2, 19, 20, 21, 41, 45}
	for size := 3; *long && size < 45; size++ {
		sizes = append(sizes, size)
	}
	for _, size := range sizes {
		for _, prefix := range []string{"", "0110100"} {
			net := network(t, 1, hourly)
			net.Nodes()[0].Stop()
			first := []*sim.Node{add(t, net, sim.Spec{Prefix: prefix, Bootstrap: []*sim.Node{}})}
			for range size - 1 {
				add(t, net, sim.Spec{Prefix: prefix, Bootstrap: first})
				net.Advance(time.Second)
			}
			require.NoError(t, add(t, net, sim.Spec{Mode: kadt.ModeClient, Bootstrap: first}).StartProviding(keys(1000)...))
			for cycle := range 3 {
				net.Advance(66 * time.Minute)
				require.EqualValues(t, 1, reach(net, keys(1000)), "%d nodes under %q, cycle %d", size, prefix, cycle)
			}
		}
	}
}

func TestASweepStaysOnScheduleThoughPeersStopReadingOrCrawl(t *testing.T) {
	t.Parallel()
	net := network(t, 100, hourly, noUpkeep)
	for i, fate := range []sim.Fate{{Ignore: true}, {Delay: 100 * time.Second}} {
		net.Nodes()[10+i].Intercept(func(_ *sim.Node, request *kadt.Message) sim.Fate {
			return map[bool]sim.Fate{true: fate}[request.Type == kadt.AddProvider]
		})
	}
	publisher := add(t, net, sim.Spec{Mode: kadt.ModeClient})
	require.NoError(t, publisher.StartProviding(keys(2000)...))
	for range 3 * 60 {
		net.Advance(time.Minute)
		require.Zero(t, publisher.Status().Behind)
	}
	require.Greater(t, reach(net, keys(2000)), 0.98)
}

func TestARestartResumesTheCycleAndPublishesNothingTwice(t *testing.T) {
	t.Parallel()
	net, writes := network(t, 50, noUpkeep), map[string]int{}
	publisher := add(t, net, sim.Spec{Mode: kadt.ModeClient})
	require.NoError(t, publisher.StartProviding(keys(500)...))
	net.Advance(time.Hour)
	for _, server := range net.Nodes()[:50] {
		server.Intercept(func(_ *sim.Node, request *kadt.Message) sim.Fate {
			if request.Type == kadt.AddProvider {
				writes[request.Key]++
			}
			return sim.Fate{}
		})
	}
	for range 22 {
		publisher.Stop()
		publisher.Start()
		net.Advance(time.Hour)
	}
	for _, key := range keys(500) {
		require.Equal(t, 20, writes[key])
		require.Equal(t, 20, publisher.Kept(key).Holders)
	}
}

func TestDepartedProvidersVanishAfterAShortLifetime(t *testing.T) {
	net := network(t, 10, func(w *sim.World) {
		w.Config.ProviderLifetime, w.Config.RepublishInterval = 10*time.Minute, 4*time.Minute
	})
	provider, reader := net.Nodes()[5], net.Nodes()[6]
	require.NoError(t, provider.StartProviding(sim.Key(0)))
	net.Advance(time.Hour)
	require.Len(t, reader.FindProviders(sim.Key(0), 0).Providers, 1)
	provider.Stop()
	net.Advance(10 * time.Minute)
	require.Empty(t, reader.FindProviders(sim.Key(0), 0).Providers)
}

func TestFiveDialsASecondHoldAndTheCallerGoesFirst(t *testing.T) {
	t.Parallel()
	net := network(t, 2000, noUpkeep)
	node := add(t, net, sim.Spec{Mode: kadt.ModeClient, Config: func(c *kadt.Config) { c.DialsPerSecond = 5 }})
	var dials []time.Duration
	open, calling, byCaller, byUpkeep := map[peer.ID]bool{}, false, 0, 0
	net.OnStep = func(at *sim.Node, ev kadt.Event, commands []kadt.Command) {
		if at == node && ev.Kind == kadt.Disconnected {
			delete(open, ev.Peer.ID())
		}
		for _, cmd := range commands {
			if at == node && cmd.Kind == kadt.Send && !open[cmd.Peer.ID()] {
				open[cmd.Peer.ID()], dials = true, append(dials, net.Elapsed())
				if calling && cmd.Op != 0 {
					byCaller++
				} else if calling {
					byUpkeep++
				}
			}
		}
	}
	require.NoError(t, node.StartProviding(keys(5000)...))
	net.Advance(20 * time.Second)
	calling = true
	for i := range 10 {
		require.EqualValues(t, 1, node.GetClosestPeers(fmt.Sprint(i)).Recall)
	}
	calling = false
	require.Positive(t, byUpkeep)
	require.Greater(t, byCaller, 2*byUpkeep)

	net.Advance(30 * time.Minute)
	for i := 5; i < len(dials); i++ {
		require.GreaterOrEqual(t, dials[i]-dials[i-5], time.Second)
	}
	require.Greater(t, reach(net, keys(5000)), 0.99)
}

func TestTheSizeEstimateIsWithinAFifth(t *testing.T) {
	t.Parallel()
	for _, size := range []int{100, 1000, 10_000, 100_000} {
		net := network(t, size, noUpkeep, func(w *sim.World) { w.Attack = sim.Attack{Kind: sim.Censor, Keys: 1, Identities: 5} })
		var nodes []*sim.Node
		for range 5 {
			nodes = append(nodes, add(t, net, sim.Spec{Mode: kadt.ModeClient}))
		}
		net.Advance(time.Hour)
		for _, node := range nodes {
			require.InEpsilon(t, size, node.Status().Size, 0.2)
		}
	}
}

func TestKeysThatAnAttackerChoosesOrSurroundsDoNotSkewTheEstimate(t *testing.T) {
	t.Parallel()
	net := network(t, 2000, noUpkeep, func(w *sim.World) { w.Attack = sim.Attack{Kind: sim.Censor, Keys: 2, Identities: 45} })
	node := add(t, net, sim.Spec{Mode: kadt.ModeClient})
	net.Advance(time.Minute)
	before := node.Status().Size
	for i := range 50 {
		require.True(t, node.GetClosestPeers(sim.Key(i%2)).Result.Surrounded)
	}
	require.Equal(t, before, node.Status().Size)
}

func TestKeysHandedOverOnceStayFindableForThreeDaysOfChurn(t *testing.T) {
	t.Parallel()
	servers, count, hours := 60, 300, 50
	if *long {
		servers, count, hours = 500, 10_000, 72
	}
	net, all := network(t, servers, func(w *sim.World) { w.Turnover = 0.03 }), keys(count)
	publisher, reader := add(t, net, sim.Spec{Mode: kadt.ModeClient}), add(t, net, sim.Spec{Mode: kadt.ModeClient})
	require.NoError(t, publisher.StartProviding(all...))
	worst := count
	for hour := 1; hour <= hours; hour++ {
		net.Advance(time.Duration(hour)*time.Hour - net.Elapsed())
		found := 0
		for some := range slices.Chunk(all, 50) {
			var reads []*sim.Op
			for _, key := range some {
				reads = append(reads, reader.Begin(kadt.Task{Kind: kadt.TaskFindProviders, Target: kadt.NewTarget(key), Count: 1}))
			}
			for _, read := range reads {
				found += len(read.Wait().Providers)
			}
		}
		require.Less(t, net.Elapsed(), time.Duration(hour+1)*time.Hour)
		worst = min(worst, found)
	}
	t.Logf("at the worst hour %d of %d keys were found", worst, count)
	require.GreaterOrEqual(t, 1000*worst, 999*count)
}

func TestReachabilityThatFlipsEveryTwentySecondsChangesTheModeOnce(t *testing.T) {
	net := network(t, 10)
	node, changes := add(t, net, sim.Spec{Mode: kadt.ModeAuto}), 0
	net.OnStep = func(_ *sim.Node, _ kadt.Event, commands []kadt.Command) {
		changes += len(kadtest.Of(kadt.Serve, commands))
	}
	for i := range 90 {
		node.SetReachable(i%2 == 1)
		net.Advance(20 * time.Second)
	}
	require.Equal(t, 1, changes)
	require.True(t, node.Status().Serving)
}

func TestAKeptValueOutlivesItsLifetimeUntilItIsDropped(t *testing.T) {
	net := network(t, 30, noUpkeep)
	keeper, reader := add(t, net, sim.Spec{Mode: kadt.ModeClient}), net.Nodes()[0]
	require.NoError(t, keeper.StartRepublishing("/v/key", []byte("v1")))
	net.Advance(100 * time.Hour)
	require.Equal(t, "v1", string(reader.GetValue("/v/key").Finish().Result.Value))
	require.NoError(t, keeper.StopPublishing("/v/key"))
	net.Advance(48 * time.Hour)
	require.ErrorIs(t, reader.GetValue("/v/key").Result.Err, kadt.ErrNotFound)
}
