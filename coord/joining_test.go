package coord_test

import (
	"context"
	"errors"
	"strings"
	"sync/atomic"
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
	"github.com/kadenza-dht/kadenza/netadapter/pb"
)

func (w *world) dead(i int) peer.AddrInfo {
	return peer.AddrInfo{ID: kadtest.ID(i), Addrs: []ma.Multiaddr{w.Addr()}}
}

func TestThreeNodesOnPrivateAddressesWithDefaultOptions(t *testing.T) {
	inWorld(t, func(t *testing.T, w *world) {
		w.Private, w.swarm = true, kadt.LAN()
		a, b, c, name := w.node(), w.node(), w.node(), testnet.NewName(t)
		require.NoError(t, b.host.Connect(t.Context(), a.info()))
		require.NoError(t, c.host.Connect(t.Context(), a.info()))
		record := name.Record(1, time.Hour)
		require.NoError(t, b.PutValue(t.Context(), name.Key, record))
		got, err := c.GetValue(t.Context(), name.Key)
		require.NoError(t, err)
		require.Equal(t, record, got)
	})
}

func TestAmongClientsTheErrorSaysThatNoPeerIsAServer(t *testing.T) {
	inWorld(t, func(t *testing.T, w *world) {
		a := w.node(asClient)
		b, c := w.node(asClient, through(a)), w.node(asClient)
		require.NoError(t, c.host.Connect(t.Context(), a.info()))
		for _, n := range []node{a, b, c} {
			err := n.PutValue(t.Context(), "/v/key", []byte("v1"))
			require.ErrorIs(t, err, coord.ErrNoPeers)
			require.ErrorContains(t, err, "no peer is a server")
		}
	})
}

func TestProvideOnTheLineAfterNew(t *testing.T) {
	inWorld(t, func(t *testing.T, w *world) {
		servers, content := w.servers(4), testnet.Content("a")
		provider := w.node(through(servers[0]))
		require.NoError(t, provider.Provide(t.Context(), content, true))
		require.Equal(t, []peer.AddrInfo{provider.info()}, drain(servers[3].FindProvidersAsync(t.Context(), content, 0)))

		dead := w.dead(1)
		err := w.node(coord.WithBootstrapPeers(dead)).Provide(t.Context(), content, true)
		require.ErrorIs(t, err, coord.ErrNoPeers)
		require.ErrorContains(t, err, "bootstrap peer "+dead.ID.String()+": unreachable ("+dead.Addrs[0].String())
	})
}

func TestNodesThatShareOneBootstrapListAndStartThirtySecondsApart(t *testing.T) {
	inWorld(t, func(t *testing.T, w *world) {
		hosts := []host.Host{w.Host(), w.Host(), w.Host()}
		list := coord.WithBootstrapPeers(testnet.Info(hosts[0]), testnet.Info(hosts[1]), testnet.Info(hosts[2]))
		var nodes []node
		var log sharedBuffer
		for _, h := range hosts {
			nodes = append(nodes, w.nodeOn(h, list, log.logger()))
			time.Sleep(30 * time.Second)
		}
		time.Sleep(15 * time.Minute)
		for _, n := range nodes {
			require.True(t, n.Status().Joined)
			require.Len(t, n.Peers(), 2)
		}
		require.Equal(t, 1, strings.Count(log.String(), "WARN"), log.String())
		require.NotContains(t, log.String(), hosts[0].ID().String(), "the first never tried itself")
	})
}

func TestDeadBootstrapPeersDoNotDelayALiveOne(t *testing.T) {
	inWorld(t, func(t *testing.T, w *world) {
		live := w.node()
		n := w.node(coord.WithBootstrapPeers(w.dead(1), w.dead(2), w.dead(3), w.dead(4), w.dead(5), live.info()))
		require.Less(t, took(func() { require.NoError(t, n.PutValue(t.Context(), "/v/key", []byte("v1"))) }), 10*testnet.RoundTrip)
	})
}

func TestJoiningThroughAPeerWhoseFirstAnswerIsEmptyOrItself(t *testing.T) {
	inWorld(t, func(t *testing.T, w *world) {
		servers := w.servers(3)
		for _, itself := range []bool{false, true} {
			var asked atomic.Bool
			gate := w.scripted(1, func(h host.Host, _ network.Stream, request *pb.Message) (*pb.Message, bool, bool) {
				switch {
				case asked.Swap(true):
					return testnet.Referral(request, servers[0].info()), true, true
				case itself:
					return testnet.Referral(request, testnet.Info(h)), true, true
				default:
					return testnet.Referral(request), true, true
				}
			})
			closest, err := w.node(asClient, coord.WithBootstrapPeers(gate...)).GetClosestPeers(t.Context(), "key")
			require.NoError(t, err)
			require.ElementsMatch(t, ids(append(gate, infos(servers)...)), closest)
		}
	})
}

func TestPeersThatAcceptConnectionsAndNeverAnswerAreNotAdmitted(t *testing.T) {
	inWorld(t, func(t *testing.T, w *world) {
		servers := w.servers(8)
		silent := w.scripted(12, func(host.Host, network.Stream, *pb.Message) (*pb.Message, bool, bool) { return nil, true, true })
		// A careless server passes them on, and the node is connected to them all.
		careless := w.scripted(1, func(_ host.Host, _ network.Stream, request *pb.Message) (*pb.Message, bool, bool) {
			return testnet.Referral(request, append(silent, infos(servers)...)...), true, true
		})
		n := w.node(asClient, coord.WithBootstrapPeers(careless...))
		for _, info := range silent {
			require.NoError(t, n.host.Connect(t.Context(), info))
		}
		time.Sleep(time.Minute)

		working := append(careless, infos(servers)...)
		require.ElementsMatch(t, ids(working), ids(n.Peers()))
		var closest []peer.ID
		require.Less(t, took(func() { closest, _ = n.GetClosestPeers(t.Context(), "key") }), 2*time.Second)
		require.Equal(t, ids(byDistance("key", working)), closest)
	})
}

func TestWaitJoinedOutlastsFailuresAndUsesTheBootstrapFunction(t *testing.T) {
	inWorld(t, func(t *testing.T, w *world) {
		server, ready := w.node(), time.Now().Add(5*time.Minute)
		n := w.node(coord.WithBootstrapFunc(func(context.Context) ([]peer.AddrInfo, error) {
			if time.Now().Before(ready) {
				return nil, errors.New("no answer from the directory")
			}
			return []peer.AddrInfo{server.info()}, nil
		}))
		ctx, cancel := context.WithTimeout(t.Context(), 3*time.Minute)
		defer cancel()
		err := n.WaitJoined(ctx)
		require.ErrorIs(t, err, context.DeadlineExceeded)
		require.ErrorContains(t, err, "no answer from the directory")
		require.NoError(t, n.WaitJoined(t.Context()))
		require.True(t, n.Status().Joined)
	})
}

func TestStatusSaysWhyConnectedPeersWereTurnedAway(t *testing.T) {
	inWorld(t, func(t *testing.T, w *world) {
		w.swarm = kadt.Amino()
		n := w.node()
		peers := w.scripted(10, func(host.Host, network.Stream, *pb.Message) (*pb.Message, bool, bool) { return nil, true, true })
		for range 10 {
			peers = append(peers, testnet.Info(w.Host()))
		}
		w.Private = true
		peers = append(peers, w.scripted(10, func(host.Host, network.Stream, *pb.Message) (*pb.Message, bool, bool) { return nil, false, false })...)
		for _, info := range peers {
			require.NoError(t, n.host.Connect(t.Context(), info))
		}
		time.Sleep(15 * time.Second)

		status := n.Status()
		require.Zero(t, status.Peers)
		require.False(t, status.Joined)
		for _, reason := range []string{"did not answer", "not a server", "no address in scope"} {
			require.GreaterOrEqual(t, status.TurnedAway[reason], uint64(10))
			require.Contains(t, status.Reason, reason)
		}
	})
}
