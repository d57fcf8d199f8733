package compare

import (
	"fmt"
	"testing"
	"testing/synctest"
	"time"

	dht "github.com/libp2p/go-libp2p-kad-dht"
	"github.com/libp2p/go-libp2p-kad-dht/provider"
	"github.com/libp2p/go-libp2p/core/host"
	"github.com/multiformats/go-multihash"
	"github.com/stretchr/testify/require"

	"github.com/kadenza-dht/kadenza/coord"
	"github.com/kadenza-dht/kadenza/internal/test/testnet"
	"github.com/kadenza-dht/kadenza/interop/internal/world"
	"github.com/kadenza-dht/kadenza/kadt"
)

// TestBulk hands each contender its keys at once, and times it until its last
// record has arrived.
func TestBulk(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		model, count := realistic(sized(40, 300)), sized(100, 3000)
		w := world.New(t, model)
		w.FillTables()
		// The incumbent gets its best setting, a host without limits.
		hosts := []host.Host{w.HostIn(*region, model.LastMile, testnet.Unlimited()), w.HostIn(*region, model.LastMile)}
		theirs := world.Incumbent(t, hosts[0], dht.Mode(dht.ModeClient), dht.BootstrapPeers(w.Bootstrap()...))
		ours := world.Kadenza(t, hosts[1], kadt.Amino(), coord.WithMode(coord.ModeClient), coord.WithBootstrapPeers(w.Bootstrap()...))
		time.Sleep(sized(30*time.Second, settling))
		sweep, err := provider.New(provider.WithRouter(theirs), provider.WithMessageSender(theirs.MessageSender()),
			provider.WithHost(hosts[0]), provider.WithSelfAddrs(hosts[0].Addrs), provider.WithMaxWorkers(16))
		require.NoError(t, err)
		defer func() { _ = sweep.Close() }()
		time.Sleep(time.Minute) // it measures the swarm first

		var seconds, findNodes [2]float64
		rows := []string{"\tseconds\tFIND_NODE to look\tto confirm\trecall"}
		for i, contender := range []string{incumbent, kadenza} {
			var keys []multihash.Multihash
			for j := range count {
				keys = append(keys, testnet.Content(fmt.Sprint(*seed, contender, j)).Hash())
			}
			start, before := time.Now(), w.Requests(hosts[i].ID())
			if contender == incumbent {
				require.NoError(t, sweep.StartProviding(true, keys...))
			} else {
				require.NoError(t, ours.StartProviding(t.Context(), keys...))
			}
			// The FIND_NODE that count are those up to the last record.
			after := before
			for time.Since(after.LastWrite) < 30*time.Second || time.Since(start) < time.Minute {
				time.Sleep(100 * time.Millisecond)
				if now := w.Requests(hosts[i].ID()); now.LastWrite != after.LastWrite {
					after = now
				}
			}
			var recalls []float64
			for _, key := range keys {
				recalls = append(recalls, w.Recall(string(key), func(s *world.Server) bool { return s.Provides(string(key)) }))
			}
			require.Positive(t, mean(recalls))
			seconds[i] = after.LastWrite.Sub(start).Seconds()
			findNodes[i] = float64(after.FindNode - after.Confirmations - before.FindNode)
			rows = append(rows, fmt.Sprintf("%s\t%.1f\t%.0f\t%d\t%.3f", contender, seconds[i], findNodes[i], w.Requests(hosts[i].ID()).Confirmations, mean(recalls)))
		}
		rows = append(rows, fmt.Sprintf("ratio\t%.2f\t%.2f\t\t", seconds[1]/seconds[0], findNodes[1]/findNodes[0]))
		table(fmt.Sprintf("Bulk announcing: %d keys, %d servers, seed %d", count, model.Nodes, model.Seed), rows...)
	})
}
