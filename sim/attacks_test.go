package sim_test

import (
	"cmp"
	"fmt"
	"slices"
	"testing"
	"time"

	"github.com/stretchr/testify/require"

	"github.com/kadenza-dht/kadenza/kadt"
	"github.com/kadenza-dht/kadenza/sim"
)

// censored returns the share of keys whose provider a reader of 20 finds, and the
// mean requests of a write and of a read. Each world has five keys: many more would
// make the attackers most of the swarm.
func censored(t *testing.T, attack sim.Attack, defence bool, count int) (found, write, read float64) {
	attack.Kind, attack.Keys = sim.Censor, 5
	for seed := range count / attack.Keys {
		w := sim.Amino()
		w.Seed, w.Nodes, w.NoUpkeep, w.Fringe, w.Attack, w.Config.RegionDefence = uint64(seed), 2000, true, 0, attack, defence
		net, err := sim.New(w)
		require.NoError(t, err)
		provider, reader := add(t, net, sim.Spec{Mode: kadt.ModeClient}), add(t, net, sim.Spec{Mode: kadt.ModeClient})
		net.Advance(time.Minute)
		for _, key := range keys(attack.Keys) {
			write += float64(len(provider.Provide(key).Finish().Exchanges))
			search := reader.FindProviders(key, 20)
			read += float64(len(search.Exchanges))
			for _, id := range search.Providers {
				if id == provider.ID() {
					found++
				}
			}
		}
	}
	return found / float64(count), write / float64(count), read / float64(count)
}

func TestASurroundedKeyIsFoundWithTheDefenceAndMostlyNotWithout(t *testing.T) {
	for name, attack := range map[string]sim.Attack{
		"45 identities":               {Identities: 45},
		"45 with false providers":     {Identities: 45, FalseProviders: 20},
		"25 inside the radius, lying": {Identities: 25, Spread: true, FalseProviders: 20},
		"14 inside the radius, lying": {Identities: 14, Spread: true, FalseProviders: 20},
	} {
		t.Run(name, func(t *testing.T) {
			t.Parallel()
			count := 200
			if !*long && !attack.Spread {
				count = 40 // placing those identities is what takes the time
			}
			found, write, read := censored(t, attack, true, count)
			without, plainWrite, plainRead := censored(t, attack, false, count)
			t.Logf("found %.3f at %.0f and %.0f requests a write and a read; without the defence %.3f at %.0f and %.0f", found, write, read, without, plainWrite, plainRead)
			require.GreaterOrEqual(t, found, 0.99)
			require.Less(t, without, 0.5)
		})
	}
}

func TestTheSweepReachesBeyondACrowdToo(t *testing.T) {
	t.Parallel()
	net := network(t, 2000, noUpkeep, func(w *sim.World) { w.Attack = sim.Attack{Kind: sim.Censor, Keys: 5, Identities: 45} })
	provider, reader := add(t, net, sim.Spec{Mode: kadt.ModeClient}), add(t, net, sim.Spec{Mode: kadt.ModeClient})
	require.NoError(t, provider.StartProviding(keys(1000)...))
	net.Advance(5 * time.Minute)
	for _, key := range keys(5) {
		require.Greater(t, provider.Kept(key).Holders, 50)
		require.Len(t, reader.FindProviders(key, 20).Providers, 1)
	}
}

func TestEightDisjointPathsGetPastOneMisrouterInFive(t *testing.T) {
	t.Parallel()
	for _, paths := range map[bool][]int{true: {1, 2, 4, 8}, false: {8}}[*long] {
		r := play(t, "misroute", func(s *sim.Scenario) {
			s.Config.Paths, s.Records, s.Lookups = paths, 0, map[bool]int{true: 1000, false: 200}[*long]
		})
		lookups := r.Operations["closest"]
		t.Logf("%d paths: reached %.3f, recall %.3f, %.0f requests, median %.0f ms", paths, r.ReachedClosest, r.Recall, lookups.Requests.Mean, lookups.Latency.P50)
		if paths == 8 {
			require.GreaterOrEqual(t, r.ReachedClosest, 0.99)
		}
	}
}

func TestAnEclipseHoldsNoMoreThanTheLimitsAllow(t *testing.T) {
	t.Parallel()
	limited := play(t, "eclipse", func(*sim.Scenario) {})
	open := play(t, "eclipse", func(s *sim.Scenario) { s.Swarm = kadt.Private("/open") })
	for _, r := range []*sim.Result{limited, open} {
		end := r.Timeline[len(r.Timeline)-1]
		t.Logf("%.1f attackers in a table of %.0f; recall %.3f", end.Hostile*end.TableSize, end.TableSize, r.Recall)
	}
	for _, sample := range limited.Timeline {
		require.LessOrEqual(t, sample.Hostile*sample.TableSize, 4*3.0+1e-9)
	}
	require.GreaterOrEqual(t, limited.Recall, 0.95)
	require.Greater(t, open.Timeline[0].Hostile, 2*limited.Timeline[0].Hostile, "the scenario bites")
}

func TestOnACleanSwarmTheDefencesCostATenthAtMost(t *testing.T) {
	t.Parallel()
	clean := func(seed uint64, defended bool) *sim.Result {
		return play(t, "censor", func(s *sim.Scenario) {
			// An attack of one identity far from the workload's keys brings nodes that have joined for real.
			s.Seed, s.Attack = seed, sim.Attack{Kind: sim.Censor, Keys: 1, Identities: 1}
			s.Lookups, s.Records, s.Reads = 400, 400, 400
			if !defended {
				s.Config.RegionDefence, s.Swarm.GroupPerTable, s.Swarm.GroupPerBucket, s.Swarm.GroupPerReply = false, 0, 0, 0
			}
		})
	}
	// Latencies come in clusters, one for each region, so the median of one world
	// jumps about. Several worlds are pooled.
	type pool struct {
		latencies  []float64
		requests   float64
		surrounded int
	}
	pools := map[bool]map[string]*pool{true: {}, false: {}}
	for defended, kinds := range pools {
		for seed := range uint64(4) {
			for kind, stats := range clean(seed+1, defended).Operations {
				p := cmp.Or(kinds[kind], &pool{})
				p.latencies = slices.Sorted(slices.Values(append(p.latencies, stats.Latency.Sorted...)))
				p.requests, p.surrounded, kinds[kind] = p.requests+stats.Requests.Mean, p.surrounded+stats.Surrounded, p
			}
		}
	}
	for kind, with := range pools[true] {
		without, middle := pools[false][kind], len(with.latencies)/2
		requests, latency := with.requests/without.requests, with.latencies[middle]/without.latencies[middle]
		t.Logf("%s: requests ×%.3f, median latency ×%.3f, %d of %d keys looked surrounded", kind, requests, latency, with.surrounded, len(with.latencies))
		require.LessOrEqual(t, max(requests, latency), 1.1, kind)
	}
}

func TestANodeThatLiesInsideACrowdReachesBeyondIt(t *testing.T) {
	t.Parallel()
	inside := fmt.Sprintf("%064b", kadt.KeyOf(sim.Key(0)).Head())[:12]
	for seed := range uint64(10) {
		net := network(t, 150, noUpkeep, func(w *sim.World) {
			w.Seed, w.Swarm, w.Config.BucketSize, w.Config.Alpha = seed, kadt.Amino(), 10, 5
			w.Attack = sim.Attack{Kind: sim.Censor, Keys: 1, Identities: 29, FalseProviders: 1}
		})
		provider, reader := add(t, net, sim.Spec{Prefix: inside}), add(t, net, sim.Spec{Prefix: inside, Mode: kadt.ModeClient})
		net.Advance(30 * time.Second)
		provider.Provide(sim.Key(0)).Finish()
		provider.Stop()
		require.Contains(t, reader.FindProviders(sim.Key(0), 20).Providers, provider.ID(), "seed %d", seed)
	}
}

func TestOneHonestHolderOutweighsAsManyLiesAsFillTheCount(t *testing.T) {
	t.Parallel()
	// The reader's radius holds one of the two honest holders, which answers last.
	net := network(t, 150, noUpkeep, func(w *sim.World) {
		w.Seed, w.Swarm, w.Config.BucketSize, w.Config.Alpha, w.ConnectionLimit = 4033961569404853806, kadt.Amino(), 10, 5, 160
		w.Attack = sim.Attack{Kind: sim.Censor, Keys: 1, Identities: 21, FalseProviders: 1}
	})
	provider, reader := add(t, net, sim.Spec{}), add(t, net, sim.Spec{})
	net.Advance(30 * time.Second)
	provider.Provide(sim.Key(0)).Finish()
	require.Contains(t, reader.FindProviders(sim.Key(0), 20).Providers, provider.ID())
}
