package record_test

import (
	"strings"
	"testing"
	"time"

	"github.com/ipfs/go-datastore"
	"github.com/stretchr/testify/require"

	"github.com/kadenza-dht/kadenza/internal/test/kadtest"
	"github.com/kadenza-dht/kadenza/kadt"
	"github.com/kadenza-dht/kadenza/record"
)

func (s *store) putRecord(after time.Duration, r kadt.Record) error {
	return s.PutRecord(ctx, now.Add(after), kadtest.ID(1), &r)
}

func TestATTLIsHonouredAcrossARestartAndNeitherShortensNorExceedsALifetime(t *testing.T) {
	ds := datastore.NewMapDatastore()
	lasts := func(d time.Duration) {
		t.Helper()
		require.NotEmpty(t, open(t, ds).value(d-1))
		require.Empty(t, open(t, ds).value(d))
	}
	put := func(ttl time.Duration) {
		require.NoError(t, open(t, ds).putRecord(0, kadt.Record{Key: "/v/key", Value: []byte("v1"), TTL: ttl}))
	}
	put(time.Hour)
	lasts(time.Hour)
	put(time.Second)
	lasts(time.Hour)
	put(1000 * time.Hour)
	lasts(48 * time.Hour)
}

func TestAValueThatIsCopiedAThousandTimesEndsWhenItWouldHave(t *testing.T) {
	const hop = 1234 * time.Millisecond
	for skew, tolerance := range map[time.Duration]time.Duration{0: 0, time.Hour: 1000 * time.Second} {
		holder, clock := open(t, nil), time.Duration(0)
		require.NoError(t, holder.put(0, 1, "/v/key", "v1"))
		for range 1000 {
			r, err := holder.GetValue(now.Add(clock), "/v/key")
			require.NoError(t, err)
			holder, clock = open(t, nil), clock+100*time.Millisecond+skew
			require.NoError(t, holder.putRecord(clock, *r))
			clock += hop
		}
		end := 48*time.Hour + 1000*skew
		require.NotEmpty(t, holder.value(end-tolerance-1))
		require.Empty(t, holder.value(end))
	}
}

func TestAmongEqualsACopyOfAnEarlierWriteLosesAndANewWriteWins(t *testing.T) {
	p := params(nil)
	p.Validators = record.Validators{"v": kadtest.Unranked{}}
	inner, err := record.Open(ctx, p)
	require.NoError(t, err)
	s := &store{Store: inner, t: t}
	require.NoError(t, s.put(time.Hour, 1, "/v/key", "second"))
	first := kadt.Record{Key: "/v/key", Value: []byte("first"), Received: now, TTL: 46 * time.Hour}
	require.ErrorIs(t, s.putRecord(2*time.Hour, first), record.ErrStale)
	third := kadt.Record{Key: "/v/key", Value: []byte("third"), Received: now.Add(2 * time.Hour), TTL: 47 * time.Hour}
	require.NoError(t, s.putRecord(3*time.Hour, third))
	require.NoError(t, s.putRecord(4*time.Hour, kadt.Record{Key: "/v/key", Value: []byte("from Rust"), TTL: 36 * time.Hour}))
	require.Equal(t, "from Rust", s.value(5*time.Hour))
}

func TestUnknownFieldsOutlastARestartAndCountTowardsTheQuota(t *testing.T) {
	cfg := kadt.DefaultConfig()
	cfg.MaxValuesPerPeer = 4
	params := record.Params{Swarm: kadt.Private("/p"), Config: &cfg, Datastore: datastore.NewMapDatastore(), Validators: record.Validators{"": kadtest.Unranked{}}}
	put := func(key string) error {
		store, err := record.Open(t.Context(), params)
		require.NoError(t, err)
		return store.PutRecord(t.Context(), kadtest.Epoch, kadtest.ID(1), &kadt.Record{Key: key, Value: []byte("value"), Extra: strings.Repeat("x", 2<<10)})
	}
	require.NoError(t, put("first"))
	require.ErrorIs(t, put("second"), record.ErrQuota)
	store, err := record.Open(t.Context(), params)
	require.NoError(t, err)
	held, err := store.GetValue(kadtest.Epoch, "first")
	require.NoError(t, err)
	require.Len(t, held.Extra, 2<<10)
}
