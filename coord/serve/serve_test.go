package serve_test

import (
	"context"
	"fmt"
	"math"
	"slices"
	"testing"
	"time"

	"github.com/libp2p/go-libp2p/core/peer"
	"github.com/stretchr/testify/require"
	"google.golang.org/protobuf/encoding/protowire"
	"google.golang.org/protobuf/proto"

	"github.com/kadenza-dht/kadenza/coord/serve"
	"github.com/kadenza-dht/kadenza/internal/replica/lifetime"
	"github.com/kadenza-dht/kadenza/internal/test/kadtest"
	"github.com/kadenza-dht/kadenza/internal/test/testnet"
	"github.com/kadenza-dht/kadenza/kadt"
	"github.com/kadenza-dht/kadenza/netadapter/pb"
	"github.com/kadenza-dht/kadenza/record"
	"github.com/kadenza-dht/kadenza/routing"
)

var client = kadtest.At(kadtest.Peer(1000), "/ip4/90.0.0.1/tcp/1", "/ip4/10.0.0.1/tcp/1")

type server struct {
	serve.Server
	table *routing.Table
}

func newServer(peers ...*kadt.Peer) server {
	cfg, swarm := new(kadt.DefaultConfig()), kadt.Amino()
	store, _ := record.Open(context.Background(), record.Params{Swarm: swarm, Config: cfg}) // in memory, so it cannot fail
	s := server{serve.Server{Swarm: swarm, Config: cfg, Store: store}, routing.NewTable(kadtest.Peer(0).Target(), kadt.Private("/p"), cfg)}
	s.Locate = func(id peer.ID) *kadt.Peer { return map[peer.ID]*kadt.Peer{client.ID(): client}[id] }
	for _, p := range peers {
		s.table.AddNode(p)
	}
	return s
}

func (s server) ask(from *kadt.Peer, request kadt.Message) (reply kadt.Message, err error) {
	err = s.Answer(context.Background(), kadtest.Epoch, s.table.Snapshot(), from, &request, &reply)
	return reply, err
}

func ExampleServer_Answer() {
	reply, _ := newServer(kadtest.Peer(1), kadtest.Peer(2)).ask(kadtest.Peer(1), kadt.Message{Type: kadt.FindNode, Key: "key"})
	fmt.Println(len(reply.Closer), "peer, since the requester is left out")
	// Output: 1 peer, since the requester is left out
}

func TestRepliesListTheKClosestButNeverTheRequester(t *testing.T) {
	s := newServer(kadtest.Nearest(kadt.Key{}, 100)...)
	for _, kind := range []kadt.MessageType{kadt.FindNode, kadt.GetValue, kadt.GetProviders} {
		key := string(kadtest.ID(0)) // nobody is closer than we are
		closest := kadtest.Sorted(kadt.KeyOf(key), s.table.Peers())
		reply, err := s.ask(closest[3], kadt.Message{Type: kind, Key: key})
		require.NoError(t, err)
		require.Equal(t, slices.Delete(closest, 3, 4)[:20], reply.Closer)
	}
}

func TestFindNodeListsAClientThatIsItsTargetWithinTheScope(t *testing.T) {
	reply, err := newServer(kadtest.Nearest(kadt.Key{}, 100)...).ask(client, kadt.Message{Type: kadt.FindNode, Key: string(client.ID())})
	require.NoError(t, err)
	require.Len(t, reply.Closer, 21)
	require.Equal(t, kadtest.At(client, "/ip4/90.0.0.1/tcp/1"), reply.Closer[0])
}

func TestOnlyTheSendersEntryIsRecordedAndRepliesStayWithinSixteenKiB(t *testing.T) {
	wordy := func(i int) *kadt.Peer {
		var addrs []string
		for port := range kadt.MaxAddrs {
			addrs = append(addrs, fmt.Sprintf("/ip6/2607:f8b0::%x/udp/%d/quic-v1", i, port))
		}
		return kadtest.At(kadtest.Peer(i), addrs...)
	}
	s, key := newServer(), string(kadtest.ID(5000))
	for i := 1; i <= 200; i++ {
		s.table.AddNode(wordy(i))
		_, err := s.ask(wordy(i), kadt.Message{Type: kadt.AddProvider, Key: key, Providers: []*kadt.Peer{client, wordy(i)}})
		require.NoError(t, err)
	}
	reply, err := s.ask(client, kadt.Message{Type: kadt.GetProviders, Key: key})
	require.NoError(t, err)
	require.Equal(t, []peer.ID{kadtest.ID(200), kadtest.ID(199)}, kadtest.IDs(reply.Providers[:2]))
	require.NotEmpty(t, reply.Closer)

	wire := &pb.Message{Type: pb.Message_GET_PROVIDERS, Key: []byte(key)}
	for _, p := range append(reply.Closer, reply.Providers...) {
		wire.ProviderPeers = append(wire.ProviderPeers, testnet.Entry(p.Info()))
	}
	require.LessOrEqual(t, proto.Size(wire)+3, 16<<10)
	require.Greater(t, proto.Size(wire), 14<<10)
}

func TestAnsweringFindNodeAllocatesNothing(t *testing.T) {
	s, reply := newServer(kadtest.Nearest(kadt.Key{}, 100)...), &kadt.Message{}
	s.Locate = func(peer.ID) *kadt.Peer { return nil }
	request := &kadt.Message{Type: kadt.FindNode, Key: "key"}
	require.Zero(t, testing.AllocsPerRun(10, func() {
		_ = s.Answer(context.Background(), kadtest.Epoch, s.table.Snapshot(), client, request, reply)
	}))
	require.Len(t, reply.Closer, 20)
}

func TestRepliesAboutAPopularKeyKeepTheFreshestAndShowAllOthersInTime(t *testing.T) {
	s, key := newServer(), string(kadtest.ID(5000))
	for i := 1; i <= 1024; i++ {
		_, err := s.ask(kadtest.Peer(i), kadt.Message{Type: kadt.AddProvider, Key: key, Providers: []*kadt.Peer{kadtest.Peer(i)}})
		require.NoError(t, err)
	}
	seen := map[peer.ID]bool{}
	for range 80 {
		reply, err := s.ask(client, kadt.Message{Type: kadt.GetProviders, Key: key})
		require.NoError(t, err)
		require.InDelta(t, kadt.MaxProviders-8, len(reply.Providers), 8)
		require.Equal(t, kadtest.ID(1024), reply.Providers[0].ID())
		for _, p := range reply.Providers {
			seen[p.ID()] = true
		}
	}
	require.Len(t, seen, 1024)
}

func TestEveryReplyFitsRustsLimitAndNamesKPeersAtTheirBestAddresses(t *testing.T) {
	var peers []*kadt.Peer
	for _, p := range kadtest.Nearest(kadt.Key{}, 100) {
		peers = append(peers, kadt.PeerFromInfo(peer.AddrInfo{ID: p.ID(), Addrs: testnet.Bridged(p.Info().Addrs, 4)}))
	}
	s := newServer(peers...)
	store, err := record.Open(t.Context(), record.Params{Swarm: kadt.Private("/p"), Config: s.Config, Validators: record.Validators{"": kadtest.Unranked{}}})
	require.NoError(t, err)
	s.Swarm, s.Store = kadt.Private("/p"), store
	value := &kadt.Record{Key: "key", Value: make([]byte, 10<<10), Stamp: math.MaxUint64 - 1, Extra: string(protowire.AppendBytes([]byte{7<<3 | 2}, make([]byte, lifetime.MaxExtra-3)))}
	require.NoError(t, store.PutRecord(t.Context(), kadtest.Epoch, client.ID(), value))
	for _, p := range peers {
		require.NoError(t, store.AddProvider(t.Context(), kadtest.Epoch, "key", p))
	}
	for _, kind := range []kadt.MessageType{kadt.FindNode, kadt.GetValue, kadt.GetProviders} {
		reply, err := s.ask(client, kadt.Message{Type: kind, Key: "key"})
		require.NoError(t, err)
		wire := &pb.Message{Type: pb.Message_MessageType(kind), Key: []byte(reply.Key)}
		if r := reply.Record; r != nil {
			wire.Record = &pb.Record{Key: []byte(r.Key), Value: r.Value, TimeReceived: time.RFC3339Nano, Ttl: math.MaxUint32, Stamp: r.Stamp}
			wire.Record.ProtoReflect().SetUnknown([]byte(r.Extra))
		}
		for _, p := range slices.Concat(reply.Closer, reply.Providers) {
			wire.CloserPeers = append(wire.CloserPeers, testnet.Entry(p.Info()))
			require.True(t, slices.ContainsFunc(p.Addrs(), kadt.Internet.Allows), "%v has lost its public address", p)
		}
		require.Len(t, reply.Closer, 20, kind)
		require.LessOrEqual(t, proto.Size(wire), testnet.RustFrame, kind)
		require.Greater(t, proto.Size(wire), testnet.RustFrame*3/4, "%v leaves out more than it must", kind)
	}
}

func TestAServerThatTheRequesterCannotDialGivesWayToTheNextClosest(t *testing.T) {
	peers := kadtest.Nearest(kadt.Key{}, 100)
	for i := 0; i < len(peers); i += 2 {
		peers[i] = kadtest.At(peers[i], "/ip4/10.0.0.1/tcp/1")
	}
	s := newServer(peers...)
	reply, err := s.ask(client, kadt.Message{Type: kadt.FindNode, Key: "key", Locality: kadt.Internet})
	require.NoError(t, err)
	public := slices.DeleteFunc(kadtest.Sorted(kadt.KeyOf("key"), s.table.Peers()), func(p *kadt.Peer) bool { return !kadt.Internet.Allows(p.Addrs()[0]) })
	require.Equal(t, public[:20], reply.Closer)
}

func TestPeersGiveWayToAValueThatRustCanJustRead(t *testing.T) {
	s := newServer(kadtest.Nearest(kadt.Key{}, 100)...)
	s.Store, _ = record.Open(t.Context(), record.Params{Swarm: kadt.Private("/p"), Config: s.Config, Validators: record.Validators{"": kadtest.Unranked{}}})
	for size, peers := range map[int]int{testnet.RustFrame - 400: 5, testnet.RustFrame: 20} {
		key := fmt.Sprint(size)
		require.NoError(t, s.Store.PutValue(t.Context(), kadtest.Epoch, client.ID(), key, make([]byte, size)))
		reply, err := s.ask(client, kadt.Message{Type: kadt.GetValue, Key: key})
		require.NoError(t, err)
		require.Len(t, reply.Closer, peers)
	}
}
