package sim_test

import (
	"fmt"
	"slices"
	"testing"
	"time"

	"github.com/ipfs/go-datastore"
	"github.com/stretchr/testify/require"

	"github.com/kadenza-dht/kadenza/kadt"
	"github.com/kadenza-dht/kadenza/sim"
)

// wipeable is a disk that can be replaced by an empty one.
type wipeable struct{ datastore.Batching }

func newWipeable() *wipeable { return &wipeable{datastore.NewMapDatastore()} }

func (w *wipeable) wipe() { w.Batching = datastore.NewMapDatastore() }

// publishing returns a client that has announced keys, and come to rest.
func publishing(tb testing.TB, net *sim.Network, keys []string) *sim.Node {
	publisher := add(tb, net, sim.Spec{Mode: kadt.ModeClient})
	require.NoError(tb, publisher.StartProviding(keys...))
	net.Advance(20 * time.Minute)
	return publisher
}

func TestAPublisherWritesToANewcomerAndToNobodyElse(t *testing.T) {
	t.Parallel()
	net, all := network(t, 30), keys(500)
	publisher := publishing(t, net, all)
	require.NoError(t, publisher.StartRepublishing("/v/kept", []byte("v1")))
	net.Advance(time.Minute)
	before, sent := publisher.Kept(all[0]).Published, traffic(net)

	newcomer := add(t, net, sim.Spec{})
	net.Advance(15 * time.Minute)
	require.EqualValues(t, 1, reach(net, all))
	owed := slices.DeleteFunc(slices.Clone(all), func(key string) bool { return !slices.Contains(net.Closest(key), newcomer) })
	require.Equal(t, len(owed), sent[kadt.AddProvider])
	require.LessOrEqual(t, sent[kadt.PutValue], 2, "from the publisher, and from a holder")
	require.Equal(t, before, publisher.Kept(all[0]).Published, "the other holders' records are no fresher")
}

func TestAPublisherNoticesServersThatItsTableHasNoRoomFor(t *testing.T) {
	t.Parallel()
	net, key := network(t, 300), sim.Key(0)
	prefix := fmt.Sprintf("%064b", kadt.KeyOf(key).Head())[:10]
	publisher := add(t, net, sim.Spec{Mode: kadt.ModeClient, Prefix: map[byte]string{'0': "1", '1': "0"}[prefix[0]]})
	require.NoError(t, publisher.StartProviding(key))
	net.Advance(30 * time.Minute)
	table := publisher.Status().Table
	for range 12 {
		add(t, net, sim.Spec{Prefix: prefix})
	}
	net.Advance(15 * time.Minute)
	require.Equal(t, table, publisher.Status().Table)
	require.EqualValues(t, 1, reach(net, []string{key}))
}

func TestAKeyThatSomeServersRefusedIsNotFinished(t *testing.T) {
	t.Parallel()
	for _, count := range []int{1, 100} {
		net, all := network(t, 10), keys(count)
		for _, server := range net.Nodes()[:3] {
			server.Intercept(func(_ *sim.Node, request *kadt.Message) sim.Fate {
				return sim.Fate{Refuse: request.Type == kadt.AddProvider}
			})
		}
		publisher := publishing(t, net, all)
		net.Advance(3 * time.Hour)
		item := publisher.Kept(all[0])
		require.Equal(t, []int{7, 3}, []int{item.Holders, item.Lacking})
		for _, server := range net.Nodes()[:3] {
			server.Intercept(nil)
		}
		net.Advance(15 * time.Minute)
		item = publisher.Kept(all[0])
		require.Equal(t, []int{10, 0}, []int{item.Holders, item.Lacking})
		require.EqualValues(t, 1, reach(net, all))
	}
}

func TestAPublisherMakesUpForWhatChangedWhileItWasDown(t *testing.T) {
	t.Parallel()
	net, all := network(t, 5), keys(100)
	publisher := publishing(t, net, all)
	publisher.Stop()
	for range 60 {
		add(t, net, sim.Spec{})
	}
	net.Advance(time.Hour)
	publisher.Start()
	net.Advance(2 * time.Minute)
	require.EqualValues(t, 1, reach(net, all))
}

func TestAnAddressThatFlapsForADayIsAnnouncedTwentyTimesAndThenForGood(t *testing.T) {
	t.Parallel()
	net, all := network(t, 3), keys(20)
	publisher, sent := publishing(t, net, all), traffic(net)
	for range 24 * 60 {
		publisher.Move()
		net.Advance(time.Minute)
	}
	require.LessOrEqual(t, sent[kadt.AddProvider], 22*3*len(all), "the cycle is one of them")
	net.Advance(11 * time.Minute)
	require.Equal(t, []*kadt.Peer{net.Nodes()[0].FindPeer(publisher).Result.Peers[0]}, net.Nodes()[1].Providers(all[0]))
}

func TestANodeThatMovesLooksItselfUpButNotAtEveryFlap(t *testing.T) {
	net := network(t, 60)
	node, lookups := add(t, net, sim.Spec{Mode: kadt.ModeClient}), 0
	net.Advance(25 * time.Minute)
	node.Move()
	net.Advance(2 * time.Second)
	require.NoError(t, net.Nodes()[30].FindPeer(node).Result.Err)

	nearest := net.Closest(string(node.ID()))[0]
	nearest.Intercept(func(from *sim.Node, request *kadt.Message) sim.Fate {
		if from == node && request.Key == string(node.ID()) {
			lookups++
		}
		return sim.Fate{}
	})
	for range 3600 {
		node.Move()
		net.Advance(time.Second)
	}
	require.Less(t, lookups, 40)
}

// overhead returns how many requests a swarm without churn sends in some hours, as a share of
// what it sends if records do not follow. Every server holds values and keeps keys of its own.
func overhead(tb testing.TB, servers, values int, hours time.Duration, change ...func(*sim.World)) float64 {
	requests := func(follow bool) (all int) {
		net := network(tb, servers, append(change, func(w *sim.World) { w.Swarm.RecordsFollow = follow })...)
		write(tb, net, values)
		for i, server := range net.Nodes()[:servers] {
			for j := range 10 {
				require.NoError(tb, server.StartProviding(sim.Key(10*i+j)))
			}
		}
		net.Advance(30 * time.Minute)
		sent := traffic(net)
		net.Advance(hours * time.Hour)
		for _, n := range sent {
			all += n
		}
		return all
	}
	return float64(requests(true)) / float64(requests(false))
}

func TestAStableSwarmSendsATenthMoreAtMost(t *testing.T) {
	t.Parallel()
	for _, servers := range []int{3, 25, 100} {
		share := overhead(t, servers, 200, 2)
		t.Logf("%d servers: %.3f", servers, share)
		require.LessOrEqual(t, share, 1.1)
	}
}

func TestEveryPublisherOfAPopularKeyNoticesThatAServerHasLostIt(t *testing.T) {
	t.Parallel()
	net, disk := network(t, 2), newWipeable()
	server := add(t, net, sim.Spec{Datastore: disk})
	var publishers []*sim.Node
	for i := range 30 {
		publishers = append(publishers, add(t, net, sim.Spec{Mode: kadt.ModeClient, LastMile: time.Duration(i) * 10 * time.Millisecond}))
		require.NoError(t, publishers[i].StartProviding(sim.Key(0)))
	}
	net.Advance(time.Hour)
	server.Stop()
	disk.wipe()
	server.Start()
	net.Advance(time.Minute)
	require.Len(t, server.Providers(sim.Key(0)), len(publishers))
}
