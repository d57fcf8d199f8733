package record_test

import (
	"context"
	"errors"
	"fmt"
	"strings"
	"testing"
	"time"

	"github.com/ipfs/go-datastore"
	"github.com/ipfs/go-datastore/failstore"
	"github.com/ipfs/go-datastore/query"
	"github.com/stretchr/testify/require"

	"github.com/kadenza-dht/kadenza/internal/test/kadtest"
	"github.com/kadenza-dht/kadenza/kadt"
	"github.com/kadenza-dht/kadenza/record"
)

const now = kadtest.Epoch

var ctx = context.Background()

func ExampleStore() {
	store, _ := record.Open(ctx, record.Params{Swarm: kadt.Private("/example"), Config: new(kadt.DefaultConfig())})
	_ = store.AddProvider(ctx, now, "content", kadtest.Peer(1))
	for _, later := range []time.Duration{time.Hour, 48 * time.Hour} {
		providers, _ := store.Providers(nil, now.Add(later), kadt.KeyOf("content"))
		fmt.Println(later, len(providers))
	}
	// Output:
	// 1h0m0s 1
	// 48h0m0s 0
}

type store struct {
	*record.Store
	t       *testing.T
	damaged []string
}

func params(ds datastore.Batching) record.Params {
	return record.Params{
		Self: kadtest.ID(0), Swarm: kadt.Private("/test/kad/1.0.0"), Config: new(kadt.DefaultConfig()), Datastore: ds,
		Validators: record.Validators{"v": kadtest.Versions{}},
	}
}

func open(t *testing.T, ds datastore.Batching, change ...func(*kadt.Config)) *store {
	s, p := &store{t: t}, params(ds)
	for _, f := range change {
		f(p.Config)
	}
	p.Damaged = func(path string) { s.damaged = append(s.damaged, path) }
	var err error
	s.Store, err = record.Open(ctx, p)
	require.NoError(t, err)
	return s
}

func (s *store) put(after time.Duration, from int, key, value string) error {
	return s.PutValue(ctx, now.Add(after), kadtest.ID(from), key, []byte(value))
}

func (s *store) value(after time.Duration) string {
	r, err := s.GetValue(now.Add(after), "/v/key")
	require.NoError(s.t, err)
	if r == nil {
		return ""
	}
	return string(r.Value)
}

func (s *store) announce(after time.Duration, from int, key string) error {
	return s.AddProvider(ctx, now.Add(after), key, kadtest.Peer(from))
}

func (s *store) providers(after time.Duration, key string) []*kadt.Peer {
	providers, err := s.Providers(nil, now.Add(after), kadt.KeyOf(key))
	require.NoError(s.t, err)
	return providers
}

func entries(t *testing.T, ds datastore.Datastore) map[string]string {
	results, err := ds.Query(ctx, query.Query{})
	require.NoError(t, err)
	all := map[string]string{}
	for result := range results.Next() {
		all[result.Key] = string(result.Value)
	}
	return all
}

func TestTheBetterValueStaysAndTheSameBytesRenewIt(t *testing.T) {
	s := open(t, nil)
	require.NoError(t, s.put(0, 1, "/v/key", "v2"))
	require.ErrorIs(t, s.put(0, 2, "/v/key", "v1"), record.ErrStale)
	require.ErrorIs(t, s.put(0, 2, "/v/key", "junk"), record.ErrInvalid)
	require.NoError(t, s.put(40*time.Hour, 2, "/v/key", "v2"))
	require.Equal(t, "v2", s.value(88*time.Hour-1))
	require.Empty(t, s.value(88*time.Hour))
	require.NoError(t, s.put(88*time.Hour, 2, "/v/key", "v1"), "an expired value outranks nothing")
}

func TestProvidersComeFreshestFirstAndLoseTheirAddressesBeforeTheyExpire(t *testing.T) {
	s := open(t, nil)
	for i, from := range []int{1, 2, 1} {
		require.NoError(t, s.announce(time.Duration(i)*time.Hour, from, "key"))
	}
	require.Equal(t, []*kadt.Peer{kadtest.Peer(1), kadtest.Peer(2)}, s.providers(2*time.Hour, "key"))
	require.Equal(t, []*kadt.Peer{kadtest.Peer(1), kadtest.At(kadtest.Peer(2))}, s.providers(25*time.Hour, "key"))
	require.Equal(t, []*kadt.Peer{kadtest.At(kadtest.Peer(1))}, s.providers(49*time.Hour, "key"))

}

func TestQuotasHoldAcrossARestartAndExpiryFreesThem(t *testing.T) {
	ds := datastore.NewMapDatastore()
	limits := func(c *kadt.Config) {
		c.MaxProviderRecords, c.MaxProviderRecordsPerPeer, c.MaxValues, c.MaxValuesPerPeer = 3, 2, 4, 3
	}
	s := open(t, ds, limits)
	require.NoError(t, errors.Join(s.announce(0, 0, "own"), s.put(0, 0, "/v/own", "v1")), "our own records use up nobody's room")
	require.NoError(t, errors.Join(s.announce(0, 1, "a"), s.announce(0, 1, "b"), s.announce(0, 2, "a")))
	require.NoError(t, errors.Join(s.put(0, 1, "/v/a", "v"+strings.Repeat("1", 2500)), s.put(0, 2, "/v/b", "v1")))

	for _, s := range []*store{s, open(t, ds, limits)} {
		require.ErrorContains(t, s.announce(0, 1, "c"), "MaxProviderRecordsPerPeer is 2")
		require.ErrorContains(t, s.announce(0, 3, "c"), "MaxProviderRecords is 3")
		require.ErrorContains(t, s.put(0, 1, "/v/c", "v1"), "MaxValuesPerPeer is 3")
		require.ErrorIs(t, s.put(0, 3, "/v/c", "v1"), record.ErrQuota)
		require.NoError(t, errors.Join(s.announce(0, 1, "a"), s.put(0, 2, "/v/b", "v2")), "renewing needs no room")
	}
	require.NoError(t, s.Collect(ctx, now.Add(48*time.Hour)))
	require.Len(t, entries(t, ds), 1, "only the version is left")
	require.NoError(t, errors.Join(s.announce(48*time.Hour, 1, "c"), s.put(48*time.Hour, 1, "/v/c", "v1")))
}

func TestOnePeersMillionKeysLeaveOthersRecordsAlone(t *testing.T) {
	s, greedy := open(t, nil, func(c *kadt.Config) { c.MaxProviderRecordsPerPeer = 1000 }), kadtest.Peer(2)
	require.NoError(t, s.announce(0, 1, "key"))
	refused := 0
	for i := range 1_000_000 {
		if s.AddProvider(ctx, now, fmt.Sprint(i), greedy) != nil {
			refused++
		}
	}
	require.Equal(t, 999_000, refused)
	require.Len(t, s.providers(0, "key"), 1)
	require.NoError(t, s.announce(0, 3, "key"))
}

func TestAFailedWriteIsReportedAndCountsForNothing(t *testing.T) {
	broken := errors.New("disk full")
	s := open(t, failstore.NewFailstore(datastore.NewMapDatastore(), func(op string) error {
		return map[string]error{"put": broken, "batch-commit": broken}[op]
	}))
	require.ErrorIs(t, s.put(0, 1, "/v/key", "v1"), broken)
	require.ErrorIs(t, s.announce(0, 1, "key"), broken)
	_, err := s.Keep(ctx, []kadt.Item{{Target: kadt.NewTarget("key")}})
	require.ErrorIs(t, err, broken)
	values, providers := s.Counts()
	kept, _ := s.KeptCounts()
	require.Zero(t, values+providers+kept)
}

func TestPagesComeInOrderAndASaveRespectsLaterChanges(t *testing.T) {
	s := open(t, nil)
	var items []kadt.Item
	for i := range 500 {
		items = append(items, kadt.Item{Target: kadt.NewTarget(fmt.Sprint(i))})
	}
	_, err := s.Keep(ctx, items) // which sorts them
	require.NoError(t, err)
	page, err := s.LoadPage(&kadt.Page{From: items[100].Target.Key.Head(), To: 1<<64 - 1, Limit: 50})
	require.NoError(t, err)
	require.True(t, page.More)
	for i := range page.Items {
		require.Equal(t, items[100+i].Target, page.Items[i].Target)
		page.Items[i].Pending, page.Items[i].Published = false, now
	}

	require.NoError(t, s.Drop(ctx, items[100:110]))
	require.NoError(t, s.SavePage(ctx, page))
	kept, pending := s.KeptCounts()
	require.Equal(t, []int{490, 450}, []int{kept, pending})
	for before, want := range map[kadt.Time]int{0: 450, now: 450, now + 1: 490} {
		page, err = s.LoadPage(&kadt.Page{To: 1<<64 - 1, Before: before, Limit: 1000})
		require.NoError(t, err)
		require.Len(t, page.Items, want)
	}
	again, err := s.Keep(ctx, items[120:130])
	require.NoError(t, err)
	require.Nil(t, again, "keys that are being provided keep their schedule")
}

func TestProviderKeys(t *testing.T) {
	require.NoError(t, record.CheckProviderKey(kadt.Private("/p"), strings.Repeat("k", 80)))
	require.NoError(t, record.CheckProviderKey(kadt.LAN(), string(kadtest.ID(1))))
	require.ErrorIs(t, record.CheckProviderKey(kadt.Private("/p"), strings.Repeat("k", 81)), record.ErrInvalid)
	require.ErrorIs(t, record.CheckProviderKey(kadt.Private("/p"), ""), record.ErrInvalid)
	require.ErrorIs(t, record.CheckProviderKey(kadt.Amino(), "plain"), record.ErrInvalid)
}
