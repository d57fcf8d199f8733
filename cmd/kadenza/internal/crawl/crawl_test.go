package crawl_test

import (
	"testing"
	"testing/synctest"
	"time"

	"github.com/libp2p/go-libp2p/core/host"
	"github.com/libp2p/go-libp2p/core/peer"
	"github.com/stretchr/testify/require"

	"github.com/kadenza-dht/kadenza/cmd/kadenza/internal/crawl"
	"github.com/kadenza-dht/kadenza/coord"
	"github.com/kadenza-dht/kadenza/internal/test/testnet"
	"github.com/kadenza-dht/kadenza/kadt"
	"github.com/kadenza-dht/kadenza/netadapter"
)

func TestACrawlListsEveryServerOnceAtItsRate(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		net, want := testnet.InMemory(t), map[peer.ID]bool{}
		var hosts []host.Host
		for i := range 50 {
			hosts = append(hosts, net.Host())
			dht, err := coord.New(netadapter.New(hosts[i], kadt.Amino()), coord.WithMode(coord.ModeServer), coord.WithBootstrapPeers(testnet.Info(hosts[0])))
			require.NoError(t, err)
			defer func() { _ = dht.Close() }()
			want[hosts[i].ID()] = i != 7
		}
		time.Sleep(3 * time.Minute) // the servers have settled, and will not notice the next line for a while
		require.NoError(t, hosts[7].Close())

		got, start := map[peer.ID]bool{}, time.Now()
		require.NoError(t, crawl.Run(t.Context(), netadapter.New(net.Host(), kadt.Amino()), []*kadt.Peer{kadt.PeerFromInfo(testnet.Info(hosts[0]))}, 5, func(s crawl.Server) {
			require.NotContains(t, got, s.Peer.ID())
			got[s.Peer.ID()] = s.Problem == ""
		}))
		require.Equal(t, want, got)
		require.GreaterOrEqual(t, time.Since(start), 49*time.Second/5)
	})
}
