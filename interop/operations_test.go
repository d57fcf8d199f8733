package interop

import (
	"context"
	"fmt"
	"testing"
	"testing/synctest"
	"time"

	"github.com/ipfs/boxo/ipns"
	"github.com/ipfs/boxo/namesys"
	"github.com/ipfs/boxo/path"
	"github.com/ipfs/go-cid"
	dht "github.com/libp2p/go-libp2p-kad-dht"
	"github.com/libp2p/go-libp2p/core/crypto"
	"github.com/libp2p/go-libp2p/core/host"
	"github.com/libp2p/go-libp2p/core/peer"
	"github.com/libp2p/go-libp2p/core/routing"
	"github.com/multiformats/go-multihash"
	"github.com/stretchr/testify/require"

	"github.com/kadenza-dht/kadenza/coord"
	"github.com/kadenza-dht/kadenza/internal/test/testnet"
	"github.com/kadenza-dht/kadenza/interop/internal/world"
	"github.com/kadenza-dht/kadenza/kadt"
	"github.com/kadenza-dht/kadenza/netadapter/pb"
)

type router interface {
	routing.Routing
	routing.PubKeyFetcher
	GetClosestPeers(ctx context.Context, key string) ([]peer.ID, error)
}

type node struct {
	router
	host host.Host
	// known counts the peers in its table.
	known func() int
}

// swarm starts nodes of either kind: in the LAN DHT on loopback, and in Amino in memory.
type swarm struct {
	t   *testing.T
	net *testnet.Net
	of  kadt.Swarm
}

type starter func(s *swarm, server bool, through ...peer.AddrInfo) node

func ours(s *swarm, server bool, through ...peer.AddrInfo) node {
	h, mode := s.net.Host(), map[bool]coord.Mode{true: coord.ModeServer, false: coord.ModeClient}[server]
	n := world.Kadenza(s.t, h, s.of, coord.WithMode(mode), coord.WithBootstrapPeers(through...))
	return node{n, h, func() int { return len(n.Peers()) }}
}

func theirs(s *swarm, server bool, through ...peer.AddrInfo) node {
	h, options := s.net.Host(), []dht.Option{dht.Mode(map[bool]dht.ModeOpt{true: dht.ModeServer, false: dht.ModeClient}[server])}
	if s.of == kadt.LAN() {
		options = append(options, dht.ProtocolExtension("/lan"))
	}
	n := world.Incumbent(s.t, h, options...)
	for _, info := range through {
		require.NoError(s.t, h.Connect(s.t.Context(), info))
	}
	return node{n, h, n.RoutingTable().Size}
}

func eventually(t *testing.T, what string, holds func() bool) {
	t.Helper()
	require.Eventually(t, holds, 20*time.Second, 5*time.Millisecond, what)
}

// servers starts six that have all admitted each other.
func (s *swarm) servers(kinds ...starter) (nodes []node, infos []peer.AddrInfo) {
	for i := range 6 {
		nodes = append(nodes, kinds[i%len(kinds)](s, true, infos...))
		infos = append(infos, testnet.Info(nodes[i].host))
	}
	for _, n := range nodes {
		eventually(s.t, "each server admits the others", func() bool { return n.known() == len(nodes)-1 })
	}
	return nodes, infos
}

func (s *swarm) client(kind starter, through peer.AddrInfo) node {
	n := kind(s, false, through)
	eventually(s.t, "the client joins", func() bool { return n.known() > 0 })
	return n
}

func onEveryNetwork(t *testing.T, test func(t *testing.T, s *swarm)) {
	t.Run("TCP", func(t *testing.T) { test(t, &swarm{t, testnet.TCP(t), kadt.LAN()}) })
	t.Run("QUIC", func(t *testing.T) { test(t, &swarm{t, testnet.QUIC(t), kadt.LAN()}) })
	t.Run("synctest", func(t *testing.T) {
		synctest.Test(t, func(t *testing.T) { test(t, &swarm{t, testnet.InMemory(t), kadt.Amino()}) })
	})
}

func TestEveryOperationWorksThroughTheOther(t *testing.T) {
	for name, c := range map[string]struct {
		servers        []starter
		writer, reader starter
	}{
		"our clients on its servers": {[]starter{theirs}, ours, ours},
		"its clients on our servers": {[]starter{ours}, theirs, theirs},
		"mixed, and we write":        {[]starter{ours, theirs}, ours, theirs},
		"mixed, and we read":         {[]starter{theirs, ours}, theirs, ours},
	} {
		t.Run(name, func(t *testing.T) {
			onEveryNetwork(t, func(t *testing.T, s *swarm) {
				_, infos := s.servers(c.servers...)
				exercise(t, s.client(c.writer, infos[0]), s.client(c.reader, infos[1]), infos)
			})
		})
	}
}

func exercise(t *testing.T, writer, reader node, servers []peer.AddrInfo) {
	ctx := t.Context()
	require.NoError(t, reader.Bootstrap(ctx))
	closest, err := reader.GetClosestPeers(ctx, "some key")
	require.NoError(t, err)
	require.ElementsMatch(t, peer.AddrInfosToIDs(servers), closest)

	name := testnet.NewName(t)
	_, err = reader.GetValue(ctx, name.Key)
	require.ErrorIs(t, err, routing.ErrNotFound)
	for sequence := range uint64(2) {
		record := name.Record(sequence, time.Hour)
		require.NoError(t, writer.PutValue(ctx, name.Key, record))
		got, err := reader.GetValue(ctx, name.Key)
		require.NoError(t, err)
		require.Equal(t, record, got)
		values, err := reader.SearchValue(ctx, name.Key)
		require.NoError(t, err)
		for got = range values {
			require.NotEmpty(t, got)
		}
		require.Equal(t, record, got)
	}

	_, public, err := crypto.GenerateKeyPair(crypto.ECDSA, 0) // too long to lie in its ID
	require.NoError(t, err)
	id, err := peer.IDFromPublicKey(public)
	require.NoError(t, err)
	marshalled, err := crypto.MarshalPublicKey(public)
	require.NoError(t, err)
	require.NoError(t, writer.PutValue(ctx, routing.KeyForPublicKey(id), marshalled))
	fetched, err := reader.GetPublicKey(ctx, id)
	require.NoError(t, err)
	require.True(t, public.Equals(fetched))

	content := testnet.Content("content")
	require.NoError(t, writer.Provide(ctx, content, true))
	// The incumbent returns before any server has taken the record.
	eventually(t, "the provider is found, with its addresses", func() bool {
		provider := <-reader.FindProvidersAsync(ctx, content, 1)
		return provider.ID == writer.host.ID() && len(provider.Addrs) > 0
	})

	found, err := reader.FindPeer(ctx, writer.host.ID())
	require.NoError(t, err)
	require.Equal(t, writer.host.Addrs(), found.Addrs)
}

func TestItsServersConfirmOurBatchesAndRefuseAStaleValue(t *testing.T) {
	onEveryNetwork(t, func(t *testing.T, s *swarm) {
		servers, infos := s.servers(theirs)
		start := func() *coord.Coordinator {
			return world.Kadenza(t, s.net.Host(), s.of, coord.WithMode(coord.ModeClient), coord.WithBootstrapPeers(infos[0]))
		}
		n := start()
		var keys []multihash.Multihash
		for i := range 500 {
			keys = append(keys, testnet.Content(fmt.Sprint(i)).Hash())
		}
		require.NoError(t, n.StartProviding(t.Context(), keys...))
		eventually(t, "all keys are published", func() bool { return n.Status().Pending == 0 })
		publication, err := n.Publication(string(keys[499]))
		require.NoError(t, err)
		require.Equal(t, len(servers), publication.Holders)
		require.Equal(t, n.Status().Self, (<-servers[3].FindProvidersAsync(t.Context(), cid.NewCidV1(cid.Raw, keys[499]), 1)).ID)

		name := testnet.NewName(t)
		_, err = n.PutValueAll(t.Context(), name.Key, name.Record(2, time.Hour))
		require.NoError(t, err)
		err = start().PutValue(t.Context(), name.Key, name.Record(1, time.Hour))
		require.ErrorIs(t, err, coord.ErrNotStored)
		require.ErrorIs(t, err, coord.ErrStale)
	})
}

func TestBoxosNameSystemPublishesAndResolvesOnKadenza(t *testing.T) {
	s := &swarm{t, testnet.TCP(t), kadt.LAN()}
	_, infos := s.servers(ours, theirs)
	publisher, err := namesys.NewNameSystem(s.client(ours, infos[0]))
	require.NoError(t, err)
	resolver, err := namesys.NewNameSystem(s.client(ours, infos[1]))
	require.NoError(t, err)

	private, _, err := crypto.GenerateEd25519Key(nil)
	require.NoError(t, err)
	id, err := peer.IDFromPrivateKey(private)
	require.NoError(t, err)
	for _, text := range []string{"first", "second"} {
		want := path.FromCid(testnet.Content(text))
		require.NoError(t, publisher.Publish(t.Context(), private, want))
		resolved, err := resolver.Resolve(t.Context(), ipns.NameFromPeer(id).AsPath())
		require.NoError(t, err)
		require.Equal(t, want.String(), resolved.Path.String())
	}
}

// The incumbent hands nothing on, so our servers have to step in for it.
func TestRecordsFollowThroughASwarmThatIsHalfTheIncumbents(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		s, ctx := &swarm{t, testnet.InMemory(t), kadt.LAN()}, t.Context()
		s.net.Private = true
		servers, infos := s.servers(ours, theirs)
		name, content := testnet.NewName(t), testnet.Content("kept")
		record, writer := name.Record(1, 100*time.Hour), s.client(theirs, infos[1])
		require.NoError(t, writer.PutValue(ctx, name.Key, record))
		require.NoError(t, writer.host.Close())
		publisher := world.Kadenza(t, s.net.Host(), s.of, coord.WithMode(coord.ModeClient), coord.WithBootstrapPeers(infos...))
		require.NoError(t, publisher.StartProviding(ctx, content.Hash()))

		for i := range servers {
			time.Sleep(5 * time.Minute)
			require.NoError(t, servers[i].host.Close())
			servers[i] = []starter{theirs, ours}[i%2](s, true, infos[(i+1)%len(infos)])
			infos[i] = testnet.Info(servers[i].host)
		}
		time.Sleep(15 * time.Minute)
		asker := s.net.Host()
		for _, server := range servers {
			reply, err := testnet.Ask(t, asker, server.host, s.of.Protocol, &pb.Message{Type: pb.Message_GET_VALUE, Key: []byte(name.Key)})
			require.NoError(t, err)
			require.Equal(t, record, reply.GetRecord().GetValue())
			reply, err = testnet.Ask(t, asker, server.host, s.of.Protocol, &pb.Message{Type: pb.Message_GET_PROVIDERS, Key: content.Hash()})
			require.NoError(t, err)
			require.Len(t, reply.GetProviderPeers(), 1)
		}
		value, err := s.client(theirs, infos[0]).GetValue(ctx, name.Key)
		require.NoError(t, err)
		require.Equal(t, record, value)
	})
}
