package coord_test

import (
	"sync/atomic"
	"testing"
	"time"

	"github.com/libp2p/go-libp2p/core/host"
	"github.com/libp2p/go-libp2p/core/network"
	"github.com/libp2p/go-libp2p/core/protocol"
	"github.com/libp2p/go-libp2p/p2p/net/swarm"
	"github.com/stretchr/testify/require"
	"google.golang.org/protobuf/encoding/protowire"

	"github.com/kadenza-dht/kadenza/coord"
	"github.com/kadenza-dht/kadenza/internal/replica/lifetime"
	"github.com/kadenza-dht/kadenza/internal/test/testnet"
	"github.com/kadenza-dht/kadenza/kadt"
	"github.com/kadenza-dht/kadenza/netadapter/pb"
)

// counting counts the streams that clients open to its server.
type counting struct {
	host.Host
	streams *atomic.Int64
}

func (h counting) SetStreamHandler(id protocol.ID, handler network.StreamHandler) {
	h.Host.SetStreamHandler(id, func(s network.Stream) {
		if protocols, _ := h.Peerstore().SupportsProtocols(s.Conn().RemotePeer(), id); len(protocols) == 0 {
			h.streams.Add(1)
		}
		handler(s)
	})
}

// speaking starts a swarm of another implementation, and returns the count of its streams too.
func (w *world) speaking(d testnet.Dialect, n int, options ...coord.Option) (servers []node, streams *atomic.Int64) {
	streams = &atomic.Int64{}
	for len(servers) < n {
		h := testnet.Speaking(counting{w.Host(), streams}, d)
		servers = append(servers, w.nodeOn(h, append(options, through(servers[:min(len(servers), 1)]...))...))
	}
	time.Sleep(30 * time.Second)
	streams.Store(0)
	return servers, streams
}

func withRoomFor(records int) coord.Option {
	return coord.WithConfig(func(c *kadt.Config) { c.MaxProviderRecordsPerPeer = records })
}

func TestKeptKeysReachServersOfEveryDialect(t *testing.T) {
	for _, d := range testnet.Dialects() {
		t.Run(string(d), func(t *testing.T) {
			inWorld(t, func(t *testing.T, w *world) {
				const keys = 500
				servers, streams := w.speaking(d, 5)
				n := w.node(asClient, through(servers[0]))
				require.NoError(t, n.StartProviding(t.Context(), hashes(keys)...))
				time.Sleep(time.Minute)
				require.Zero(t, n.Status().Pending)
				for _, server := range servers {
					require.Equal(t, keys, server.Status().ProviderRecords)
				}
				streams.Store(0)
				time.Sleep(time.Hour)
				require.Less(t, streams.Load(), int64(keys), "nothing needs to be written again")
				require.Zero(t, n.Status().Incomplete)
			})
		})
	}
}

func TestARefusalInAnyDialectIsNoConfirmation(t *testing.T) {
	for _, d := range []testnet.Dialect{testnet.Litep2p, testnet.Nim} {
		t.Run(string(d), func(t *testing.T) {
			inWorld(t, func(t *testing.T, w *world) {
				servers, _ := w.speaking(d, 3, withRoomFor(1))
				n := w.node(asClient, through(servers[0]))
				result, err := n.ProvideAll(t.Context(), testnet.Content("first"))
				require.NoError(t, err)
				require.Len(t, result.Peers, 3)
				require.ErrorIs(t, n.Provide(t.Context(), testnet.Content("second"), true), coord.ErrNotStored)
				require.ErrorIs(t, n.ProvideMany(t.Context(), hashes(20)), coord.ErrNotStored)
			})
		})
	}
}

func TestARecordWithoutAnAddressIsConfirmedInEveryDialect(t *testing.T) {
	for _, d := range testnet.Dialects() {
		t.Run(string(d), func(t *testing.T) {
			inWorld(t, func(t *testing.T, w *world) {
				servers, _ := w.speaking(d, 3)
				deaf := w.Host()
				deaf.Network().(*swarm.Swarm).ListenClose(deaf.Network().ListenAddresses()...)
				result, err := w.nodeOn(deaf, asClient, through(servers[0])).ProvideAll(t.Context(), testnet.Content("hidden"))
				require.NoError(t, err)
				require.ElementsMatch(t, infos(servers), result.Peers)
			})
		})
	}
}

func TestFieldsOfARecordThatWeDoNotKnowAreStoredAndPassedOn(t *testing.T) {
	inWorld(t, func(t *testing.T, w *world) {
		const key = "/u/from-rust"
		publisher := func(id []byte) []byte {
			return protowire.AppendBytes(protowire.AppendTag(nil, 666, protowire.BytesType), id)
		}
		rust := w.Host()
		put := func(server node, extra []byte) error {
			record := &pb.Record{Key: []byte(key), Value: []byte("value"), Ttl: 3600 * 36}
			record.ProtoReflect().SetUnknown(extra)
			_, err := testnet.Ask(t, rust, server.host, protocolID, &pb.Message{Type: pb.Message_PUT_VALUE, Key: []byte(key), Record: record})
			return err
		}
		requireKept := func(server node, why string) {
			reply, err := testnet.Ask(t, rust, server.host, protocolID, &pb.Message{Type: pb.Message_GET_VALUE, Key: []byte(key)})
			require.NoError(t, err)
			require.NotNil(t, reply.GetRecord(), why)
			require.Equal(t, publisher([]byte(rust.ID())), []byte(reply.GetRecord().ProtoReflect().GetUnknown()), why)
		}
		servers := w.servers(2)
		require.Error(t, put(servers[0], publisher(make([]byte, lifetime.MaxExtra))))
		require.NoError(t, put(servers[0], publisher([]byte(rust.ID()))))
		require.NoError(t, put(servers[0], nil))
		requireKept(servers[0], "stored, and renewed by somebody who has dropped the field")

		_, err := w.node(asClient, through(servers[0])).GetValue(t.Context(), key)
		require.NoError(t, err)
		time.Sleep(5 * time.Second)
		requireKept(servers[1], "repaired by a reader")

		newcomer := w.node(through(servers[0]))
		time.Sleep(5 * time.Minute)
		requireKept(newcomer, "handed on")
	})
}
