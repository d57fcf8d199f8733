package coord_test

import (
	"slices"
	"sync"
	"testing"
	"time"

	p2prouting "github.com/libp2p/go-libp2p/core/routing"

	"github.com/libp2p/go-libp2p/core/host"
	"github.com/libp2p/go-libp2p/core/network"
	"github.com/libp2p/go-libp2p/core/protocol"
	"github.com/stretchr/testify/require"

	"github.com/kadenza-dht/kadenza/coord"
	"github.com/kadenza-dht/kadenza/internal/test/testnet"
	"github.com/kadenza-dht/kadenza/kadt"
)

func opened(h host.Host) (n int) {
	for _, conn := range h.Network().Conns() {
		if conn.Stat().Direction == network.DirOutbound {
			n++
		}
	}
	return n
}

func TestAClientAtRestKeepsFourConnectionsAndIsFoundAndItsNextCallWorks(t *testing.T) {
	inWorld(t, func(t *testing.T, w *world) {
		servers := w.servers(12)
		n := w.node(asClient, through(servers[0]))
		awake := w.node(asClient, through(servers[0]), coord.WithConfig(func(c *kadt.Config) { c.AlwaysRefresh = true }))
		time.Sleep(10 * time.Minute)
		refreshed := n.Status().Refreshed
		time.Sleep(25 * time.Minute)
		status := n.Status()
		require.True(t, status.Resting && status.Joined)
		require.Equal(t, refreshed, status.Refreshed)
		require.Contains(t, []int{3, 4}, opened(n.host))
		require.False(t, awake.Status().Resting)
		require.Greater(t, opened(awake.host), 10)

		_, err := w.node(asClient, through(servers[0])).FindPeer(t.Context(), n.host.ID())
		require.NoError(t, err)
		require.Less(t, took(func() { require.NoError(t, n.Provide(t.Context(), testnet.Content("key"), true)) }), 5*testnet.RoundTrip)
		require.False(t, n.Status().Resting)
		time.Sleep(6 * time.Minute)
		require.True(t, n.Status().Resting)
		require.Equal(t, refreshed, n.Status().Refreshed, "one call is no reason for a refresh")
	})
}

func TestAPausedNodeIsSilentAndSaysSo(t *testing.T) {
	inWorld(t, func(t *testing.T, w *world) {
		servers, ctx := w.servers(6), t.Context()
		n, kept := w.node(through(servers[0])), testnet.Content("kept")
		guest := w.node(asClient, through(n))
		friend := w.Host()
		require.NoError(t, n.host.Connect(ctx, testnet.Info(friend)))
		time.Sleep(time.Minute)
		underWay := make(chan error)
		go func() { _, err := n.GetValue(ctx, "/v/key"); underWay <- err }()
		time.Sleep(time.Millisecond)

		n.Pause()
		n.Pause()
		require.ErrorIs(t, <-underWay, coord.ErrPaused)
		require.Equal(t, 1, opened(n.host), "the program's own stays")
		require.Empty(t, n.host.Network().ConnsToPeer(guest.host.ID()))
		guest.Pause()
		require.NoError(t, n.host.Network().ClosePeer(friend.ID()))
		require.NotContains(t, n.host.Mux().Protocols(), protocol.ID(protocolID))
		status := n.Status()
		require.True(t, status.Paused && !status.Joined && !status.Serving)
		for _, err := range []error{n.Provide(ctx, kept, true), n.PutValue(ctx, "/v/key", []byte("v1")), n.WaitJoined(ctx), n.Bootstrap(ctx), n.Refresh(ctx)} {
			require.ErrorIs(t, err, coord.ErrPaused)
		}
		_, err := n.GetValue(ctx, "/v/key", p2prouting.Offline)
		require.ErrorIs(t, err, p2prouting.ErrNotFound, "a write that was refused has left no copy")
		require.NoError(t, n.StartProviding(ctx, kept.Hash()))
		time.Sleep(time.Minute)
		bytes := w.Meter(n.host)
		for _, server := range servers {
			server.Pause() // or they would ask whether it is back
		}
		time.Sleep(time.Second)
		bytes.Store(0)
		time.Sleep(time.Hour)
		require.Zero(t, bytes.Load())

		for _, server := range servers {
			server.Resume()
		}
		time.Sleep(time.Minute)
		n.Resume()
		require.NoError(t, n.PutValue(ctx, "/v/key", []byte("v2")))
		time.Sleep(time.Minute)
		publication, err := n.Publication(string(kept.Hash()))
		require.NoError(t, err)
		require.Equal(t, 6, publication.Holders)
		require.Contains(t, ids(servers[3].Peers()), n.host.ID())
	})
}

func TestSetModeChangesARunningNode(t *testing.T) {
	inWorld(t, func(t *testing.T, w *world) {
		servers := w.servers(5)
		n := w.node(asClient, through(servers[0]))
		time.Sleep(20 * time.Minute)
		seats := func() (count int) {
			time.Sleep(10 * time.Second)
			for _, server := range servers {
				if slices.Contains(ids(server.Peers()), n.host.ID()) {
					count++
				}
			}
			return count
		}
		for range 2 {
			require.NoError(t, n.SetMode(coord.ModeServer))
			require.Contains(t, n.host.Mux().Protocols(), protocol.ID(protocolID))
			require.Equal(t, "server", n.Status().Mode)
			require.Equal(t, 5, seats())
			require.NoError(t, n.SetMode(coord.ModeClient))
			require.False(t, n.Status().Serving)
			require.Zero(t, seats())
		}
		require.ErrorContains(t, n.SetMode(7), "7 is no mode")
		require.ErrorContains(t, w.nodeOn(servers[1].host, asClient).SetMode(coord.ModeServer), "serves "+protocolID+" already")
		require.NoError(t, n.Close())
		require.ErrorIs(t, n.SetMode(coord.ModeClient), coord.ErrClosed)
		n.Pause()
		n.Resume()
	})
}

func TestAMultiIsPausedAndChangesItsModeInEverySwarm(t *testing.T) {
	inWorld(t, func(t *testing.T, w *world) {
		shared, other := w.Host(), *w
		other.swarm = kadt.Private("/other/kad/1.0.0")
		server := w.node()
		other.nodeOn(server.host)
		multi, err := coord.Combine(w.nodeOn(shared, through(server)).Coordinator, other.nodeOn(shared, through(server)).Coordinator)
		require.NoError(t, err)
		require.NoError(t, multi.Provide(t.Context(), testnet.Content("key"), true))
		require.NoError(t, multi.SetMode(coord.ModeClient))
		multi.Pause()
		require.Zero(t, opened(shared))
		require.ErrorIs(t, multi.Provide(t.Context(), testnet.Content("key"), true), coord.ErrPaused)
		multi.Resume()
		require.NoError(t, multi.Provide(t.Context(), testnet.Content("key"), true))
		for _, n := range multi.Nodes() {
			require.Equal(t, "client", n.Status().Mode)
		}
	})
}

func TestOneBootstrapPeerOnAStockHostLetsMoreClientsJoinThanItHasRoomFor(t *testing.T) {
	inWorld(t, func(t *testing.T, w *world) {
		servers := w.servers(6)
		friend := w.Host()
		require.NoError(t, friend.Connect(t.Context(), servers[1].info()))
		var last node
		for range 130 {
			last = w.node(asClient, through(servers[0]))
			require.Less(t, took(func() { require.NoError(t, last.WaitJoined(t.Context())) }), time.Second)
		}
		require.NoError(t, last.Provide(t.Context(), testnet.Content("key"), true))
		time.Sleep(20 * time.Second)
		t.Log(len(servers[0].host.Network().Conns()), "connections are left")
		require.Less(t, len(servers[0].host.Network().Conns()), 30, "its guests have left")
		require.Equal(t, network.Connected, friend.Network().Connectedness(servers[1].host.ID()), "only connections of the DHT are shed")
	})
}

func TestAPauseInTheMiddleOfDialsLeavesNoConnection(t *testing.T) {
	t.Parallel()
	w := &world{testnet.TCP(t), t, kadt.Private(protocolID)}
	first := w.node()
	for range 5 {
		require.NoError(t, w.node(through(first)).WaitJoined(t.Context()))
	}
	n := w.node(asClient, through(first))
	require.NoError(t, n.WaitJoined(t.Context()))
	for i := range 60 {
		var call sync.WaitGroup
		call.Go(func() { _ = n.Provide(t.Context(), testnet.Content("key"), true) })
		time.Sleep(time.Duration(i) * 250 * time.Microsecond)
		n.Pause()
		call.Wait()
		require.Zero(t, opened(n.host))
		n.Resume()
	}
}
