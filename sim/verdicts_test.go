package sim_test

import (
	"testing"
	"time"

	"github.com/libp2p/go-libp2p/core/peer"
	"github.com/stretchr/testify/require"

	"github.com/kadenza-dht/kadenza/kadt"
	"github.com/kadenza-dht/kadenza/sim"
)

func TestAPeerThatIsKnownToBeDeadGetsOneProbeAtATime(t *testing.T) {
	t.Parallel()
	net := network(t, 15, noUpkeep)
	node, dead := settled(t, net, nil), net.Nodes()[9]
	dead.Stop()
	node.Provide(sim.Key(0)).Finish()
	net.Advance(time.Minute)

	open, most, probes := map[kadt.RequestID]peer.ID{}, 0, 0
	net.OnStep = func(from *sim.Node, ev kadt.Event, commands []kadt.Command) {
		if from == node && ev.Kind == kadt.Failed {
			delete(open, ev.ID)
		}
		for _, cmd := range commands {
			if from == node && cmd.Kind == kadt.Abort {
				delete(open, cmd.ID)
			}
			if from == node && cmd.Kind == kadt.Send && cmd.Peer.ID() == dead.ID() {
				open[cmd.ID] = cmd.Peer.ID()
				most, probes = max(most, len(open)), probes+1
			}
		}
	}
	var calls []*sim.Op
	for i := range 300 {
		kind := []kadt.TaskKind{kadt.TaskClosest, kadt.TaskProvide, kadt.TaskFindProviders}[i%3]
		calls = append(calls, node.Begin(kadt.Task{Kind: kind, Target: kadt.NewTarget(sim.Key(i))}))
		net.Advance(100 * time.Millisecond)
	}
	require.Equal(t, 1, most)
	require.InDelta(t, 6, probes, 1, "each takes the 5 s of a dial")
	for _, call := range calls {
		require.Less(t, call.Wait().Latency, 5*roundTrip)
	}
}

func TestALinkThatDropsAfterOneReplyMarksNobodyAsDead(t *testing.T) {
	t.Parallel()
	for _, servers := range []int{5, 10, 40} {
		for _, outage := range []time.Duration{2 * time.Second, 12 * time.Second, 2 * time.Minute} {
			net := network(t, servers, noUpkeep)
			node := settled(t, net, nil)
			// The requests that are under way when the link drops are lost, and so are later ones.
			lost, quick := true, net.Closest(sim.Key(0))[0]
			for _, server := range net.Nodes()[:servers] {
				server.Intercept(func(from *sim.Node, _ *kadt.Message) sim.Fate {
					return sim.Fate{Ignore: from == node && lost && server != quick}
				})
			}
			node.Begin(kadt.Task{Target: kadt.NewTarget(sim.Key(0))})
			net.Advance(2*roundTrip + time.Millisecond)
			node.SetOffline(true)
			for range outage / time.Second {
				net.Advance(time.Second)
				require.Len(t, node.Known(), servers)
			}
			node.SetOffline(false)
			lost = false
			for range 60 {
				net.Advance(time.Second)
				require.Len(t, node.Known(), servers, "after an outage of %v", outage)
			}
			require.Zero(t, node.Status().Suspects, "nobody is a suspect for long")
		}
	}
}

func TestServersThatWereTakenForDeadCountTowardsAMajorityOnceTheyAreBack(t *testing.T) {
	t.Parallel()
	net := network(t, 10, noUpkeep, func(w *sim.World) { w.Handshake = 3 }) // so the others confirm first
	node, away := settled(t, net, nil), net.Nodes()[2:10]
	for _, server := range away {
		server.Stop()
	}
	require.NoError(t, node.Provide(sim.Key(0)).Finish().Result.Err)
	require.Len(t, node.Known(), 2)

	for _, server := range away {
		server.Start()
	}
	write := node.Provide(sim.Key(1))
	require.NoError(t, write.Result.Err)
	require.GreaterOrEqual(t, len(write.Result.Peers), 6)
}

func TestAServerThatIsBackIsFoundAlthoughItsProbeHasToWaitForOurOwnLimit(t *testing.T) {
	t.Parallel()
	net, key := network(t, 12, noUpkeep), sim.Key(0)
	node, away := settled(t, net, func(c *kadt.Config) { c.MaxInFlight = 2 }), net.Closest(key)[11]
	away.Stop()
	node.Provide(key).Finish()
	net.Advance(time.Minute)
	away.Start()
	require.EqualValues(t, 1, node.GetClosestPeers(key).Recall)
}

func TestAServerThatComesBackBetweenTwoProbesGetsTheNextWriteAndIsFound(t *testing.T) {
	t.Parallel()
	for _, dialTimeout := range []time.Duration{5 * time.Second, time.Millisecond} {
		for phase := range 10 {
			net := network(t, 10, noUpkeep, func(w *sim.World) { w.DialTimeout = dialTimeout })
			node, away := settled(t, net, nil), net.Nodes()[2:10]
			for _, server := range away {
				server.Stop()
			}
			for i := range 60 + phase {
				node.Begin(kadt.Task{Target: kadt.NewTarget(sim.Key(i))})
				net.Advance(500 * time.Millisecond)
			}
			for _, server := range away {
				server.Start()
			}
			search := node.Begin(kadt.Task{Kind: kadt.TaskFindPeer, Target: kadt.NewTarget(string(away[5].ID()))})
			write := node.Provide(sim.Key(100))
			require.GreaterOrEqual(t, len(write.Result.Peers), 6)
			require.EqualValues(t, 1, write.Finish().Recall)
			require.NoError(t, search.Wait().Result.Err)
		}
	}
}

func TestADeadServerThatRefusesItsProbeIsBack(t *testing.T) {
	t.Parallel()
	net, frozen := network(t, 5, noUpkeep), true
	node := settled(t, net, nil)
	net.Nodes()[4].Intercept(func(_ *sim.Node, m *kadt.Message) sim.Fate {
		return sim.Fate{Ignore: frozen, Refuse: m.Type == kadt.GetValue}
	})
	node.Provide(sim.Key(0)).Finish()
	net.Advance(time.Minute)
	frozen = false
	node.Begin(kadt.Task{Kind: kadt.TaskGetValue, Target: kadt.NewTarget("/v/a")})
	require.Len(t, node.Provide(sim.Key(1)).Finish().Result.Peers, 5)
}

func TestAnOutageInMidLookupIsNoResultHoweverTheTableIsKept(t *testing.T) {
	t.Parallel()
	for _, onlyProbes := range []bool{false, true} {
		for at := range 6 {
			net := network(t, 300, noUpkeep)
			node := settled(t, net, func(c *kadt.Config) { c.OnlyProbesEvict, c.CacheEntries = onlyProbes, 0 })
			lookup := node.Begin(kadt.Task{Target: kadt.NewTarget(sim.Key(at))})
			net.Advance(time.Duration(at+1)*roundTrip/2 + time.Millisecond)
			node.SetOffline(true)
			if lookup.Finish().Result.Err == nil {
				require.Greater(t, lookup.Recall, 0.5)
			}
		}
	}
}
