package coord_test

import (
	"bytes"
	"errors"
	"fmt"
	"slices"
	"strings"
	"sync"
	"sync/atomic"
	"testing"
	"time"

	"github.com/benbjohnson/clock"
	"github.com/ipfs/go-datastore/failstore"
	"github.com/libp2p/go-libp2p/core/host"
	"github.com/libp2p/go-libp2p/core/network"
	"github.com/libp2p/go-libp2p/core/peer"
	"github.com/libp2p/go-libp2p/core/routing"
	"github.com/stretchr/testify/require"

	"github.com/kadenza-dht/kadenza/coord"
	"github.com/kadenza-dht/kadenza/internal/test/testnet"
	"github.com/kadenza-dht/kadenza/kadt"
	"github.com/kadenza-dht/kadenza/netadapter/pb"
)

// held returns what each node has in its own store.
func held(t *testing.T, key string, nodes ...node) (values []string) {
	for _, n := range nodes {
		value, _ := n.GetValue(t.Context(), key, routing.Offline)
		values = append(values, string(value))
	}
	return values
}

func all(value string, n int) []string { return slices.Repeat([]string{value}, n) }

func TestARefusedRecordFailsAloneAndNotWithItsBatch(t *testing.T) {
	inWorld(t, func(t *testing.T, w *world) {
		keys := hashes(300)
		var taken sync.Map
		server := w.scripted(1, func(_ host.Host, _ network.Stream, request *pb.Message) (*pb.Message, bool, bool) {
			if request.GetType() != pb.Message_ADD_PROVIDER {
				return nil, false, false
			}
			ok := !bytes.Equal(request.GetKey(), keys[7]) && !bytes.Equal(request.GetKey(), keys[200])
			taken.Store(string(request.GetKey()), ok)
			return nil, ok, true
		})
		n := w.node(coord.WithBootstrapPeers(server...))
		require.NoError(t, n.StartProviding(t.Context(), keys...))
		time.Sleep(5 * time.Second)
		require.Equal(t, 2, n.Status().Pending)
		for _, key := range keys {
			publication, err := n.Publication(string(key))
			require.NoError(t, err)
			ok, _ := taken.Load(string(key))
			require.Equal(t, ok, !publication.Pending)
		}
	})
}

func TestAKeyThatOnlyAMinorityTookIsNotPublished(t *testing.T) {
	inWorld(t, func(t *testing.T, w *world) {
		servers := w.servers(2, coord.WithConfig(func(c *kadt.Config) { c.MaxProviderRecordsPerPeer = 10 }))
		roomy := w.node(through(servers[0]))
		n := w.node(asClient, through(roomy))
		time.Sleep(5 * time.Second)
		require.NoError(t, n.StartProviding(t.Context(), hashes(50)...))
		time.Sleep(5 * time.Second)
		require.Equal(t, []int{50, 40}, []int{roomy.Status().ProviderRecords, n.Status().Pending})
		err := n.Provide(t.Context(), testnet.Content("a"), true)
		require.ErrorIs(t, err, coord.ErrNotStored)
		require.ErrorContains(t, err, "1 of 3 did")
	})
}

func TestAnOlderRecordThatNineteenOfTwentyRefuseIsAnErrorThatSaysWhy(t *testing.T) {
	inWorld(t, func(t *testing.T, w *world) {
		servers, name := w.servers(30), testnet.NewName(t)
		newer, closest := name.Record(2, time.Hour), ids(byDistance(name.Key, infos(servers))[1:20])
		for _, server := range servers {
			if slices.Contains(closest, server.host.ID()) {
				require.NoError(t, server.PutValue(t.Context(), name.Key, newer, routing.Offline))
			}
		}
		n := w.node(asClient, through(servers[0]))
		err := n.PutValue(t.Context(), name.Key, name.Record(1, time.Hour))
		require.ErrorIs(t, err, coord.ErrNotStored)
		require.ErrorIs(t, err, coord.ErrStale)
		require.Equal(t, []string{string(newer)}, held(t, name.Key, n))
	})
}

func TestShortOfItsQuorumAReadWaitsForSlowHoldersAndALateValueStillRepairs(t *testing.T) {
	for delay, want := range map[time.Duration]string{600 * time.Millisecond: "v2", 5 * time.Second: "v1"} {
		t.Run(delay.String(), func(t *testing.T) {
			inWorld(t, func(t *testing.T, w *world) {
				var slow, repaired sync.Map
				servers := w.scripted(20, func(h host.Host, _ network.Stream, request *pb.Message) (*pb.Message, bool, bool) {
					_, isSlow := slow.Load(h.ID())
					reply := &pb.Message{Type: request.GetType(), Record: &pb.Record{Key: request.GetKey(), Value: []byte("v1")}}
					switch {
					case request.GetType() == pb.Message_PUT_VALUE:
						repaired.Store(h.ID(), string(request.GetRecord().GetValue()))
					case request.GetType() == pb.Message_GET_PROVIDERS && isSlow:
						time.Sleep(delay)
						return &pb.Message{Type: request.GetType(), ProviderPeers: []*pb.Message_Peer{testnet.Entry(testnet.Info(h))}}, true, true
					case request.GetType() == pb.Message_GET_VALUE && isSlow:
						time.Sleep(delay)
						reply.Record.Value = []byte("v2")
					}
					return reply, true, request.GetType() == pb.Message_GET_VALUE
				})
				for _, server := range servers[:5] {
					slow.Store(server.ID, true)
				}
				n := w.node(asClient, coord.WithBootstrapPeers(servers[19]))
				time.Sleep(time.Minute)

				var value []byte
				require.Less(t, took(func() { value, _ = n.GetValue(t.Context(), "/v/key") }), 2500*time.Millisecond)
				require.Equal(t, want, string(value))
				time.Sleep(10 * time.Second)
				for _, server := range servers[5:] {
					last, _ := repaired.Load(server.ID)
					require.Equal(t, "v2", last)
				}
				providers, _ := n.FindProviders(t.Context(), testnet.Content("a"), 1)
				require.Equal(t, want == "v2", len(providers) == 1, "a search waits as long before it says that there is nothing")
			})
		})
	}
}

func TestAnOldCopyOfOursNeverDisplacesALaterWrite(t *testing.T) {
	const key = "/u/key"
	put := func(t *testing.T, n node, value string, options ...routing.Option) {
		require.NoError(t, n.PutValue(t.Context(), key, []byte(value), options...))
		time.Sleep(time.Second)
	}
	keep := func(t *testing.T, n node, value string) {
		require.NoError(t, n.StartRepublishing(t.Context(), key, []byte(value)))
		time.Sleep(time.Second)
	}
	for name, play := range map[string]func(t *testing.T, w *world, us, other node){
		"we republish, and write":         func(t *testing.T, _ *world, us, _ node) { keep(t, us, "one"); put(t, us, "two") },
		"we republish, and write offline": func(t *testing.T, _ *world, us, _ node) { keep(t, us, "one"); put(t, us, "two", routing.Offline) },
		"we republish, and another writes": func(t *testing.T, _ *world, us, other node) {
			keep(t, us, "one")
			put(t, other, "two")
		},
		"we hand ours over again after another has written": func(t *testing.T, _ *world, us, other node) {
			keep(t, us, "one")
			put(t, other, "two")
			keep(t, us, "one")
		},
		"another republishes, and then we do": func(t *testing.T, _ *world, us, other node) { keep(t, other, "one"); keep(t, us, "two") },
		"we read after another has written": func(t *testing.T, _ *world, us, other node) {
			put(t, us, "one")
			keep(t, other, "two")
			value, err := us.GetValue(t.Context(), key)
			require.NoError(t, err)
			require.Equal(t, []string{"two", "two"}, append(held(t, key, us), string(value)))
		},
		"ours waits for our link while another writes": func(t *testing.T, w *world, us, other node) {
			w.SetOffline(us.host, true)
			keep(t, us, "one")
			time.Sleep(time.Minute)
			keep(t, other, "two")
			w.SetOffline(us.host, false)
		},
	} {
		t.Run(name, func(t *testing.T) {
			inWorld(t, func(t *testing.T, w *world) {
				servers := w.servers(5, shortLives)
				us, other := w.node(asClient, through(servers[0]), shortLives), w.node(asClient, through(servers[0]), shortLives)
				time.Sleep(time.Second)
				play(t, w, us, other)
				var seen []string
				for range 5 * 60 {
					time.Sleep(time.Second)
					seen = slices.Compact(append(seen, held(t, key, servers[3])...))
				}
				require.Equal(t, len(seen)-1, slices.Index(seen, "two"), seen)
				require.Equal(t, all("two", 5), held(t, key, servers...))
			})
		})
	}
}

func TestTheRestOfAWriteDoesNotLandAfterALaterOne(t *testing.T) {
	// The first write is held up before it is sent, or on its way.
	for _, delayed := range []pb.Message_MessageType{pb.Message_FIND_NODE, pb.Message_PUT_VALUE} {
		t.Run(delayed.String(), func(t *testing.T) {
			inWorld(t, func(t *testing.T, w *world) {
				var slow atomic.Value
				var last sync.Map
				servers := w.scripted(5, func(h host.Host, _ network.Stream, request *pb.Message) (*pb.Message, bool, bool) {
					if request.GetType() == delayed && string(request.GetKey()) == "/u/key" && slow.CompareAndSwap(h.ID(), peer.ID("")) {
						time.Sleep(3 * time.Second)
					}
					if request.GetType() == pb.Message_PUT_VALUE {
						last.Store(h.ID(), string(request.GetRecord().GetValue()))
					}
					return nil, false, false
				})
				n := w.node(coord.WithBootstrapPeers(servers[0]))
				time.Sleep(5 * time.Second)
				slow.Store(servers[2].ID)
				require.NoError(t, errors.Join(n.PutValue(t.Context(), "/u/key", []byte("one")), n.PutValue(t.Context(), "/u/key", []byte("two"))))
				time.Sleep(10 * time.Second)
				for _, server := range servers {
					value, _ := last.Load(server.ID)
					require.Equal(t, "two", value)
				}
			})
		})
	}
}

func TestLargeValuesCrossASlowLinkBothWays(t *testing.T) {
	inWorld(t, func(t *testing.T, w *world) {
		servers, value := w.servers(20), "v"+strings.Repeat("1", 256<<10)
		w.Uplink, w.Downlink = 2_000_000, 2_000_000
		writer, reader := w.node(asClient, through(servers[0])), w.node(asClient, through(servers[0]))
		time.Sleep(30 * time.Second)
		result, err := writer.PutValueAll(t.Context(), "/v/key", []byte(value))
		require.NoError(t, err)
		require.Len(t, result.Peers, 20)
		got, err := reader.GetValue(t.Context(), "/v/key")
		require.NoError(t, err)
		require.Len(t, got, len(value))
		require.Zero(t, reader.Status().Suspects+writer.Status().Suspects)

		tooLarge := append([]byte("v"), make([]byte, 4<<20)...)
		require.Zero(t, took(func() {
			require.ErrorIs(t, writer.PutValue(t.Context(), "/v/key", tooLarge), coord.ErrInvalid)
			require.ErrorIs(t, writer.StartRepublishing(t.Context(), "/v/key", tooLarge), coord.ErrInvalid)
		}))
	})
}

// sleepingClock is a laptop's: its wall time can leap while its timers stand still.
type sleepingClock struct {
	clock.Clock
	slept atomic.Int64
}

func (c *sleepingClock) Now() time.Time { return c.Clock.Now().Add(time.Duration(c.slept.Load())) }

func TestAfterTheClockLeapsALookupStillPassesASilentPeer(t *testing.T) {
	for _, leap := range []time.Duration{8 * time.Hour, -8 * time.Hour} {
		t.Run(leap.String(), func(t *testing.T) {
			inWorld(t, func(t *testing.T, w *world) {
				var silent atomic.Value
				servers := w.scripted(6, func(h host.Host, _ network.Stream, _ *pb.Message) (*pb.Message, bool, bool) {
					return nil, true, silent.Load() == h.ID()
				})
				laptop := &sleepingClock{Clock: clock.New()}
				n := w.node(coord.WithBootstrapPeers(servers[0]), coord.WithClock(laptop))
				time.Sleep(3*time.Minute + 10*time.Second)
				silent.Store(servers[3].ID)
				laptop.slept.Store(int64(leap))
				require.Less(t, took(func() { lookUp(t, n, slices.Delete(slices.Clone(servers), 3, 4), "key") }), 500*time.Millisecond)
			})
		})
	}
}

func TestPeersThatDoNotSpeakTheProtocolAreLeftAloneUntilTheyDo(t *testing.T) {
	inWorld(t, func(t *testing.T, w *world) {
		var dials atomic.Int32
		var mute []peer.AddrInfo
		hosts := map[peer.ID]host.Host{}
		for range 100 {
			h := w.Host()
			h.Network().Notify(&network.NotifyBundle{ConnectedF: func(_ network.Network, conn network.Conn) {
				dials.Add(1)
				time.AfterFunc(time.Second, func() { _ = conn.Close() })
			}})
			mute, hosts[h.ID()] = append(mute, testnet.Info(h)), h
		}
		naming := w.scripted(1, func(_ host.Host, _ network.Stream, request *pb.Message) (*pb.Message, bool, bool) {
			return testnet.Referral(request, byDistance(string(request.GetKey()), mute)[:20]...), true, true
		})
		n := w.node(coord.WithBootstrapPeers(naming...))
		time.Sleep(time.Hour)
		require.LessOrEqual(t, dials.Swap(0), int32(len(mute)), "each is tried once")
		for hour := range 7 {
			time.Sleep(time.Hour)
			require.LessOrEqual(t, dials.Swap(0), int32(50), "hour %d", hour+2)
		}

		convert := byDistance(string(n.host.ID()), mute)[0]
		testnet.Script(hosts[convert.ID], protocolID, func(_ network.Stream, request *pb.Message) (*pb.Message, bool) {
			return testnet.Referral(request), true
		})
		time.Sleep(10 * time.Minute)
		closest, err := n.GetClosestPeers(t.Context(), string(n.host.ID()))
		require.NoError(t, err)
		require.Contains(t, closest, convert.ID, "a call does not wait as long as upkeep")
	})
}

func TestWhateverWasAcknowledgedIsSyncedWithinThreeSeconds(t *testing.T) {
	inWorld(t, func(t *testing.T, w *world) {
		var unsynced, failOnce atomic.Bool
		server := w.node(coord.WithDatastore(failstore.NewFailstore(memoryStore(), func(op string) error {
			switch {
			case op == "sync" && failOnce.Swap(false):
				return errors.New("disk trouble")
			case op == "sync", op == "put", op == "batch-commit":
				unsynced.Store(op != "sync")
			}
			return nil
		})))
		provider := w.node(asClient, through(server))
		for i := range 3 {
			failOnce.Store(i == 1)
			require.NoError(t, provider.Provide(t.Context(), testnet.Content(fmt.Sprint(i)), true))
			require.True(t, unsynced.Load())
			if i < 2 {
				time.Sleep(3 * time.Second)
			} else {
				require.NoError(t, server.Close())
			}
			require.False(t, unsynced.Load())
		}
	})
}
