package coord_test

import (
	"context"
	"math/rand/v2"
	"runtime"
	"strings"
	"sync"
	"sync/atomic"
	"testing"
	"testing/synctest"
	"time"

	"github.com/benbjohnson/clock"
	"github.com/ipfs/go-datastore"
	"github.com/ipfs/go-datastore/failstore"
	dssync "github.com/ipfs/go-datastore/sync"
	"github.com/libp2p/go-libp2p"
	"github.com/libp2p/go-libp2p/core/event"
	"github.com/libp2p/go-libp2p/core/host"
	"github.com/libp2p/go-libp2p/core/network"
	"github.com/libp2p/go-libp2p/core/peer"
	"github.com/libp2p/go-libp2p/core/protocol"
	"github.com/libp2p/go-libp2p/core/routing"
	discovery "github.com/libp2p/go-libp2p/p2p/discovery/routing"
	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/kadenza-dht/kadenza/coord"
	"github.com/kadenza-dht/kadenza/internal/test/kadtest"
	"github.com/kadenza-dht/kadenza/internal/test/testnet"
	"github.com/kadenza-dht/kadenza/kadt"
	"github.com/kadenza-dht/kadenza/netadapter"
	"github.com/kadenza-dht/kadenza/netadapter/pb"
)

func memoryStore() datastore.Batching { return dssync.MutexWrap(datastore.NewMapDatastore()) }

// ourGoroutines counts those of this bubble that run the library's code.
func ourGoroutines() (n int) {
	synctest.Wait()
	buffer := make([]byte, 64<<20)
	stacks := strings.Split(string(buffer[:runtime.Stack(buffer, true)]), "\n\n")
	header, _, _ := strings.Cut(stacks[0], "\n")
	_, number, _ := strings.Cut(header, "synctest bubble")
	bubble := "synctest bubble" + number
	for _, stack := range stacks[1:] {
		if strings.Contains(stack, bubble) && (strings.Contains(stack, "kadenza/coord.") || strings.Contains(stack, "kadenza/netadapter.")) {
			n++
		}
	}
	return n
}

func TestCloseAtRandomMomentsTwiceAndConcurrently(t *testing.T) {
	inWorld(t, func(t *testing.T, w *world) {
		// The servers are scripted, so that any goroutine of ours is the closed node's.
		servers := w.scripted(3, func(host.Host, network.Stream, *pb.Message) (*pb.Message, bool, bool) { return nil, false, false })
		ctx, content, idler, rng := context.Background(), testnet.Content("a"), w.Host(), rand.New(rand.NewPCG(1, 1))
		for range 12 {
			var closed atomic.Bool
			store := failstore.NewFailstore(memoryStore(), func(op string) error {
				assert.False(t, closed.Load(), "%s after Close", op)
				return nil
			})
			n := w.node(coord.WithBootstrapPeers(servers[0]), coord.WithDatastore(store))
			require.Positive(t, ourGoroutines())
			calls := []func() error{
				func() error { return n.PutValue(ctx, "/v/key", []byte("v1")) },
				func() error { return n.Provide(ctx, content, true) },
				func() error { _, err := n.GetValue(ctx, "/v/missing"); return err },
				func() error { _, err := n.FindPeer(ctx, kadtest.ID(1)); return err },
				func() error { _, err := n.GetClosestPeers(ctx, "key"); return err },
				func() error { _, err := n.FindProviders(ctx, content, 0); return err },
				func() error { time.Sleep(time.Millisecond); return n.StartProviding(ctx, content.Hash()) },
			}
			var callers, closers sync.WaitGroup
			callers.Go(func() { // holds an inbound stream open, if it gets that far
				if idler.Connect(ctx, n.info()) == nil {
					if s, err := idler.NewStream(ctx, n.host.ID(), protocolID); err == nil {
						_, _ = s.Write([]byte{9})
					}
				}
			})
			for _, call := range calls {
				callers.Go(func() {
					err := call()
					for err == nil || err == routing.ErrNotFound { //nolint:errorlint // the contract is the bare error
						err = call()
					}
					assert.ErrorIs(t, err, coord.ErrClosed)
				})
			}
			time.Sleep(time.Duration(rng.IntN(300)) * time.Millisecond)
			for range 2 {
				closers.Go(func() { assert.NoError(t, n.Close()) })
			}
			require.Less(t, took(closers.Wait), time.Second)
			closed.Store(true)
			callers.Wait()

			require.Empty(t, drain(n.FindProvidersAsync(ctx, content, 0)))
			require.ErrorIs(t, n.Bootstrap(ctx), coord.ErrClosed)
			require.Contains(t, n.Status().Reason, "closed")
			require.NotContains(t, n.host.Mux().Protocols(), protocol.ID(protocolID))
			require.Zero(t, ourGoroutines())
		}
	})
}

func TestCloseReturnsWithinASecondThoughTheDatastoreHangs(t *testing.T) {
	inWorld(t, func(t *testing.T, w *world) {
		var hanging atomic.Bool
		n := w.node(coord.WithDatastore(failstore.NewFailstore(memoryStore(), func(string) error {
			if hanging.Load() {
				time.Sleep(10 * time.Second)
			}
			return nil
		})))
		hanging.Store(true)
		go func() { _ = n.PutValue(t.Context(), "/v/key", []byte("v1")) }()
		synctest.Wait()
		require.Less(t, took(func() { require.ErrorContains(t, n.Close(), "datastore") }), time.Second)
	})
}

func TestBadOptionsFailInNewAndSayWhatIsAllowed(t *testing.T) {
	inWorld(t, func(t *testing.T, w *world) {
		h := w.Host()
		fails := func(swarm kadt.Swarm, want string, options ...coord.Option) {
			t.Helper()
			_, err := coord.New(netadapter.New(h, swarm), options...)
			require.ErrorContains(t, err, want)
		}
		fails(kadt.Swarm{}, "Swarm.Protocol")
		fails(kadt.Private("myapp"), "want a path like /myapp/kad/1.0.0")
		fails(w.swarm, "WithMode: 9 is no mode: want ModeServer", coord.WithMode(9))
		fails(w.swarm, "WithClock: got nil", coord.WithClock(nil))
		fails(w.swarm, "WithDatastore: got nil", coord.WithDatastore(nil))
		fails(w.swarm, "WithBootstrapPeers: peer 1 has no valid ID", coord.WithBootstrapPeers(peer.AddrInfo{}))
		fails(w.swarm, "Alpha is 0: want 1 to 100", coord.WithConfig(func(c *kadt.Config) { c.Alpha = 0 }))
		fails(w.swarm, "want a name without slashes", coord.WithValidator("/v/", kadtest.Versions{}))
		fails(kadt.LAN(), "want a swarm from kadt.Private", coord.WithValidator("v", kadtest.Versions{}))
		fails(w.swarm, "WithJournal: the limit is 0", coord.WithJournal(&sharedBuffer{}, 0))
		fails(w.swarm, "option 1 is nil", nil)
		w.swarm.Difficulty = 40
		fails(w.swarm, "proof of work")
		_, err := coord.New(nil)
		require.ErrorContains(t, err, "netadapter.New")
		require.Zero(t, ourGoroutines())
	})
}

func TestOnlyAServerOffersTheProtocolAndAutoFollowsReachability(t *testing.T) {
	inWorld(t, func(t *testing.T, w *world) {
		offers := func(n node) bool {
			synctest.Wait()
			return strings.Contains(strings.Join(protocol.ConvertToStrings(n.host.Mux().Protocols()), " "), protocolID)
		}
		server := w.node()
		auto, client := w.node(through(server), coord.WithMode(coord.ModeAuto)), w.node(through(server), asClient)
		time.Sleep(time.Second)
		require.Equal(t, []bool{true, false, false}, []bool{offers(server), offers(auto), offers(client)})
		require.Empty(t, server.Peers())

		reachability, err := auto.host.EventBus().Emitter(new(event.EvtLocalReachabilityChanged))
		require.NoError(t, err)
		require.NoError(t, reachability.Emit(event.EvtLocalReachabilityChanged{Reachability: network.ReachabilityPublic}))
		time.Sleep(time.Second)
		require.Equal(t, []peer.AddrInfo{auto.info()}, server.Peers())
		require.NoError(t, reachability.Emit(event.EvtLocalReachabilityChanged{Reachability: network.ReachabilityPrivate}))
		time.Sleep(3 * time.Minute)
		require.False(t, offers(auto))
		require.Empty(t, server.Peers())
	})
}

func TestTheTablesConnectionsAreKeptUntilClose(t *testing.T) {
	inWorld(t, func(t *testing.T, w *world) {
		servers := w.servers(8)
		manager := servers[0].host.ConnManager()
		kept := func(n node) bool {
			return manager.IsProtected(n.host.ID(), "") || manager.GetTagInfo(n.host.ID()).Value > 0
		}
		for _, n := range servers[1:] {
			require.True(t, kept(n))
		}
		require.NoError(t, servers[0].Close())
		for _, n := range servers[1:] {
			require.False(t, kept(n))
		}
	})
}

func TestWithClockReplacesTime(t *testing.T) {
	inWorld(t, func(t *testing.T, w *world) {
		mock := clock.NewMock()
		n := w.node(coord.WithClock(mock))
		require.NoError(t, n.PutValue(t.Context(), "/v/key", []byte("v1"), routing.Offline))
		failed := make(chan error, 1)
		go func() { failed <- n.PutValue(t.Context(), "/v/other", []byte("v1")) }()
		time.Sleep(time.Hour)
		require.Empty(t, failed, "no deadline passes while the clock stands")

		mock.Add(49 * time.Hour)
		require.ErrorIs(t, <-failed, coord.ErrNoPeers)
		_, err := n.GetValue(t.Context(), "/v/key", routing.Offline)
		require.ErrorIs(t, err, routing.ErrNotFound)
	})
}

func TestARoutedHostConnectsByIDAlone(t *testing.T) {
	inWorld(t, func(t *testing.T, w *world) {
		servers := w.servers(3)
		sought := w.node(asClient, through(servers[0]))
		require.NoError(t, sought.WaitJoined(t.Context()))
		routed := w.Host(libp2p.Routing(func(h host.Host) (routing.PeerRouting, error) {
			return w.nodeOn(h, through(servers[1])).Coordinator, nil
		}))
		require.NoError(t, routed.Connect(t.Context(), peer.AddrInfo{ID: sought.host.ID()}))
	})
}

func TestRoutingDiscoveryFindsWhoAdvertised(t *testing.T) {
	inWorld(t, func(t *testing.T, w *world) {
		servers := w.servers(4)
		for _, n := range servers[:2] {
			_, err := discovery.NewRoutingDiscovery(n).Advertise(t.Context(), "chat")
			require.NoError(t, err)
		}
		found, err := discovery.NewRoutingDiscovery(w.node(through(servers[3]))).FindPeers(t.Context(), "chat")
		require.NoError(t, err)
		require.ElementsMatch(t, infos(servers[:2]), drain(found))
	})
}
