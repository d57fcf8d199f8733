package record_test

import (
	"context"
	"testing"
	"time"

	"github.com/ipfs/go-datastore"
	"github.com/libp2p/go-libp2p/core/peer"
	"github.com/stretchr/testify/require"

	"github.com/kadenza-dht/kadenza/internal/test/kadtest"
	"github.com/kadenza-dht/kadenza/kadt"
)

type countedReads struct {
	datastore.Batching
	reads int
}

func (d *countedReads) Get(ctx context.Context, key datastore.Key) ([]byte, error) {
	d.reads++
	return d.Batching.Get(ctx, key)
}

func TestOnlyAKeyWithAnotherProviderIsReadForAnAnnouncement(t *testing.T) {
	ds := &countedReads{Batching: datastore.NewMapDatastore()}
	for _, key := range []string{"first life", "second life"} {
		s := open(t, ds)
		providers := func(after time.Duration, key string) []peer.ID {
			found, err := s.Providers(nil, now.Add(after), kadt.KeyOf(key))
			require.NoError(t, err)
			return kadtest.IDs(found)
		}
		ds.reads = 0
		require.Empty(t, providers(0, key))
		require.NoError(t, s.announce(0, 1, key))
		require.NoError(t, s.announce(0, 1, "sole")) // after a restart, that renews
		require.NoError(t, s.announce(time.Hour, 1, key))
		require.Zero(t, ds.reads)

		require.NoError(t, s.announce(0, 2, key))
		require.NoError(t, s.announce(time.Hour, 1, key))
		require.Equal(t, []peer.ID{kadtest.ID(1), kadtest.ID(2)}, providers(0, key))
		require.Len(t, providers(0, "first life"), 2)
	}
	s := open(t, ds)
	require.NoError(t, s.Collect(ctx, now.Add(48*time.Hour)))
	ds.reads = 0
	require.NoError(t, s.announce(48*time.Hour, 1, "first life"))
	require.NoError(t, s.announce(48*time.Hour, 2, "sole"))
	require.Zero(t, ds.reads)
	_, records := s.Counts()
	require.Equal(t, 3, records)
}
