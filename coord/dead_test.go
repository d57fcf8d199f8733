package coord_test

import (
	"context"
	"fmt"
	"log/slog"
	"slices"
	"sync"
	"testing"
	"time"

	"github.com/libp2p/go-libp2p"
	"github.com/libp2p/go-libp2p/core/host"
	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/kadenza-dht/kadenza/coord"
	"github.com/kadenza-dht/kadenza/internal/test/testnet"
	"github.com/kadenza-dht/kadenza/kadt"
	"github.com/kadenza-dht/kadenza/netadapter"
)

// searchesAfterDeaths starts a swarm, kills some of its servers, and searches through one of the
// others ten times a second. It returns the times that the searches took, sorted.
func searchesAfterDeaths(tb testing.TB, newHost func() host.Host, servers, killed int, during time.Duration, kill func(node)) []time.Duration {
	const keys = 20
	var nodes []node
	for range servers {
		h := newHost()
		dht, err := coord.New(netadapter.New(h, kadt.Private(protocolID)),
			coord.WithLogger(slog.New(slog.DiscardHandler)), through(nodes[:min(len(nodes), 1)]...))
		require.NoError(tb, err)
		tb.Cleanup(func() { _ = dht.Close() })
		nodes = append(nodes, node{dht, h})
		time.Sleep(100 * time.Millisecond)
	}
	time.Sleep(10 * time.Second)
	provider, searcher, ctx := nodes[1], nodes[2], context.Background()
	for i := range keys {
		_, err := provider.ProvideAll(ctx, testnet.Content(fmt.Sprint(i)))
		require.NoError(tb, err)
	}
	for _, victim := range nodes[servers-killed:] {
		kill(victim)
	}

	times := make([]time.Duration, during/(100*time.Millisecond))
	var searches sync.WaitGroup
	for i := range times {
		searches.Go(func() {
			times[i] = took(func() {
				// There are fewer providers than the count, so the search runs to its end.
				found, err := searcher.FindProviders(ctx, testnet.Content(fmt.Sprint(i%keys)), 3)
				assert.NoError(tb, err)
				assert.Len(tb, found, 1)
			})
		})
		time.Sleep(100 * time.Millisecond)
	}
	searches.Wait()
	slices.Sort(times)
	return times
}

func shutDown(n node) {
	_ = n.Close()
	_ = n.host.Close()
}

func TestDeadServersHoldUpNoSearchHoweverManyThereAre(t *testing.T) {
	for _, c := range []struct {
		name            string
		killed, addrs   int
		withoutAnyTrace bool
	}{{"four shut down", 4, 1, false}, {"twenty with six addresses shut down", 20, 6, false}, {"ten cut off", 10, 1, true}} {
		t.Run(c.name, func(t *testing.T) {
			manyHosts(t)
			inWorld(t, func(t *testing.T, w *world) {
				kill := shutDown
				if c.withoutAnyTrace {
					kill = func(n node) { w.SetOffline(n.host, true) }
				}
				times := searchesAfterDeaths(t, func() host.Host { return w.HostAt(w.addrs(c.addrs)) }, 30, c.killed, 40*time.Second, kill)
				t.Log("median", times[len(times)/2], "90th percentile", times[len(times)*9/10], "slowest", times[len(times)-1])
				require.Less(t, times[len(times)*99/100], time.Second, "in virtual time")
			})
		})
	}
}

func BenchmarkSearchesAfterDeathsOnRealSockets(b *testing.B) {
	for _, killed := range []int{0, 4, 20} {
		b.Run(fmt.Sprint(killed, " of 60"), func(b *testing.B) {
			for b.Loop() {
				net := testnet.TCP(b)
				bothTransports := func() host.Host { return net.Host(libp2p.ListenAddrStrings("/ip4/127.0.0.1/udp/0/quic-v1")) }
				times := searchesAfterDeaths(b, bothTransports, 60, killed, time.Minute, shutDown)
				for _, percent := range []int{50, 90, 99} {
					b.ReportMetric(times[len(times)*percent/100].Seconds(), fmt.Sprintf("p%d-s", percent))
				}
			}
		})
	}
}
