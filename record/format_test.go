package record_test

import (
	"encoding/hex"
	"errors"
	"flag"
	"fmt"
	"maps"
	"os"
	"slices"
	"strings"
	"testing"
	"time"

	"github.com/ipfs/go-datastore"
	"github.com/stretchr/testify/require"

	"github.com/kadenza-dht/kadenza/internal/test/kadtest"
	"github.com/kadenza-dht/kadenza/kadt"
	"github.com/kadenza-dht/kadenza/record"
)

var writeFixture = flag.String("write-fixture", "", "write a store of the present format to this new file")

var savedServers = &kadt.Page{From: 1 << 56, To: 1<<57 - 1, Before: now, Servers: []kadt.Server{
	{Peer: kadtest.Peer(5), Named: now, Answered: now, RoundTrip: 30 * time.Millisecond, Listed: true}, {Peer: kadtest.Peer(6), Failed: now},
}}

var savedLedger = &kadt.Page{From: 1 << 56, Ledger: []kadt.Holder{{Peer: kadtest.Peer(7), Radius: 1 << 60, Until: now}}}

// fill stores one of everything.
func fill(t *testing.T, ds datastore.Batching) {
	s := open(t, ds)
	key, value := kadt.Item{Target: kadt.NewTarget("kept")}, kadt.Item{Target: kadt.NewTarget("/v/kept"), Value: []byte("v3")}
	_, err := s.Keep(ctx, []kadt.Item{key, value})
	key.Published, key.Holders, key.Lacking, key.Marks = now, 19, 1, []byte("marks")
	for from := range 34 {
		require.NoError(t, s.announce(time.Duration(from), 10+from, "popular"))
	}
	require.NoError(t, errors.Join(err,
		s.PutRecord(ctx, now, kadtest.ID(1), &kadt.Record{Key: "/v/key", Value: []byte("v1"), Stamp: 77}), s.announce(0, 1, "key"), s.announce(time.Second, 2, "key"),
		s.SaveServers(ctx, savedServers), s.SaveTable(ctx, []*kadt.Peer{kadtest.Peer(3), kadtest.Peer(4)}),
		s.SavePage(ctx, &kadt.Page{Items: []kadt.Item{key}, Cursor: &kadt.Cursor{Position: 1 << 63, Due: now, Announced: kadtest.Peer(0)}}),
		s.Announce(ctx, now, kadtest.Peer(1), &kadt.Message{Key: "brief", Lifetime: time.Minute, Stamp: 88}), s.SaveLedger(ctx, savedLedger),
	))
	_, err = s.BeginWithdrawal(ctx, now, []kadt.Item{{Target: kadt.NewTarget("withdrawn")}}, true)
	require.NoError(t, err)
}

// A released fixture never changes. A new format adds one.
func TestEveryReleasedFormatOpensWhole(t *testing.T) {
	if *writeFixture != "" {
		ds := datastore.NewMapDatastore()
		fill(t, ds)
		all, text := entries(t, ds), ""
		for _, key := range slices.Sorted(maps.Keys(all)) {
			text += fmt.Sprintf("%s %x\n", key, all[key])
		}
		require.NoError(t, os.WriteFile(*writeFixture, []byte(text), 0o600))
	}
	for version := 1; version <= 4; version++ {
		text, err := os.ReadFile(fmt.Sprintf("testdata/store-v%d.txt", version))
		require.NoError(t, err)
		ds := datastore.NewMapDatastore()
		for line := range strings.Lines(string(text)) {
			value, err := hex.DecodeString(strings.Fields(line)[1])
			require.NoError(t, errors.Join(err, ds.Put(ctx, datastore.RawKey(strings.Fields(line)[0]), value)))
		}

		s := open(t, ds)
		require.Equal(t, "v1", s.value(0))
		if version >= 4 {
			listings, ends, listErr := s.Listings(now, kadt.KeyOf("brief"))
			events, eventsErr := s.Withdrawals()
			page, pageErr := s.LoadWithdrawal(now, 1)
			require.NoError(t, errors.Join(listErr, eventsErr, pageErr))
			require.Equal(t, []kadt.Listing{{Peer: kadtest.Peer(1), Stamp: 88}}, listings)
			require.Equal(t, now.Add(time.Minute), ends)
			require.Equal(t, []kadt.Event{{Kind: kadt.LedgerRestored, Page: savedLedger}, {Kind: kadt.Withdrawn, Page: &kadt.Page{Job: 1}}}, events)
			require.Equal(t, []kadt.Item{{Target: kadt.NewTarget("withdrawn")}}, page.Items)
		}
		require.Equal(t, []*kadt.Peer{kadtest.Peer(2), kadtest.Peer(1)}, s.providers(time.Hour, "key"))
		table, tableErr := s.Table()
		resume, resumeErr := s.Resume()
		key, keyErr := s.Kept(kadt.KeyOf("kept"))
		value, valueErr := s.Kept(kadt.KeyOf("/v/kept"))
		require.NoError(t, errors.Join(tableErr, resumeErr, keyErr, valueErr))
		require.Equal(t, []*kadt.Peer{kadtest.Peer(3), kadtest.Peer(4)}, table)
		require.Equal(t, &kadt.Cursor{Position: 1 << 63, Due: now, Announced: kadtest.Peer(0)}, resume.Cursor)
		want := &kadt.Item{Target: kadt.NewTarget("kept"), Published: now, Holders: 19}
		if version >= 2 {
			want.Lacking, want.Marks = 1, []byte("marks")
			require.Len(t, s.providers(time.Hour, "popular"), 34)
			servers, err := s.Servers()
			require.NoError(t, err)
			require.Equal(t, []*kadt.Page{savedServers}, servers)
		}
		held, err := s.GetValue(now, "/v/key")
		require.NoError(t, err)
		require.Equal(t, version >= 3, held.Stamp == 77)
		require.Equal(t, want, key)
		require.Equal(t, &kadt.Item{Target: kadt.NewTarget("/v/kept"), Value: []byte("v3"), Pending: true}, value)
		require.Empty(t, s.damaged)

		// A release that would miss what this one adds must refuse the store from then on.
		require.NoError(t, s.announce(time.Hour, 3, "key"))
		require.Contains(t, slices.Collect(maps.Values(entries(t, ds))), "4")
		require.Len(t, open(t, ds).providers(time.Hour, "key"), 3)
	}
}

func TestEachCorruptEntryIsSkippedAndReported(t *testing.T) {
	whole := datastore.NewMapDatastore()
	fill(t, whole)
	for path, entry := range entries(t, whole) {
		for _, damaged := range []string{"", entry[:len(entry)/2], entry[:len(entry)/2] + "\xfe" + entry[len(entry)/2+1:]} {
			if strings.HasSuffix(path, "/version") {
				continue
			}
			ds := datastore.NewMapDatastore()
			fill(t, ds)
			require.NoError(t, ds.Put(ctx, datastore.RawKey(path), []byte(damaged)))

			s := open(t, ds)
			_, tableErr := s.Table()
			_, resumeErr := s.Resume()
			_, pageErr := s.LoadPage(&kadt.Page{To: 1<<64 - 1, Limit: 100})
			_, serversErr := s.Servers()
			_, ledgerErr := s.Withdrawals()
			require.NoError(t, errors.Join(tableErr, resumeErr, pageErr, serversErr, ledgerErr))
			require.Equal(t, []string{path}, s.damaged)
			require.Equal(t, strings.Contains(path, "/v/"), s.value(0) == "")
			ofProviders := strings.Contains(path, "/p/") || strings.Contains(path, "/o/")
			require.Equal(t, ofProviders, len(s.providers(0, "key"))+len(s.providers(0, "popular"))+len(s.providers(0, "brief")) < 37)
			fill(t, ds)
		}
	}
}

func TestAFormatFromTheFutureIsRefusedUntouched(t *testing.T) {
	ds := datastore.NewMapDatastore()
	fill(t, ds)
	for path := range entries(t, ds) {
		if strings.HasSuffix(path, "/version") {
			require.NoError(t, ds.Put(ctx, datastore.RawKey(path), []byte("5")))
		}
	}
	before := entries(t, ds)
	_, err := record.Open(ctx, params(ds))
	require.ErrorIs(t, err, record.ErrFormat)
	require.ErrorContains(t, err, `version "5"`)
	require.Equal(t, before, entries(t, ds))

	for path := range before {
		require.NoError(t, ds.Put(ctx, datastore.RawKey(path), []byte{0}))
	}
	_, err = record.Open(ctx, params(ds))
	require.ErrorContains(t, err, "is damaged")

	other := params(ds)
	other.Swarm = kadt.LAN()
	s, err := record.Open(ctx, other)
	require.NoError(t, err, "another swarm's part of the datastore is its own")
	values, providers := s.Counts()
	require.Zero(t, values+providers)
}
