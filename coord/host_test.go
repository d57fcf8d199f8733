package coord_test

import (
	"context"
	"fmt"
	"slices"
	"sync"
	"sync/atomic"
	"testing"
	"testing/synctest"
	"time"

	"github.com/libp2p/go-libp2p"
	"github.com/libp2p/go-libp2p/core/host"
	"github.com/libp2p/go-libp2p/core/network"
	"github.com/libp2p/go-libp2p/core/peer"
	"github.com/libp2p/go-libp2p/core/routing"
	rcmgr "github.com/libp2p/go-libp2p/p2p/host/resource-manager"
	"github.com/libp2p/go-libp2p/p2p/net/swarm"
	ma "github.com/multiformats/go-multiaddr"
	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/kadenza-dht/kadenza/coord"
	"github.com/kadenza-dht/kadenza/internal/test/kadtest"
	"github.com/kadenza-dht/kadenza/internal/test/testnet"
	"github.com/kadenza-dht/kadenza/kadt"
	"github.com/kadenza-dht/kadenza/netadapter/pb"
)

// limitedTo is a resource manager that allows so many connections.
func limitedTo(t *testing.T, connections int) libp2p.Option {
	limits := rcmgr.PartialLimitConfig{System: rcmgr.ResourceLimits{Conns: rcmgr.LimitVal(connections)}}
	manager, err := rcmgr.NewResourceManager(rcmgr.NewFixedLimiter(limits.Build(rcmgr.DefaultLimits.Scale(256<<20, 512))))
	require.NoError(t, err)
	return libp2p.ResourceManager(manager)
}

// fill takes all connections that a host has left, until the returned function is called.
func fill(h host.Host) (release func()) {
	var scopes []network.ConnManagementScope
	for {
		scope, err := h.Network().ResourceManager().OpenConnection(network.DirOutbound, false, ma.StringCast("/ip4/127.0.0.1/tcp/1"))
		if err != nil {
			return func() {
				for _, scope := range scopes {
					scope.Done()
				}
			}
		}
		scopes = append(scopes, scope)
	}
}

func hangUp(h host.Host) {
	for _, conn := range h.Network().Conns() {
		_ = conn.Close()
	}
	time.Sleep(time.Second)
}

func connected(h host.Host, id peer.ID) bool {
	return h.Network().Connectedness(id) == network.Connected
}

func lookUp(t *testing.T, n node, servers []peer.AddrInfo, key string) {
	t.Helper()
	closest, err := n.GetClosestPeers(t.Context(), key)
	require.NoError(t, err)
	require.Equal(t, ids(byDistance(key, servers)[:min(20, len(servers))]), closest[:min(20, len(closest))])
}

func TestANodeStaysWithinItsBudgetAndClosesOnlyItsOwnIdleConnections(t *testing.T) {
	inWorld(t, func(t *testing.T, w *world) {
		var hosts sync.Map
		servers := w.scripted(80, func(h host.Host, _ network.Stream, _ *pb.Message) (*pb.Message, bool, bool) {
			hosts.Store(h.ID(), h)
			return nil, false, false
		})
		h, ctx := w.Host(limitedTo(t, 36)), t.Context()
		theirs := servers[1].ID
		require.NoError(t, h.Connect(ctx, servers[1]))
		n := w.nodeOn(h, asClient, coord.WithBootstrapPeers(servers[0]))
		time.Sleep(time.Minute)

		// The application takes an interest in four connections that the node has opened.
		ours := slices.DeleteFunc(h.Network().Peers(), func(id peer.ID) bool { return id == theirs })
		slices.SortFunc(ours, func(a, b peer.ID) int {
			return kadt.KeyOf(string(h.ID())).CompareDistance(kadt.KeyOf(string(b)), kadt.KeyOf(string(a)))
		})
		tagged, protected, inUse, sought := ours[0], ours[1], ours[2], ours[3]
		h.ConnManager().TagPeer(tagged, "application", 1)
		h.ConnManager().Protect(protected, "application")
		other, _ := hosts.Load(inUse)
		other.(host.Host).SetStreamHandler("/chat", func(network.Stream) {})
		chat, err := h.NewStream(ctx, inUse, "/chat")
		require.NoError(t, err)
		_, err = n.FindPeer(ctx, sought)
		require.NoError(t, err)
		before := map[peer.ID][]network.Conn{}
		for _, id := range []peer.ID{theirs, tagged, protected, inUse, sought} {
			before[id] = h.Network().ConnsToPeer(id)
		}

		for i := range 20 {
			lookUp(t, n, servers, fmt.Sprint(i))
			time.Sleep(2 * time.Second)
			status := n.Status()
			require.LessOrEqual(t, status.Connections, status.ConnectionBudget)
			require.Less(t, len(h.Network().Conns()), 30)
		}
		for id, conns := range before {
			require.Equal(t, conns, h.Network().ConnsToPeer(id))
		}
		require.True(t, connected(h, byDistance(string(h.ID()), servers)[0].ID), "a client stays findable")
		for range 10 {
			require.NoError(t, h.Connect(ctx, testnet.Info(w.Host())), "the application has room")
			time.Sleep(10 * time.Millisecond)
		}

		// Once its other use has ended, a connection is the node's to close again.
		require.NoError(t, chat.Reset())
		time.Sleep(time.Minute)
		for i := range 10 {
			lookUp(t, n, servers, fmt.Sprint("again", i))
		}
		require.True(t, before[inUse][0].IsClosed())
	})
}

func TestASendThatTheHostRefusesWaitsAndNoResultPassesOverIt(t *testing.T) {
	inWorld(t, func(t *testing.T, w *world) {
		servers, ctx := w.scripted(30, plainly), t.Context()
		n := w.node(asClient, coord.WithBootstrapPeers(servers[0]))
		time.Sleep(time.Minute)
		table, size := n.Peers(), n.Status().SwarmSize
		// Four servers stay connected, which is enough for a lookup to end with.
		hangUp(n.host)
		for _, server := range servers[:4] {
			require.NoError(t, n.host.Connect(ctx, server))
		}

		time.AfterFunc(10*time.Second, fill(n.host))
		require.InDelta(t, 10*time.Second, took(func() { lookUp(t, n, servers, "key") }), float64(2*time.Second))

		hangUp(n.host)
		for _, server := range servers[:4] {
			require.NoError(t, n.host.Connect(ctx, server))
		}
		release, content := fill(n.host), testnet.Content("a")
		require.NoError(t, n.StartProviding(ctx, hashes(30)...))
		var calls sync.WaitGroup
		for _, call := range []func() error{
			func() error { return n.Provide(ctx, content, true) },
			func() error { return n.PutValue(ctx, "/v/key", []byte("v1")) },
			func() error { _, err := n.GetValue(ctx, "/v/missing"); return err },
			func() error { _, err := n.FindProviders(ctx, testnet.Content("b"), 1); return err },
			func() error { _, err := n.FindPeer(ctx, kadtest.ID(1)); return err },
			func() error { _, err := n.GetClosestPeers(ctx, "key"); return err },
		} {
			calls.Go(func() {
				err := call()
				assert.ErrorIs(t, err, coord.ErrLimited)
				assert.ErrorContains(t, err, "resource limit exceeded")
				assert.NotErrorIs(t, err, routing.ErrNotFound)
			})
		}
		calls.Wait()
		time.Sleep(11 * time.Minute)
		status := n.Status()
		require.Equal(t, []int{30, size}, []int{status.Pending, status.SwarmSize})
		require.Contains(t, status.Warning, "most dials fail")
		require.ElementsMatch(t, table, n.Peers(), "nothing is held against a peer")

		release()
		time.Sleep(20 * time.Minute)
		require.Zero(t, n.Status().Pending)
		require.Empty(t, n.Status().Warning)
	})
}

func TestTheLimitsForOneIPAddressDelayALookupAndEvictNobody(t *testing.T) {
	inWorld(t, func(t *testing.T, w *world) {
		// A stock host allows eight connections to one address, and then one every 5 s.
		var servers []peer.AddrInfo
		for port := range 11 {
			h := w.HostAt([]ma.Multiaddr{ma.StringCast(fmt.Sprintf("/ip4/90.0.0.1/udp/%d/quic-v1", 4001+port))})
			servers = append(servers, testnet.Info(h))
			testnet.Script(h, protocolID, func(_ network.Stream, request *pb.Message) (*pb.Message, bool) {
				return testnet.Referral(request, servers...), true
			})
		}
		n := w.node(asClient, coord.WithBootstrapPeers(servers[0]))
		time.Sleep(time.Hour)
		require.Len(t, n.Peers(), len(servers))
		// Upkeep may have used up the allowance, and then a call says so.
		succeeded := 0
		for range 10 {
			time.Sleep(2 * time.Minute)
			closest, err := n.GetClosestPeers(t.Context(), "key")
			if err == nil {
				succeeded++
				require.Len(t, closest, len(servers))
			} else {
				require.ErrorIs(t, err, coord.ErrLimited)
				require.ErrorContains(t, err, "limit exceeded")
			}
		}
		require.Greater(t, succeeded, 5)
		require.Len(t, n.Peers(), len(servers))
	})
}

func TestAQUICHostWorksAgainWithinFifteenSecondsOfAnOutage(t *testing.T) {
	for _, outage := range []time.Duration{20 * time.Second, 3 * time.Minute, 11*time.Minute + 3*time.Second} {
		t.Run(outage.String(), func(t *testing.T) {
			inWorld(t, func(t *testing.T, w *world) {
				servers := w.scripted(40, plainly)
				detector := &swarm.BlackHoleSuccessCounter{N: 100, MinSuccesses: 5, Name: "UDP"} // the default, where we can see it
				n := w.nodeOn(w.Host(libp2p.UDPBlackHoleSuccessCounter(detector)), asClient, coord.WithBootstrapPeers(servers[0]))
				time.Sleep(time.Minute)

				w.SetOffline(n.host, true)
				ctx, cancel := context.WithTimeout(t.Context(), outage)
				defer cancel()
				for ctx.Err() == nil {
					_, err := n.GetValue(ctx, "/v/key")
					require.NotErrorIs(t, err, routing.ErrNotFound)
					time.Sleep(time.Second)
				}
				require.Equal(t, outage > time.Minute, detector.State().String() == "Blocked")
				w.SetOffline(n.host, false)
				time.Sleep(13 * time.Second)
				require.True(t, n.Status().Joined, n.Status().Reason)
				require.Less(t, took(func() { lookUp(t, n, servers, "key") }), 2*time.Second)
			})
		})
	}
}

func TestAnOutageInTheMiddleOfALookupIsNotANotFound(t *testing.T) {
	inWorld(t, func(t *testing.T, w *world) {
		servers := w.scripted(60, plainly)
		// With a cache the lookup would be over in its first round trip, and have no middle.
		n := w.node(asClient, coord.WithBootstrapPeers(servers[0]), coord.WithConfig(func(c *kadt.Config) { c.CacheEntries = 0 }))
		time.Sleep(time.Minute)
		cut := func() { time.AfterFunc(testnet.RoundTrip+time.Millisecond, func() { w.SetOffline(n.host, true) }) }

		cut()
		time.AfterFunc(4*time.Second, func() { w.SetOffline(n.host, false) })
		lookUp(t, n, servers, "key")

		time.Sleep(time.Minute)
		cut()
		_, err := n.GetValue(t.Context(), "/v/key")
		require.ErrorIs(t, err, coord.ErrNoPeers)
		require.ErrorContains(t, err, "our own link may be down")
	})
}

func TestStatusWarnsWhenMostDialsFail(t *testing.T) {
	inWorld(t, func(t *testing.T, w *world) {
		var named []peer.AddrInfo
		live := w.scripted(10, func(_ host.Host, _ network.Stream, request *pb.Message) (*pb.Message, bool, bool) {
			return testnet.Referral(request, byDistance(string(request.GetKey()), named)[:20]...), true, true
		})
		for i := range 90 {
			named = append(named, w.dead(i))
		}
		named = append(named, live...)
		var log sharedBuffer
		n := w.node(asClient, coord.WithBootstrapPeers(live[0]), log.logger())
		time.Sleep(2 * time.Minute)
		require.True(t, n.Status().Joined)
		require.Contains(t, n.Status().Warning, "most dials fail")
		require.Contains(t, log.String(), "most dials fail")
	})
}

// behindNAT returns a host that states a private address until it is told its public one.
func (w *world) behindNAT() (h host.Host, learn func()) {
	var known atomic.Bool
	return w.Host(libp2p.AddrsFactory(func(addrs []ma.Multiaddr) []ma.Multiaddr {
		if known.Load() {
			return addrs
		}
		return []ma.Multiaddr{ma.StringCast("/ip4/192.168.1.2/udp/4001/quic-v1")}
	})), func() { known.Store(true) }
}

func TestBehindNATAnAnnouncementWaitsForThePublicAddress(t *testing.T) {
	inWorld(t, func(t *testing.T, w *world) {
		w.swarm = kadt.Amino()
		servers, content, ctx := w.servers(3), testnet.Content("a"), t.Context()
		h, learn := w.behindNAT()
		n := w.nodeOn(h, through(servers[0]))
		time.AfterFunc(7*time.Second, learn)
		require.NoError(t, n.StartProviding(ctx, hashes(20)...))
		require.NoError(t, n.Provide(ctx, content, true))
		time.Sleep(time.Second)
		for _, key := range append(hashes(20), content.Hash()) {
			reply, err := testnet.Ask(t, w.Host(), servers[1].host, w.swarm.Protocol, &pb.Message{Type: pb.Message_GET_PROVIDERS, Key: key})
			require.NoError(t, err)
			require.Equal(t, testnet.Entry(n.info()).GetAddrs(), reply.GetProviderPeers()[0].GetAddrs())
		}
		require.Equal(t, []peer.AddrInfo{n.info()}, drain(n.FindProvidersAsync(ctx, content, 1)), "our own copy has the address too")

		// If no address comes, provider records stay pending and values are still kept alive.
		h, learn = w.behindNAT()
		n, name := w.nodeOn(h, through(servers[0])), testnet.NewName(t)
		require.NoError(t, n.StartProviding(ctx, hashes(20)...))
		require.NoError(t, n.StartRepublishing(ctx, name.Key, name.Record(1, time.Hour)))
		var err error
		require.Equal(t, 30*time.Second, took(func() { err = n.Provide(ctx, content, true) }))
		require.ErrorIs(t, err, coord.ErrNotStored)
		require.ErrorContains(t, err, "no address")
		time.Sleep(10 * time.Minute)
		require.Equal(t, []int{20, 21, 1}, []int{n.Status().Pending, servers[1].Status().ProviderRecords, servers[1].Status().Values})
		require.Contains(t, n.Status().Warning, "no address")
		learn()
		time.Sleep(10 * time.Second)
		require.Zero(t, n.Status().Pending)
	})
}

func TestALANTakesOnlyPeersThatItIsConnectedToLocally(t *testing.T) {
	inWorld(t, func(t *testing.T, w *world) {
		w.swarm = kadt.LAN()
		publicAddr, ctx := w.Addr(), t.Context()
		public := w.Host(libp2p.AddrsFactory(func(addrs []ma.Multiaddr) []ma.Multiaddr {
			return append(addrs, ma.StringCast("/ip4/172.17.0.2/udp/4001/quic-v1"))
		}))
		var asked atomic.Int32
		testnet.Script(public, w.swarm.Protocol, func(_ network.Stream, request *pb.Message) (*pb.Message, bool) {
			asked.Add(1)
			return request, true
		})
		w.Private = true
		n := w.nodeOn(w.HostAt([]ma.Multiaddr{w.Addr(), publicAddr}))
		neighbour := w.node(coord.WithBootstrapPeers(peer.AddrInfo{ID: n.host.ID(), Addrs: ma.FilterAddrs(n.host.Addrs(), func(a ma.Multiaddr) bool { return !a.Equal(publicAddr) })}))
		require.NoError(t, n.host.Connect(ctx, testnet.Info(public)))
		time.Sleep(time.Minute)

		result, err := n.ProvideAll(ctx, testnet.Content("a"))
		require.NoError(t, err)
		require.Equal(t, []peer.AddrInfo{neighbour.info()}, result.Peers)
		require.Equal(t, []peer.AddrInfo{neighbour.info()}, n.Peers())
		require.Zero(t, asked.Load())
		_, err = testnet.Ask(t, public, n.host, w.swarm.Protocol, &pb.Message{Type: pb.Message_FIND_NODE, Key: []byte("key")})
		require.ErrorIs(t, err, network.ErrReset, "nor is it told of our network")

		err = w.node(coord.WithBootstrapPeers(testnet.Info(public))).Provide(ctx, testnet.Content("a"), true)
		require.ErrorContains(t, err, "the connection leaves the local network")
	})
}

func TestALANFormsOnYggdrasilAndOverPublicIPv6OnOneLink(t *testing.T) {
	for name, addrs := range map[string]struct{ listen, local string }{
		"Yggdrasil": {"/ip6/201:%d::1/udp/4001/quic-v1", "/ip6/201:%d::1/udp/4001/quic-v1"},
		"one link":  {"/ip6/2a01:4f8:0:1::%d/udp/4001/quic-v1", "/ip4/192.168.1.%d/udp/4001/quic-v1"},
	} {
		t.Run(name, func(t *testing.T) {
			inWorld(t, func(t *testing.T, w *world) {
				w.swarm = kadt.LAN()
				var nodes []node
				for i := range 3 {
					listen, local := ma.StringCast(fmt.Sprintf(addrs.listen, i+1)), ma.StringCast(fmt.Sprintf(addrs.local, i+1))
					n := w.nodeOn(w.HostAt(ma.Unique([]ma.Multiaddr{listen, local})))
					nodes = append(nodes, n)
					if i > 0 {
						first := ma.StringCast(fmt.Sprintf(addrs.listen, 1))
						require.NoError(t, n.host.Connect(t.Context(), peer.AddrInfo{ID: nodes[0].host.ID(), Addrs: []ma.Multiaddr{first}}))
					}
				}
				time.Sleep(time.Minute)
				result, err := nodes[0].ProvideAll(t.Context(), testnet.Content("a"))
				require.NoError(t, err)
				require.Len(t, result.Peers, 2)
			})
		})
	}
}

func TestALANNeighbourWhosePublicAddressAnswersFirstIsDialledAgainLocally(t *testing.T) {
	t.Parallel()
	synctest.Test(t, func(t *testing.T) {
		const privateAddr = 1 // the second to be made
		w := &world{t: t, swarm: kadt.LAN(), Net: testnet.WithLatency(t, func(from, to int) time.Duration {
			if from == privateAddr || to == privateAddr {
				return 10 * time.Millisecond
			}
			return time.Millisecond
		})}
		public := w.Addr()
		w.Private = true
		dualHomed := w.nodeOn(w.HostAt([]ma.Multiaddr{public, w.Addr()}))
		n := w.node(through(dualHomed))
		require.NoError(t, n.Provide(t.Context(), testnet.Content("a"), true))
		require.Equal(t, 1, dualHomed.Status().ProviderRecords)
	})
}
