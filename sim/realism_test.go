package sim_test

import (
	"cmp"
	"context"
	"runtime/metrics"
	"strings"
	"sync"
	"testing"
	"time"

	"github.com/stretchr/testify/require"

	"github.com/kadenza-dht/kadenza/sim"
)

func TestARunIsTheSameOnAnyNumberOfCores(t *testing.T) {
	t.Parallel()
	on := func(cores int) *sim.Result {
		return play(t, "churn", func(s *sim.Scenario) {
			s.Cores, s.Clients, s.Duration, s.Lookups, s.Reads, s.Records, s.KeptKeys = cores, 20, 20*time.Second, 40, 20, 4, 20
			s.Loss, s.Duplicates, s.Late, s.Silent, s.Turnover, s.ConnectionLimit = 0.02, 0.02, 0.02, 0.02, 2, 60
			s.Bandwidth, s.ValueSize = 2e6, 50_000
			for i, kind := range []string{sim.Partition, sim.Outage, sim.Restart} {
				s.Faults = append(s.Faults, sim.Fault{Kind: kind, At: time.Duration(i+1) * 4 * time.Second, For: 3 * time.Second, Share: 0.02})
			}
		})
	}
	alone := on(1)
	require.Greater(t, alone.Steps, uint64(100_000))
	require.Equal(t, alone, on(3))
}

// countdown is a context that ends after it has been looked at some times.
type countdown struct {
	context.Context //nolint:containedctx // it is one
	left            int
}

func (c *countdown) Err() error {
	c.left--
	if c.left < 0 {
		return context.Canceled
	}
	return nil
}

func TestARunLooksAtItsContextInEveryPhaseAndEndsThere(t *testing.T) {
	t.Parallel()
	// Each of these spends its time in another phase: making identities, placing attackers, joining and publishing.
	for name, change := range map[string]func(*sim.Scenario){
		"ideal":  func(s *sim.Scenario) { s.Nodes, s.NoUpkeep = 20_000_000, true },
		"censor": func(s *sim.Scenario) { s.Nodes, s.Attack.Identities, s.Attack.Keys = 1000, 1000, 1000 },
		"amino":  func(s *sim.Scenario) { s.Nodes, s.Join, s.Duration = 1000, true, 1000*time.Hour },
		"churn":  func(s *sim.Scenario) { s.Nodes, s.Records = 100, 10_000_000 },
	} {
		ctx, s := &countdown{t.Context(), 30_000}, scenario(name, change)
		s.Progress = func(float64) { t.Error(name, "has begun") }
		_, err := sim.Run(ctx, s)
		require.ErrorIs(t, err, context.Canceled)
		require.Equal(t, -2, ctx.left, "once to see the end, and once to return it")
	}
}

// watchful is a context that notes the most memory that has been allocated between two looks at it.
type watchful struct {
	context.Context //nolint:containedctx // it is one
	mu              sync.Mutex
	last, most      uint64
}

func (w *watchful) Err() error {
	w.mu.Lock()
	defer w.mu.Unlock()
	allocated := []metrics.Sample{{Name: "/gc/heap/allocs:bytes"}}
	metrics.Read(allocated)
	now := allocated[0].Value.Uint64()
	w.last, w.most = now, max(w.most, now-cmp.Or(w.last, now))
	return nil
}

func TestSeveralCoresLookAtTheContextWhileTheyStartTheNodes(t *testing.T) {
	ctx := &watchful{Context: t.Context()}
	_, err := sim.Run(ctx, scenario("ideal", func(s *sim.Scenario) { s.Nodes, s.Cores, s.Duration, s.Lookups, s.Records = 3000, 2, time.Second, 0, 0 }))
	require.NoError(t, err)
	require.Less(t, ctx.most, uint64(16<<20), "all nodes take over 60 MiB")
}

func TestLargeValuesAndSweepsTakeTheTimeOfTheirBytes(t *testing.T) {
	t.Parallel()
	const size, bandwidth = 500_000, 8e6 // half a second for each copy
	net := network(t, 60)
	slow, err := net.Add(sim.Spec{Bandwidth: bandwidth})
	require.NoError(t, err)
	net.Advance(time.Minute)
	value := []byte("v" + strings.Repeat(" ", size))
	write := slow.PutValue("/v/slow", value).Finish()
	require.NoError(t, write.Result.Err)
	require.InDelta(t, 20*0.5, write.Settled.Seconds(), 1)
	require.Less(t, net.Nodes()[0].PutValue("/v/quick", value).Finish().Settled, time.Second)
	read := slow.GetValue("/v/quick")
	require.Equal(t, value, read.Result.Value)
	require.Greater(t, read.Latency.Seconds(), 15*0.5)

	announcedAfter := func(bandwidth sim.BitRate) float64 {
		r := play(t, "ideal", func(s *sim.Scenario) {
			s.Nodes, s.NoUpkeep, s.Duration, s.Lookups, s.Records, s.KeptKeys, s.Bandwidth = 100, true, time.Minute, 0, 0, 2000, bandwidth
		})
		return r.Timeline[len(r.Timeline)-1].Announced
	}
	// All of them take 12 MB, which at 1 Mbit/s is 94 s.
	require.InDelta(t, 1, announcedAfter(100e6), 0)
	require.InDelta(t, 0.5, announcedAfter(1e6), 0.2)
}

func TestThePublicSwarmKeepsItsShareOfDeadEntries(t *testing.T) {
	t.Parallel()
	nodes, duration := 300, 2*time.Hour
	if *long {
		nodes, duration = 1000, 4*time.Hour
	}
	// The entries that were dead at the start are gone within an hour, so none is given.
	settled := func(change func(*sim.Scenario)) (near, all, ours float64) {
		r := play(t, "amino", func(s *sim.Scenario) {
			s.Nodes, s.Duration, s.Lookups, s.StaleNear, s.StaleFar, s.Cores = nodes, duration, 100, 0, 0, 2
			change(s)
		})
		late := r.Timeline[len(r.Timeline)*2/3:]
		for _, sample := range late {
			near, all, ours = near+sample.StaleNear/float64(len(late)), all+sample.Stale/float64(len(late)), ours+sample.StaleOurs/float64(len(late))
		}
		t.Logf("near %.3f, all %.3f, in Kadenza's tables %.3f, bucket 0 at the end %.3f", near, all, ours, r.StaleByBucket[0])
		return near, all, ours
	}
	near, all, ours := settled(func(*sim.Scenario) {})
	require.InDelta(t, 0.15, near, 0.03)
	require.Less(t, ours, all)
	classic, _, _ := settled(func(s *sim.Scenario) { s.Undialable = 0 })
	kadenza, _, _ := settled(func(s *sim.Scenario) { s.Classic, s.Undialable = 0, 0 })
	require.Greater(t, classic, 4*kadenza, "it is the classic tables that keep most of them")
}

func TestAClassicServerKeepsADeadPeerUntilItsProbe(t *testing.T) {
	t.Parallel()
	namesTheDeadAfter := func(classic float64, times ...time.Duration) (counts []int) {
		net := network(t, 15, func(w *sim.World) { w.Classic = classic })
		dead, observer := net.Nodes()[5], net.Nodes()[6]
		observer.GetClosestPeers(string(dead.ID())).Finish()
		dead.Stop()
		for _, at := range times {
			net.Advance(at - net.Elapsed())
			counts = append(counts, len(observer.Status().Table)-observer.Status().Suspects-13)
		}
		return counts
	}
	require.Equal(t, []int{1, 0}, namesTheDeadAfter(1, 40*time.Minute, 55*time.Minute))
	require.Equal(t, []int{0}, namesTheDeadAfter(0, 16*time.Minute))
}

func TestFalseProvidersAreNoFirstProvider(t *testing.T) {
	t.Parallel()
	r := play(t, "censor", func(s *sim.Scenario) { s.Nodes, s.Lookups, s.Reads, s.Config.RegionDefence = 300, 0, 50, false })
	var timed int
	for _, spread := range r.FirstProvider {
		timed += len(spread.Sorted)
	}
	require.Less(t, r.Found, 0.5)
	require.InDelta(t, 50*r.Found, timed, 1e-9)
}
