package proptest

import (
	"fmt"
	"slices"
	"time"

	"github.com/libp2p/go-libp2p/core/peer"
	"github.com/stretchr/testify/require"
	"pgregory.net/rapid"

	"github.com/kadenza-dht/kadenza/internal/test/kadtest"
	"github.com/kadenza-dht/kadenza/kadt"
	"github.com/kadenza-dht/kadenza/record"
	"github.com/kadenza-dht/kadenza/sim"
)

// swarmHeals lets the seed pick a swarm, its settings and its faults. Then the
// faults end, and the swarm must converge and keep what it acknowledged.
func swarmHeals(t *rapid.T) {
	w := sim.Ideal()
	w.Seed, w.Nodes, w.Config = rapid.Uint64().Draw(t, "seed"), rapid.IntRange(2, 16).Draw(t, "nodes"), configs.Draw(t, "config")
	w.Config.BucketSize = max(w.Config.BucketSize, 4) // smaller buckets do not hold a swarm together
	w.Join, w.Validators = rapid.Bool().Draw(t, "join"), record.Validators{"v": kadtest.Versions{}}
	w.ConnectionLimit = connectionLimits.Draw(t, "connection limit")
	net, err := sim.New(w)
	require.NoError(t, err)
	nodes := net.Nodes()
	anyNode := rapid.Map(rapid.IntRange(0, len(nodes)-1), func(i int) *sim.Node { return nodes[i] })
	sometimes := rapid.SampledFrom([]float64{0, 0.2})

	// Whole kinds of fault are switched off, so that the others get their turn.
	faults := rapid.SliceOfNDistinct(rapid.SampledFrom([]string{"lossy", "partition", "outage", "stop", "full"}), 0, 5, rapid.ID).Draw(t, "kinds")
	var writes []*sim.Op
	tables := map[*sim.Node][]peer.ID{}
	for i := range rapid.IntRange(1, 12).Draw(t, "turns") {
		switch rapid.SampledFrom(append(faults, "put", "provide")).Draw(t, "turn") {
		case "lossy":
			net.SetFaults(sometimes.Draw(t, "loss"), sometimes.Draw(t, "duplicates"), sometimes.Draw(t, "late"))
		case "partition":
			net.Partition(func(*sim.Node) bool { return rapid.Bool().Draw(t, "apart") })
		case "outage":
			node := anyNode.Draw(t, "node")
			node.SetOffline(true)
			net.Advance(time.Minute) // what was under way ends
			tables[node] = kadtest.IDs(node.Status().Table)
		case "full":
			anyNode.Draw(t, "node").Occupy(w.ConnectionLimit)
		case "stop":
			anyNode.Draw(t, "node").Stop()
		case "put":
			writes = append(writes, anyNode.Draw(t, "node").Begin(kadt.Task{Kind: kadt.TaskPutValue, Target: kadt.NewTarget(fmt.Sprint("/v/", i)), Value: []byte("v1")}))
		default:
			writes = append(writes, anyNode.Draw(t, "node").Begin(kadt.Task{Kind: kadt.TaskProvide, Target: kadt.NewTarget(sim.Key(i))}))
		}
		net.Advance(rapid.SampledFrom([]time.Duration{100 * time.Millisecond, 10 * time.Second, 5 * time.Minute}).Draw(t, "pause"))
	}

	net.SetFaults(0, 0, 0)
	net.Heal()
	for i, node := range nodes {
		if table, ok := tables[node]; ok && node.Up() {
			require.ElementsMatch(t, table, kadtest.IDs(node.Status().Table), "our own outage has cost peers their seats")
		}
		node.SetOffline(false)
		node.Occupy(0)
		if i < 4 || rapid.Bool().Draw(t, "comes back") { // the bootstrap peers always do
			node.Start()
		}
	}
	net.Advance(3 * w.Config.RefreshInterval)

	up := slices.DeleteFunc(slices.Clone(nodes), func(node *sim.Node) bool { return !node.Up() })
	for _, node := range up {
		require.True(t, node.Status().Joined, node.Status().Reason)
		for _, p := range node.Status().Table {
			require.True(t, slices.ContainsFunc(up, func(other *sim.Node) bool { return other.ID() == p.ID() }), "a departed peer is still in a table")
		}
		lookup := node.GetClosestPeers(sim.Key(100))
		require.NoError(t, lookup.Result.Err)
		require.EqualValues(t, 1, lookup.Recall)
	}
	for _, write := range writes {
		require.True(t, write.Done, "every operation ends")
		if write.Result.Err == nil {
			checkSurvives(t, net, write, up[rapid.IntRange(0, len(up)-1).Draw(t, "reader")])
		}
	}
	require.NoError(t, net.Err())
}

// checkSurvives demands that each live holder has the record, and that it is found
// if any of them is where Kademlia looks. A write during a partition may have gone
// to peers that are not, and only its next republication mends that.
func checkSurvives(t *rapid.T, net *sim.Network, write *sim.Op, reader *sim.Node) {
	key, findable := write.Target.Preimage, false
	for _, node := range net.Nodes() {
		if node.Up() && slices.Contains(kadtest.IDs(write.Result.Peers), node.ID()) {
			require.True(t, node.Value(key) != nil || len(node.Providers(key)) > 0, "a holder has lost an acknowledged record")
			findable = findable || slices.Contains(net.Closest(key), node)
		}
	}
	if findable && write.Kind == kadt.TaskPutValue {
		require.Equal(t, "v1", string(reader.GetValue(key).Result.Value))
	} else if findable {
		require.Len(t, reader.FindProviders(key, 0).Providers, 1)
	}
}

// splitHealsInOnePeriod keeps two sides apart until they have forgotten each other.
func splitHealsInOnePeriod(t *rapid.T) {
	w := sim.Ideal()
	w.Seed, w.Nodes = rapid.Uint64().Draw(t, "seed"), rapid.IntRange(12, 24).Draw(t, "nodes")
	w.Config.BucketSize, w.Config.Alpha, w.Config.RandomLookups = 4, 2, 0
	net, err := sim.New(w)
	require.NoError(t, err)
	// The sides are the halves of the keyspace, or else have nothing to do with it.
	bit := rapid.SampledFrom([]int{0, 255}).Draw(t, "bit")
	net.Partition(func(node *sim.Node) bool { return kadt.KeyOf(string(node.ID())).Bit(bit) == 1 })
	net.Advance(2 * w.Config.RefreshInterval)
	net.Heal()
	net.Advance(w.Config.RefreshInterval + time.Minute)
	for i, node := range net.Nodes() {
		require.EqualValues(t, 1, node.GetClosestPeers(sim.Key(i)).Recall)
	}
}
