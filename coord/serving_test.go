package coord_test

import (
	"bufio"
	"encoding/binary"
	"fmt"
	"io"
	"strings"
	"sync"
	"sync/atomic"
	"testing"
	"time"

	"github.com/ipfs/go-datastore/failstore"
	"github.com/libp2p/go-libp2p"
	"github.com/libp2p/go-libp2p/core/host"
	"github.com/libp2p/go-libp2p/core/network"
	"github.com/libp2p/go-libp2p/core/peer"
	"github.com/libp2p/go-libp2p/core/protocol"
	ma "github.com/multiformats/go-multiaddr"
	"github.com/multiformats/go-multihash"
	"github.com/stretchr/testify/require"
	"google.golang.org/protobuf/encoding/protodelim"
	"google.golang.org/protobuf/proto"

	"github.com/kadenza-dht/kadenza/coord"
	"github.com/kadenza-dht/kadenza/internal/test/testnet"
	"github.com/kadenza-dht/kadenza/kadt"
	"github.com/kadenza-dht/kadenza/netadapter/pb"
)

func (w *world) open(from host.Host, to node) network.Stream {
	require.NoError(w.t, from.Connect(w.t.Context(), to.info()))
	s, err := from.NewStream(w.t.Context(), to.host.ID(), protocol.ID(w.swarm.Protocol))
	require.NoError(w.t, err)
	return s
}

func frame(m *pb.Message) []byte {
	body, _ := proto.Marshal(m)
	return append(binary.AppendUvarint(nil, uint64(len(body))), body...)
}

func announcement(h host.Host, key []byte) *pb.Message {
	return &pb.Message{Type: pb.Message_ADD_PROVIDER, Key: key, ProviderPeers: []*pb.Message_Peer{testnet.Entry(testnet.Info(h))}}
}

func hashes(n int) (keys []multihash.Multihash) {
	for i := range n {
		keys = append(keys, testnet.Content(fmt.Sprint(i)).Hash())
	}
	return keys
}

func TestABadRequestResetsItsStreamAndChangesNothing(t *testing.T) {
	inWorld(t, func(t *testing.T, w *world) {
		w.swarm = kadt.Amino()
		server, asker, name := w.node(coord.WithMode(coord.ModeServer)), w.Host(), testnet.NewName(t)
		key, record, hash := []byte(name.Key), name.Record(1, time.Hour), testnet.Content("a").Hash()
		bad := map[string][]byte{
			"garbage":             {3, 0xff, 0xff, 0xff},
			"an endless length":   []byte(strings.Repeat("\xff", 11)),
			"over 4 MiB":          binary.AppendUvarint(nil, 4<<20+1),
			"cut off":             {10, 8},
			"empty":               {0},
			"an unknown type":     frame(&pb.Message{Type: 9, Key: key}),
			"no key":              frame(&pb.Message{Type: pb.Message_FIND_NODE}),
			"no record":           frame(&pb.Message{Key: key}),
			"another key":         frame(&pb.Message{Key: []byte("/ipns/x"), Record: &pb.Record{Key: key, Value: record}}),
			"a forged record":     frame(&pb.Message{Key: key, Record: &pb.Record{Key: key, Value: testnet.NewName(t).Record(1, time.Hour)}}),
			"a foreign namespace": frame(&pb.Message{Key: []byte("/v/k"), Record: &pb.Record{Key: []byte("/v/k"), Value: []byte("v1")}}),
			"another's provider":  frame(announcement(server.host, hash)),
			"no multihash":        frame(announcement(asker, []byte("plain"))),
			"a key of 81 bytes":   frame(&pb.Message{Type: pb.Message_GET_PROVIDERS, Key: make([]byte, 81)}),
		}
		for what, request := range bad {
			s := w.open(asker, server)
			_, _ = s.Write(request)
			_ = s.CloseWrite()
			reply, err := io.ReadAll(s)
			require.ErrorIs(t, err, network.ErrReset, what)
			require.Empty(t, reply, what)
		}
		status := server.Status()
		require.Zero(t, status.Values+status.ProviderRecords+status.Peers)
		require.Equal(t, map[string]uint64{"malformed": 9, "oversized": 1, "invalid": 4}, status.Refused)
	})
}

func TestOneStreamServesAllSixTypesUntilItIdles(t *testing.T) {
	inWorld(t, func(t *testing.T, w *world) {
		servers, asker, key := w.servers(2), w.Host(), []byte("/v/key")
		s := w.open(asker, servers[0])
		in := bufio.NewReader(s)
		ask := func(request *pb.Message) *pb.Message {
			_, err := s.Write(frame(request))
			require.NoError(t, err)
			reply := &pb.Message{}
			require.NoError(t, protodelim.UnmarshalFrom(in, reply))
			require.Equal(t, request.GetType(), reply.GetType())
			return reply
		}
		_, err := s.Write(frame(announcement(asker, key))) // has no reply
		require.NoError(t, err)
		ask(&pb.Message{Type: pb.Message_PING})
		require.Equal(t, "v1", string(ask(&pb.Message{Key: key, Record: &pb.Record{Key: key, Value: []byte("v1")}}).GetRecord().GetValue()))

		reply := ask(&pb.Message{Type: pb.Message_GET_VALUE, Key: key})
		received, err := time.Parse(time.RFC3339Nano, reply.GetRecord().GetTimeReceived())
		require.NoError(t, err)
		require.WithinDuration(t, time.Now(), received, time.Second)
		require.True(t, proto.Equal(testnet.Entry(servers[1].info()), reply.GetCloserPeers()[0]))
		require.True(t, proto.Equal(testnet.Entry(testnet.Info(asker)), ask(&pb.Message{Type: pb.Message_GET_PROVIDERS, Key: key}).GetProviderPeers()[0]))
		for _, id := range []peer.ID{asker.ID(), servers[0].host.ID()} {
			closer := ask(&pb.Message{Type: pb.Message_FIND_NODE, Key: []byte(id)}).GetCloserPeers()
			require.Len(t, closer, 2)
			require.Equal(t, []byte(id), closer[0].GetId(), "the target is listed, be it a client or ourselves")
		}

		idle := took(func() { _, err = in.ReadByte() })
		require.ErrorIs(t, err, network.ErrReset)
		require.InDelta(t, time.Minute, idle, float64(2*time.Second))
	})
}

func TestAServerThatEchoesAnnouncementsConfirmsThemToo(t *testing.T) {
	inWorld(t, func(t *testing.T, w *world) {
		var taken atomic.Int32
		echoing := w.scripted(1, func(_ host.Host, _ network.Stream, request *pb.Message) (*pb.Message, bool, bool) {
			if request.GetType() == pb.Message_ADD_PROVIDER {
				taken.Add(1)
			}
			return request, true, true
		})
		n, keys := w.node(coord.WithBootstrapPeers(echoing...)), hashes(20_000)
		require.NoError(t, n.Provide(t.Context(), testnet.Content("a"), true))
		require.NoError(t, n.StartProviding(t.Context(), keys...))
		time.Sleep(5 * time.Second)
		require.EqualValues(t, 1+len(keys), taken.Load())
		require.Zero(t, n.Status().Pending)
	})
}

func TestASlowDatastoreRefusesTheExcessAndFindNodeStaysFast(t *testing.T) {
	inWorld(t, func(t *testing.T, w *world) {
		var commits atomic.Int32
		// A stock host would turn away most of the 200 announcers before they reach the node.
		server := w.nodeOn(w.Host(testnet.Unlimited()), coord.WithDatastore(failstore.NewFailstore(memoryStore(), func(op string) error {
			if op == "put" || op == "batch-commit" {
				commits.Add(1)
				time.Sleep(time.Second)
			}
			return nil
		})))
		var streams []network.Stream
		var requests [][]byte
		for _, key := range hashes(200) {
			h := w.Host()
			streams, requests = append(streams, w.open(h, server)), append(requests, frame(announcement(h, key)))
		}
		var taken atomic.Int32
		var announcers sync.WaitGroup
		for i, s := range streams {
			announcers.Go(func() {
				_, _ = s.Write(requests[i])
				_ = s.CloseWrite()
				if _, err := io.ReadAll(s); err == nil {
					taken.Add(1)
				}
			})
		}
		time.Sleep(100 * time.Millisecond)
		require.Less(t, took(func() {
			for _, kind := range []pb.Message_MessageType{pb.Message_FIND_NODE, pb.Message_GET_PROVIDERS} {
				_, err := testnet.Ask(t, w.Host(), server.host, protocolID, &pb.Message{Type: kind, Key: []byte("key")})
				require.NoError(t, err)
			}
		}), 10*testnet.RoundTrip)
		announcers.Wait()

		limit, status := kadt.DefaultConfig().MaxRequests, server.Status()
		require.EqualValues(t, limit, taken.Load(), "no more than this is ever held in memory")
		require.Equal(t, limit, status.ProviderRecords)
		require.EqualValues(t, 200-limit, status.Refused["requests"])
		time.Sleep(3 * time.Second)
		require.EqualValues(t, 2, commits.Load(), "those that waited were written as one batch")
	})
}

func TestOnePeerCannotTakeAllStreamsOrAllRecords(t *testing.T) {
	inWorld(t, func(t *testing.T, w *world) {
		server := w.node(coord.WithConfig(func(c *kadt.Config) {
			c.MaxStreams, c.MaxStreamsPerPeer, c.MaxProviderRecords, c.MaxProviderRecordsPerPeer = 20, 10, 1000, 500
		}))
		other, greedy, content := w.node(asClient, through(server)), w.Host(), testnet.Content("a")
		require.NoError(t, other.Provide(t.Context(), content, true))

		s := w.open(greedy, server)
		var err error
		for i := 0; i < 1_000_000 && err == nil; i++ {
			_, err = s.Write(frame(announcement(greedy, fmt.Append(nil, i))))
		}
		require.ErrorIs(t, err, network.ErrReset)
		for range 100 {
			_, _ = w.open(greedy, server).Write([]byte{9})
		}
		time.Sleep(time.Second)

		require.NoError(t, other.Provide(t.Context(), testnet.Content("b"), true))
		require.Equal(t, []peer.AddrInfo{other.info()}, drain(w.node(through(server)).FindProvidersAsync(t.Context(), content, 0)))
		require.Equal(t, 502, server.Status().ProviderRecords)
		require.Equal(t, map[string]uint64{"quota": 1, "streams": 90}, server.Status().Refused)
	})
}

func TestAPeerThatChangesPortFiftyTimesIsPassedOnAtItsLastAddress(t *testing.T) {
	inWorld(t, func(t *testing.T, w *world) {
		var port atomic.Int32
		addr := func() ma.Multiaddr {
			return ma.StringCast(fmt.Sprintf("/ip4/90.0.0.1/udp/%d/quic-v1", 1000+port.Load()))
		}
		server, content := w.node(), testnet.Content("a")
		restless := w.nodeOn(w.Host(libp2p.AddrsFactory(func([]ma.Multiaddr) []ma.Multiaddr { return []ma.Multiaddr{addr()} })), through(server))
		for range 50 {
			port.Add(1)
			time.Sleep(6 * time.Second) // the host notices, and tells its peers
			require.NoError(t, restless.Provide(t.Context(), content, true))
		}
		reply, err := testnet.Ask(t, w.Host(), server.host, protocolID, &pb.Message{Type: pb.Message_GET_PROVIDERS, Key: content.Hash()})
		require.NoError(t, err)
		require.Equal(t, [][]byte{addr().Bytes()}, reply.GetProviderPeers()[0].GetAddrs())
		require.Equal(t, [][]byte{addr().Bytes()}, reply.GetCloserPeers()[0].GetAddrs())
	})
}
