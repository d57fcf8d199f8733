package node_test

import (
	"runtime"
	"slices"
	"testing"
	"time"

	"github.com/stretchr/testify/require"

	"github.com/kadenza-dht/kadenza/cmd/kadenza/internal/node"
	"github.com/kadenza-dht/kadenza/kadt"
	"github.com/kadenza-dht/kadenza/sim"
)

func liveHeap() float64 {
	var memory runtime.MemStats
	runtime.GC()
	runtime.ReadMemStats(&memory)
	return float64(memory.HeapAlloc) / (1 << 20)
}

// BenchmarkSweep has a publisher with its keys in Pebble go through its first
// publication and then one whole cycle, among servers with Amino's dead and slow
// ones. The servers confirm without storing, so the memory is the publisher's: the
// most live heap above that of the world alone, plus Pebble's own.
func BenchmarkSweep(b *testing.B) {
	const servers, keys, sampled = 10_000, 1_000_000, 10_000
	for b.Loop() {
		w := sim.Amino()
		w.Nodes, w.NoUpkeep, w.Fringe = servers, true, 0
		net, err := sim.New(w)
		require.NoError(b, err)
		// Each sampled key has the true closest servers that it has not reached yet.
		missing, findNodes := map[string][]*sim.Node{}, 0
		for _, server := range net.Nodes() {
			server.Status() // wakes it
			server.Intercept(func(_ *sim.Node, request *kadt.Message) sim.Fate {
				if request.Type == kadt.FindNode {
					findNodes++
				} else if left, ok := missing[request.Key]; ok {
					missing[request.Key] = slices.DeleteFunc(left, func(other *sim.Node) bool { return other == server })
				}
				return sim.Fate{Forget: true}
			})
		}
		folder, err := node.OpenFolder(b.TempDir(), quiet)
		require.NoError(b, err)
		world, peak := liveHeap(), 0.0
		note := func() {
			pebble := folder.Store.DB.Metrics()
			peak = max(peak, liveHeap()-world+float64(pebble.BlockCache.Size+int64(pebble.MemTable.Size+pebble.MemTable.ZombieSize))/(1<<20))
		}

		// Its own upkeep is put off, so that the FIND_NODE are the sweep's.
		publisher, err := net.Add(sim.Spec{Mode: kadt.ModeClient, Datastore: folder.Store, Config: func(c *kadt.Config) { c.RefreshInterval = 100 * time.Hour }})
		require.NoError(b, err)
		net.Advance(time.Minute)
		for first := 0; first < keys; first += keys / 20 {
			var batch []string
			for i := range keys / 20 {
				batch = append(batch, sim.Key(first+i))
			}
			require.NoError(b, publisher.StartProviding(batch...))
			note()
		}
		for range 10 {
			net.Advance(20 * time.Second)
			note()
		}
		net.Advance(time.Hour)

		for i := range sampled {
			missing[sim.Key(i*(keys/sampled))] = net.Closest(sim.Key(i * (keys / sampled)))
		}
		findNodes = 0
		for range 22 {
			net.Advance(time.Hour)
			note()
		}
		missed := 0
		for _, left := range missing {
			missed += len(left)
		}
		require.NoError(b, net.Err())
		require.NoError(b, folder.Close())
		b.ReportMetric(float64(findNodes)/servers, "FIND_NODE/server")
		b.ReportMetric(1-float64(missed)/(sampled*20), "recall")
		b.ReportMetric(peak, "publisher-MiB")
	}
}
