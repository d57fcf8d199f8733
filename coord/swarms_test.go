package coord_test

import (
	"crypto/sha256"
	"slices"
	"testing"
	"time"

	"github.com/libp2p/go-libp2p/core/host"
	"github.com/libp2p/go-libp2p/core/network"
	"github.com/libp2p/go-libp2p/core/peer"
	"github.com/multiformats/go-multihash"
	"github.com/stretchr/testify/require"

	"github.com/kadenza-dht/kadenza/coord"
	"github.com/kadenza-dht/kadenza/internal/test/kadtest"
	"github.com/kadenza-dht/kadenza/internal/test/testnet"
	"github.com/kadenza-dht/kadenza/kadt"
	"github.com/kadenza-dht/kadenza/netadapter"
	"github.com/kadenza-dht/kadenza/netadapter/pb"
)

func TestASwarmOfOnesOwnTakesBareKeys(t *testing.T) {
	for name, swarm := range map[string]kadt.Swarm{"private": kadt.Private(protocolID), "public": kadt.Public(protocolID)} {
		t.Run(name, func(t *testing.T) {
			inWorld(t, func(t *testing.T, w *world) {
				w.swarm = swarm
				rules := []coord.Option{coord.WithDefaultValidator(kadtest.Unranked{}), coord.WithValidator("v", kadtest.Versions{})}
				servers := w.servers(4, rules...)
				writer := w.node(append(rules, asClient, through(servers[0]))...)
				reader := w.node(append(rules, asClient, through(servers[1]))...)
				digest := sha256.Sum256([]byte("authority"))
				for _, key := range []string{string(digest[:]), "/unregistered/key"} {
					require.NoError(t, writer.PutValue(t.Context(), key, []byte("value")))
					value, err := reader.GetValue(t.Context(), key)
					require.NoError(t, err)
					require.Equal(t, "value", string(value))
				}
				require.ErrorIs(t, writer.PutValue(t.Context(), "/v/key", []byte("no version")), coord.ErrInvalid, "a namespace keeps its own rules")
				require.ErrorIs(t, writer.PutValue(t.Context(), "", []byte("value")), coord.ErrInvalid)

				require.NoError(t, writer.Provide(t.Context(), coord.RawKey(digest[:]), true))
				require.NoError(t, writer.StartProviding(t.Context(), multihash.Multihash("kept")))
				time.Sleep(10 * time.Second)
				for _, key := range [][]byte{digest[:], []byte("kept")} {
					providers, err := reader.FindProviders(t.Context(), coord.RawKey(key), 1)
					require.NoError(t, err)
					require.Equal(t, []peer.AddrInfo{writer.info()}, providers)
					reply, err := testnet.Ask(t, w.Host(), servers[0].host, protocolID, &pb.Message{Type: pb.Message_GET_PROVIDERS, Key: key})
					require.NoError(t, err)
					require.Len(t, reply.GetProviderPeers(), 1, "the key goes on the wire as it is")
				}
				for _, size := range []int{0, 81} {
					require.ErrorIs(t, writer.Provide(t.Context(), coord.RawKey(make([]byte, size)), true), coord.ErrInvalid)
				}
			})
		})
	}
}

func TestIPFSsSwarmsTakeNoBareKeys(t *testing.T) {
	inWorld(t, func(t *testing.T, w *world) {
		for _, w.swarm = range []kadt.Swarm{kadt.Amino(), kadt.LAN()} {
			_, err := coord.New(netadapter.New(w.Host(), w.swarm), coord.WithDefaultValidator(kadtest.Unranked{}))
			require.ErrorContains(t, err, "kadt.Public")
			require.ErrorContains(t, w.node().Provide(t.Context(), coord.RawKey([]byte("bare")), false), "must be a multihash")
		}
	})
}

func TestThePublicSwarmOfADualDecidesAWriteWhileItIsJoined(t *testing.T) {
	inWorld(t, func(t *testing.T, w *world) {
		refuseWrites := func(_ host.Host, _ network.Stream, request *pb.Message) (*pb.Message, bool, bool) {
			return nil, false, slices.Contains([]pb.Message_MessageType{pb.Message_ADD_PROVIDER, pb.Message_PUT_VALUE}, request.GetType())
		}
		neighbour := w.node()
		pair := func(public []peer.AddrInfo) (dual, combined *coord.Multi) {
			h := w.Host()
			w.swarm = kadt.Amino()
			onAmino := w.nodeOn(h, asClient, coord.WithBootstrapPeers(public...))
			w.swarm = kadt.Private(protocolID)
			local := w.nodeOn(h, asClient, through(neighbour))
			time.Sleep(5 * time.Second)
			dual, err := coord.Dual(onAmino.Coordinator, local.Coordinator)
			require.NoError(t, err)
			combined, err = coord.Combine(onAmino.Coordinator, local.Coordinator)
			require.NoError(t, err)
			return dual, combined
		}
		w.swarm = kadt.Amino()
		refusing, taking := w.scripted(3, refuseWrites), w.scripted(3, plainly)
		name, content := testnet.NewName(t), testnet.Content("content")
		record := name.Record(1, time.Hour)

		dual, combined := pair(refusing)
		require.ErrorIs(t, dual.Provide(t.Context(), content, true), coord.ErrNotStored)
		require.ErrorIs(t, dual.ProvideMany(t.Context(), hashes(3)), coord.ErrNotStored)
		require.ErrorContains(t, dual.PutValue(t.Context(), name.Key, record), kadt.Amino().Protocol)
		time.Sleep(time.Second)
		require.Equal(t, 4, neighbour.Status().ProviderRecords, "the write goes to both")
		require.NoError(t, dual.PutValue(t.Context(), "/u/key", []byte("value")), "the public swarm does not know the namespace")
		require.NoError(t, combined.Provide(t.Context(), content, true), "Combine keeps its rule")

		dual, _ = pair(taking)
		result, err := dual.ProvideAll(t.Context(), content)
		require.NoError(t, err)
		require.Len(t, result.Peers, 4)

		dual, _ = pair([]peer.AddrInfo{{ID: kadtest.ID(1), Addrs: w.addrs(1)}})
		require.NoError(t, dual.Provide(t.Context(), content, true), "without the Internet the neighbour is enough")

		_, err = coord.Dual(nil, neighbour.Coordinator)
		require.ErrorContains(t, err, "coord.Dual: want")
	})
}
