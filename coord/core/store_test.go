package core_test

import (
	"testing"
	"time"

	"github.com/stretchr/testify/require"

	"github.com/kadenza-dht/kadenza/coord/core"
	"github.com/kadenza-dht/kadenza/internal/test/kadtest"
	"github.com/kadenza-dht/kadenza/kadt"
)

func quietCore(t *testing.T) func(time.Duration, kadt.Event) []kadt.Command {
	cfg := kadt.DefaultConfig()
	cfg.RefreshInterval = 1000 * time.Hour
	c, err := core.New(kadtest.Epoch, core.Params{Self: kadtest.ID(0), Swarm: kadt.Private("/test"), Config: cfg})
	require.NoError(t, err)
	return func(d time.Duration, ev kadt.Event) []kadt.Command { return c.Step(kadtest.Epoch.Add(d), ev, nil) }
}

func TestTheCoreSchedulesSavingSyncingAndCollecting(t *testing.T) {
	at := quietCore(t)
	tick, peers := kadt.Event{Kind: kadt.Tick}, []*kadt.Peer{kadtest.Peer(1), kadtest.Peer(2)}
	at(0, kadt.NewRestored(peers[:1], true))
	at(0, kadt.NewStoreOpened(true))
	require.Empty(t, kadtest.Of(kadt.SaveTable, at(4*time.Second, tick)))
	require.Equal(t, peers[:1], kadtest.Of(kadt.SaveTable, at(5*time.Second, tick))[0].Peers)
	require.Empty(t, kadtest.Of(kadt.SaveTable, at(6*time.Second, kadt.NewRestored(peers, true))))
	require.ElementsMatch(t, peers, kadtest.Of(kadt.SaveTable, at(35*time.Second, tick))[0].Peers)

	require.Empty(t, at(100*time.Second, kadt.Event{Kind: kadt.Unsynced}), "the table has not changed")
	require.Equal(t, []kadt.Command{{Kind: kadt.Sync}}, at(101*time.Second, tick))
	require.Len(t, kadtest.Of(kadt.SaveTable, at(102*time.Second, kadt.Event{Kind: kadt.StoreFailed})), 1)
	require.Equal(t, []kadt.Command{{Kind: kadt.Sync}}, at(103*time.Second, tick))
	require.Len(t, kadtest.Of(kadt.Collect, at(time.Hour, tick)), 1)
}

func TestAStoreInMemoryIsOnlyCollected(t *testing.T) {
	at := quietCore(t)
	at(0, kadt.NewRestored([]*kadt.Peer{kadtest.Peer(1)}, true))
	at(0, kadt.NewStoreOpened(false))
	at(0, kadt.Event{Kind: kadt.Unsynced})
	require.Equal(t, []kadt.Command{{Kind: kadt.Collect}}, at(time.Hour, kadt.Event{Kind: kadt.Tick}))
}

func TestThePeersOfTheTwoWidestBucketsAreProtected(t *testing.T) {
	at := quietCore(t)
	for bucket, protected := range []bool{true, true, false} {
		peers := kadtest.InBucket(kadtest.Peer(0).Key(), bucket, 1)
		require.Equal(t, []kadt.Command{kadt.NewAdded(peers[0], protected)}, kadtest.Of(kadt.Added, at(0, kadt.NewRestored(peers, true))))
	}
}
