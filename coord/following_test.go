package coord_test

import (
	"context"
	"fmt"
	"slices"
	"sync/atomic"
	"testing"
	"time"

	"github.com/ipfs/go-cid"
	"github.com/ipfs/go-datastore/failstore"
	"github.com/libp2p/go-libp2p"
	"github.com/libp2p/go-libp2p/core/host"
	"github.com/libp2p/go-libp2p/core/network"
	"github.com/libp2p/go-libp2p/core/peer"
	p2prouting "github.com/libp2p/go-libp2p/core/routing"
	ma "github.com/multiformats/go-multiaddr"
	"github.com/multiformats/go-multihash"
	"github.com/stretchr/testify/require"

	"github.com/kadenza-dht/kadenza/coord"
	"github.com/kadenza-dht/kadenza/internal/test/testnet"
	"github.com/kadenza-dht/kadenza/kadt"
	"github.com/kadenza-dht/kadenza/netadapter/pb"
)

// vanish stops a node without a word, as a power cut does.
func (w *world) vanish(n node) {
	w.SetOffline(n.host, true)
	n.quit()
}

func (n node) quit() { _, _ = n.Close(), n.host.Close() }

// provided counts the keys for which a reader finds a provider.
func provided(t *testing.T, reader node, keys []multihash.Multihash) (found int) {
	for _, key := range keys {
		found += len(drain(reader.FindProvidersAsync(t.Context(), cid.NewCidV1(cid.Raw, key), 1)))
	}
	return found
}

func publication(t *testing.T, n node, key string) coord.Publication {
	p, err := n.Publication(key)
	require.NoError(t, err)
	return p
}

func TestKeptKeysAndValuesSurviveARollingUpdate(t *testing.T) {
	inWorld(t, func(t *testing.T, w *world) {
		servers, keys, ctx := w.servers(3), hashes(10), t.Context()
		publisher := w.node(asClient, through(servers...))
		require.NoError(t, publisher.StartProviding(ctx, keys...))
		require.NoError(t, publisher.StartRepublishing(ctx, "/v/kept", []byte("v1")))
		for range 3 {
			time.Sleep(10 * time.Minute)
			w.vanish(servers[0])
			servers = append(servers[1:], w.node(through(servers[1:]...)))
		}
		time.Sleep(15 * time.Minute)
		for _, server := range servers {
			require.Equal(t, []int{10, 1}, []int{server.Status().ProviderRecords, server.Status().Values})
		}
		reader := w.node(asClient, through(servers...))
		require.Equal(t, 10, provided(t, reader, keys))
		value, err := reader.GetValue(ctx, "/v/kept")
		require.NoError(t, err)
		require.Equal(t, "v1", string(value))

		// The count of holders follows them down too.
		for left := 3; left > 0; left-- {
			for _, key := range []string{string(keys[0]), "/v/kept"} {
				p := publication(t, publisher, key)
				require.Equal(t, coord.Publication{Last: p.Last, Holders: left}, p)
			}
			require.Zero(t, publisher.Status().Pending)
			w.vanish(servers[left-1])
			time.Sleep(15 * time.Minute)
		}
		p := publication(t, publisher, string(keys[0]))
		require.True(t, p.Holders == 0 && p.Pending && !p.Last.IsZero(), "%+v", p)
		require.Equal(t, 11, publisher.Status().Pending)
		require.Contains(t, publisher.Status().Warning, "no server answers")
	})
}

// manyHosts skips a test whose thousands of handshakes take minutes under the race detector.
func manyHosts(t *testing.T) {
	if testing.Short() {
		t.Skip("it starts hundreds of hosts")
	}
}

func TestKeysThatWereAnnouncedToOneServerAreFoundAmongAHundred(t *testing.T) {
	manyHosts(t)
	inWorld(t, func(t *testing.T, w *world) {
		first, keys := w.servers(1)[0], hashes(50)
		publisher := w.node(asClient, through(first))
		require.NoError(t, publisher.StartProviding(t.Context(), keys...))
		time.Sleep(time.Minute)
		require.Equal(t, 1, publication(t, publisher, string(keys[0])).Holders)
		last := first
		for range 99 {
			last = w.node(through(last)) // a stock host takes only 80 inbound connections
			time.Sleep(time.Second)
		}
		time.Sleep(15 * time.Minute)
		w.vanish(first)
		require.Equal(t, 50, provided(t, w.node(asClient, through(last)), keys))
		require.Equal(t, 20, publication(t, publisher, string(keys[0])).Holders)
	})
}

func TestAValueOutlivesItsWriterAndAllItsServersButNotItsLifetime(t *testing.T) {
	inWorld(t, func(t *testing.T, w *world) {
		brief := coord.WithConfig(func(c *kadt.Config) { c.ValueLifetime, c.RepublishInterval = 20*time.Minute, time.Minute })
		servers, ctx := w.servers(3, brief), t.Context()
		writer, end := w.node(asClient, through(servers...)), time.Now().Add(20*time.Minute)
		require.NoError(t, writer.PutValue(ctx, "/v/key", []byte("v1")))
		writer.quit()
		for range 6 {
			w.vanish(servers[0])
			servers = append(servers[1:], w.node(brief, through(servers[1:]...)))
			time.Sleep(2 * time.Minute)
		}
		time.Sleep(time.Until(end) - time.Minute)
		value, err := w.node(asClient, through(servers...)).GetValue(ctx, "/v/key")
		require.NoError(t, err)
		require.Equal(t, "v1", string(value))
		time.Sleep(time.Until(end) + time.Second)
		_, err = w.node(asClient, through(servers...)).GetValue(ctx, "/v/key")
		require.ErrorIs(t, err, p2prouting.ErrNotFound)
	})
}

func TestTheTTLOfARecordIsFieldSevenSevenSeven(t *testing.T) {
	inWorld(t, func(t *testing.T, w *world) {
		server, asker := w.servers(1)[0], w.Host()
		record := &pb.Record{Key: []byte("/v/key"), Value: []byte("v1")}
		record.ProtoReflect().SetUnknown([]byte{0xc8, 0x30, 100}) // the tag 777<<3, and 100 s
		_, err := testnet.Ask(t, asker, server.host, protocolID, &pb.Message{Key: record.GetKey(), Record: record})
		require.NoError(t, err)

		handed := make(chan *pb.Record, 1)
		newcomer := w.scripted(1, func(_ host.Host, _ network.Stream, request *pb.Message) (*pb.Message, bool, bool) {
			if request.GetType() == pb.Message_PUT_VALUE {
				handed <- request.GetRecord()
			}
			return nil, false, false
		})[0]
		time.Sleep(30 * time.Second)
		require.NoError(t, server.host.Connect(t.Context(), newcomer))
		require.EqualValues(t, 64, (<-handed).GetTtl(), "after five seconds of probation")
		time.Sleep(65 * time.Second)
		reply, err := testnet.Ask(t, asker, server.host, protocolID, &pb.Message{Type: pb.Message_GET_VALUE, Key: record.GetKey()})
		require.NoError(t, err)
		require.Nil(t, reply.GetRecord())
	})
}

func TestAHandOverSavesValuesThatNoOtherServerHadYet(t *testing.T) {
	inWorld(t, func(t *testing.T, w *world) {
		old, ctx := w.servers(1)[0], t.Context()
		for i := range 500 {
			require.NoError(t, old.PutValue(ctx, fmt.Sprint("/v/", i), []byte("v1"), p2prouting.Offline))
		}
		require.ErrorIs(t, old.HandOver(ctx), coord.ErrNoPeers)
		successor := w.node(through(old))
		time.Sleep(time.Second)

		brief, cancel := context.WithTimeout(ctx, 100*time.Millisecond)
		defer cancel()
		err := old.HandOver(brief)
		require.ErrorIs(t, err, context.DeadlineExceeded)
		require.ErrorContains(t, err, "of 500 values are on no other server")
		require.NoError(t, old.HandOver(ctx))
		require.Equal(t, 500, successor.Status().Values)
		require.Zero(t, took(func() { require.NoError(t, old.Close()) }))
		require.ErrorIs(t, old.HandOver(ctx), coord.ErrClosed)
	})
}

func TestReadersGetTheNewAddressOfAProviderThatAlsoStatesLoopback(t *testing.T) {
	inWorld(t, func(t *testing.T, w *world) {
		servers, keys := w.servers(3), hashes(10)
		addrs, loopback := []ma.Multiaddr{w.Addr(), w.Addr(), w.Addr()}, ma.StringCast("/ip4/127.0.0.1/udp/4001/quic-v1")
		var at atomic.Int32
		h := w.HostAt(addrs, libp2p.AddrsFactory(func([]ma.Multiaddr) []ma.Multiaddr { return []ma.Multiaddr{loopback, addrs[at.Load()]} }))
		require.NoError(t, w.nodeOn(h, asClient, through(servers...)).StartProviding(t.Context(), keys...))
		for _, addr := range addrs {
			time.Sleep(2 * time.Minute)
			reader := w.node(asClient, through(servers...))
			for _, key := range keys {
				found := drain(reader.FindProvidersAsync(t.Context(), cid.NewCidV1(cid.Raw, key), 1))
				require.Equal(t, []ma.Multiaddr{addr}, found[0].Addrs)
			}
			at.Store(min(at.Load()+1, 2))
		}
	})
}

func TestFiveSearchesFindNearlyAllOfThreeHundredAdvertisers(t *testing.T) {
	manyHosts(t)
	inWorld(t, func(t *testing.T, w *world) {
		servers, content := w.servers(8), testnet.Content("popular")
		eightAddrs := libp2p.AddrsFactory(func(addrs []ma.Multiaddr) []ma.Multiaddr {
			for i := range 7 {
				addrs = append(slices.Clip(addrs), ma.StringCast(fmt.Sprintf("/dns4/host-%d.example/tcp/4001/tls/ws", i)))
			}
			return addrs
		})
		var advertisers []peer.ID
		for range 300 {
			n := w.nodeOn(w.Host(eightAddrs), asClient, through(servers[0]))
			_, err := n.ProvideAll(t.Context(), content)
			require.NoError(t, err)
			advertisers = append(advertisers, n.host.ID())
			n.quit()
		}
		reader, found := w.node(asClient, through(servers[0])), map[peer.ID]bool{}
		for range 5 {
			some := ids(drain(reader.FindProvidersAsync(t.Context(), content, 0)))
			require.Subset(t, some, advertisers[297:], "the freshest are in every reply")
			for _, id := range some {
				found[id] = true
			}
		}
		require.GreaterOrEqual(t, len(found), 285)
	})
}

func TestAHundredThousandAnnouncementsShareTheirDiskWrites(t *testing.T) {
	inWorld(t, func(t *testing.T, w *world) {
		var writes atomic.Int32
		disk := memoryStore()
		server := w.node(coord.WithDatastore(failstore.NewFailstore(disk, func(op string) error {
			if op == "put" || op == "batch-commit" {
				writes.Add(1)
			}
			return nil
		})))
		publisher := w.node(asClient, through(server))
		require.NoError(t, publisher.StartProviding(t.Context(), hashes(100_000)...))
		for publisher.Status().Pending > 0 {
			time.Sleep(100 * time.Millisecond)
		}
		require.NoError(t, server.Close())
		require.Less(t, writes.Load(), int32(1000))
		require.Equal(t, 100_000, w.node(coord.WithDatastore(disk)).Status().ProviderRecords)
	})
}

func TestAForgedRecordMakesNoServerAHolder(t *testing.T) {
	inWorld(t, func(t *testing.T, w *world) {
		w.swarm = kadt.Amino()
		name, ctx := testnet.NewName(t), t.Context()
		forged := testnet.NewName(t).Record(9, time.Hour) // a higher sequence, under another key's signature
		var refuses atomic.Bool
		var writes atomic.Int32
		liar := w.scripted(1, func(_ host.Host, _ network.Stream, request *pb.Message) (*pb.Message, bool, bool) {
			switch request.GetType() {
			case pb.Message_GET_VALUE:
				request.Record = &pb.Record{Key: request.GetKey(), Value: forged}
				return request, true, true
			case pb.Message_PUT_VALUE:
				writes.Add(1)
				return request, !refuses.Load(), true
			default:
				return nil, false, false
			}
		})
		n := w.node(coord.WithMode(coord.ModeServer), coord.WithBootstrapPeers(liar...))
		require.NoError(t, n.PutValue(ctx, name.Key, name.Record(1, time.Hour), p2prouting.Offline))
		time.Sleep(time.Minute)

		refuses.Store(true)
		require.ErrorIs(t, n.HandOver(ctx), coord.ErrNotStored)
		refuses.Store(false)
		writes.Store(0)
		require.NoError(t, n.HandOver(ctx))
		require.EqualValues(t, 1, writes.Load())
	})
}
