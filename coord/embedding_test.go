package coord_test

import (
	"context"
	"errors"
	"iter"
	"maps"
	"reflect"
	"slices"
	"sync"
	"sync/atomic"
	"testing"
	"testing/synctest"
	"time"

	boxoprovider "github.com/ipfs/boxo/provider"
	"github.com/ipfs/go-cid"
	"github.com/ipfs/go-datastore/failstore"
	"github.com/libp2p/go-libp2p/core/event"
	"github.com/libp2p/go-libp2p/core/host"
	"github.com/libp2p/go-libp2p/core/network"
	"github.com/libp2p/go-libp2p/core/peer"
	"github.com/libp2p/go-libp2p/core/routing"
	ma "github.com/multiformats/go-multiaddr"
	"github.com/multiformats/go-multihash"
	"github.com/stretchr/testify/require"

	"github.com/kadenza-dht/kadenza/coord"
	"github.com/kadenza-dht/kadenza/internal/test/kadtest"
	"github.com/kadenza-dht/kadenza/internal/test/testnet"
	"github.com/kadenza-dht/kadenza/kadt"
	"github.com/kadenza-dht/kadenza/netadapter"
	"github.com/kadenza-dht/kadenza/netadapter/pb"
)

var (
	_ boxoprovider.ProvideMany       = (*coord.Coordinator)(nil)
	_ boxoprovider.Ready             = (*coord.Coordinator)(nil)
	_ boxoprovider.MultihashProvider = coord.MultihashProvider{}
)

func streamOf(keys ...multihash.Multihash) iter.Seq2[multihash.Multihash, error] {
	return func(yield func(multihash.Multihash, error) bool) {
		for _, key := range keys {
			if !yield(key, nil) {
				return
			}
		}
	}
}

func providing(t *testing.T, list iter.Seq2[coord.KeptKey, error]) (keys []multihash.Multihash) {
	for key, err := range list {
		require.NoError(t, err)
		if key.Value == nil {
			keys = append(keys, multihash.Multihash(key.Key))
		}
	}
	return keys
}

func TestProvideManyAnnouncesOnceAndSharesItsLookups(t *testing.T) {
	inWorld(t, func(t *testing.T, w *world) {
		var (
			lookups, announced atomic.Int64
			refused            atomic.Value
			mu                 sync.Mutex
		)
		keys, recipients := hashes(1000), map[string][]peer.ID{}
		servers := w.scripted(90, func(h host.Host, _ network.Stream, request *pb.Message) (*pb.Message, bool, bool) {
			if request.GetType() != pb.Message_ADD_PROVIDER {
				lookups.Add(1)
				return nil, false, false
			}
			announced.Add(1)
			key := string(request.GetKey())
			mu.Lock()
			defer mu.Unlock()
			recipients[key] = append(recipients[key], h.ID())
			return nil, refused.Load() != key, true
		})
		n := w.node(asClient, coord.WithBootstrapPeers(servers[0]))
		require.False(t, n.Ready())
		time.Sleep(time.Minute)
		require.True(t, n.Ready())
		lookups.Store(0)
		require.NoError(t, n.ProvideMany(t.Context(), append(keys, keys[0])))
		require.GreaterOrEqual(t, announced.Load(), int64(11*len(keys)))
		time.Sleep(time.Second)
		mu.Lock()
		sent := maps.Clone(recipients)
		mu.Unlock()
		for _, key := range keys {
			// A key that looks surrounded, as some do by chance, goes to the next closest too.
			got, closest := sent[string(key)], ids(byDistance(string(key), servers))
			require.ElementsMatch(t, closest[:min(max(20, len(got)), len(closest))], got)
		}
		require.Less(t, lookups.Load(), int64(400))
		require.Zero(t, n.Status().Kept)

		refused.Store(string(keys[1]))
		for _, batch := range [][]multihash.Multihash{keys[:40], keys[1:2]} {
			err := n.ProvideMany(t.Context(), batch)
			require.ErrorIs(t, err, coord.ErrNotStored)
			require.Regexp(t, `^1 of \d+ keys? could not be announced`, err)
		}
		require.NoError(t, n.ProvideMany(t.Context(), nil))
		require.ErrorIs(t, n.ProvideMany(t.Context(), []multihash.Multihash{keys[0], nil}), coord.ErrInvalid)
		ctx, cancel := context.WithTimeout(t.Context(), time.Millisecond)
		defer cancel()
		require.Equal(t, context.DeadlineExceeded, n.ProvideMany(ctx, keys))
	})
}

func TestOnlyForceAnnouncesAKeptKeyAgain(t *testing.T) {
	inWorld(t, func(t *testing.T, w *world) {
		n, key := w.node(through(w.node())), hashes(1)[0]
		last := func(force bool) time.Time {
			require.NoError(t, n.MultihashProvider().StartProviding(force, key))
			time.Sleep(time.Minute)
			return publication(t, n, string(key)).Last
		}
		first := last(false)
		require.NotZero(t, first)
		require.Equal(t, first, last(false))
		require.True(t, last(true).After(first))
	})
}

func TestReplacingTheKeptKeysWritesOnlyTheDifference(t *testing.T) {
	inWorld(t, func(t *testing.T, w *world) {
		var writes atomic.Int64
		disk := failstore.NewFailstore(memoryStore(), func(op string) error {
			if slices.Contains([]string{"put", "delete", "batch-put", "batch-delete"}, op) {
				writes.Add(1)
			}
			return nil
		})
		n, keys, ctx := w.node(coord.WithDatastore(disk)), hashes(5003), t.Context()
		require.NoError(t, n.StartProviding(ctx, keys[:5000]...))
		require.NoError(t, n.StartRepublishing(ctx, "/v/key", []byte("v1")))
		replace := func(keys iter.Seq2[multihash.Multihash, error]) (coord.Difference, int64, error) {
			before := writes.Load()
			difference, err := n.ReplaceProviding(ctx, keys)
			return difference, writes.Load() - before, err
		}
		difference, written, err := replace(streamOf(slices.Concat(keys[:5000], keys[:100])...))
		require.NoError(t, err)
		require.Zero(t, difference)
		require.Zero(t, written)

		difference, written, err = replace(streamOf(keys[2:]...))
		require.NoError(t, err)
		require.Equal(t, coord.Difference{Added: 3, Dropped: 2}, difference)
		require.EqualValues(t, 5+2, written, "a shard for each key, and the withdrawals of those that are dropped")
		require.ElementsMatch(t, keys[2:], providing(t, n.KeptKeys(ctx)))
		require.Equal(t, 5002, n.Status().Kept, "the value stays")

		broken := errors.New("the pins cannot be read")
		_, _, err = replace(func(yield func(multihash.Multihash, error) bool) {
			_, busy := n.ReplaceProviding(ctx, streamOf())
			require.ErrorIs(t, busy, coord.ErrBusy)
			yield(nil, broken)
		})
		require.ErrorIs(t, err, broken)
		_, _, err = replace(streamOf(keys[2], nil))
		require.ErrorIs(t, err, coord.ErrInvalid)
		cut, cancel := context.WithCancel(ctx)
		_, err = n.ReplaceProviding(cut, func(func(multihash.Multihash, error) bool) { cancel() })
		require.ErrorIs(t, err, context.Canceled)
		require.Equal(t, 5002, n.Status().Kept)

		server := w.node(through(n))
		time.Sleep(time.Minute)
		_, _, err = replace(streamOf(keys[0]))
		require.NoError(t, err)
		time.Sleep(time.Second)
		require.Equal(t, 1, publication(t, n, string(keys[0])).Holders)
		require.Equal(t, 1, server.Status().ProviderRecords, "the others are withdrawn")
	})
}

func TestWatchTellsOfJoiningModeRefreshAndLoss(t *testing.T) {
	inWorld(t, func(t *testing.T, w *world) {
		server := w.node()
		n := w.node(coord.WithMode(coord.ModeAuto), through(server))
		states, unread := n.Watch(t.Context()), n.Watch(t.Context())
		await := func(holds func(coord.State) bool) {
			for state := <-states; !holds(state); {
				state = <-states
			}
		}
		require.Equal(t, coord.State{Swarm: protocolID}, <-states)
		await(func(s coord.State) bool { return s.Joined && s.Refreshes > 0 })
		reachability, err := n.host.EventBus().Emitter(new(event.EvtLocalReachabilityChanged))
		require.NoError(t, err)
		require.NoError(t, reachability.Emit(event.EvtLocalReachabilityChanged{Reachability: network.ReachabilityPublic}))
		await(func(s coord.State) bool { return s.Serving })

		time.Sleep(time.Hour)
		before := <-states
		require.GreaterOrEqual(t, took(func() { require.NoError(t, n.Refresh(t.Context())) }), testnet.RoundTrip)
		require.Equal(t, before.Refreshes+1, (<-states).Refreshes)

		server.quit()
		await(func(s coord.State) bool { return !s.Joined })
		ctx, cancel := context.WithTimeout(t.Context(), time.Minute)
		defer cancel()
		require.ErrorContains(t, n.Refresh(ctx), "deadline exceeded while waiting to join")
		require.False(t, (<-unread).Joined)
		require.NoError(t, n.Close())
		require.Empty(t, drain(states))
	})
}

func TestMultiHasEveryMethodOfACoordinator(t *testing.T) {
	multi := reflect.ValueOf(&coord.Multi{})
	for method, value := range reflect.ValueOf(&coord.Coordinator{}).Methods() {
		twin := multi.MethodByName(method.Name)
		require.True(t, twin.IsValid() && twin.Type() == value.Type(), method.Name)
	}
}

// dual returns a node in Amino and in the LAN, with an address in each.
func (w *world) dual(amino, lan node) (*coord.Multi, host.Host) {
	w.Private = false
	public := w.Addr()
	w.Private = true
	h := w.HostAt([]ma.Multiaddr{public, w.Addr()})
	w.swarm = kadt.Amino()
	onAmino := w.nodeOn(h, through(amino), asClient)
	w.swarm = kadt.LAN()
	both, err := coord.Combine(onAmino.Coordinator, w.nodeOn(h, through(lan), asClient).Coordinator)
	require.NoError(w.t, err)
	return both, h
}

func TestMultiWorksInAllItsSwarms(t *testing.T) {
	inWorld(t, func(t *testing.T, w *world) {
		w.swarm = kadt.Amino()
		amino := w.servers(1)[0]
		w.swarm, w.Private = kadt.LAN(), true
		lan := w.node()
		m, _ := w.dual(amino, lan)
		_, sought := w.dual(amino, lan)
		ctx, keys, name, servers := t.Context(), hashes(30), testnet.NewName(t), ids(infos([]node{amino, lan}))
		require.NoError(t, m.WaitJoined(ctx))
		time.Sleep(time.Minute)
		require.NoError(t, m.Refresh(ctx))
		require.Equal(t, kadt.Amino().Protocol, m.Status().Swarm)
		require.Equal(t, servers, ids(m.Peers()))
		require.Equal(t, servers, serverIDs(m.KnownServers()))
		closest, err := m.GetClosestPeers(ctx, "key")
		require.NoError(t, err)
		require.Equal(t, servers[:1], closest)

		found, err := m.FindPeer(ctx, sought.ID())
		require.NoError(t, err)
		require.ElementsMatch(t, sought.Addrs(), found.Addrs)

		result, err := m.PutValueAll(ctx, name.Key, name.Record(1, time.Hour))
		require.NoError(t, err)
		require.Equal(t, servers, ids(result.Peers))
		require.NoError(t, m.ProvideMany(ctx, keys[:10]))
		require.NoError(t, m.StartProviding(ctx, keys[10]))
		difference, err := m.ReplaceProviding(ctx, streamOf(keys[20:]...))
		require.NoError(t, err)
		require.Equal(t, coord.Difference{Added: 10, Dropped: 1}, difference)
		time.Sleep(time.Second)
		require.ElementsMatch(t, keys[20:], providing(t, m.KeptKeys(ctx)))
		for i, server := range []node{amino, lan} {
			require.Equal(t, 10, m.Nodes()[i].Status().Kept)
			require.Equal(t, 10, provided(t, server, keys[:10]))
			require.Equal(t, 10, provided(t, server, keys[20:]))
		}

		require.NoError(t, m.Nodes()[0].Close())
		require.Equal(t, kadt.LAN().Protocol, (<-m.Watch(ctx)).Swarm)
		p, err := m.Publication(string(keys[20]))
		require.NoError(t, err)
		require.Equal(t, 1, p.Holders)
	})
}

func TestTheValidatorsOfPublicKeysAndNamesMayBeReplacedOnAnySwarm(t *testing.T) {
	inWorld(t, func(t *testing.T, w *world) {
		for _, w.swarm = range []kadt.Swarm{kadt.Amino(), kadt.LAN()} {
			n := w.node(coord.WithValidator("pk", kadtest.Versions{}), coord.WithValidator("ipns", kadtest.Versions{}))
			require.NoError(t, n.PutValue(t.Context(), "/ipns/name", []byte("v1"), routing.Offline))
			_, err := coord.New(netadapter.New(w.Host(), w.swarm), coord.WithValidator("v", kadtest.Versions{}))
			require.ErrorContains(t, err, `takes only /pk/ and /ipns/ values, and not "v"`)
		}
	})
}

func TestWhatACallFindsIsNoQueryEvent(t *testing.T) {
	inWorld(t, func(t *testing.T, w *world) {
		server, content := w.node(), testnet.Content("a")
		provider, reader := w.node(asClient, through(server)), w.node(asClient, through(server))
		require.NoError(t, provider.Provide(t.Context(), content, true))
		ctx, cancel := context.WithCancel(t.Context())
		ctx, events := routing.RegisterForQueryEvents(ctx)
		var found peer.AddrInfo
		go func() {
			defer cancel()
			found, _ = reader.FindPeer(ctx, (<-reader.FindProvidersAsync(ctx, content, 1)).ID)
		}()
		var types []routing.QueryEventType
		for ev := range events {
			types = append(types, ev.Type)
		}
		require.Equal(t, provider.host.ID(), found.ID)
		require.Contains(t, types, routing.DialingPeer)
		require.NotContains(t, types, routing.Provider)
		require.NotContains(t, types, routing.FinalPeer)
	})
}

func TestTheGraceIsForTheStart(t *testing.T) {
	inWorld(t, func(t *testing.T, w *world) {
		n, ctx := w.node(), t.Context()
		require.NoError(t, n.PutValue(ctx, "/v/own", []byte("v1"), routing.Offline))
		read := func() {
			_, err := n.GetValue(ctx, "/v/own")
			require.NoError(t, err)
		}
		require.Equal(t, kadt.DefaultConfig().JoinGrace, took(read))
		require.Zero(t, took(read))
		require.Zero(t, took(func() { require.ErrorIs(t, n.Provide(ctx, testnet.Content("a"), true), coord.ErrNoPeers) }))

		require.NoError(t, n.host.Connect(ctx, w.node().info()))
		require.NoError(t, n.Provide(ctx, testnet.Content("a"), true), "a server that has just been dialled counts")
	})
}

func TestANodeThatWasAloneTakesTheServerThatHasJustJoinedIt(t *testing.T) {
	inWorld(t, func(t *testing.T, w *world) {
		n := w.node()
		time.Sleep(time.Minute)
		other := w.node(through(n))
		for len(n.host.Network().Peers()) == 0 {
			time.Sleep(time.Millisecond)
		}
		synctest.Wait()
		require.NoError(t, n.Provide(t.Context(), testnet.Content("a"), true))
		require.Equal(t, 1, other.Status().ProviderRecords)
	})
}

func TestASwarmThatIsKnownToBeEmptyHoldsNobodyUp(t *testing.T) {
	inWorld(t, func(t *testing.T, w *world) {
		h, ctx := w.Host(), t.Context()
		joined := w.nodeOn(h, through(w.node()))
		w.swarm = kadt.Private("/empty")
		empty := w.nodeOn(h)
		w.swarm = kadt.Private("/down")
		down := w.nodeOn(h, coord.WithBootstrapPeers(peer.AddrInfo{ID: kadtest.ID(1), Addrs: []ma.Multiaddr{w.Addr()}}))
		time.Sleep(10 * time.Second)
		for other, want := range map[*coord.Coordinator]error{empty.Coordinator: routing.ErrNotFound, down.Coordinator: coord.ErrNoPeers} {
			m, err := coord.Combine(joined.Coordinator, other)
			require.NoError(t, err)
			for range 5 {
				time.Sleep(3 * time.Second)
				require.Less(t, took(func() {
					_, err := m.GetValue(ctx, "/v/missing")
					require.ErrorIs(t, err, want)
					_, err = m.FindPeer(ctx, kadtest.ID(2))
					require.ErrorIs(t, err, want)
					_, err = m.FindProviders(ctx, cid.NewCidV1(cid.Raw, hashes(1)[0]), 0)
					require.ErrorIs(t, err, want)
				}), 6*testnet.RoundTrip)
			}
		}
		require.LessOrEqual(t, took(func() {
			_, err := down.GetValue(ctx, "/v/missing")
			require.ErrorContains(t, err, "bootstrap peer")
		}), kadt.DefaultConfig().MinPatience)
	})
}

func TestASwarmThatHasLongBeenLostHoldsNobodyUpAndIsFoundAgain(t *testing.T) {
	inWorld(t, func(t *testing.T, w *world) {
		server, ctx := w.node(), t.Context()
		n := w.node(through(server))
		require.NoError(t, n.PutValue(ctx, "/v/own", []byte("v1")))
		w.SetOffline(server.host, true)
		time.Sleep(time.Hour)
		for range 10 {
			time.Sleep(7 * time.Second)
			require.LessOrEqual(t, took(func() {
				_, err := n.GetValue(ctx, "/v/own")
				require.NoError(t, err)
			}), time.Second)
			require.LessOrEqual(t, took(func() { require.ErrorIs(t, n.Provide(ctx, testnet.Content("a"), true), coord.ErrNoPeers) }), time.Second)
		}
		time.Sleep(time.Minute)
		w.SetOffline(server.host, false)
		require.NoError(t, n.WaitJoined(ctx))
		require.NoError(t, n.Provide(ctx, testnet.Content("a"), true))
	})
}

func TestOurOwnCopyInAnEmptySwarmDoesNotCutShortOneThatIsJoining(t *testing.T) {
	inWorld(t, func(t *testing.T, w *world) {
		h, server, ctx := w.Host(), w.node(), t.Context()
		require.NoError(t, server.PutValue(ctx, "/v/key", []byte("v2"), routing.Offline))
		joining := w.nodeOn(h, coord.WithBootstrapFunc(func(context.Context) ([]peer.AddrInfo, error) {
			time.Sleep(3 * time.Second)
			return []peer.AddrInfo{server.info()}, nil
		}))
		w.swarm = kadt.Private("/empty")
		empty := w.nodeOn(h)
		require.NoError(t, empty.PutValue(ctx, "/v/key", []byte("v1"), routing.Offline))
		m, err := coord.Combine(joining.Coordinator, empty.Coordinator)
		require.NoError(t, err)
		value, err := m.GetValue(ctx, "/v/key")
		require.NoError(t, err)
		require.Equal(t, "v2", string(value))
	})
}
