package coord_test

import (
	"fmt"
	"slices"
	"sync"
	"testing"
	"time"

	"github.com/libp2p/go-libp2p"
	"github.com/libp2p/go-libp2p/core/host"
	"github.com/libp2p/go-libp2p/core/network"
	"github.com/libp2p/go-libp2p/core/peer"
	"github.com/libp2p/go-libp2p/p2p/net/connmgr"
	ma "github.com/multiformats/go-multiaddr"
	manet "github.com/multiformats/go-multiaddr/net"
	"github.com/stretchr/testify/require"

	"github.com/kadenza-dht/kadenza/coord"
	"github.com/kadenza-dht/kadenza/internal/test/kadtest"
	"github.com/kadenza-dht/kadenza/internal/test/testnet"
	"github.com/kadenza-dht/kadenza/kadt"
	"github.com/kadenza-dht/kadenza/netadapter/pb"
)

// bridged starts a host on a machine with seven Docker bridges.
func (w *world) bridged() host.Host {
	return w.Host(libp2p.AddrsFactory(func(addrs []ma.Multiaddr) []ma.Multiaddr { return testnet.Bridged(addrs, 7) }))
}

func (w *world) bridgedServers(n int) (servers []node) {
	for len(servers) < n {
		servers = append(servers, w.nodeOn(w.bridged(), coord.WithBootstrapPeers(listeners(servers[:min(len(servers), 1)])...)))
	}
	time.Sleep(30 * time.Second)
	return servers
}

func listeners(nodes []node) (peers []peer.AddrInfo) {
	for _, n := range nodes {
		peers = append(peers, peer.AddrInfo{ID: n.host.ID(), Addrs: listening(n.host)})
	}
	return peers
}

// listening leaves out the address of the relay transport, which every host has.
func listening(h host.Host) []ma.Multiaddr {
	return slices.DeleteFunc(h.Network().ListenAddresses(), func(a ma.Multiaddr) bool { return a[0].Code() == ma.P_CIRCUIT })
}

func TestServersWithManyBridgesKeepTheirPublicAddressesAndStateNoOthersToTheInternet(t *testing.T) {
	inWorld(t, func(t *testing.T, w *world) {
		servers := w.bridgedServers(10)
		content := testnet.Content("bridged")
		result, err := servers[9].ProvideAll(t.Context(), content)
		require.NoError(t, err)
		require.ElementsMatch(t, listeners(servers[:9]), result.Peers)

		providers, err := w.node(asClient, coord.WithBootstrapPeers(listeners(servers[:1])...)).FindProviders(t.Context(), content, 1)
		require.NoError(t, err)
		require.Equal(t, listeners(servers[9:]), providers)

		// A server knows all of its own addresses, and must not give them away either.
		for _, request := range []*pb.Message{
			{Type: pb.Message_GET_PROVIDERS, Key: content.Hash()}, {Type: pb.Message_FIND_NODE, Key: []byte(servers[9].host.ID())},
		} {
			stranger := w.Host()
			require.NoError(t, stranger.Connect(t.Context(), listeners(servers)[9]))
			reply, err := testnet.Ask(t, stranger, servers[9].host, protocolID, request)
			require.NoError(t, err)
			own := slices.Concat(reply.GetProviderPeers(), reply.GetCloserPeers())[0]
			require.Equal(t, testnet.Entry(listeners(servers)[9]).GetAddrs(), own.GetAddrs())
		}
	})
}

func TestNoOtherMachinesLoopbackIsKeptOnAPrivateNetwork(t *testing.T) {
	inWorld(t, func(t *testing.T, w *world) {
		w.Private, w.swarm = true, kadt.LAN()
		servers := w.bridgedServers(5)
		result, err := servers[4].ProvideAll(t.Context(), testnet.Content("bridged"))
		require.NoError(t, err)
		require.Len(t, result.Peers, 4)
		providers, err := servers[0].FindProviders(t.Context(), testnet.Content("bridged"), 1)
		require.NoError(t, err)
		found, err := servers[1].FindPeer(t.Context(), servers[2].host.ID())
		require.NoError(t, err)
		for _, p := range slices.Concat(result.Peers, providers, servers[0].Peers(), []peer.AddrInfo{found}) {
			require.False(t, slices.ContainsFunc(p.Addrs, manet.IsIPLoopback), "%v", p)

			own := servers[slices.IndexFunc(servers, func(n node) bool { return n.host.ID() == p.ID })]
			require.Contains(t, p.Addrs, listening(own.host)[0])
		}
	})
}

func TestWhatOthersSendAndAreSentIsFilteredByTheConnection(t *testing.T) {
	inWorld(t, func(t *testing.T, w *world) {
		useful := w.Addr()
		provider := peer.AddrInfo{ID: kadtest.ID(1), Addrs: testnet.Bridged([]ma.Multiaddr{useful.Encapsulate(ma.StringCast("/p2p/" + kadtest.ID(1).String()))}, 7)}
		var mu sync.Mutex
		var announced [][]byte
		servers := w.scripted(1, func(_ host.Host, _ network.Stream, request *pb.Message) (*pb.Message, bool, bool) {
			mu.Lock()
			defer mu.Unlock()
			if request.GetType() == pb.Message_ADD_PROVIDER {
				announced = request.GetProviderPeers()[0].GetAddrs()
			}
			reply := &pb.Message{Type: pb.Message_GET_PROVIDERS, ProviderPeers: []*pb.Message_Peer{testnet.Entry(provider)}}
			return reply, true, request.GetType() == pb.Message_GET_PROVIDERS
		})
		n := w.nodeOn(w.bridged(), asClient, coord.WithBootstrapPeers(servers...))
		found, err := n.FindProviders(t.Context(), testnet.Content("theirs"), 1)
		require.NoError(t, err)
		require.Equal(t, []ma.Multiaddr{useful}, found[0].Addrs)
		require.NoError(t, n.Provide(t.Context(), testnet.Content("ours"), true))
		mu.Lock()
		defer mu.Unlock()
		require.Equal(t, [][]byte{listening(n.host)[0].Bytes()}, announced)
	})
}

func TestAServerWithOnlyPrivateAddressesIsStillUsedByItsOnlyPeerAndToldOfItsNAT(t *testing.T) {
	inWorld(t, func(t *testing.T, w *world) {
		public := w.node()
		laptop := w.nodeOn(w.Host(libp2p.AddrsFactory(func([]ma.Multiaddr) []ma.Multiaddr { return testnet.Bridged(nil, 1) })), through(public))
		time.Sleep(15 * time.Minute)
		require.NoError(t, public.PutValue(t.Context(), "/u/key", []byte("value")))
		require.True(t, laptop.Status().Undialable)
		reply, err := testnet.Ask(t, w.Host(), public.host, protocolID, &pb.Message{Type: pb.Message_FIND_NODE, Key: []byte("key")})
		require.NoError(t, err)
		require.Empty(t, reply.GetCloserPeers())
	})
}

func TestTheConnectionManagerNeverHasToTrimForTheNodesSake(t *testing.T) {
	inWorld(t, func(t *testing.T, w *world) {
		const high = 48
		servers := w.scripted(120, plainly)
		manager, err := connmgr.NewConnManager(16, high)
		require.NoError(t, err)
		h := w.Host(libp2p.ConnectionManager(manager))
		var own []host.Host
		for range 10 {
			own = append(own, w.Host())
			require.NoError(t, h.Connect(t.Context(), testnet.Info(own[len(own)-1])))
		}
		n := w.nodeOn(h, asClient, coord.WithBootstrapPeers(servers[0]))
		for i := range 40 {
			require.NoError(t, n.Provide(t.Context(), testnet.Content(fmt.Sprint(i)), true))
			time.Sleep(5 * time.Second)
			require.LessOrEqual(t, len(h.Network().Conns()), high)
		}
		for _, other := range own {
			require.Equal(t, network.Connected, h.Network().Connectedness(other.ID()))
		}
	})
}

func TestMembersOfAPrivateNetworkFindEachOtherThroughAServerInsideItThatHasAPublicAddress(t *testing.T) {
	inWorld(t, func(t *testing.T, w *world) {
		seed := w.node()
		w.Private = true
		for range 5 {
			w.node(through(seed))
		}
		time.Sleep(5 * time.Second)
		for i := range 10 {
			result, err := w.node(asClient, through(seed)).ProvideAll(t.Context(), testnet.Content(fmt.Sprint(i)))
			require.NoError(t, err)
			require.Len(t, result.Peers, 6)
		}
	})
}
