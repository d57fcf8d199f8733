package coord_test

import (
	"fmt"
	"testing"
	"time"

	"github.com/libp2p/go-libp2p"
	"github.com/libp2p/go-libp2p/core/network"
	"github.com/libp2p/go-libp2p/core/peer"
	routedhost "github.com/libp2p/go-libp2p/p2p/host/routed"
	"github.com/libp2p/go-libp2p/p2p/protocol/circuitv2/client"
	"github.com/libp2p/go-libp2p/p2p/protocol/circuitv2/relay"
	ma "github.com/multiformats/go-multiaddr"
	"github.com/stretchr/testify/require"

	"github.com/kadenza-dht/kadenza/coord"
	"github.com/kadenza-dht/kadenza/internal/test/testnet"
	"github.com/kadenza-dht/kadenza/kadt"
)

func TestServersThatNobodyCanDialSlowNoCallAndSayWhatIsWrong(t *testing.T) {
	inWorld(t, func(t *testing.T, w *world) {
		public := w.servers(5)
		var hidden []node
		var log sharedBuffer
		for range 30 {
			dead := w.addrs(1)
			h := w.Host(libp2p.AddrsFactory(func([]ma.Multiaddr) []ma.Multiaddr { return dead }))
			hidden = append(hidden, w.nodeOn(h, through(public[0]), log.logger()))
		}
		time.Sleep(time.Minute)
		for i, n := range hidden {
			key := fmt.Sprint("/v/", i)
			require.Less(t, took(func() {
				require.NoError(t, n.PutValue(t.Context(), key, []byte("v1")))
				_, err := public[i%5].GetValue(t.Context(), key)
				require.NoError(t, err)
			}), 10*testnet.RoundTrip)
			require.Contains(t, n.Status().Warning, "other servers cannot dial this one")
		}
		require.Contains(t, log.String(), "other servers cannot dial this one")
		for _, n := range public {
			require.Len(t, n.Peers(), 4)
			require.Empty(t, n.Status().Warning)
			require.Positive(t, n.Status().TurnedAway["cannot be dialled"])
		}
	})
}

func TestASplitWithoutABootstrapPeerIsReportedAndHeals(t *testing.T) {
	inWorld(t, func(t *testing.T, w *world) {
		servers := w.servers(5)
		require.NoError(t, servers[0].host.Close())
		w.SetOffline(servers[3].host, true)
		w.SetOffline(servers[4].host, true)
		time.Sleep(20 * time.Minute)
		require.Contains(t, servers[1].Status().Warning, "the swarm may be split: no bootstrap peer answers, and 3 servers have fallen silent")
		w.SetOffline(servers[3].host, false)
		w.SetOffline(servers[4].host, false)
		time.Sleep(time.Minute)
		require.Len(t, servers[1].Peers(), 3)
	})
}

func TestTheConnectionThatFindPeerMakesIsTheCallers(t *testing.T) {
	inWorld(t, func(t *testing.T, w *world) {
		servers := w.servers(30)
		n := w.node(asClient, through(servers[0]), coord.WithConfig(func(c *kadt.Config) { c.MaxConnections = 10 }))
		routed, relays := routedhost.Wrap(n.host, n), []node{w.node(asClient, through(servers[0])), w.node(through(servers[0]))}
		time.Sleep(time.Minute)
		for _, hop := range relays {
			service, err := relay.New(hop.host)
			require.NoError(t, err)
			defer func() { _ = service.Close() }()
			_, err = n.FindPeer(t.Context(), hop.host.ID()) // a routed host does so unless it has an address
			require.NoError(t, err)
			_, err = client.Reserve(t.Context(), routed, peer.AddrInfo{ID: hop.host.ID()})
			require.NoError(t, err)
		}
		time.Sleep(2 * time.Minute)
		for i := range 20 {
			require.NoError(t, n.Provide(t.Context(), testnet.Content(fmt.Sprint(i)), true))
			for _, hop := range relays {
				require.Equal(t, network.Connected, n.host.Network().Connectedness(hop.host.ID()))
			}
		}
	})
}

func TestAProgramThatFindsPeerAfterPeerDoesNotFillItsHost(t *testing.T) {
	if testing.Short() {
		t.Skip("it starts hundreds of hosts")
	}
	inWorld(t, func(t *testing.T, w *world) {
		servers := w.scripted(180, plainly)
		n := w.node(asClient, coord.WithBootstrapPeers(servers[0]))
		for _, server := range servers {
			_, err := n.FindPeer(t.Context(), server.ID)
			require.NoError(t, err)
			time.Sleep(2 * time.Second)
		}
		require.Less(t, len(n.host.Network().Conns()), 140)
	})
}
