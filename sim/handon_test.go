package sim_test

import (
	"fmt"
	"slices"
	"testing"
	"time"

	"github.com/stretchr/testify/require"

	"github.com/kadenza-dht/kadenza/internal/test/kadtest"
	"github.com/kadenza-dht/kadenza/kadt"
	"github.com/kadenza-dht/kadenza/sim"
)

// write has a client store values and leave.
func write(tb testing.TB, net *sim.Network, count int) (keys []string) {
	writer := add(tb, net, sim.Spec{Mode: kadt.ModeClient})
	for i := range count {
		keys = append(keys, fmt.Sprint("/v/", i))
	}
	for some := range slices.Chunk(keys, 50) {
		var writes []*sim.Op
		for _, key := range some {
			writes = append(writes, writer.Begin(kadt.Task{Kind: kadt.TaskPutValue, Target: kadt.NewTarget(key), Value: []byte("v1")}))
		}
		for _, op := range writes {
			require.NoError(tb, op.Finish().Result.Err)
		}
	}
	writer.Stop()
	return keys
}

// traffic counts all requests from now on, by type.
func traffic(net *sim.Network) map[kadt.MessageType]int {
	sent := map[kadt.MessageType]int{}
	net.OnStep = func(_ *sim.Node, _ kadt.Event, commands []kadt.Command) {
		for i := range commands {
			if cmd := &commands[i]; cmd.Kind == kadt.Send && cmd.Request != nil {
				sent[cmd.Request.Type] += max(len(cmd.Batch), 1)
			}
		}
	}
	return sent
}

// lacking counts the copies that the true closest servers of some values do not have.
func lacking(net *sim.Network, keys []string) (n int) {
	for _, key := range keys {
		for _, server := range net.Closest(key) {
			if server.Value(key) == nil {
				n++
			}
		}
	}
	return n
}

func notFollowing(w *sim.World) { w.Swarm.RecordsFollow = false }

func TestANewcomerHasItsValuesWithinAMinuteFromAboutOneHolder(t *testing.T) {
	t.Parallel()
	for _, size := range []int{1, 3, 19, 20, 21, 60, 200} {
		net := network(t, size)
		keys, sent := write(t, net, 300), traffic(net)
		for range 5 {
			clear(sent)
			add(t, net, sim.Spec{})
			net.Advance(2 * time.Second)
			owed := lacking(net, keys)
			net.Advance(time.Minute)
			require.Zero(t, lacking(net, keys), "among %d servers", size)
			net.Advance(12 * time.Minute)
			require.LessOrEqual(t, sent[kadt.PutValue], owed+owed/4+5, "among %d servers", size)
		}
	}
}

func TestWhenAServerLeavesTheNextClosestGetsItsValues(t *testing.T) {
	t.Parallel()
	net := network(t, 100)
	keys, sent := write(t, net, 300), traffic(net)
	for _, server := range net.Nodes()[10:15] {
		clear(sent)
		server.SetOffline(true)
		owed := lacking(net, keys)
		net.Advance(16 * time.Minute)
		require.LessOrEqual(t, lacking(net, keys), owed/50, "a full bucket may hide the twentieth from the nineteenth")
		require.LessOrEqual(t, sent[kadt.PutValue], owed+owed/2)
	}
}

func TestNothingIsHandedOnWhereRecordsDoNotFollow(t *testing.T) {
	require.Equal(t, []bool{true, true, false}, []bool{kadt.LAN().RecordsFollow, kadt.Private("/p").RecordsFollow, kadt.Amino().RecordsFollow})
	net := network(t, 3, notFollowing)
	keys := write(t, net, 10)
	require.NoError(t, net.Nodes()[0].StartProviding(sim.Key(0)))
	net.Advance(time.Minute)
	newcomer := add(t, net, sim.Spec{})
	net.Advance(30 * time.Minute)
	require.Equal(t, len(keys), lacking(net, keys))
	require.Empty(t, newcomer.Providers(sim.Key(0)))
}

func TestValuesOnOneServerSpreadWhenTwoHundredJoinAtOnce(t *testing.T) {
	t.Parallel()
	net := network(t, 1)
	keys := write(t, net, 50)
	for range 200 {
		add(t, net, sim.Spec{})
	}
	net.Advance(15 * time.Minute)
	require.LessOrEqual(t, lacking(net, keys), 10, "of 1,000 copies")
}

func TestOtherHoldersStepInForOneThatSendsNothing(t *testing.T) {
	t.Parallel()
	net := network(t, 10)
	keys := write(t, net, 300)
	newcomer := add(t, net, sim.Spec{})
	nearest := net.Closest(string(newcomer.ID()))[:3]
	newcomer.Intercept(func(from *sim.Node, request *kadt.Message) sim.Fate {
		return sim.Fate{Ignore: request.Type != kadt.FindNode && slices.Contains(nearest, from)}
	})
	net.Advance(3 * time.Minute)
	require.Zero(t, lacking(net, keys))
}

func TestAnAttackerThatJoinsAgainAndAgainIsServedLessAndLess(t *testing.T) {
	t.Parallel()
	const values, joins = 100, 360
	for _, newIdentities := range []bool{false, true} {
		for _, stay := range []time.Duration{3 * time.Second, 10 * time.Second, time.Minute} {
			net := network(t, 10)
			write(t, net, values)
			sent := traffic(net)
			var attacker *sim.Node
			disk := newWipeable()
			for range joins {
				if attacker == nil || newIdentities {
					attacker = add(t, net, sim.Spec{Datastore: disk})
				}
				attacker.Start()
				net.Advance(stay)
				attacker.Stop()
				disk.wipe()
			}
			served, hours := sent[kadt.PutValue]/values, (joins * stay).Hours()
			t.Logf("new identities %v, staying %v: served %d times in %d joins", newIdentities, stay, served, joins)
			// Each of the ten holders may serve it once. After that three do, ever more rarely.
			require.LessOrEqual(t, served, 10+3*(4+int(6*hours)), "new identities %v, staying %v", newIdentities, stay)
		}
	}
}

func TestANewcomerThatForgetsWhatItIsSentGetsItFromAboutOneHolderToo(t *testing.T) {
	net := network(t, 15)
	write(t, net, 300)
	sent := traffic(net)
	add(t, net, sim.Spec{}).Intercept(func(*sim.Node, *kadt.Message) sim.Fate { return sim.Fate{Forget: true} })
	net.Advance(time.Hour)
	require.InDelta(t, 350, sent[kadt.PutValue], 50)
}

func TestAServerThatRestartsWithAnEmptyStoreGetsItsRecordsAgain(t *testing.T) {
	t.Parallel()
	net, disk := network(t, 2), newWipeable()
	server, publisher := add(t, net, sim.Spec{Datastore: disk}), add(t, net, sim.Spec{Mode: kadt.ModeClient})
	net.Advance(time.Minute)
	values := write(t, net, 100)
	require.NoError(t, publisher.StartProviding(keys(100)...))
	net.Advance(time.Hour)

	server.Stop()
	disk.wipe()
	server.Start()
	require.Equal(t, 100, lacking(net, values))
	net.Advance(time.Minute)
	require.Zero(t, lacking(net, values))
	require.EqualValues(t, 1, reach(net, keys(100)))
}

func TestAHandedOnCopyNeverDisplacesALaterWriteOfEqualRank(t *testing.T) {
	net := network(t, 2, func(w *sim.World) { w.Validators["u"] = kadtest.Unranked{} })
	writer, behind := add(t, net, sim.Spec{Mode: kadt.ModeClient}), net.Nodes()[1]
	require.NoError(t, writer.PutValue("/u/key", []byte("first")).Finish().Result.Err)
	net.Advance(time.Minute)
	behind.Intercept(func(*sim.Node, *kadt.Message) sim.Fate { return sim.Fate{Forget: true} })
	require.NoError(t, writer.PutValue("/u/key", []byte("second")).Finish().Result.Err)
	behind.Intercept(nil)
	for range 8 {
		newcomer := add(t, net, sim.Spec{})
		net.Advance(6 * time.Minute)
		require.Equal(t, "second", string(newcomer.Value("/u/key")))
	}
	require.NoError(t, behind.HandOver().Result.Err)
	require.Equal(t, "second", string(net.Nodes()[0].Value("/u/key")))
}

func TestAReadRepairsWithTheLifeThatIsLeft(t *testing.T) {
	net := network(t, 3, notFollowing)
	key := write(t, net, 1)[0]
	net.Advance(40 * time.Hour)
	newcomer := add(t, net, sim.Spec{})
	net.Advance(time.Minute)
	net.Nodes()[0].GetValue(key).Finish()
	require.NotNil(t, newcomer.Value(key))
	net.Advance(8 * time.Hour)
	require.Nil(t, newcomer.Value(key))
}

func TestAHandOverReachesTheSuccessorsOrSaysWhatIsLeft(t *testing.T) {
	t.Parallel()
	net := network(t, 60, notFollowing)
	keys := write(t, net, 300)
	for _, server := range net.Nodes()[10:13] {
		require.NoError(t, server.HandOver().Result.Err)
		server.Stop()
		net.Advance(16 * time.Minute) // the next to leave has noticed
	}
	require.LessOrEqual(t, lacking(net, keys), 15, "of about 300 copies that have left")

	net = network(t, 3)
	write(t, net, 20)
	leaving, dead, full := net.Nodes()[0], net.Nodes()[1], net.Nodes()[2]
	dead.Stop()
	require.NoError(t, leaving.HandOver().Result.Err, "the next closest stands in for a dead one")
	full.Intercept(func(*sim.Node, *kadt.Message) sim.Fate { return sim.Fate{Refuse: true} })
	err := leaving.HandOver().Result.Err
	require.ErrorIs(t, err, kadt.ErrNotStored)
	require.ErrorContains(t, err, "20 of 20 values")

	alone := network(t, 1)
	require.NoError(t, alone.Nodes()[0].HandOver().Result.Err, "there is nothing to hand over")
	write(t, alone, 1)
	require.ErrorIs(t, alone.Nodes()[0].HandOver().Result.Err, kadt.ErrNoPeers)
}

func TestAHandOverSavesTheOnlyCopyOfAValueThatLiesFarAway(t *testing.T) {
	t.Parallel()
	net := network(t, 100)
	leaving := net.Nodes()[10]
	var keys []string
	leaving.SetOffline(true)
	for i := range 40 {
		keys = append(keys, fmt.Sprint("/v/", i))
		leaving.Begin(kadt.Task{Kind: kadt.TaskPutValue, Target: kadt.NewTarget(keys[i]), Value: []byte("v1")}).Cancel()
	}
	leaving.SetOffline(false)
	net.Advance(time.Minute)
	require.NoError(t, leaving.HandOver().Result.Err)
	leaving.Stop()
	require.Equal(t, len(keys), readable(t, net, keys))
}

func TestQuickRollingRestartsWithEmptyStoresLoseNothing(t *testing.T) {
	t.Parallel()
	for _, handOver := range []bool{false, true} {
		for _, gap := range []time.Duration{10 * time.Second, 20 * time.Second, time.Minute} {
			net := network(t, 1)
			net.Nodes()[0].Stop()
			servers, disks := []*sim.Node{}, []*wipeable{newWipeable(), newWipeable(), newWipeable()}
			for _, disk := range disks {
				servers = append(servers, add(t, net, sim.Spec{Datastore: disk, Bootstrap: servers}))
			}
			net.Advance(time.Minute)
			var keys []string
			for i := range 40 {
				keys = append(keys, fmt.Sprint("/v/", i))
				servers[0].PutValue(keys[i], []byte("v1")).Finish()
			}
			// The first has no bootstrap peer, and is left out.
			for _, i := range []int{1, 2, 1, 2} {
				if handOver {
					require.NoError(t, servers[i].HandOver().Result.Err)
				}
				servers[i].Stop()
				disks[i].wipe()
				servers[i].Start()
				net.Advance(gap)
				require.Zero(t, lacking(net, keys), "%v apart, handing over: %v", gap, handOver)
			}
		}
	}
}

func TestAFleetThatShrinksKeepsNoLaterNewcomerWaiting(t *testing.T) {
	net := network(t, 3)
	keys := write(t, net, 20)
	var temporary []*sim.Node
	for range 8 {
		temporary = append(temporary, add(t, net, sim.Spec{}))
	}
	net.Advance(5 * time.Minute)
	for _, node := range temporary {
		node.Stop()
		net.Advance(20 * time.Second)
	}
	add(t, net, sim.Spec{})
	net.Advance(10 * time.Second)
	require.Zero(t, lacking(net, keys))
}

func TestAServerThatHasHandedOnItsQuotaCanStillWrite(t *testing.T) {
	net := network(t, 1)
	write(t, net, 50)
	newcomer := add(t, net, sim.Spec{Config: func(c *kadt.Config) { c.MaxValuesPerPeer = 10 }})
	sent := traffic(net)
	net.Advance(time.Hour)
	require.Less(t, sent[kadt.PutValue], 25, "it gives up after a few refusals")
	require.NoError(t, net.Nodes()[0].PutValue("/v/own", []byte("v1")).Result.Err)
	require.NotNil(t, newcomer.Value("/v/own"))
}

func TestAHandOverTakesNoRefusalByOurOwnHostForADeath(t *testing.T) {
	t.Parallel()
	for _, refusing := range []time.Duration{40 * time.Second, time.Hour} {
		net := network(t, 1, noUpkeep, notFollowing)
		leaver := add(t, net, sim.Spec{ConnectionLimit: 160})
		net.Advance(time.Minute)
		keys, successor := write(t, net, 6), add(t, net, sim.Spec{})
		net.Advance(time.Minute)
		leaver.Occupy(160)
		leaver.Move() // which closes its connections
		net.After(refusing, func() { leaver.Occupy(0) })

		handOver := leaver.Begin(kadt.Task{Kind: kadt.TaskHandOver})
		net.Advance(5 * time.Minute)
		require.True(t, handOver.Done)
		err := handOver.Result.Err
		if refusing == time.Hour {
			require.ErrorIs(t, err, kadt.ErrLimited)
			continue
		}
		require.NoError(t, err)
		require.NotNil(t, successor.Value(keys[0]))
	}
}
