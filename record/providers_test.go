package record_test

import (
	"context"
	"encoding/base64"
	"encoding/binary"
	"errors"
	"fmt"
	"hash/crc32"
	"slices"
	"strings"
	"testing"
	"time"

	"github.com/ipfs/go-datastore"
	"github.com/ipfs/go-datastore/failstore"
	"github.com/libp2p/go-libp2p/core/peer"
	"github.com/stretchr/testify/require"
	"pgregory.net/rapid"

	"github.com/kadenza-dht/kadenza/internal/test/kadtest"
	"github.com/kadenza-dht/kadenza/kadt"
	"github.com/kadenza-dht/kadenza/record"
)

// metered counts the bytes that are written to a datastore.
type metered struct {
	datastore.Batching
	bytes int
}

func (m *metered) Put(ctx context.Context, key datastore.Key, value []byte) error {
	m.bytes += len(value)
	return m.Batching.Put(ctx, key, value)
}

func (m *metered) Batch(context.Context) (datastore.Batch, error) {
	return datastore.NewBasicBatch(m), nil
}

func TestAKeyKeepsItsFreshestProvidersAndAnAnnouncementRewritesFewOfThem(t *testing.T) {
	ds := &metered{Batching: datastore.NewMapDatastore()}
	s := open(t, ds)
	var want []peer.ID
	for from := 1; from <= 1500; from++ {
		ds.bytes = 0
		require.NoError(t, s.announce(time.Duration(from), from, "popular"))
		require.Less(t, ds.bytes, 8<<10, "all of them take 43 KiB")
		want = slices.Insert(want, 0, kadtest.ID(from))
	}
	for _, s := range []*store{s, open(t, ds)} {
		require.Equal(t, want[:1024], kadtest.IDs(s.providers(time.Hour, "popular")))
		_, count := s.Counts()
		require.Equal(t, 1024, count)
	}
	require.NoError(t, s.Collect(ctx, now.Add(49*time.Hour)))
	require.Len(t, entries(t, ds), 1, "only the version is left")
}

func TestProvidersMatchAPlainListWhateverHappens(t *testing.T) {
	rapid.Check(t, func(r *rapid.T) {
		type announcement struct {
			from int
			at   time.Duration
		}
		limit := rapid.SampledFrom([]int{1, 5, 32, 33, 60}).Draw(r, "limit")
		configure := func(c *kadt.Config) { c.MaxProvidersPerKey = limit }
		ds, clock := datastore.NewMapDatastore(), time.Duration(0)
		s := open(t, ds, configure)
		var model []announcement
		r.Repeat(map[string]func(*rapid.T){
			"announce": func(r *rapid.T) {
				for _, from := range rapid.SliceOfN(rapid.IntRange(1, 80), 1, 50).Draw(r, "providers") {
					clock += time.Second
					require.NoError(r, s.announce(clock, from, "key"))
					model = slices.DeleteFunc(model, func(a announcement) bool { return a.from == from })
					model = slices.Insert(model, 0, announcement{from, clock})[:min(len(model)+1, limit)]
				}
			},
			"wait":    func(*rapid.T) { clock += 20 * time.Hour },
			"restart": func(*rapid.T) { s = open(t, ds, configure) },
			"collect": func(r *rapid.T) {
				require.NoError(r, s.Collect(ctx, now.Add(clock)))
				_, count := s.Counts()
				require.Len(r, s.providers(clock, "key"), count)
			},
			"": func(r *rapid.T) {
				var want []peer.ID
				for _, a := range model {
					if clock-a.at < 48*time.Hour {
						want = append(want, kadtest.ID(a.from))
					}
				}
				require.Equal(r, want, kadtest.IDs(s.providers(clock, "key")))
			},
		})
	})
}

func TestTheLongEntryOfAVersionOneStoreIsSpreadOutByItsNextAnnouncement(t *testing.T) {
	ds, key := datastore.NewMapDatastore(), kadt.KeyOf("key")
	require.NoError(t, open(t, ds).announce(0, 1, "key"))
	var entry []byte
	var want []peer.ID
	for from := 1; from <= 256; from++ {
		want = append(want, kadtest.ID(from))
		entry = append(append(entry, byte(len(kadtest.ID(from)))), kadtest.ID(from)...)
		entry = binary.BigEndian.AppendUint64(entry, uint64(now)-uint64(from))
	}
	entry = binary.BigEndian.AppendUint32(entry, crc32.Checksum(entry, crc32.MakeTable(crc32.Castagnoli)))
	for path := range entries(t, ds) {
		if strings.HasSuffix(path, "/p/"+base64.RawURLEncoding.EncodeToString(key[:])) {
			require.NoError(t, ds.Put(ctx, datastore.RawKey(path), entry))
		} else if strings.HasSuffix(path, "/version") {
			require.NoError(t, ds.Put(ctx, datastore.RawKey(path), []byte("1")))
		}
	}
	s := open(t, ds)
	require.Equal(t, want, kadtest.IDs(s.providers(0, "key")))
	require.NoError(t, s.announce(0, 300, "key"))
	require.Equal(t, append([]peer.ID{kadtest.ID(300)}, want...), kadtest.IDs(open(t, ds).providers(0, "key")))
}

func TestAnnouncementsGatherOnlyWhileTheDatastoreWorksAndNoneIsLost(t *testing.T) {
	var broken error
	writes, disk := 0, datastore.NewMapDatastore()
	p := params(failstore.NewFailstore(disk, func(op string) error {
		if op != "put" && op != "batch-commit" {
			return nil
		}
		writes++
		return broken
	}))
	p.Unsynced = func() {}
	inner, err := record.Open(ctx, p)
	require.NoError(t, err)
	s := &store{Store: inner, t: t}
	for i := range 100 {
		require.NoError(t, s.announce(0, 1, fmt.Sprint(i)))
		require.Len(t, s.providers(0, fmt.Sprint(i)), 1)
	}
	require.Equal(t, 1, writes)

	broken = errors.New("disk full")
	require.ErrorIs(t, s.Sync(ctx), broken)
	require.ErrorIs(t, s.announce(0, 1, "another"), broken)
	broken = nil
	require.NoError(t, s.Sync(ctx))
	_, count := open(t, disk).Counts()
	require.Equal(t, 100, count)
}
