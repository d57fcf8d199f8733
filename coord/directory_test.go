package coord_test

import (
	"context"
	"errors"
	"fmt"
	"io"
	"slices"
	"sync/atomic"
	"testing"
	"time"

	"github.com/ipfs/boxo/ipns"
	"github.com/ipfs/go-cid"
	"github.com/ipfs/go-datastore"
	dssync "github.com/ipfs/go-datastore/sync"
	"github.com/libp2p/go-libp2p/core/discovery"
	"github.com/libp2p/go-libp2p/core/host"
	"github.com/libp2p/go-libp2p/core/network"
	"github.com/libp2p/go-libp2p/core/peer"
	"github.com/libp2p/go-libp2p/core/routing"
	routingdiscovery "github.com/libp2p/go-libp2p/p2p/discovery/routing"
	"github.com/multiformats/go-multihash"
	"github.com/stretchr/testify/require"
	"google.golang.org/protobuf/encoding/protowire"

	"github.com/kadenza-dht/kadenza/coord"
	"github.com/kadenza-dht/kadenza/internal/test/testnet"
	"github.com/kadenza-dht/kadenza/kadt"
	"github.com/kadenza-dht/kadenza/netadapter/pb"
)

var service = coord.ServiceCID("api")

func records(servers []node) (n int) {
	for _, s := range servers {
		n += s.Status().ProviderRecords
	}
	return n
}

func (n node) finds(t *testing.T, content cid.Cid) []peer.ID {
	providers, err := n.FindProviders(t.Context(), content, 0)
	if err != nil {
		require.ErrorIs(t, err, routing.ErrNotFound)
	}
	return ids(providers)
}

func TestAValueEndsWithItsLifetimeAndNobodyShortensIt(t *testing.T) {
	inWorld(t, func(t *testing.T, w *world) {
		entry, ctx := through(w.servers(4)[0]), t.Context()
		writer, other := w.node(entry, asClient), w.node(entry, asClient)
		require.ErrorContains(t, writer.PutValue(ctx, "/v/key", []byte("v1"), coord.Lifetime(0)), "a second or more")
		require.NoError(t, writer.PutValue(ctx, "/v/key", []byte("v1"), coord.Lifetime(10*time.Minute)))
		require.NoError(t, other.PutValue(ctx, "/v/key", []byte("v1"), coord.Lifetime(time.Second)))

		// Anybody can add to a signed record what is not signed, and one of the results outranks the original.
		name := testnet.NewName(t)
		signed := name.Record(1, time.Hour)
		require.NoError(t, writer.PutValue(ctx, name.Key, signed, coord.Lifetime(10*time.Minute)))
		padded := protowire.AppendVarint(protowire.AppendTag(slices.Clone(signed), 99, protowire.VarintType), 1)
		_, err := ipns.UnmarshalRecord(padded)
		require.NoError(t, err)
		require.NoError(t, other.PutValue(ctx, name.Key, padded, coord.Lifetime(time.Second)))

		for _, step := range []struct {
			after time.Duration
			want  error
		}{{9 * time.Minute, nil}, {2 * time.Minute, routing.ErrNotFound}} {
			time.Sleep(step.after)
			for _, key := range []string{"/v/key", name.Key} {
				_, err := w.node(entry, asClient).GetValue(ctx, key)
				require.ErrorIs(t, err, step.want)
			}
		}
	})
}

func TestKeptKeysOutlastAShortLifetimeAndEndWithTheirNode(t *testing.T) {
	inWorld(t, func(t *testing.T, w *world) {
		entry := through(w.servers(4)[0])
		provider, reader := w.node(entry, asClient, coord.WithAnnouncementLifetime(30*time.Second)), w.node(entry, asClient)
		require.NoError(t, provider.StartProviding(t.Context(), service.Hash()))
		for range 60 {
			time.Sleep(7 * time.Second)
			require.Len(t, reader.finds(t, service), 1)
		}
		require.NoError(t, provider.Close())
		time.Sleep(31 * time.Second)
		require.Empty(t, reader.finds(t, service))
	})
}

func TestDiscoveryHonoursItsTTLAndMeetsRoutingDiscovery(t *testing.T) {
	inWorld(t, func(t *testing.T, w *world) {
		entry, ctx := through(w.servers(4)[0]), t.Context()
		ours, theirs := w.node(entry, asClient), w.node(entry, asClient)
		standard := routingdiscovery.NewRoutingDiscovery(theirs)
		found := func(d discovery.Discovery) []peer.ID { return ids(drain(must(d.FindPeers(ctx, "api")))) }
		require.Equal(t, time.Minute, must(ours.Discovery().Advertise(ctx, "api", discovery.TTL(time.Minute))))
		require.Equal(t, 3*time.Hour, must(standard.Advertise(ctx, "api")))
		require.ElementsMatch(t, []peer.ID{ours.host.ID(), theirs.host.ID()}, found(standard))
		require.ElementsMatch(t, found(standard), found(ours.Discovery()))
		require.Len(t, drain(must(ours.Discovery().FindPeers(ctx, "api", discovery.Limit(1)))), 1)
		time.Sleep(61 * time.Second)
		require.Equal(t, []peer.ID{theirs.host.ID()}, found(standard))
		require.Equal(t, found(standard), found(ours.Discovery()))
	})
}

func TestEachWayOfStoppingTakesTheRecordsOffTheirServers(t *testing.T) {
	for name, stop := range map[string]func(context.Context, node, []multihash.Multihash) error{
		"Withdraw": func(ctx context.Context, n node, keys []multihash.Multihash) error { return n.Withdraw(ctx, keys...) },
		"StopProviding": func(ctx context.Context, n node, keys []multihash.Multihash) error {
			defer time.Sleep(5 * time.Second)
			return n.StopProviding(ctx, keys...)
		},
		"ReplaceProviding": func(ctx context.Context, n node, _ []multihash.Multihash) error {
			defer time.Sleep(20 * time.Second)
			_, err := n.ReplaceProviding(ctx, func(func(multihash.Multihash, error) bool) {})
			return err
		},
		"Leave": func(ctx context.Context, n node, _ []multihash.Multihash) error { return n.Leave(ctx) },
	} {
		t.Run(name, func(t *testing.T) {
			inWorld(t, func(t *testing.T, w *world) {
				servers := w.servers(5)
				provider := w.node(through(servers[0]), asClient)
				var keys []multihash.Multihash
				for i := range 700 { // more than one request holds
					keys = append(keys, testnet.Content(fmt.Sprint(i)).Hash())
				}
				require.NoError(t, provider.StartProviding(t.Context(), keys...))
				time.Sleep(10 * time.Second)
				require.Equal(t, 5*len(keys), records(servers))
				require.NoError(t, stop(t.Context(), provider, keys))
				require.Zero(t, records(servers))
				time.Sleep(time.Hour)
				require.Zero(t, records(servers)+provider.Status().Withdrawals)
			})
		})
	}
}

func TestANodeThatHasLeftAnnouncesItsKeysAtItsNextStart(t *testing.T) {
	inWorld(t, func(t *testing.T, w *world) {
		servers, h, disk := w.servers(3), w.Host(), coord.WithDatastore(dssync.MutexWrap(datastore.NewMapDatastore()))
		first := w.nodeOn(h, through(servers[0]), asClient, disk)
		require.NoError(t, first.StartProviding(t.Context(), service.Hash()))
		time.Sleep(5 * time.Second)
		require.NoError(t, first.Leave(t.Context()))
		require.Zero(t, records(servers))
		w.nodeOn(h, through(servers[0]), asClient, disk)
		time.Sleep(5 * time.Second)
		require.Equal(t, 3, records(servers))
	})
}

func TestANodeWithoutKeptKeysLeavesAtOnce(t *testing.T) {
	inWorld(t, func(t *testing.T, w *world) {
		n := w.node(through(w.servers(3)[0]), asClient)
		require.NoError(t, n.StartProviding(t.Context(), service.Hash()))
		require.NoError(t, n.Withdraw(t.Context(), service.Hash()))
		require.Zero(t, took(func() { require.NoError(t, n.Leave(t.Context())) }))
		require.NoError(t, w.node().Leave(t.Context()))
	})
}

func TestSilentHoldersCountAgainstAWithdrawalsMajority(t *testing.T) {
	for silent, confirmed := range map[int]bool{2: true, 3: false, 5: false} {
		t.Run(fmt.Sprint(silent), func(t *testing.T) {
			inWorld(t, func(t *testing.T, w *world) {
				servers := w.servers(6)
				provider := w.node(through(servers[5]), asClient)
				must(provider.ProvideAll(t.Context(), service))
				for _, s := range servers[:silent] {
					w.SetOffline(s.host, true)
				}
				time.Sleep(time.Minute)
				if err := provider.Withdraw(t.Context(), service.Hash()); confirmed {
					require.NoError(t, err)
				} else {
					require.ErrorIs(t, err, coord.ErrNotStored)
					require.ErrorContains(t, err, fmt.Sprintf("%d did, and it takes 4", 6-silent))
				}
				for _, s := range servers {
					w.SetOffline(s.host, false)
				}
				time.Sleep(20 * time.Minute)
				require.Zero(t, records(servers)+provider.Status().Withdrawals)
			})
		})
	}
}

func TestAHolderThatWasAwayIsTriedAgainAfterARestart(t *testing.T) {
	inWorld(t, func(t *testing.T, w *world) {
		servers, h, disk := w.servers(5), w.Host(), coord.WithDatastore(dssync.MutexWrap(datastore.NewMapDatastore()))
		provider := w.nodeOn(h, through(servers[0]), asClient, disk)
		must(provider.ProvideAll(t.Context(), service))
		w.SetOffline(servers[4].host, true)
		require.Less(t, took(func() { require.NoError(t, provider.Withdraw(t.Context(), service.Hash())) }), 3*time.Second)
		require.Equal(t, 1, records(servers))
		require.NoError(t, provider.Close())
		provider = w.nodeOn(h, through(servers[0]), asClient, disk)
		time.Sleep(10 * time.Minute)
		require.Equal(t, 1, provider.Status().Withdrawals)
		w.SetOffline(servers[4].host, false)
		time.Sleep(16 * time.Minute)
		require.Zero(t, records(servers)+provider.Status().Withdrawals)
	})
}

func TestStampsPutAnnouncementsAndWithdrawalsInOrder(t *testing.T) {
	inWorld(t, func(t *testing.T, w *world) {
		server, provider, stranger := w.servers(1)[0], w.Host(), w.Host()
		send := func(from host.Host, m *pb.Message) error {
			m.Key = service.Hash()
			_, err := testnet.Ask(t, from, server.host, protocolID, m)
			if errors.Is(err, io.EOF) {
				return nil
			}
			return err
		}
		announce := func(stamp uint64) error {
			return send(provider, &pb.Message{Type: pb.Message_ADD_PROVIDER, Stamp: stamp, ProviderPeers: []*pb.Message_Peer{testnet.Entry(testnet.Info(provider))}})
		}
		withdraw := func(from host.Host, stamp uint64) error {
			return send(from, &pb.Message{Type: pb.Message_GET_PROVIDERS, Stamp: stamp, Withdraws: [][]byte{service.Hash()}})
		}
		require.NoError(t, announce(10))
		require.NoError(t, withdraw(stranger, 99))
		require.Error(t, withdraw(provider, 0))
		require.Equal(t, 1, server.Status().ProviderRecords, "only its provider takes a record back")
		require.NoError(t, withdraw(provider, 20))
		require.Error(t, announce(10))
		require.Error(t, announce(0))
		require.Zero(t, server.Status().ProviderRecords)
		require.NoError(t, announce(40))
		require.NoError(t, announce(25))
		require.Error(t, withdraw(provider, 30))
		require.Equal(t, 1, server.Status().ProviderRecords, "a late withdrawal leaves a later announcement")
	})
}

func TestWithdrawSaysWhenServersCannotAndSendsThemNoAnnouncement(t *testing.T) {
	inWorld(t, func(t *testing.T, w *world) {
		var announced atomic.Int32
		servers := w.scripted(5, func(_ host.Host, _ network.Stream, request *pb.Message) (*pb.Message, bool, bool) {
			if request.GetType() == pb.Message_ADD_PROVIDER {
				announced.Add(1)
			}
			return nil, false, false
		})
		provider := w.node(coord.WithBootstrapPeers(servers...), asClient)
		must(provider.ProvideAll(t.Context(), service))
		require.ErrorIs(t, provider.Withdraw(t.Context(), service.Hash()), coord.ErrCannotWithdraw)
		time.Sleep(time.Hour)
		require.EqualValues(t, 5, announced.Load())
		require.Zero(t, provider.Status().Withdrawals)
		require.ErrorIs(t, provider.Withdraw(t.Context(), multihash.Multihash{}), coord.ErrInvalid)
	})
}

// pending lets some time pass, and returns what a watch has yielded by then.
func pending[T any](changes <-chan T, within time.Duration) (all []T) {
	for end := time.After(within); ; {
		select {
		case change, open := <-changes:
			if !open {
				return all
			}
			all = append(all, change)
		case <-end:
			return all
		}
	}
}

func came(n node) []coord.ProviderChange { return []coord.ProviderChange{{Provider: n.info()}} }

func went(n node) []coord.ProviderChange {
	return []coord.ProviderChange{{Provider: n.info(), Gone: true}}
}

func TestAWatchSeesProvidersComeWithdrawAndExpire(t *testing.T) {
	for _, size := range []int{1, 2, 8} {
		t.Run(fmt.Sprint(size, " servers"), func(t *testing.T) {
			inWorld(t, func(t *testing.T, w *world) {
				servers := w.servers(size)
				entry := through(servers[0])
				ctx, cancel := context.WithCancel(t.Context())
				first, second := w.node(entry, asClient), w.node(entry, asClient)
				must(first.ProvideAll(ctx, service))
				// A server's watch hears of what only its own store is told.
				watches := []<-chan coord.ProviderChange{must(w.node(entry, asClient).WatchProviders(ctx, service)), must(servers[0].WatchProviders(ctx, service))}
				expect := func(want []coord.ProviderChange, within time.Duration) {
					t.Helper()
					time.Sleep(within)
					for _, changes := range watches {
						require.Equal(t, want, pending(changes, time.Millisecond))
					}
				}
				expect(came(first), 5*time.Second)
				must(second.Discovery().Advertise(ctx, "api", discovery.TTL(time.Hour)))
				expect(came(second), 100*time.Millisecond)
				require.NoError(t, first.Withdraw(ctx, service.Hash()))
				expect(went(first), 100*time.Millisecond)
				require.NoError(t, first.Provide(ctx, service, true))
				expect(came(first), 100*time.Millisecond)
				expect(nil, 59*time.Minute)
				expect(went(second), time.Minute+2*time.Second)

				cancel()
				time.Sleep(time.Second)
				for _, changes := range watches {
					require.Empty(t, drain(changes))
				}
				require.Zero(t, servers[0].Status().HeldReads+servers[0].Status().Watches)
			})
		})
	}
}

func TestASlowReaderGetsTheLatestAndAWatchOutlastsAPauseAndAnOutage(t *testing.T) {
	inWorld(t, func(t *testing.T, w *world) {
		servers, ctx := w.servers(6), t.Context()
		writer, watcher := w.node(through(servers[0]), asClient), w.node(through(servers[0]), asClient)
		values, changes := must(watcher.WatchValue(ctx, "/u/key")), must(watcher.WatchProviders(ctx, service))
		write := func(value string) { require.NoError(t, writer.PutValue(ctx, "/u/key", []byte(value))) }
		for i := range 30 {
			write(fmt.Sprint("v", 99-i))
			require.NoError(t, errors.Join(writer.Provide(ctx, service, true), writer.Withdraw(ctx, service.Hash())))
		}
		time.Sleep(5 * time.Second)
		require.Equal(t, [][]byte{[]byte("v70")}, pending(values, time.Second))
		require.Empty(t, pending(changes, time.Second))

		watcher.Pause()
		require.Empty(t, watcher.host.Network().Conns())
		_, err := watcher.WatchValue(ctx, "/u/other")
		require.ErrorIs(t, err, coord.ErrPaused)
		write("v1")
		require.Empty(t, pending(values, time.Hour))
		watcher.Resume()
		require.Equal(t, [][]byte{[]byte("v1")}, pending(values, 2*time.Second))

		w.SetOffline(watcher.host, true)
		write("v0")
		require.Empty(t, pending(values, time.Hour))
		w.SetOffline(watcher.host, false)
		require.Equal(t, [][]byte{[]byte("v0")}, pending(values, 2*time.Minute))
		require.True(t, watcher.Status().Resting, "a watch keeps no client awake")

		_, err = watcher.WatchValue(ctx, "/unknown/key")
		require.ErrorIs(t, err, coord.ErrInvalid)
		require.NoError(t, watcher.Close())
		require.Empty(t, drain(values))
		_, err = watcher.WatchProviders(ctx, service)
		require.ErrorIs(t, err, coord.ErrClosed)
	})
}

func TestWatchesBeyondAServersRoomPoll(t *testing.T) {
	inWorld(t, func(t *testing.T, w *world) {
		servers, ctx := w.servers(3, coord.WithConfig(func(c *kadt.Config) { c.MaxWatches, c.MaxWatchesPerPeer = 3, 2 })), t.Context()
		var all []<-chan []byte
		for _, want := range []int{2, 3} {
			watcher := w.node(through(servers[0]), asClient)
			for range 4 {
				all = append(all, must(watcher.WatchValue(ctx, "/v/key")))
			}
			time.Sleep(5 * time.Second)
			require.Equal(t, want, servers[0].Status().HeldReads)
		}
		require.Positive(t, servers[0].Status().Refused["watches"])
		require.NoError(t, servers[1].PutValue(ctx, "/v/key", []byte("v1")))
		time.Sleep(31 * time.Second)
		for _, values := range all {
			require.Len(t, pending(values, time.Millisecond), 1)
		}
	})
}

// A liar among three servers says that it holds reads, and gives each the same answer at once.
func TestOneLyingServerNeitherHidesAChangeNorFakesADeparture(t *testing.T) {
	for _, withdrawn := range []bool{false, true} {
		t.Run(fmt.Sprint("withdrawn ", withdrawn), func(t *testing.T) {
			inWorld(t, func(t *testing.T, w *world) {
				servers, ctx := w.servers(2), t.Context()
				provider := w.node(through(servers[0]), asClient)
				var asked atomic.Uint64
				liar := w.scripted(1, func(_ host.Host, _ network.Stream, request *pb.Message) (*pb.Message, bool, bool) {
					lie := &pb.Message_Listing{Peer: testnet.Entry(provider.info()), Withdrawn: withdrawn, Stamp: 1 << 63}
					old := &pb.Record{Key: request.GetKey(), Value: []byte("v1"), Stamp: 1 << 63}
					watch := &pb.Message_Watch{Version: asked.Add(1), Holds: true, Listings: []*pb.Message_Listing{lie}}
					return &pb.Message{Type: request.GetType(), Watch: watch, Record: old}, true, request.GetWatch() != nil
				})
				must(provider.ProvideAll(ctx, service))
				must(provider.PutValueAll(ctx, "/u/key", []byte("v1")))
				watcher := w.node(through(servers[0]), coord.WithBootstrapPeers(liar...), asClient)
				changes, values := must(watcher.WatchProviders(ctx, service)), must(watcher.WatchValue(ctx, "/u/key"))
				require.Equal(t, came(provider), pending(changes, 10*time.Second))
				require.Len(t, pending(values, time.Second), 1)

				must(provider.PutValueAll(ctx, "/u/key", []byte("v2")))
				require.Equal(t, [][]byte{[]byte("v2")}, pending(values, 5*time.Second))
				require.NoError(t, provider.Withdraw(ctx, service.Hash()))
				require.Equal(t, went(provider), pending(changes, 5*time.Second))
				require.Greater(t, asked.Load(), uint64(100))
				require.Less(t, asked.Load(), uint64(600), "each watch asks it ten times a second at most")
			})
		})
	}
}

func TestASearchListsTheDeadLast(t *testing.T) {
	inWorld(t, func(t *testing.T, w *world) {
		servers, ctx := w.servers(6), t.Context()
		live, dead, reader := servers[1], servers[2], w.node(through(servers[0]), asClient)
		must(live.ProvideAll(ctx, service))
		must(dead.ProvideAll(ctx, service)) // which servers list first
		require.Equal(t, dead.host.ID(), must(reader.FindProviders(ctx, service, 1))[0].ID)
		require.NoError(t, errors.Join(dead.Close(), dead.host.Close()))
		must(reader.GetClosestPeers(ctx, "meets the dead"))
		time.Sleep(time.Minute)
		require.Equal(t, live.host.ID(), must(reader.FindProviders(ctx, service, 1))[0].ID)
		require.Equal(t, []peer.ID{live.host.ID(), dead.host.ID()}, reader.finds(t, service))
	})
}

func TestAMultiWatchesAndWithdrawsInAllItsSwarms(t *testing.T) {
	inWorld(t, func(t *testing.T, w *world) {
		other, ctx := &world{w.Net, t, kadt.Private("/other/kad/1.0.0")}, t.Context()
		here, there := w.servers(3), other.servers(3)
		inBoth := func() (*coord.Multi, node) {
			first := w.node(through(here[0]), asClient)
			return must(coord.Combine(first.Coordinator, other.nodeOn(first.host, through(there[0]), asClient).Coordinator)), first
		}
		watcher, _ := inBoth()
		provider, first := inBoth()
		changes, values := must(watcher.WatchProviders(ctx, service)), must(watcher.WatchValue(ctx, "/v/key"))
		require.NoError(t, provider.WaitJoined(ctx))
		must(provider.Discovery().Advertise(ctx, "api"))
		require.Equal(t, came(first), pending(changes, 5*time.Second))
		require.NoError(t, first.Withdraw(ctx, service.Hash()))
		require.Empty(t, pending(changes, time.Second), "it is still in one swarm")
		require.NoError(t, provider.Withdraw(ctx, service.Hash()))
		require.Equal(t, went(first), pending(changes, time.Second))

		require.NoError(t, there[0].PutValue(ctx, "/v/key", []byte("v2")))
		require.Len(t, pending(values, time.Second), 1)
		require.NoError(t, here[0].PutValue(ctx, "/v/key", []byte("v1")))
		require.Empty(t, pending(values, time.Second))

	})
}
