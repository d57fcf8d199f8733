package coord_test

import (
	"bytes"
	"context"
	"fmt"
	"slices"
	"strings"
	"sync"
	"sync/atomic"
	"testing"
	"time"

	"github.com/ipfs/go-cid"
	"github.com/libp2p/go-libp2p"
	"github.com/libp2p/go-libp2p/core/crypto"
	"github.com/libp2p/go-libp2p/core/host"
	"github.com/libp2p/go-libp2p/core/network"
	"github.com/libp2p/go-libp2p/core/peer"
	"github.com/libp2p/go-libp2p/core/routing"
	"github.com/libp2p/go-libp2p/p2p/protocol/circuitv2/client"
	"github.com/libp2p/go-libp2p/p2p/protocol/circuitv2/relay"
	ma "github.com/multiformats/go-multiaddr"
	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/kadenza-dht/kadenza/coord"
	"github.com/kadenza-dht/kadenza/internal/test/kadtest"
	"github.com/kadenza-dht/kadenza/internal/test/testnet"
	"github.com/kadenza-dht/kadenza/kadt"
	"github.com/kadenza-dht/kadenza/netadapter/pb"
)

func TestBadKeysAndValuesFailBeforeAnyIO(t *testing.T) {
	inWorld(t, func(t *testing.T, w *world) {
		n := w.node(coord.WithBootstrapPeers(w.dead(1)))
		require.Zero(t, took(func() {
			for _, key := range []string{"plain", "/unknown/key", "", "/v"} {
				err := n.PutValue(t.Context(), key, []byte("v1"))
				require.ErrorIs(t, err, coord.ErrInvalid)
				require.ErrorContains(t, err, "/ipns/ or /pk/ or /u/ or /v/")
				_, err = n.GetValue(t.Context(), key)
				require.ErrorIs(t, err, coord.ErrInvalid)
				_, err = n.SearchValue(t.Context(), key)
				require.ErrorIs(t, err, coord.ErrInvalid)
			}
			require.ErrorContains(t, n.PutValue(t.Context(), "/v/key", []byte("junk")), "not a version")
			require.ErrorContains(t, n.PutValue(t.Context(), "/v/key", make([]byte, 4<<20)), "MaxFrameSize")
			require.ErrorIs(t, n.Provide(t.Context(), cid.Undef, true), coord.ErrInvalid)
			_, err := n.GetClosestPeers(t.Context(), "")
			require.ErrorIs(t, err, coord.ErrInvalid)
			_, err = n.FindPeer(t.Context(), "")
			require.ErrorIs(t, err, coord.ErrInvalid)
		}))
	})
}

func TestEveryOperationEndsWhereverAPeerStalls(t *testing.T) {
	hang := func(network.Stream) {}
	stalls := map[string]func(h host.Host){
		"dial":        func(h host.Host) { _ = h.Close() },
		"negotiation": func(h host.Host) { h.Network().SetStreamHandler(hang) },
		"write":       func(h host.Host) { h.SetStreamHandler(protocolID, hang) },
		"read": func(h host.Host) {
			testnet.Script(h, protocolID, func(s network.Stream, _ *pb.Message) (*pb.Message, bool) {
				_, _ = s.Write([]byte{100, 8}) // the start of a frame
				return nil, true
			})
		},
		"close": func(h host.Host) {
			h.SetStreamHandler(protocolID, func(s network.Stream) {
				// It answers the lookup. After a record, that answer would be a confirmation.
				start := make([]byte, 100)
				if _, err := s.Read(start); err == nil && !bytes.Contains(start[:4], []byte{8, byte(kadt.AddProvider)}) {
					_, _ = s.Write([]byte{2, 8, byte(kadt.FindNode)})
				}
			})
		},
	}
	for name, stall := range stalls {
		t.Run(name, func(t *testing.T) {
			inWorld(t, func(t *testing.T, w *world) {
				var stalling atomic.Pointer[host.Host]
				only := w.scripted(1, func(h host.Host, _ network.Stream, _ *pb.Message) (*pb.Message, bool, bool) {
					stalling.Store(&h)
					return nil, false, false
				})
				n, ctx := w.node(coord.WithBootstrapPeers(only...)), context.Background()
				time.Sleep(time.Second)
				stall(*stalling.Load())
				for _, conn := range (*stalling.Load()).Network().Conns() {
					for _, s := range conn.GetStreams() {
						_ = s.Reset() // an idle one would still have the handler that answers
					}
				}

				for _, call := range []func() error{
					func() error { return n.PutValue(ctx, "/v/big", []byte("v"+strings.Repeat("1", 2<<20))) },
					func() error { return n.Provide(ctx, testnet.Content("a"), true) },
					func() error { _, err := n.GetValue(ctx, "/v/key"); return err },
					func() error { _, err := n.FindPeer(ctx, kadtest.ID(1)); return err },
					func() error { _, err := n.FindProviders(ctx, testnet.Content("b"), 0); return err },
				} {
					require.LessOrEqual(t, took(func() { require.Error(t, call()) }), 2*kadt.DefaultConfig().RequestTimeout)
				}
			})
		})
	}
}

func TestOneSlowRequestHoldsUpNoOtherLookup(t *testing.T) {
	inWorld(t, func(t *testing.T, w *world) {
		var slowed atomic.Bool
		only := w.scripted(1, func(_ host.Host, _ network.Stream, request *pb.Message) (*pb.Message, bool, bool) {
			if strings.HasPrefix(string(request.GetKey()), "key") && !slowed.Swap(true) {
				time.Sleep(8 * time.Second)
			}
			return nil, false, false
		})
		n := w.node(coord.WithBootstrapPeers(only...))
		require.NoError(t, n.WaitJoined(t.Context()))
		var quick atomic.Int32
		var lookups sync.WaitGroup
		for i := range 100 {
			lookups.Go(func() {
				start := time.Now()
				closest, err := n.GetClosestPeers(t.Context(), fmt.Sprint("key", i))
				assert.NoError(t, err)
				assert.Equal(t, ids(only), closest)
				if time.Since(start) < time.Second {
					quick.Add(1)
				}
			})
		}
		lookups.Wait()
		require.EqualValues(t, 99, quick.Load())
	})
}

func TestADeadlineMidLookupReturnsTheConfirmedPeersWithTheError(t *testing.T) {
	inWorld(t, func(t *testing.T, w *world) {
		var quick sync.Map
		servers := w.scripted(6, func(h host.Host, _ network.Stream, request *pb.Message) (*pb.Message, bool, bool) {
			if _, ok := quick.Load(h.ID()); !ok && string(request.GetKey()) == "key" {
				time.Sleep(time.Second)
			}
			return nil, false, false
		})
		quick.Store(servers[0].ID, true)
		quick.Store(servers[1].ID, true)
		n := w.node(coord.WithBootstrapPeers(servers[0]))
		time.Sleep(time.Second)

		ctx, cancel := context.WithTimeout(t.Context(), 100*time.Millisecond)
		defer cancel()
		closest, err := n.GetClosestPeers(ctx, "key")
		require.Equal(t, context.DeadlineExceeded, err)
		require.Equal(t, ids(byDistance("key", servers[:2])), closest)
	})
}

func TestTheNewestVersionStaysInAnyOrder(t *testing.T) {
	inWorld(t, func(t *testing.T, w *world) {
		servers := w.servers(4)
		writers := []node{w.node(asClient, through(servers[0])), w.node(asClient, through(servers[1])), w.node(asClient, through(servers[2]))}
		for _, order := range []string{"123", "132", "213", "231", "312", "321", "123 at once"} {
			key := "/v/" + order
			var writes sync.WaitGroup
			for i, writer := range writers {
				writes.Go(func() {
					_, err := writer.PutValueAll(t.Context(), key, []byte{'v', order[i]})
					if len(order) == 3 {
						assert.Equal(t, slices.Max([]byte(order[:i+1])) == order[i], err == nil, "a stale write is an error")
					}
				})
				if len(order) == 3 {
					writes.Wait()
				}
			}
			writes.Wait()
			for _, server := range servers {
				held, err := server.GetValue(t.Context(), key, routing.Offline)
				require.NoError(t, err)
				require.Equal(t, "v3", string(held))
			}
		}
	})
}

func TestTheNextClosestTakeThePlaceOfRefusersUntilAllRefuse(t *testing.T) {
	inWorld(t, func(t *testing.T, w *world) {
		var refusing sync.Map
		servers := byDistance("/v/key", w.scripted(28, func(h host.Host, _ network.Stream, request *pb.Message) (*pb.Message, bool, bool) {
			_, refuses := refusing.Load(h.ID())
			return nil, false, refuses && request.GetType() == pb.Message_PUT_VALUE
		}))
		n := w.node(asClient, coord.WithBootstrapPeers(servers[27]), coord.WithConfig(func(c *kadt.Config) { c.RegionDefence = false }))
		for _, server := range servers[:5] {
			refusing.Store(server.ID, true)
		}
		result, err := n.PutValueAll(t.Context(), "/v/key", []byte("v1"))
		require.NoError(t, err)
		require.Equal(t, ids(servers[5:25]), ids(result.Peers)[:20])

		for _, server := range servers {
			refusing.Store(server.ID, true)
		}
		err = n.PutValue(t.Context(), "/v/key", []byte("v2"))
		require.ErrorIs(t, err, coord.ErrNotStored)
		require.ErrorContains(t, err, ": refused")
	})
}

func TestAWriteReturnsAtAMajorityAndOutlivesItsContext(t *testing.T) {
	inWorld(t, func(t *testing.T, w *world) {
		var slow atomic.Value
		var holders atomic.Int32
		servers := w.scripted(6, func(h host.Host, _ network.Stream, request *pb.Message) (*pb.Message, bool, bool) {
			if slow.Load() == h.ID() {
				time.Sleep(3 * time.Second)
			}
			if request.GetType() == pb.Message_ADD_PROVIDER {
				holders.Add(1)
			}
			return nil, false, false
		})
		n := w.node(coord.WithBootstrapPeers(servers[0]))
		time.Sleep(5 * time.Second)
		slow.Store(servers[3].ID)

		ctx, cancel := context.WithCancel(t.Context())
		require.Less(t, took(func() { require.NoError(t, n.Provide(ctx, testnet.Content("a"), true)) }), 3*testnet.RoundTrip)
		cancel()
		time.Sleep(7 * time.Second)
		require.EqualValues(t, 6, holders.Load())
	})
}

func TestAPeerNamedAtADeadAndAtItsRightAddressIsInTheResult(t *testing.T) {
	inWorld(t, func(t *testing.T, w *world) {
		c := w.scripted(1, func(host.Host, network.Stream, *pb.Message) (*pb.Message, bool, bool) { return nil, false, false })[0]
		naming := func(after time.Duration, info peer.AddrInfo) peer.AddrInfo {
			return w.scripted(1, func(_ host.Host, _ network.Stream, request *pb.Message) (*pb.Message, bool, bool) {
				if string(request.GetKey()) != "key" {
					return nil, false, false
				}
				time.Sleep(after)
				return testnet.Referral(request, info), true, true
			})[0]
		}
		n := w.node(coord.WithBootstrapPeers(naming(0, peer.AddrInfo{ID: c.ID, Addrs: []ma.Multiaddr{w.Addr()}}), naming(100*time.Millisecond, c)))
		time.Sleep(time.Second)
		closest, err := n.GetClosestPeers(t.Context(), "key")
		require.NoError(t, err)
		require.Contains(t, closest, c.ID)
	})
}

func TestFindPeerReturnsTheCircuitAddressOfAPeerBehindARelay(t *testing.T) {
	inWorld(t, func(t *testing.T, w *world) {
		w.swarm = kadt.Amino()
		servers, hop := w.servers(3), w.Host()
		service, err := relay.New(hop)
		require.NoError(t, err)
		defer func() { _ = service.Close() }()

		circuit := hop.Addrs()[0].Encapsulate(ma.StringCast("/p2p/" + hop.ID().String() + "/p2p-circuit"))
		hidden := w.Host(libp2p.AddrsFactory(func([]ma.Multiaddr) []ma.Multiaddr { return []ma.Multiaddr{circuit} }))
		_, err = client.Reserve(t.Context(), hidden, testnet.Info(hop))
		require.NoError(t, err)
		w.nodeOn(hidden, through(servers[0]), coord.WithMode(coord.ModeServer))
		time.Sleep(5 * time.Second)

		seeker := w.node(through(servers[1]))
		found, err := seeker.FindPeer(t.Context(), hidden.ID())
		require.NoError(t, err)
		require.Equal(t, []ma.Multiaddr{circuit}, found.Addrs)
		require.Equal(t, network.Limited, seeker.host.Network().Connectedness(hidden.ID()))
		time.Sleep(5 * time.Second)
		for _, n := range append(servers, seeker) {
			require.NotContains(t, ids(n.Peers()), hidden.ID())
		}
	})
}

func TestCallersWhoOverwriteResultsOrNeverReadHoldUpNobody(t *testing.T) {
	inWorld(t, func(t *testing.T, w *world) {
		servers, content := w.servers(3), testnet.Content("a")
		n, value := servers[0], []byte("v1")
		require.NoError(t, servers[1].Provide(t.Context(), content, true))
		require.NoError(t, n.PutValue(t.Context(), "/v/key", value))
		clear(value)

		unread := func() context.Context {
			ctx, _ := routing.RegisterForQueryEvents(t.Context())
			return ctx
		}
		var callers sync.WaitGroup
		for range 20 {
			n.FindProvidersAsync(unread(), content, 0)
			_, _ = n.SearchValue(unread(), "/v/key")
			callers.Go(func() {
				got, err := n.GetValue(t.Context(), "/v/key")
				assert.NoError(t, err)
				assert.Equal(t, "v1", string(got))
				clear(got)
				found, _ := n.FindPeer(t.Context(), servers[1].host.ID())
				for _, info := range append(drain(n.FindProvidersAsync(t.Context(), content, 0)), found) {
					assert.Equal(t, servers[1].info(), info)
					clear(info.Addrs[0])
				}
			})
		}
		require.Less(t, took(callers.Wait), time.Second)
	})
}

func TestTheContractsOfTheRoutingPackage(t *testing.T) {
	inWorld(t, func(t *testing.T, w *world) {
		servers, ctx := w.servers(3), t.Context()
		a, b := w.node(asClient, through(servers[0])), w.node(asClient, through(servers[1]))

		_, err := a.GetValue(ctx, "/v/missing")
		require.Equal(t, routing.ErrNotFound, err)
		_, err = a.FindPeer(ctx, kadtest.ID(1))
		require.Equal(t, routing.ErrNotFound, err)
		values, err := a.SearchValue(ctx, "/v/missing")
		require.NoError(t, err)
		require.Empty(t, drain(values))

		// Offline and announce=false stay on the node.
		require.NoError(t, a.PutValue(ctx, "/v/key", []byte("v1"), routing.Offline))
		require.NoError(t, a.Provide(ctx, testnet.Content("a"), false))
		_, err = b.GetValue(ctx, "/v/key")
		require.Equal(t, routing.ErrNotFound, err)
		require.Empty(t, drain(b.FindProvidersAsync(ctx, testnet.Content("a"), 0)))
		require.Len(t, drain(a.FindProvidersAsync(ctx, testnet.Content("a"), 0)), 1)

		// A search yields better and better values, and repairs the stale.
		require.NoError(t, servers[0].PutValue(ctx, "/v/key", []byte("v2"), routing.Offline))
		values, err = a.SearchValue(ctx, "/v/key")
		require.NoError(t, err)
		require.Equal(t, [][]byte{[]byte("v1"), []byte("v2")}, drain(values))
		time.Sleep(time.Second)
		for _, n := range append(servers, a) {
			held, _ := n.GetValue(ctx, "/v/key", routing.Offline)
			require.Equal(t, "v2", string(held))
		}
		require.ErrorIs(t, a.PutValue(ctx, "/v/key", []byte("v1")), coord.ErrStale)

		name := testnet.NewName(t)
		record := name.Record(1, time.Minute)
		require.NoError(t, a.PutValue(ctx, name.Key, record))
		time.Sleep(2 * time.Minute)
		_, err = b.GetValue(ctx, name.Key)
		require.Equal(t, routing.ErrNotFound, err)
		expired, err := b.GetValue(ctx, name.Key, routing.Expired)
		require.NoError(t, err)
		require.Equal(t, record, expired)

		for _, n := range append(servers, a) {
			require.NoError(t, n.Provide(ctx, testnet.Content("b"), true))
		}
		for count, want := range map[int]int{0: 4, 1: 1, 3: 3, 10: 4} {
			require.Len(t, drain(b.FindProvidersAsync(ctx, testnet.Content("b"), count)), want)
		}
		found, err := b.FindPeer(ctx, a.host.ID())
		require.NoError(t, err)
		require.Equal(t, a.info(), found, "a client can be found")
	})
}

func TestQueryEventsFollowTheWalk(t *testing.T) {
	inWorld(t, func(t *testing.T, w *world) {
		servers := w.servers(3)
		require.NoError(t, servers[2].host.Close())
		ctx, cancel := context.WithCancel(t.Context())
		ctx, events := routing.RegisterForQueryEvents(ctx)
		go func() {
			defer cancel()
			_, _ = servers[0].PutValueAll(ctx, "/v/key", []byte("v1"))
		}()
		seen := map[peer.ID][]routing.QueryEventType{}
		for ev := range events {
			seen[ev.ID] = append(seen[ev.ID], ev.Type)
		}
		// The write goes along with the question, and either may be answered first.
		for id, types := range seen {
			slices.Sort(types[2:])
			seen[id] = append(types[:2], slices.Compact(types[2:])...)
		}
		require.Equal(t, map[peer.ID][]routing.QueryEventType{
			servers[1].host.ID(): {routing.SendingQuery, routing.SendingQuery, routing.PeerResponse, routing.Value},
			servers[2].host.ID(): {routing.SendingQuery, routing.SendingQuery, routing.QueryError},
		}, seen)
	})
}

func TestGetPublicKeyFromARecordOrFromThePeerItself(t *testing.T) {
	inWorld(t, func(t *testing.T, w *world) {
		servers := w.servers(3)
		identity := func() (crypto.PrivKey, peer.ID) {
			private, _, err := crypto.GenerateKeyPair(crypto.ECDSA, 0) // too long to lie in the ID
			require.NoError(t, err)
			id, err := peer.IDFromPrivateKey(private)
			require.NoError(t, err)
			return private, id
		}
		published, publishedID := identity()
		value, err := crypto.MarshalPublicKey(published.GetPublic())
		require.NoError(t, err)
		require.NoError(t, servers[0].PutValue(t.Context(), routing.KeyForPublicKey(publishedID), value))
		online, onlineID := identity()
		require.NoError(t, w.nodeOn(w.Host(libp2p.Identity(online)), asClient, through(servers[0])).WaitJoined(t.Context()))

		reader := w.node(asClient, through(servers[1]))
		for id, private := range map[peer.ID]crypto.PrivKey{publishedID: published, onlineID: online} {
			key, err := reader.GetPublicKey(t.Context(), id)
			require.NoError(t, err)
			require.True(t, key.Equals(private.GetPublic()))
		}
		_, err = reader.GetPublicKey(t.Context(), kadtest.ID(1))
		require.ErrorIs(t, err, routing.ErrNotFound)
	})
}

func TestNoLookupGoesThroughAnUnvettedPeerButItCanBeFound(t *testing.T) {
	inWorld(t, func(t *testing.T, w *world) {
		servers := w.servers(4)
		barred := servers[2].host.ID()
		n := w.node(through(servers[0]), coord.WithVetting(func(_ context.Context, p peer.AddrInfo) bool {
			time.Sleep(10 * time.Millisecond) // it may block
			return p.ID != barred
		}))
		closest, err := n.GetClosestPeers(t.Context(), "key")
		require.NoError(t, err)
		require.Len(t, closest, 3)
		require.NotContains(t, closest, barred)
		_, err = n.FindPeer(t.Context(), barred)
		require.NoError(t, err)
		time.Sleep(time.Second)
		require.NotContains(t, ids(n.Peers()), barred)
		require.Positive(t, n.Status().TurnedAway["barred by vetting"])
	})
}
