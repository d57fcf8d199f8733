package coord_test

import (
	"context"
	"errors"
	"fmt"
	"strings"
	"sync"
	"sync/atomic"
	"testing"
	"time"

	"github.com/ipfs/go-cid"
	"github.com/ipfs/go-datastore"
	"github.com/ipfs/go-datastore/failstore"
	dssync "github.com/ipfs/go-datastore/sync"
	"github.com/libp2p/go-libp2p"
	"github.com/libp2p/go-libp2p/core/host"
	"github.com/libp2p/go-libp2p/core/network"
	"github.com/libp2p/go-libp2p/core/peer"
	"github.com/libp2p/go-libp2p/core/routing"
	ma "github.com/multiformats/go-multiaddr"
	"github.com/prometheus/client_golang/prometheus"
	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/kadenza-dht/kadenza/coord"
	"github.com/kadenza-dht/kadenza/internal/test/testnet"
	"github.com/kadenza-dht/kadenza/kadt"
	"github.com/kadenza-dht/kadenza/netadapter"
	"github.com/kadenza-dht/kadenza/netadapter/pb"
	"github.com/kadenza-dht/kadenza/sim"
)

var shortLives = coord.WithConfig(func(c *kadt.Config) {
	c.ProviderLifetime, c.ValueLifetime, c.RepublishInterval = 100*time.Second, 100*time.Second, 40*time.Second
})

func TestKeptKeysStayFindableUntilTheyAreDropped(t *testing.T) {
	inWorld(t, func(t *testing.T, w *world) {
		servers, keys, ctx := w.servers(3, shortLives), hashes(100), t.Context()
		n := w.node(asClient, through(servers[0]), shortLives)
		require.ErrorContains(t, n.StartProviding(ctx, keys[0], nil), "key 2 of 2")
		require.Zero(t, n.Status().Kept, "none is taken if one is invalid")
		require.NoError(t, n.StartProviding(ctx, keys...))
		require.NoError(t, n.StartRepublishing(ctx, "/v/key", []byte("v1")))
		require.NoError(t, n.PutValue(ctx, "/v/key", []byte("v2")))

		time.Sleep(5 * time.Minute)
		require.Equal(t, 100, servers[1].Status().ProviderRecords)
		value, err := servers[1].GetValue(ctx, "/v/key")
		require.NoError(t, err)
		require.Equal(t, "v2", string(value), "the newer value is the one that is kept alive")
		for _, key := range []string{string(keys[7]), "/v/key"} {
			publication, err := n.Publication(key)
			require.NoError(t, err)
			require.Equal(t, 3, publication.Holders)
			require.WithinDuration(t, time.Now(), publication.Last, 41*time.Second)
		}

		require.NoError(t, n.StopProviding(ctx, keys[1:]...))
		require.NoError(t, n.StopRepublishing(ctx, "/v/key"))
		time.Sleep(3 * time.Minute)
		require.Equal(t, 1, servers[1].Status().ProviderRecords)
		require.Zero(t, servers[1].Status().Values)
		_, err = n.Publication("/v/key")
		require.ErrorIs(t, err, routing.ErrNotFound)
	})
}

func TestARestartNeedsNoBootstrapPeerAndKeepsRecordsWithTheirAddresses(t *testing.T) {
	inWorld(t, func(t *testing.T, w *world) {
		servers, store, content, ctx := w.servers(2, shortLives), coord.WithDatastore(memoryStore()), testnet.Content("a"), t.Context()
		n := w.node(through(servers[0]), store, shortLives)
		require.NoError(t, n.StartProviding(ctx, hashes(1)...))
		time.Sleep(time.Second)
		provider := w.node(asClient, through(n))
		_, err := provider.ProvideAll(ctx, content)
		require.NoError(t, err)
		_, err = provider.PutValueAll(ctx, "/v/key", []byte("v1"))
		require.NoError(t, err)
		providerInfo, identity := provider.info(), n.host.Peerstore().PrivKey(n.host.ID())
		for _, stop := range []func() error{provider.Close, provider.host.Close, n.Close, n.host.Close} {
			require.NoError(t, stop())
		}

		n = w.nodeOn(w.Host(libp2p.Identity(identity)), store, shortLives)
		require.NoError(t, n.WaitJoined(ctx))
		require.ElementsMatch(t, infos(servers), n.Peers())
		reply, err := testnet.Ask(t, w.Host(), n.host, protocolID, &pb.Message{Type: pb.Message_GET_PROVIDERS, Key: content.Hash()})
		require.NoError(t, err)
		require.Equal(t, testnet.Entry(providerInfo).GetAddrs(), reply.GetProviderPeers()[0].GetAddrs())
		require.Equal(t, 1, n.Status().Values)

		for _, pause := range []time.Duration{time.Second, 3 * time.Minute} {
			time.Sleep(pause)
			found := drain(servers[0].FindProvidersAsync(ctx, cid.NewCidV1(cid.Raw, hashes(1)[0]), 1))
			require.Equal(t, []peer.AddrInfo{n.info()}, found, "its key is announced at its new address at once, and stays so")
		}
	})
}

func TestANodeIsQuietWhenAllIsWellAndWarnsWhenRepublishingFallsBehind(t *testing.T) {
	inWorld(t, func(t *testing.T, w *world) {
		var log sharedBuffer
		server := w.node(log.logger(), shortLives)
		n := w.node(through(server), log.logger(), shortLives)
		require.NoError(t, n.StartProviding(t.Context(), hashes(50)...))
		time.Sleep(12 * time.Minute)
		require.Empty(t, log.String())
		require.Empty(t, n.Status().Warning)

		require.NoError(t, server.Close())
		require.NoError(t, server.host.Close())
		time.Sleep(5 * time.Minute)
		require.Contains(t, n.Status().Warning, "behind its schedule")
		require.Contains(t, n.Status().Reason, "our own link may be down")
		require.Equal(t, 1, strings.Count(log.String(), "republishing is behind"))
	})
}

func TestNodesShareARegistryAndLeaveItOnClose(t *testing.T) {
	inWorld(t, func(t *testing.T, w *world) {
		registry := prometheus.NewPedanticRegistry()
		servers := w.servers(2, coord.WithMetrics(registry))
		_, err := servers[0].PutValueAll(t.Context(), "/v/key", []byte("v1"))
		require.NoError(t, err)
		sum := func(name string) (total float64) {
			families, err := registry.Gather()
			require.NoError(t, err)
			for _, family := range families {
				for _, m := range family.GetMetric() {
					if family.GetName() == name {
						total += m.GetGauge().GetValue() + m.GetCounter().GetValue()
					}
				}
			}
			return total
		}
		require.EqualValues(t, 2, sum("kadenza_values"))
		require.EqualValues(t, 1, sum("kadenza_operations_total"))
		require.Equal(t, sum("kadenza_requests_sent_total"), sum("kadenza_requests_served_total"))
		require.NoError(t, servers[0].Close())
		require.EqualValues(t, 1, sum("kadenza_joined"))
	})
}

func TestOneHostInAminoAndALANLeaksNoPrivateAddress(t *testing.T) {
	inWorld(t, func(t *testing.T, w *world) {
		publicAddr, ctx, content, name := w.Addr(), t.Context(), testnet.Content("a"), testnet.NewName(t)
		w.swarm = kadt.Amino()
		amino := w.servers(2)
		w.Private = true
		privateAddr := w.Addr()
		h := w.HostAt([]ma.Multiaddr{publicAddr, privateAddr})
		onAmino := w.nodeOn(h, through(amino[0]), coord.WithMode(coord.ModeServer))
		w.swarm = kadt.LAN()
		onLAN := w.nodeOn(h)
		both, err := coord.Combine(onAmino.Coordinator, onLAN.Coordinator)
		require.NoError(t, err)
		require.Less(t, took(func() { require.NoError(t, both.Provide(ctx, testnet.Content("b"), true)) }), time.Second, "an empty LAN delays nothing")

		lan := w.node(through(onLAN))
		time.Sleep(time.Second)
		require.NoError(t, both.Provide(ctx, content, true))
		require.Equal(t, []ma.Multiaddr{privateAddr}, drain(lan.FindProvidersAsync(ctx, content, 0))[0].Addrs)
		for _, server := range []node{amino[0], onAmino} {
			for _, request := range []*pb.Message{{Type: pb.Message_GET_PROVIDERS, Key: content.Hash()}, {Type: pb.Message_FIND_NODE, Key: []byte(h.ID())}, {Type: pb.Message_FIND_NODE, Key: []byte(lan.host.ID())}} {
				reply, err := testnet.Ask(t, w.Host(), server.host, kadt.Amino().Protocol, request)
				require.NoError(t, err)
				for _, entry := range append(reply.GetCloserPeers(), reply.GetProviderPeers()...) {
					require.Len(t, entry.GetAddrs(), 1)
					require.NotContains(t, ma.Cast(entry.GetAddrs()[0]).String(), "/ip4/10.")
				}
			}
		}

		older, newer := name.Record(1, time.Hour), name.Record(2, time.Hour)
		require.NoError(t, amino[1].PutValue(ctx, name.Key, older, routing.Offline))
		require.NoError(t, lan.PutValue(ctx, name.Key, newer, routing.Offline))
		best, err := both.GetValue(ctx, name.Key)
		require.NoError(t, err)
		require.Equal(t, newer, best)
		require.NoError(t, lan.Provide(ctx, content, false))
		require.ElementsMatch(t, []peer.ID{h.ID(), lan.host.ID()}, ids(drain(both.FindProvidersAsync(ctx, content, 0))))
		_, err = both.FindPeer(ctx, amino[1].host.ID())
		require.NoError(t, err)
		_, err = both.GetValue(ctx, testnet.NewName(t).Key)
		require.Equal(t, routing.ErrNotFound, err)

		_, err = coord.Combine(onLAN.Coordinator, lan.Coordinator)
		require.ErrorContains(t, err, "another host")
		require.NoError(t, both.Close())
		require.ErrorIs(t, both.Provide(ctx, content, true), coord.ErrClosed)
	})
}

func TestAJournalFromALoopbackNodeUnderLoadReplaysIdentically(t *testing.T) {
	w, ctx := &world{testnet.TCP(t), t, kadt.Private(protocolID)}, t.Context()
	first := w.node()
	for range 5 {
		require.NoError(t, w.node(through(first)).WaitJoined(ctx))
	}
	var journal sharedBuffer
	n := w.node(through(first), coord.WithJournal(&journal, 64<<20))
	require.NoError(t, n.StartProviding(ctx, hashes(100)...))
	var callers sync.WaitGroup
	for i := range 40 {
		callers.Go(func() {
			key, content := fmt.Sprint("/v/", i), testnet.Content(fmt.Sprint(i))
			assert.NoError(t, n.PutValue(ctx, key, []byte("v1")))
			assert.NoError(t, first.Provide(ctx, content, true))
			_, err := n.GetValue(ctx, key)
			assert.NoError(t, err)
			assert.NotEmpty(t, drain(n.FindProvidersAsync(ctx, content, 0)))
		})
	}
	callers.Wait()
	require.NoError(t, n.Close())

	replayed, err := sim.Replay(strings.NewReader(journal.String()))
	require.NoError(t, err)
	require.True(t, replayed.Identical, replayed.Difference)
	require.True(t, replayed.Complete, replayed.Ending)
	require.Len(t, replayed.Traces, 120)
	private, err := n.host.Peerstore().PrivKey(n.host.ID()).Raw()
	require.NoError(t, err)
	require.NotContains(t, journal.String(), string(private[:32]))
}

// stuckWriter blocks until it is closed.
type stuckWriter struct {
	sharedBuffer
	open chan struct{}
}

func (w *stuckWriter) Write(p []byte) (int, error) {
	<-w.open
	return w.sharedBuffer.Write(p)
}

func TestAJournalStopsAtItsLimitAndNeverHoldsUpTheNode(t *testing.T) {
	inWorld(t, func(t *testing.T, w *world) {
		small, stuck := &sharedBuffer{}, &stuckWriter{open: make(chan struct{})}
		server := w.node(coord.WithJournal(small, 8<<10))
		n := w.node(through(server), coord.WithJournal(stuck, 1<<30))
		for range 20_000 {
			require.NoError(t, n.Bootstrap(t.Context()))
			require.NoError(t, server.Bootstrap(t.Context()))
		}
		require.NoError(t, n.PutValue(t.Context(), "/v/key", []byte("v1")))
		close(stuck.open)
		require.NoError(t, n.Close())
		require.NoError(t, server.Close())

		require.LessOrEqual(t, len(small.String()), 8<<10)
		for journal, want := range map[string]string{small.String(): "size limit", stuck.String(): "as fast as events came"} {
			replayed, err := sim.Replay(strings.NewReader(journal))
			require.NoError(t, err)
			require.True(t, replayed.Identical)
			require.Contains(t, replayed.Ending, want)
		}
	})
}

func TestAKeptKeyIsPublishedWhateverWentWrongBefore(t *testing.T) {
	inWorld(t, func(t *testing.T, w *world) {
		var failing atomic.Value
		server, ctx, keys := w.node(shortLives), t.Context(), hashes(2)
		n := w.node(asClient, through(server), shortLives, coord.WithDatastore(failstore.NewFailstore(memoryStore(), func(op string) error {
			return map[bool]error{true: errors.New("disk trouble")}[failing.CompareAndSwap(op, "")]
		})))
		require.NoError(t, n.WaitJoined(ctx))
		failing.Store("sync")
		require.Error(t, n.StartProviding(ctx, keys[0]))
		require.NoError(t, n.StartProviding(ctx, keys[0]))
		require.NoError(t, n.StartProviding(ctx, keys[1]))
		failing.Store("put") // the note that it was published
		time.Sleep(time.Second)
		require.NoError(t, n.StartRepublishing(ctx, "/v/key", []byte("v1")))
		time.Sleep(testnet.RoundTrip / 2)
		require.NoError(t, n.PutValue(ctx, "/v/key", []byte("v2")))

		time.Sleep(5 * time.Minute)
		require.Equal(t, []int{2, 1, 0}, []int{server.Status().ProviderRecords, server.Status().Values, n.Status().Pending})
	})
}

func TestAKeptValueNeverRollsBackAndAKeptKeyIsServedByItsProvider(t *testing.T) {
	inWorld(t, func(t *testing.T, w *world) {
		server, ctx := w.node(shortLives), t.Context()
		keeper, owner := w.node(asClient, through(server), shortLives), w.node(asClient, through(server))
		require.NoError(t, keeper.StartRepublishing(ctx, "/v/key", []byte("v2")))
		require.NoError(t, keeper.StopProviding(ctx, []byte("/v/key")), "which is not what stops a value")
		time.Sleep(5 * time.Minute)
		require.ErrorIs(t, keeper.StartRepublishing(ctx, "/v/key", []byte("v1")), coord.ErrStale)

		require.NoError(t, owner.PutValue(ctx, "/v/key", []byte("v3")))
		time.Sleep(90 * time.Second)
		own, err := keeper.GetValue(ctx, "/v/key", routing.Offline)
		require.NoError(t, err)
		require.Equal(t, "v3", string(own), "republishing has found the newer value")
		time.Sleep(5 * time.Minute)
		held, _ := server.GetValue(ctx, "/v/key", routing.Offline)
		require.Equal(t, "v3", string(held))
		require.Empty(t, keeper.Status().Warning)

		require.NoError(t, server.StartProviding(ctx, testnet.Content("a").Hash()))
		require.Equal(t, []peer.AddrInfo{server.info()}, drain(owner.FindProvidersAsync(ctx, testnet.Content("a"), 0)))
	})
}

func TestTheCallerDoesNotWaitBehindASweepAtOnePeer(t *testing.T) {
	inWorld(t, func(t *testing.T, w *world) {
		slow := w.scripted(1, func(_ host.Host, _ network.Stream, request *pb.Message) (*pb.Message, bool, bool) {
			if request.GetType() == pb.Message_PUT_VALUE {
				time.Sleep(time.Second)
			}
			return nil, false, false
		})
		n := w.node(coord.WithBootstrapPeers(slow...))
		for i := range 100 {
			require.NoError(t, n.StartRepublishing(t.Context(), fmt.Sprint("/v/", i), []byte("v1")))
		}
		time.Sleep(1500 * time.Millisecond)
		require.Greater(t, n.Status().Queued, 50)
		require.Less(t, took(func() { _, _ = n.GetClosestPeers(t.Context(), "key") }), 2*testnet.RoundTrip)
	})
}

func TestCombinedSwarmsThatAreLateEmptyDownOrClosed(t *testing.T) {
	inWorld(t, func(t *testing.T, w *world) {
		h, ctx, content := w.Host(), t.Context(), testnet.Content("a")
		quick := w.nodeOn(h, through(w.node()))
		_, err := coord.New(netadapter.New(h, w.swarm))
		require.ErrorContains(t, err, "serves "+protocolID+" already")
		w.swarm = kadt.Private("/empty")
		empty := w.nodeOn(h)
		w.swarm = kadt.Private("/late")
		server := w.node()
		late := w.nodeOn(h, coord.WithBootstrapFunc(func(context.Context) ([]peer.AddrInfo, error) {
			time.Sleep(500 * time.Millisecond)
			return []peer.AddrInfo{server.info()}, nil
		}))
		all, err := coord.Combine(quick.Coordinator, empty.Coordinator, late.Coordinator)
		require.NoError(t, err)

		require.NoError(t, all.Provide(ctx, content, true))
		time.Sleep(time.Second)
		require.Equal(t, 1, server.Status().ProviderRecords)
		require.Less(t, took(func() { _, err = all.GetValue(ctx, "/v/missing") }), time.Second)
		require.Equal(t, routing.ErrNotFound, err)

		require.NoError(t, server.host.Close())
		_, err = all.GetValue(ctx, "/v/missing")
		require.ErrorIs(t, err, coord.ErrNoPeers)
		require.NotErrorIs(t, err, routing.ErrNotFound)
		require.NoError(t, quick.Close())
		require.Len(t, drain(all.FindProvidersAsync(ctx, content, 0)), 1)
	})
}

func TestStatusFollowsRepublishingAlsoAcrossARestartBeforeJoining(t *testing.T) {
	inWorld(t, func(t *testing.T, w *world) {
		h, disk := w.Host(), coord.WithDatastore(dssync.MutexWrap(datastore.NewMapDatastore()))
		n := w.nodeOn(h, asClient, disk)
		require.NoError(t, n.StartProviding(t.Context(), hashes(100)...))
		time.Sleep(time.Hour)
		require.Equal(t, kadt.Republishing{Offset: time.Hour}, n.Status().Republishing)
		require.NoError(t, n.Close())

		n = w.nodeOn(h, asClient, disk, through(w.servers(3)...))
		time.Sleep(55 * time.Second)
		got, offset := n.Status().Republishing, time.Hour+time.Minute
		require.InDelta(t, offset, got.Offset, float64(time.Second))
		require.InDelta(t, 22*time.Hour/8-offset, got.NextIn, float64(time.Second))
		require.InDelta(t, 112, got.Published, 12, "those of the region that was due may go twice")
		require.Equal(t, kadt.Republishing{Offset: got.Offset, NextIn: got.NextIn, Depth: 3, Next: 1 << 61, Published: got.Published, Copies: 3 * got.Published}, got)
	})
}
