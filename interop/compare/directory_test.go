package compare

import (
	"context"
	"fmt"
	"sync"
	"testing"
	"testing/synctest"
	"time"

	"github.com/libp2p/go-libp2p"
	"github.com/libp2p/go-libp2p/core/connmgr"
	"github.com/libp2p/go-libp2p/core/host"
	"github.com/libp2p/go-libp2p/core/peer"
	"github.com/multiformats/go-multihash"
	"github.com/stretchr/testify/require"

	"github.com/kadenza-dht/kadenza/coord"
	"github.com/kadenza-dht/kadenza/internal/test/testnet"
	"github.com/kadenza-dht/kadenza/interop/internal/world"
	"github.com/kadenza-dht/kadenza/kadt"
)

const directoryRoundTrip = 100 * time.Millisecond

// directory is Kadenza servers on hosts without limits, on QUIC in memory, with one round trip between any two.
type directory struct {
	t       *testing.T
	net     *testnet.Net
	servers []*coord.Coordinator
	entries []peer.AddrInfo
}

func newDirectory(t *testing.T, options ...coord.Option) *directory {
	d := &directory{t: t, net: testnet.WithLatency(t, func(_, _ int) time.Duration { return directoryRoundTrip / 2 })}
	for range sized(8, 200) {
		h := d.net.Host(testnet.Unlimited(), libp2p.ConnectionManager(connmgr.NullConnMgr{}))
		d.servers = append(d.servers, d.join(h, coord.ModeServer, options...))
		d.entries = append(d.entries, testnet.Info(h))
		time.Sleep(100 * time.Millisecond)
	}
	time.Sleep(time.Minute)
	return d
}

func (d *directory) join(h host.Host, mode coord.Mode, options ...coord.Option) *coord.Coordinator {
	through := coord.WithBootstrapPeers(d.entries[:min(len(d.entries), 1)]...)
	return world.Kadenza(d.t, h, kadt.Private("/directory/kad/1.0.0"), append(options, coord.WithMode(mode), through)...)
}

// TestWatching compares the bytes of two clients at rest: one watches a service of five instances, and one searches
// for it every 10 s. They count all packets, those that keep connections alive too.
func TestWatching(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		// The servers refresh once, and keep few connections among themselves, since that would be most of the work of a run.
		frugal := coord.WithConfig(func(c *kadt.Config) { c.MaxConnections, c.RandomLookups, c.RefreshInterval = 12, 0, 24*time.Hour })
		d, service := newDirectory(t, frugal), coord.ServiceCID("api")
		ctx, cancel := context.WithCancel(t.Context())
		var polling sync.WaitGroup
		defer polling.Wait()
		defer cancel()
		for _, server := range d.servers[:5] {
			require.NoError(t, server.Provide(ctx, service, true))
		}
		hosts := []host.Host{d.net.Host(), d.net.Host()}
		changes, err := d.join(hosts[0], coord.ModeClient).WatchProviders(ctx, service)
		require.NoError(t, err)
		for range 5 {
			<-changes
		}
		poller := d.join(hosts[1], coord.ModeClient)
		polling.Go(func() {
			for ; ctx.Err() == nil; time.Sleep(10 * time.Second) {
				if found, _ := poller.FindProviders(ctx, service, 0); len(found) < 5 && ctx.Err() == nil {
					t.Errorf("a search has found %d providers", len(found))
				}
			}
		})
		time.Sleep(6 * time.Minute) // after which the watcher rests
		watched, polled := d.net.Meter(hosts[0]), d.net.Meter(hosts[1])
		const period = 10 * time.Minute // in which the watch looks its key up once
		time.Sleep(period)
		watchBytes, pollBytes := watched.Load(), polled.Load()
		require.NoError(t, d.servers[5].Provide(ctx, service, true))
		require.False(t, (<-changes).Gone, "the watch still works")
		perHour := func(bytes int64) float64 { return float64(bytes) / 1024 * float64(time.Hour/period) }
		table("An idle watch", "Watching, KiB/h\tPolling every 10 s, KiB/h\tRatio",
			fmt.Sprintf("%.0f\t%.0f\t%.3f", perHour(watchBytes), perHour(pollBytes), float64(watchBytes)/float64(pollBytes)))
	})
}

// TestWithdrawing has a client announce keys and withdraw them. The CPU is that of the whole swarm and its network.
func TestWithdrawing(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		d := newDirectory(t)
		h := d.net.Host()
		client, meter := d.join(h, coord.ModeClient), d.net.Meter(h)
		require.NoError(t, client.Refresh(t.Context()))
		keys := make([]multihash.Multihash, sized(200, 100_000))
		for i := range keys {
			keys[i] = testnet.Content(fmt.Sprint(i)).Hash()
		}
		rows := []string{"Call\tSeconds\tMiB\tCPU seconds\tRecords afterwards"}
		measure := func(name string, call func() error) (records int) {
			began, bytes, cpu := time.Now(), meter.Load(), processCPU(t)
			require.NoError(t, call())
			took := time.Since(began)
			for client.Status().Operations > 0 {
				time.Sleep(100 * time.Millisecond)
			}
			bytes, cpu = meter.Load()-bytes, processCPU(t)-cpu
			for _, server := range d.servers {
				records += server.Status().ProviderRecords
			}
			rows = append(rows, fmt.Sprintf("%s\t%.1f\t%.0f\t%.1f\t%d", name, took.Seconds(), float64(bytes)/(1<<20), cpu.Seconds(), records))
			return records
		}
		require.Positive(t, measure("ProvideMany", func() error { return client.ProvideMany(t.Context(), keys) }))
		require.Zero(t, measure("Withdraw", func() error { return client.Withdraw(t.Context(), keys...) }))
		table(fmt.Sprint(len(keys), " keys"), rows...)
	})
}
