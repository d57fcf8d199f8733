package coord_test

import (
	"fmt"
	"strings"
	"testing"
	"time"

	"github.com/ipfs/go-datastore"
	dsquery "github.com/ipfs/go-datastore/query"
	dssync "github.com/ipfs/go-datastore/sync"
	"github.com/libp2p/go-libp2p"
	"github.com/libp2p/go-libp2p/core/network"
	rcmgr "github.com/libp2p/go-libp2p/p2p/host/resource-manager"
	ma "github.com/multiformats/go-multiaddr"
	"github.com/stretchr/testify/require"

	"github.com/kadenza-dht/kadenza/coord"
	"github.com/kadenza-dht/kadenza/internal/test/testnet"
	"github.com/kadenza-dht/kadenza/kadt"
	"github.com/kadenza-dht/kadenza/netadapter"
)

// pods starts servers within one IPv6 /56. host gives the options of each one's host.
func (w *world) pods(n int, host func() libp2p.Option, options ...coord.Option) (pods []node) {
	for i := range n {
		h := w.HostAt([]ma.Multiaddr{ma.StringCast(fmt.Sprintf("/ip6/2a00:1:0:%x::1/udp/4001/quic-v1", i))}, host())
		dht, err := coord.New(netadapter.New(h, kadt.Private("/pods/kad/1.0.0")), append(options, through(pods[:min(i, 1)]...))...)
		require.NoError(w.t, err)
		w.t.Cleanup(func() { _ = dht.Close() })
		pods = append(pods, node{dht, h})
		time.Sleep(time.Second)
	}
	return pods
}

func TestPodsInOneSubnetAllWriteWithTheManualsHostOptions(t *testing.T) {
	inWorld(t, func(t *testing.T, w *world) {
		for i, pod := range w.pods(20, inACluster) {
			result, err := pod.ProvideAll(t.Context(), testnet.Content(fmt.Sprint(i)))
			require.NoError(t, err)
			require.GreaterOrEqual(t, len(result.Peers), 19)
			require.Empty(t, pod.Status().Refused)
		}
	})
}

func TestPodsOnStockHostsSayWhichLimitTheyMeet(t *testing.T) {
	inWorld(t, func(t *testing.T, w *world) {
		var log sharedBuffer
		pods := w.pods(12, func() libp2p.Option { return libp2p.ChainOptions() }, log.logger())
		require.Contains(t, pods[11].Status().Reason, "probably at a limit of connections")

		// The first has all that it may from the subnet, so it cannot dial the last either.
		require.Error(t, pods[0].host.Connect(t.Context(), pods[11].info()))
		require.NoError(t, pods[0].Close())
		again, err := coord.New(netadapter.New(pods[0].host, kadt.Private("/other/kad/1.0.0")), through(pods[11]), log.logger())
		require.NoError(t, err)
		defer func() { _ = again.Close() }()
		time.Sleep(20 * time.Second)
		require.Positive(t, again.Status().Refused["host connections per IP"]+again.Status().Refused["host connection rate"])
		require.Contains(t, again.Status().Warning, "the host has met its limit of connection")
		require.Contains(t, log.String(), "the host has refused something")
	})
}

func TestEachOfAHostsLimitsIsCountedLoggedOnceAndForgotten(t *testing.T) {
	inWorld(t, func(t *testing.T, w *world) {
		limits := rcmgr.PartialLimitConfig{
			System:      rcmgr.ResourceLimits{Conns: 3, Streams: 1, Memory: 1 << 20},
			Transient:   rcmgr.ResourceLimits{Conns: 2},
			PeerDefault: rcmgr.ResourceLimits{Conns: 1},
		}
		manager, err := netadapter.NewResourceManager(rcmgr.NewFixedLimiter(limits.Build(rcmgr.InfiniteLimits)))
		require.NoError(t, err)
		var log sharedBuffer
		n := w.nodeOn(w.Host(libp2p.ResourceManager(manager)), log.logger())
		open := func() network.ConnManagementScope {
			scope, _ := manager.OpenConnection(network.DirInbound, false, w.Addr())
			return scope
		}
		first, second := open(), open()
		require.Nil(t, open())
		require.NoError(t, first.SetPeer("one"))
		require.Error(t, second.SetPeer("one"))
		require.NoError(t, second.SetPeer("two"))
		third := open()
		require.NoError(t, third.SetPeer("three"))
		require.Nil(t, open())
		for range 4 {
			_, _ = manager.OpenStream("one", network.DirInbound)
		}
		require.Error(t, first.ReserveMemory(2<<20, network.ReservationPriorityAlways))

		require.Equal(t, map[string]uint64{
			"host handshakes": 1, "host connections per peer": 1, "host connections": 1, "host streams": 3, "host memory": 1,
		}, n.Status().Refused)
		require.Contains(t, n.Status().Warning, "refuses newcomers")
		time.Sleep(time.Second)
		require.Equal(t, 5, strings.Count(log.String(), "the host has refused something"))
		third.Done()
		time.Sleep(time.Minute)
		require.Empty(t, n.Status().Warning)
	})
}

func TestAfterSyncTheDatastoreHasAllThatWasAcknowledged(t *testing.T) {
	inWorld(t, func(t *testing.T, w *world) {
		store := dssync.MutexWrap(datastore.NewMapDatastore())
		server := w.node(coord.WithDatastore(store))
		client := w.node(coord.WithMode(coord.ModeClient), through(server))
		for i := range 5 {
			require.NoError(t, client.Provide(t.Context(), testnet.Content(fmt.Sprint(i)), true))
		}
		require.NoError(t, server.Sync(t.Context()))

		backup := datastore.NewMapDatastore()
		entries, err := store.Query(t.Context(), dsquery.Query{})
		require.NoError(t, err)
		for entry := range entries.Next() {
			require.NoError(t, backup.Put(t.Context(), datastore.RawKey(entry.Key), entry.Value))
		}
		require.Equal(t, 5, w.node(coord.WithDatastore(dssync.MutexWrap(backup))).Status().ProviderRecords)
		require.NoError(t, server.Close())
		require.ErrorIs(t, server.Sync(t.Context()), coord.ErrClosed)
	})
}
