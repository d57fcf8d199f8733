package coord_test

import (
	"testing"
	"time"

	"github.com/libp2p/go-libp2p/core/host"
	"github.com/libp2p/go-libp2p/core/network"
	"github.com/libp2p/go-libp2p/core/peer"
	ma "github.com/multiformats/go-multiaddr"
	"github.com/stretchr/testify/require"

	"github.com/kadenza-dht/kadenza/coord"
	"github.com/kadenza-dht/kadenza/internal/test/kadtest"
	"github.com/kadenza-dht/kadenza/internal/test/testnet"
	"github.com/kadenza-dht/kadenza/kadt"
	"github.com/kadenza-dht/kadenza/netadapter"
	"github.com/kadenza-dht/kadenza/netadapter/pb"
)

func serverIDs(servers []coord.Server) (ids []peer.ID) {
	for _, s := range servers {
		ids = append(ids, s.Peer.ID)
	}
	return ids
}

func TestAOneHopNodeListsTheSwarmAndHasItAgainAfterARestart(t *testing.T) {
	inWorld(t, func(t *testing.T, w *world) {
		servers, h, disk := w.scripted(100, plainly), w.Host(), memoryStore()
		n := w.nodeOn(h, asClient, coord.WithOneHop(), coord.WithDatastore(disk), coord.WithBootstrapPeers(servers[0]))
		require.Zero(t, n.Status().Coverage)
		time.Sleep(time.Minute)
		require.NoError(t, n.Close())
		require.Empty(t, n.KnownServers())

		w.SetOffline(h, true)
		n = w.nodeOn(h, asClient, coord.WithOneHop(), coord.WithDatastore(disk))
		status := n.Status()
		require.True(t, status.OneHop && status.Coverage == 1 && status.KnownServers == 100, "%+v", status)
		require.ElementsMatch(t, ids(servers), serverIDs(n.KnownServers()))
		closest := n.KnownClosest("key")
		require.Equal(t, ids(byDistance("key", servers)[:20]), serverIDs(closest))
		require.InDelta(t, testnet.RoundTrip, closest[0].RoundTrip, float64(testnet.RoundTrip/2))
		require.WithinDuration(t, time.Now(), closest[0].Answered, 61*time.Second)
	})
}

func TestWhatIsOnlyNamedNeverEntersTheTableAndIsNeverServed(t *testing.T) {
	inWorld(t, func(t *testing.T, w *world) {
		madeUp := peer.AddrInfo{ID: kadtest.ID(1), Addrs: []ma.Multiaddr{w.Addr()}}
		honest := w.servers(3)
		liar := w.scripted(1, func(_ host.Host, _ network.Stream, request *pb.Message) (*pb.Message, bool, bool) {
			return testnet.Referral(request, madeUp), true, true
		})[0]
		n := honest[0]
		require.NoError(t, n.host.Connect(t.Context(), liar))
		time.Sleep(time.Second)
		require.Contains(t, n.KnownServers(), coord.Server{Peer: madeUp})
		require.NotContains(t, ids(n.Peers()), madeUp.ID)
		reply, err := testnet.Ask(t, w.Host(), n.host, protocolID, &pb.Message{Type: pb.Message_FIND_NODE, Key: []byte("key")})
		require.NoError(t, err)
		require.Len(t, reply.GetCloserPeers(), 3)
	})
}

func TestProvideAllDoesNotWaitForAPeerThatIsKnownToBeDead(t *testing.T) {
	inWorld(t, func(t *testing.T, w *world) {
		dead := peer.AddrInfo{ID: kadtest.ID(1), Addrs: []ma.Multiaddr{w.Addr()}}
		var servers []peer.AddrInfo
		servers = w.scripted(10, func(_ host.Host, _ network.Stream, request *pb.Message) (*pb.Message, bool, bool) {
			return testnet.Referral(request, append(servers[:10:10], dead)...), true, request.GetType() == pb.Message_FIND_NODE
		})
		n := w.node(asClient, coord.WithBootstrapPeers(servers[0]))
		time.Sleep(time.Minute)
		for range 3 {
			time.Sleep(6 * time.Minute) // the host has forgotten its failed dial
			require.Less(t, took(func() {
				result, err := n.ProvideAll(t.Context(), testnet.Content("a"))
				require.NoError(t, err)
				require.Len(t, result.Peers, 10)
			}), 5*testnet.RoundTrip)
		}
	})
}

func TestAWriteQuorumLetsTheCallerGoBeforeAMajorityHasConfirmed(t *testing.T) {
	inWorld(t, func(t *testing.T, w *world) {
		var servers []peer.AddrInfo
		servers = w.scripted(9, func(h host.Host, _ network.Stream, request *pb.Message) (*pb.Message, bool, bool) {
			quick := h.ID() == servers[0].ID || h.ID() == servers[1].ID
			if request.GetType() == pb.Message_PUT_VALUE && !quick {
				time.Sleep(time.Second)
			}
			return nil, false, false
		})
		for quorum, slow := range map[int]bool{2: false, 3: true} {
			n := w.node(asClient, coord.WithBootstrapPeers(servers[0]), coord.WithWriteQuorum(quorum))
			time.Sleep(time.Minute)
			require.Equal(t, slow, took(func() { require.NoError(t, n.PutValue(t.Context(), "/v/key", []byte("v1"))) }) > time.Second)
			result, err := n.PutValueAll(t.Context(), "/v/key", []byte("v1"))
			require.NoError(t, err)
			require.Len(t, result.Peers, 9)
		}
		for option, want := range map[*coord.Option]string{
			new(coord.WithWriteQuorum(0)):  "WithWriteQuorum: got 0",
			new(coord.WithWriteQuorum(21)): "WriteQuorum is 21: want 0 to 20",
			new(coord.WithConfig(func(c *kadt.Config) { c.OneHop, c.CacheBytes = true, 0 })): "OneHop needs a cache",
		} {
			_, err := coord.New(netadapter.New(w.Host(), w.swarm), *option)
			require.ErrorContains(t, err, want)
		}
	})
}
