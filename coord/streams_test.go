package coord_test

import (
	"fmt"
	"slices"
	"sync"
	"sync/atomic"
	"testing"
	"time"

	"github.com/libp2p/go-libp2p"
	"github.com/libp2p/go-libp2p/core/host"
	"github.com/libp2p/go-libp2p/core/network"
	"github.com/libp2p/go-libp2p/core/peer"
	rcmgr "github.com/libp2p/go-libp2p/p2p/host/resource-manager"
	ma "github.com/multiformats/go-multiaddr"
	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/kadenza-dht/kadenza/coord"
	"github.com/kadenza-dht/kadenza/internal/test/kadtest"
	"github.com/kadenza-dht/kadenza/internal/test/testnet"
	"github.com/kadenza-dht/kadenza/kadt"
	"github.com/kadenza-dht/kadenza/netadapter"
	"github.com/kadenza-dht/kadenza/netadapter/pb"
)

// streamsOf counts the swarm's streams on a host.
func streamsOf(h host.Host) (n int) {
	for _, conn := range h.Network().Conns() {
		for _, s := range conn.GetStreams() {
			if s.Protocol() == protocolID {
				n++
			}
		}
	}
	return n
}

// settledClient joins, and waits until its first lookups have become rare.
func (w *world) settledClient(servers []peer.AddrInfo) node {
	n := w.node(asClient, coord.WithBootstrapPeers(servers...))
	time.Sleep(150 * time.Second)
	return n
}

func TestCallsShareStreamsAndAWriteIsOneExchangeWithEachServer(t *testing.T) {
	inWorld(t, func(t *testing.T, w *world) {
		var mu sync.Mutex
		seen := map[network.Stream][]pb.Message_MessageType{}
		n := w.settledClient(w.scripted(3, func(_ host.Host, s network.Stream, request *pb.Message) (*pb.Message, bool, bool) {
			mu.Lock()
			defer mu.Unlock()
			seen[s] = append(seen[s], request.GetType())
			return nil, false, false
		}))
		mu.Lock()
		clear(seen)
		mu.Unlock()
		for i := range 2 {
			_, err := n.ProvideAll(t.Context(), testnet.Content(fmt.Sprint(i)))
			require.NoError(t, err)
			_, err = n.PutValueAll(t.Context(), "/v/key", fmt.Append(nil, "v", i))
			require.NoError(t, err)
		}
		mu.Lock()
		require.Len(t, seen, 3)
		for _, requests := range seen {
			round := []pb.Message_MessageType{pb.Message_ADD_PROVIDER, pb.Message_FIND_NODE, pb.Message_FIND_NODE, pb.Message_PUT_VALUE}
			assert.Equal(t, slices.Repeat(round, 2), requests)
		}
		mu.Unlock()
		time.Sleep(6 * time.Second)
		require.Zero(t, streamsOf(n.host), "they end before js-libp2p would reset them")
	})
}

func TestAfterABurstOneStreamToAServerIsLeft(t *testing.T) {
	inWorld(t, func(t *testing.T, w *world) {
		n := w.settledClient(w.scripted(1, plainly))
		var calls sync.WaitGroup
		for i := range 50 {
			calls.Go(func() { assert.NoError(t, n.Provide(t.Context(), testnet.Content(fmt.Sprint(i)), true)) })
		}
		calls.Wait()
		require.Greater(t, streamsOf(n.host), 1)
		time.Sleep(time.Second)
		require.Equal(t, 1, streamsOf(n.host))
	})
}

func TestTheEndOfAnIdleStreamIsNeitherARefusalNorAConfirmation(t *testing.T) {
	for name, end := range map[string]func(network.Stream) error{"reset": network.Stream.Reset, "close": network.Stream.Close} {
		t.Run(name, func(t *testing.T) {
			inWorld(t, func(t *testing.T, w *world) {
				var records atomic.Int32
				var last atomic.Pointer[network.Stream]
				n := w.settledClient(w.scripted(1, func(_ host.Host, s network.Stream, request *pb.Message) (*pb.Message, bool, bool) {
					if request.GetType() == pb.Message_ADD_PROVIDER {
						records.Add(1)
					}
					last.Store(&s)
					return nil, false, false
				}))
				for i := range int32(5) {
					require.NoError(t, n.Provide(t.Context(), testnet.Content(fmt.Sprint(i)), true))
					require.Equal(t, i+1, records.Load())
					_ = end(*last.Load()) // its end crosses the next request
				}
			})
		})
	}
}

func TestARecordThatIsRefusedBesideItsQuestionFailsAndCostsTheServerNoSeat(t *testing.T) {
	inWorld(t, func(t *testing.T, w *world) {
		n := w.settledClient(w.scripted(3, func(_ host.Host, _ network.Stream, request *pb.Message) (*pb.Message, bool, bool) {
			return nil, false, request.GetType() == pb.Message_ADD_PROVIDER
		}))
		require.ErrorIs(t, n.Provide(t.Context(), testnet.Content("refused"), true), coord.ErrNotStored)
		closest, err := n.GetClosestPeers(t.Context(), "key")
		require.NoError(t, err)
		require.Len(t, closest, 3)
	})
}

func TestIdleStreamsMakeWayOnAServerThatAllowsFew(t *testing.T) {
	inWorld(t, func(t *testing.T, w *world) {
		server := w.node(coord.WithConfig(func(c *kadt.Config) { c.MaxStreams = 4 }))
		var clients []node
		for range 12 {
			clients = append(clients, w.node(asClient, through(server)))
			require.NoError(t, clients[len(clients)-1].WaitJoined(t.Context()))
			time.Sleep(70 * time.Millisecond)
		}
		time.Sleep(150 * time.Second)
		refused := server.Status().Refused["streams"]
		for i, client := range slices.Repeat(clients, 2) {
			require.NoError(t, client.Provide(t.Context(), testnet.Content(fmt.Sprint(i)), true))
		}
		require.Equal(t, refused, server.Status().Refused["streams"])
	})
}

func TestAHostThatAllowsFewStreamsKeepsHalfForItsApplication(t *testing.T) {
	inWorld(t, func(t *testing.T, w *world) {
		limits := rcmgr.PartialLimitConfig{System: rcmgr.ResourceLimits{StreamsOutbound: 24}}
		manager, err := rcmgr.NewResourceManager(rcmgr.NewFixedLimiter(limits.Build(rcmgr.DefaultLimits.Scale(1<<30, 512))), rcmgr.WithMetricsDisabled())
		require.NoError(t, err)
		n := w.nodeOn(w.Host(libp2p.ResourceManager(manager)), asClient, coord.WithBootstrapPeers(w.scripted(20, plainly)[0]))
		time.Sleep(150 * time.Second)
		_, err = n.ProvideAll(t.Context(), testnet.Content("key"))
		require.NoError(t, err)
		require.Positive(t, streamsOf(n.host))
		require.LessOrEqual(t, streamsOf(n.host), 12)
	})
}

func TestASearchForOneProviderAsksOneConnectedHolderAndTheOthersIfThatIsSilent(t *testing.T) {
	inWorld(t, func(t *testing.T, w *world) {
		var asked atomic.Int32
		provider := testnet.Entry(peer.AddrInfo{ID: kadtest.ID(1), Addrs: w.addrs(1)})
		n := w.settledClient(w.scripted(10, func(_ host.Host, _ network.Stream, request *pb.Message) (*pb.Message, bool, bool) {
			if request.GetType() != pb.Message_GET_PROVIDERS {
				return nil, false, false
			}
			if asked.Add(1) == 2 {
				return nil, true, true
			}
			return &pb.Message{Type: pb.Message_GET_PROVIDERS, ProviderPeers: []*pb.Message_Peer{provider}}, true, true
		}))
		search := func() {
			_, err := n.FindProviders(t.Context(), testnet.Content("key"), 1)
			require.NoError(t, err)
		}
		search()
		time.Sleep(time.Second)
		require.EqualValues(t, 1, asked.Load())
		require.Less(t, took(search), 6*testnet.RoundTrip)
	})
}

func TestADeadFirstAddressDoesNotDelayACall(t *testing.T) {
	inWorld(t, func(t *testing.T, w *world) {
		addr := w.Addr()
		stated := []ma.Multiaddr{ma.StringCast(addr[:1].String() + "/udp/1024/quic-v1"), addr}
		server := w.nodeOn(w.HostAt(stated[1:], libp2p.AddrsFactory(func([]ma.Multiaddr) []ma.Multiaddr { return stated })))
		guide := w.node(through(server))
		time.Sleep(time.Minute)
		n := w.node(asClient, through(guide), coord.WithConfig(func(c *kadt.Config) { c.AlwaysRefresh = true }))
		time.Sleep(150 * time.Second)
		redial := func() {
			require.NoError(t, n.host.Network().ClosePeer(server.host.ID()))
			time.Sleep(time.Second)
			require.Less(t, took(func() { require.NoError(t, n.Provide(t.Context(), testnet.Content("key"), true)) }), 5*testnet.RoundTrip)
		}
		redial() // it remembers which has worked

		stranger := w.Host()
		adapter := netadapter.New(stranger, w.swarm)
		require.NoError(t, adapter.Open(new(kadt.DefaultConfig()), netadapter.Node{Deliver: func(kadt.Event) {}}))
		defer adapter.Close()
		call := kadt.Command{Kind: kadt.Send, Op: 1, Peer: kadt.PeerFromInfo(server.info())}
		require.Less(t, took(func() { require.Equal(t, kadt.Replied, adapter.Send(t.Context(), call).Kind) }), 3*testnet.RoundTrip)
	})
}

func TestProvideAllDoesNotWaitOutTheDialsOfTheDead(t *testing.T) {
	for _, size := range []int{8, 30} {
		t.Run(fmt.Sprint(size), func(t *testing.T) {
			inWorld(t, func(t *testing.T, w *world) {
				servers, content := w.servers(size), testnet.Content("key")
				n := w.node(asClient, through(servers[0]))
				time.Sleep(6 * time.Minute) // it has hung up
				dead := 0
				for _, info := range byDistance(string(content.Hash()), infos(servers)) {
					if i := slices.Index(ids(infos(servers)), info.ID); dead < 2 && n.host.Network().Connectedness(info.ID) != network.Connected {
						w.SetOffline(servers[i].host, true)
						dead++
					}
				}
				require.Less(t, took(func() {
					result, err := n.ProvideAll(t.Context(), content)
					require.NoError(t, err)
					require.GreaterOrEqual(t, len(result.Peers), min(size-dead, 20))
				}), time.Second)
			})
		})
	}
}

func TestAServerWithASlowDiskIsNotTakenForSilent(t *testing.T) {
	inWorld(t, func(t *testing.T, w *world) {
		n := w.settledClient(w.scripted(3, func(_ host.Host, _ network.Stream, request *pb.Message) (*pb.Message, bool, bool) {
			if request.GetType() == pb.Message_ADD_PROVIDER {
				time.Sleep(15 * time.Second)
			}
			return nil, false, false
		}))
		require.ErrorIs(t, n.Provide(t.Context(), testnet.Content("key"), true), coord.ErrNotStored)
	})
}
