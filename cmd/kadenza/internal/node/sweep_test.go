package node_test

import (
	"errors"
	"runtime"
	"slices"
	"strconv"
	"testing"
	"time"

	"github.com/multiformats/go-multihash"
	"github.com/stretchr/testify/require"

	"github.com/kadenza-dht/kadenza/cmd/kadenza/internal/node"
	"github.com/kadenza-dht/kadenza/coord"
	"github.com/kadenza-dht/kadenza/internal/test/testnet"
	"github.com/kadenza-dht/kadenza/kadt"
	"github.com/kadenza-dht/kadenza/netadapter"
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

// BenchmarkReplace replaces a set of kept keys in Pebble with one that differs in a thousand. The
// memory is the most live heap above that before the call.
func BenchmarkReplace(b *testing.B) {
	for _, keys := range []int{100_000, 1_000_000} {
		b.Run(strconv.Itoa(keys), func(b *testing.B) {
			folder, err := node.OpenFolder(b.TempDir(), quiet)
			require.NoError(b, err)
			dht, err := coord.New(netadapter.New(testnet.TCP(b).Host(), kadt.LAN()), coord.WithDatastore(folder.Store))
			require.NoError(b, err)
			var first int
			var peak float64
			replace := func() coord.Difference {
				before := liveHeap()
				first, peak = first+1000, 0
				difference, err := dht.ReplaceProviding(b.Context(), func(yield func(multihash.Multihash, error) bool) {
					for i := 0; i < keys && yield(multihash.Multihash(sim.Key(first+i)), nil); i++ {
						if i%(1<<15) == 1<<15-2 {
							peak = max(peak, liveHeap()-before)
						}
					}
				})
				require.NoError(b, err)
				return difference
			}
			replace()
			for b.Loop() {
				require.Equal(b, coord.Difference{Added: 1000, Dropped: 1000}, replace())
			}
			b.ReportMetric(peak, "MiB")
			require.NoError(b, errors.Join(dht.Close(), folder.Close()))
		})
	}
}
