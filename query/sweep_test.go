package query_test

import (
	"testing"
	"time"

	"github.com/stretchr/testify/require"

	"github.com/kadenza-dht/kadenza/internal/test/kadtest"
	"github.com/kadenza-dht/kadenza/kadt"
	"github.com/kadenza-dht/kadenza/query"
)

func newSweep(size *float64) *query.Sweep {
	return query.NewSweep(new(kadt.DefaultConfig()), func() float64 { return *size })
}

func loaded(load kadt.Command, items ...kadt.Item) kadt.Event {
	page := *load.Page
	page.Items = items
	return kadt.NewLoaded(&page, kadtest.Peer(0), nil)
}

func TestTheSweepRestsUntilItHasKeysAndHasJoined(t *testing.T) {
	size := 0.0
	s := newSweep(&size)
	require.Empty(t, s.Step(kadtest.Epoch, kadt.Event{Kind: kadt.Kept, Page: &kadt.Page{}}, nil))
	_, due := s.Deadline()
	require.False(t, due)

	size = 10
	require.NotEmpty(t, kadtest.Of(kadt.Load, s.Step(kadtest.Epoch, kadt.Event{Kind: kadt.Tick}, nil)))
}

func TestRegionsAreSpreadEvenlyFromTheSavedPosition(t *testing.T) {
	const region = 1 << 57 // 128 of them have 78 servers each
	s, now := newSweep(new(10_000.0)), kadtest.Epoch
	out := s.Step(now, kadt.Event{Kind: kadt.Kept, Page: &kadt.Page{Cursor: &kadt.Cursor{Position: 100 * region, Due: now}}}, nil)
	for turn := uint64(0); turn < 200; {
		if len(out) == 0 {
			now, _ = s.Deadline()
			out = s.Step(now, kadt.Event{Kind: kadt.Tick}, nil)
		}
		cmd := out[0]
		out = out[1:]
		if cmd.Kind != kadt.Load {
			continue
		}
		out = s.Step(now, loaded(cmd), out)
		if cmd.Page.Before != 0 {
			require.Equal(t, (100+turn)*region, cmd.Page.From)
			require.InDelta(t, time.Duration(turn)*22*time.Hour/128, now.Sub(kadtest.Epoch), float64(time.Millisecond))
			turn++
		}
	}
	require.Zero(t, s.Behind(now))
	require.Greater(t, s.Behind(now.Add(3*time.Hour)), 2*time.Hour)
}

func TestANewKeyGoesAheadOfTheBacklogAndIsRetriedIfNobodyTookIt(t *testing.T) {
	s, item := newSweep(new(10_000.0)), kadt.Item{Target: target, Pending: true}
	backlog := s.Step(kadtest.Epoch, kadt.Event{Kind: kadt.Kept, Page: &kadt.Page{}}, nil)
	require.Len(t, kadtest.Of(kadt.Load, backlog), 4, "four regions of pending keys")

	load := s.Step(kadtest.Epoch, kadt.Event{Kind: kadt.Kept, Page: &kadt.Page{Items: []kadt.Item{item}}}, nil)[0]
	require.Equal(t, target.Key.Head(), load.Page.From)
	run := s.Step(kadtest.Epoch, loaded(load, item), nil)[0]
	require.Equal(t, kadt.TaskProvide, run.Task.Kind)

	save := s.Step(kadtest.Epoch, kadt.NewFinished(new(*run.Task), &kadt.Result{Err: kadt.ErrNotStored}, true), nil)[0]
	require.Equal(t, []kadt.Item{item}, save.Page.Items)
	due, _ := s.Deadline()
	require.Equal(t, 10*time.Second, due.Sub(kadtest.Epoch))
}

func TestAMoveIsSavedOnlyOnceAllKeysHaveBeenAnnounced(t *testing.T) {
	before := kadtest.Peer(0)
	after := kadtest.At(before, "/ip4/192.0.2.77/tcp/4001")
	s := query.NewSweep(new(kadt.DefaultConfig()), func() float64 { return 10 })
	step := func(ev kadt.Event) []kadt.Command { return s.Step(kadtest.Epoch, ev, nil) }
	saved := func(load kadt.Command) *kadt.Peer {
		return kadtest.Of(kadt.Save, step(kadt.NewLoaded(load.Page, after, nil)))[0].Page.Cursor.Announced
	}
	step(kadt.NewMoved(after, true))
	loads := step(kadt.Event{Kind: kadt.Kept, Page: &kadt.Page{Cursor: &kadt.Cursor{Due: kadtest.Epoch, Announced: before}}})
	require.Len(t, loads, 2)
	ofPass, ofCycle := loads[0], loads[1]
	require.Equal(t, before, saved(ofCycle))
	require.Equal(t, after, saved(ofPass))
}
