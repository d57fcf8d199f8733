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

var aClient = sim.Spec{Mode: kadt.ModeClient}

func unrankedValues(w *sim.World) { w.Validators["u"] = kadtest.Unranked{} }

func strike(tb testing.TB, net *sim.Network, f sim.Fault, nodes ...*sim.Node) {
	require.NoError(tb, net.Strike(f, nodes...))
}

func addMany(tb testing.TB, net *sim.Network, count int) (nodes []*sim.Node) {
	for range count {
		nodes = append(nodes, add(tb, net, sim.Spec{}))
		net.Advance(50 * time.Millisecond)
	}
	return nodes
}

func put(tb testing.TB, node *sim.Node, key, value string) {
	require.NoError(tb, node.PutValue(key, []byte(value)).Finish().Result.Err)
}

func TestAHolderWhoseClockHasStoodStillDoesNotBringAnOldValueBack(t *testing.T) {
	net := network(t, 2, unrankedValues)
	a, b, writer := net.Nodes()[0], net.Nodes()[1], add(t, net, aClient)
	put(t, writer, "/u/key", "old")
	strike(t, net, sim.Fault{Kind: sim.ClockStop, For: time.Hour}, a)
	net.Advance(time.Minute)
	put(t, writer, "/u/key", "new")
	writer.Stop()
	net.Advance(time.Hour)
	successor := add(t, net, sim.Spec{})
	net.Advance(time.Minute)
	b.Stop()
	net.Advance(time.Hour)
	require.Equal(t, "new new", fmt.Sprintf("%s %s", a.Value("/u/key"), successor.Value("/u/key")))
}

func TestAReadPrefersTheLaterWriteThatOneServerShowsToTheEarlierThatMostDo(t *testing.T) {
	net := network(t, 6, unrankedValues, func(w *sim.World) { w.Config.BucketSize, w.Config.Quorum = 5, 0 })
	old, writer := net.Nodes()[:6], add(t, net, aClient)
	all := make([]string, 30)
	for i := range all {
		all[i] = fmt.Sprint("/u/", i)
		put(t, writer, all[i], "old")
	}
	newcomers := addMany(t, net, 9)
	net.Advance(time.Minute)
	for _, key := range all {
		put(t, writer, key, "new")
	}
	strike(t, net, sim.Fault{Kind: sim.Crash}, append(newcomers, writer)...)
	reader, survived := add(t, net, aClient), 0
	for _, key := range all {
		holdsNew := func(n *sim.Node) bool { return slices.Contains(net.Closest(key), n) && string(n.Value(key)) == "new" }
		if slices.ContainsFunc(old, holdsNew) {
			survived++
			require.Equal(t, "new", string(reader.GetValue(key).Result.Value), key)
		}
	}
	require.Greater(t, survived, 20)
}

func TestAWriterWhoseClockIsBehindStillWritesLast(t *testing.T) {
	net := network(t, 10, unrankedValues)
	early, late := add(t, net, aClient), add(t, net, aClient)
	strike(t, net, sim.Fault{Kind: sim.ClockLeap, By: time.Hour}, early)
	put(t, early, "/u/key", "first")
	strike(t, net, sim.Fault{Kind: sim.Restart, For: time.Minute}, net.Nodes()[9])
	put(t, late, "/u/key", "second")
	net.Advance(5 * time.Minute)
	for _, node := range net.Nodes()[:10] {
		require.Equal(t, "second", string(node.Value("/u/key")))
	}
	require.Equal(t, "second", string(early.GetValue("/u/key").Result.Value))
}

func TestAWriteThatArrivesLateDoesNotUndoTheNext(t *testing.T) {
	net := network(t, 5, unrankedValues)
	slow, first, second := net.Nodes()[4], add(t, net, aClient), add(t, net, aClient)
	net.Advance(time.Minute)
	var arrived []string
	slow.Intercept(func(from *sim.Node, request *kadt.Message) (fate sim.Fate) {
		if request.Type == kadt.PutValue {
			arrived = append(arrived, string(request.Record.Value[:5]))
		} else if from == first {
			fate.Delay = 3 * time.Second
		}
		return fate
	})
	// So large a value waits for each server's answer.
	require.NoError(t, first.PutValue("/u/key", append([]byte("first"), make([]byte, 1500)...)).Result.Err)
	put(t, second, "/u/key", "later")
	net.Advance(time.Minute)
	require.Equal(t, []string{"later", "first"}, arrived)
	require.Equal(t, "later", string(slow.Value("/u/key")))
}

func TestASplitHealsWithoutABootstrapPeer(t *testing.T) {
	for _, lasts := range []time.Duration{3 * time.Minute, 30 * time.Minute, 72 * time.Hour} {
		net := network(t, 1)
		servers := addMany(t, net, 4)
		net.Advance(time.Minute)
		net.Nodes()[0].Stop()
		strike(t, net, sim.Fault{Kind: sim.Partition, For: lasts}, servers[:2]...)
		for _, node := range servers {
			node.GetClosestPeers("key")
		}
		net.Advance(lasts - time.Minute)
		for _, node := range servers {
			require.Len(t, node.Status().Table, 1)
		}
		if lasts > time.Hour {
			require.Equal(t, 3, servers[0].Status().Lost, "it says that the swarm may be split")
		}
		net.Advance(time.Minute + min(2*lasts, 15*time.Minute))
		for _, node := range servers {
			require.Len(t, node.Status().Table, 3, "after %v", lasts)
		}
	}
}

func TestServersBehindNATAreNeitherSeatedNorPassedOnAndSaySo(t *testing.T) {
	net := network(t, 5)
	public := slices.Clone(net.Nodes())
	var hidden []*sim.Node
	for range 30 {
		hidden = append(hidden, add(t, net, sim.Spec{}))
		strike(t, net, sim.Fault{Kind: sim.NAT}, hidden[len(hidden)-1])
	}
	net.Advance(time.Minute)
	for i, node := range net.Nodes() {
		require.Equal(t, slices.Contains(hidden, node), node.Status().Undialable)
		require.Len(t, node.Status().Table, len(slices.DeleteFunc(slices.Clone(public), func(n *sim.Node) bool { return n == node })))
		key := fmt.Sprint("/v/", i)
		write, read := node.PutValue(key, []byte("v1")), hidden[i%30].GetValue(key)
		require.Equal(t, "v1", string(read.Result.Value))
		require.Less(t, max(write.Latency, read.Latency), 200*time.Millisecond)
	}
}

func TestAServerBehindNATIsBetterThanNone(t *testing.T) {
	net := network(t, 1)
	public, hidden := net.Nodes()[0], add(t, net, sim.Spec{})
	strike(t, net, sim.Fault{Kind: sim.NAT}, hidden)
	net.Advance(time.Minute)
	put(t, public, "/v/key", "v1")
	require.True(t, hidden.Status().Undialable)

	other := add(t, net, sim.Spec{})
	net.Advance(time.Minute)
	require.Equal(t, []*kadt.Peer{other.Peer()}, public.Status().Table)
}

func TestInAClusterDeadServersDoNotHoldUpTheVote(t *testing.T) {
	net := network(t, 50, func(w *sim.World) { w.Join, w.Regions[0].RoundTrips[0] = true, 500*time.Microsecond })
	live := net.Nodes()[:45]
	for i, key := range keys(40) {
		for _, provider := range live[i : i+3] {
			require.NoError(t, provider.Provide(key).Finish().Result.Err)
		}
	}
	strike(t, net, sim.Fault{Kind: sim.Crash}, net.Nodes()[45:]...)
	for i, key := range keys(40) {
		search := live[(i+20)%45].FindProviders(key, 3)
		require.Len(t, search.Providers, 3)
		require.Less(t, search.Latency, 20*time.Millisecond)
	}
}

func TestKeysOfATinySwarmAreWrittenAgainWhenItGrowsAlsoWhereRecordsStay(t *testing.T) {
	for _, restarts := range []bool{false, true} {
		net := network(t, 1, func(w *sim.World) { w.Swarm = kadt.Amino() })
		publisher := add(t, net, aClient)
		require.NoError(t, publisher.StartProviding(keys(50)...))
		net.Advance(time.Minute)
		require.Equal(t, 1, publisher.Kept(sim.Key(0)).Holders)
		if restarts {
			strike(t, net, sim.Fault{Kind: sim.Restart, For: time.Minute}, publisher)
		}
		servers := addMany(t, net, 99)
		net.Advance(15 * time.Minute)
		publisher.Stop()
		for i, key := range keys(50) {
			require.Len(t, servers[i].FindProviders(key, 1).Providers, 1)
		}
	}
}

func TestAWriteReachesPastACrowdWhoseRadiusHasOneHonestServer(t *testing.T) {
	net := network(t, 150, noUpkeep, func(w *sim.World) {
		w.Swarm, w.Seed, w.ConnectionLimit, w.Config.BucketSize, w.Config.Alpha = kadt.Amino(), 0xa05bbe0a47ca83, 40, 10, 5
		w.Attack = sim.Attack{Kind: sim.Censor, Keys: 1, Identities: 31, FalseProviders: 20}
	})
	provider, reader := add(t, net, sim.Spec{}), add(t, net, sim.Spec{})
	net.Advance(30 * time.Second)
	provider.Provide(sim.Key(0)).Finish()
	require.Contains(t, reader.FindProviders(sim.Key(0), 20).Providers, provider.ID())
}

func TestValuesAreHandedOnOnceAFullDiskHasRoomAgain(t *testing.T) {
	net := network(t, 2)
	all := write(t, net, 20)
	newcomer := add(t, net, sim.Spec{})
	strike(t, net, sim.Fault{Kind: sim.FullDisk, For: 3 * time.Hour}, newcomer)
	net.Advance(3 * time.Hour)
	require.Equal(t, 20, lacking(net, all))
	net.Advance(21 * time.Minute)
	require.Zero(t, lacking(net, all))
}

func TestAKeptValueDoesNotStayPending(t *testing.T) {
	t.Run("when another's replaces it while it is written", func(t *testing.T) {
		net := network(t, 3, unrankedValues, notFollowing)
		for i, node := range net.Nodes() {
			require.NoError(t, node.StartRepublishing("/u/key", []byte{byte(i)}))
		}
		net.Advance(time.Minute)
		for _, node := range net.Nodes() {
			require.False(t, node.Kept("/u/key").Pending)
		}
	})
	t.Run("when the disk is full as its write ends", func(t *testing.T) {
		net := network(t, 3, notFollowing)
		node := net.Nodes()[0]
		require.NoError(t, node.StartRepublishing("/v/key", []byte("v1")))
		strike(t, net, sim.Fault{Kind: sim.FullDisk, For: time.Minute}, node)
		net.Advance(3 * time.Minute)
		require.False(t, node.Kept("/v/key").Pending)
	})
}

func TestAFailedWriteDoesNotBringBackWhatItsPredecessorHadReplaced(t *testing.T) {
	for _, failed := range []string{"new", "newer"} {
		net := network(t, 2, unrankedValues)
		a, b := net.Nodes()[0], net.Nodes()[1]
		c := add(t, net, sim.Spec{})
		net.Advance(time.Minute)
		put(t, a, "/u/key", "old")
		strike(t, net, sim.Fault{Kind: sim.Restart, For: 10 * time.Minute}, b)
		net.Advance(time.Minute)
		put(t, a, "/u/key", "new")
		strike(t, net, sim.Fault{Kind: sim.Crash}, c)
		net.Advance(time.Minute)
		require.Error(t, a.PutValue("/u/key", []byte(failed)).Finish().Result.Err)
		net.Advance(time.Hour)
		require.Equal(t, failed, string(add(t, net, aClient).GetValue("/u/key").Finish().Result.Value))
	}
}

func TestAServerThatAsksForAGreaterStampTooLateIsNoHolder(t *testing.T) {
	net := network(t, 5, unrankedValues)
	ahead, writer, slow := add(t, net, aClient), add(t, net, aClient), net.Nodes()[4]
	net.Advance(time.Minute)
	strike(t, net, sim.Fault{Kind: sim.ClockLeap, By: time.Hour}, ahead)
	put(t, ahead, "/u/key", "first")
	strike(t, net, sim.Fault{Kind: sim.SlowDisk, By: 300 * time.Millisecond}, slow)
	strike(t, net, sim.Fault{Kind: sim.Wipe, For: time.Second}, net.Nodes()[:4]...)
	net.Advance(2 * time.Second)
	result := writer.PutValue("/u/key", []byte("second")).Finish().Result
	require.NoError(t, result.Err)
	require.Equal(t, "first", string(slow.Value("/u/key")))
	require.ElementsMatch(t, kadtest.IDs(result.Peers), []peer.ID{net.Nodes()[0].ID(), net.Nodes()[1].ID(), net.Nodes()[2].ID(), net.Nodes()[3].ID()})
}

func TestAValueThatWasKeptBeforeItsClockStoodStillIsNoNewWrite(t *testing.T) {
	net := network(t, 3, unrankedValues)
	keeper, writer := net.Nodes()[2], net.Nodes()[1]
	strike(t, net, sim.Fault{Kind: sim.Outage, For: time.Minute}, keeper)
	require.NoError(t, keeper.StartRepublishing("/u/key", []byte("old")))
	strike(t, net, sim.Fault{Kind: sim.ClockStop, For: time.Hour}, keeper)
	net.Advance(10 * time.Minute)
	put(t, writer, "/u/key", "new")
	net.Advance(2 * time.Hour)
	require.Equal(t, "new new", fmt.Sprintf("%s %s", writer.Value("/u/key"), keeper.Value("/u/key")))
}

func TestKeptKeysFollowTheGrowthOfASwarmAcrossARestart(t *testing.T) {
	net := network(t, 11, func(w *sim.World) { w.Swarm = kadt.Amino() })
	publisher := add(t, net, aClient)
	require.NoError(t, publisher.StartProviding(keys(50)...))
	net.Advance(time.Minute)
	strike(t, net, sim.Fault{Kind: sim.Restart, For: time.Minute}, publisher)
	servers := addMany(t, net, 200)
	net.Advance(time.Hour)
	publisher.Stop()
	for i, key := range keys(50) {
		require.NotEmpty(t, servers[i].FindProviders(key, 1).Finish().Providers, i)
	}
}

func TestASplitWithoutBootstrapPeersHealsAcrossRestarts(t *testing.T) {
	net := network(t, 1)
	servers := addMany(t, net, 4)
	net.Advance(time.Minute)
	net.Nodes()[0].Stop()
	strike(t, net, sim.Fault{Kind: sim.Partition, For: 3 * time.Minute}, servers[:2]...)
	for _, node := range servers {
		node.GetClosestPeers("key")
	}
	net.Advance(2 * time.Minute)
	for _, node := range servers {
		require.Len(t, node.Status().Table, 1)
		strike(t, net, sim.Fault{Kind: sim.Restart, For: time.Second}, node)
		net.Advance(5 * time.Second)
	}
	net.Advance(30 * time.Minute)
	for _, node := range servers {
		require.Len(t, node.Status().Table, 3)
	}
}

func TestKeptKeysReachAServerThatMovesDuringTheirRound(t *testing.T) {
	for wait := time.Duration(0); wait < 12*time.Second; wait += time.Second {
		net := network(t, 2)
		publisher := net.Nodes()[1]
		require.NoError(t, publisher.StartProviding(keys(20)...))
		net.Advance(10 * time.Second)
		newcomer := add(t, net, sim.Spec{})
		net.Advance(wait)
		strike(t, net, sim.Fault{Kind: sim.SharedIP, For: 3 * time.Second}, newcomer)
		net.Advance(10 * time.Minute)
		for _, key := range keys(20) {
			require.Equal(t, 2, publisher.Kept(key).Holders, wait)
		}
	}
}
