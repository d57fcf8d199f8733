package proptest

import (
	"bytes"
	"encoding/json"
	"flag"
	"fmt"
	"math/rand/v2"
	"os"
	"path/filepath"
	"runtime"
	"slices"
	"strings"
	"sync"
	"sync/atomic"
	"testing"
	"testing/synctest"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/kadenza-dht/kadenza/internal/test/testnet"
	"github.com/kadenza-dht/kadenza/internal/test/world"
	"github.com/kadenza-dht/kadenza/kadt"
	"github.com/kadenza-dht/kadenza/sim"
)

var (
	worldCount  = flag.Int("worlds", 0, "how many worlds to play, in place of the usual number")
	worldSeed   = flag.Uint64("world.seed", 1, "the seed of the first world; 0 is a fresh one")
	worldPlan   = flag.String("world.plan", "", "play the plan in this file, and no other")
	worldOut    = flag.String("world.out", "", "the folder for the plans and journals of failures; the default is a new temporary one")
	worldTries  = flag.Int("world.tries", 150, "how many simpler plans to try for a failure")
	worldShrink = flag.Int("world.shrink", 1, "how many failures of each promise to shrink and report; the others are counted")
)

// A player plays a plan on a new stage.
type player func(t *testing.T, plan world.Plan, tally *world.Tally) *world.Breach

func simulate(t *testing.T, plan world.Plan, tally *world.Tally) *world.Breach {
	stage, err := world.Simulate(&plan)
	require.NoError(t, err)
	return world.Play(&plan, stage, tally)
}

func TestWorld(t *testing.T) {
	tally := playWorlds(t, 400, world.SimulatedScale(), simulate)
	if *worldPlan != "" || tally.Worlds < 400 {
		return
	}
	for _, kind := range append(world.Faults(), sim.Censor, sim.Flood, sim.Eclipse, sim.Misroute) {
		assert.Positive(t, tally.Struck[kind], "%s never struck", kind)
	}
	for _, promise := range world.Promises() {
		assert.True(t, tally.Tested[promise] > 0 || slices.Contains(world.OnHostsOnly(), promise), "never tested: %s", promise)
	}
}

// These plans are shrunk from worlds that once broke a promise, and each is named for its fault.
func TestPlansThatOnceFailed(t *testing.T) {
	paths, err := filepath.Glob("testdata/plans/*.json")
	require.NoError(t, err)
	require.NotEmpty(t, paths)
	for _, path := range paths {
		assert.Nil(t, simulate(t, readPlan(t, path), world.NewTally()), path)
	}
}

func TestThePromisesAndExcusesAreOnTheirPage(t *testing.T) {
	page, err := os.ReadFile("../docs/promises.md")
	require.NoError(t, err)
	text := strings.Join(strings.Fields(string(page)), " ")
	for _, promise := range world.Promises() {
		assert.True(t, strings.Contains(text, string(promise)), promise)
	}
	for _, excuse := range world.Excuses() {
		assert.True(t, strings.Contains(text, string(excuse)), excuse)
	}
}

// forgetful is a stage on which every server seems to have lost its values.
type forgetful struct{ world.Stage }

func (forgetful) Value(int, string) string { return "" }

func TestABreachIsFoundShrunkAndJournalled(t *testing.T) {
	play := func(t *testing.T, plan world.Plan, tally *world.Tally) *world.Breach {
		stage, err := world.Simulate(&plan)
		require.NoError(t, err)
		return world.Play(&plan, forgetful{stage}, tally)
	}
	var plan world.Plan
	var breach *world.Breach
	// Not every world writes a value.
	for seed := uint64(1); seed < 50 && (breach == nil || !strings.Contains(breach.How, ".PutValue")); seed++ {
		plan = world.Draw(seed, world.SimulatedScale())
		breach = play(t, plan, world.NewTally())
	}
	require.NotNil(t, breach)
	shrunk, breach := shrink(t, plan, breach, play)
	require.Len(t, shrunk.Steps, 1, "of %d", len(plan.Steps))

	path := filepath.Join(t.TempDir(), "journal")
	require.True(t, saveJournal(t, shrunk, breach, path))
	journal, err := os.ReadFile(path)
	require.NoError(t, err)
	replayed, err := sim.Replay(bytes.NewReader(journal))
	require.NoError(t, err)
	require.True(t, replayed.Identical && replayed.Complete)
	require.True(t, slices.ContainsFunc(replayed.Traces, func(call sim.Trace) bool { return call.Op == breach.Op && call.Kind == kadt.TaskPutValue }))
}

// Goroutines run in any order, so a world on hosts may differ from one run to the next.
func onHosts(t *testing.T, plan world.Plan, tally *world.Tally) (breach *world.Breach) {
	t.Run(fmt.Sprint(plan.Seed), func(t *testing.T) {
		synctest.Test(t, func(t *testing.T) { breach = world.Play(&plan, world.OnHosts(t, &plan), tally) })
	})
	return breach
}

func TestWorldOnHosts(t *testing.T) {
	tally := playWorlds(t, 12, world.HostsScale(), onHosts)
	for _, promise := range world.OnHostsOnly() {
		assert.True(t, tally.Tested[promise] > 0 || tally.Worlds < 12, "never tested: %s", promise)
	}
}

func TestWorldOnHostsOfOtherImplementationsWithManyAddresses(t *testing.T) {
	scale := world.HostsScale()
	scale.Common = []string{sim.Foreign, sim.ManyAddresses}
	tally := playWorlds(t, 6, scale, onHosts)
	for _, dialect := range testnet.Dialects() {
		assert.True(t, tally.Struck[string(dialect)] > 0 || tally.Worlds < 6, "no server spoke as %s", dialect)
	}
}

// playWorlds plays as many as the flags say on all cores, and returns their tally.
func playWorlds(t *testing.T, count int, scale world.Scale, play player) *world.Tally {
	total, broken := world.NewTally(), map[world.Promise][]uint64{}
	if *worldPlan != "" {
		plan := readPlan(t, *worldPlan)
		if breach := play(t, plan, total); breach != nil {
			report(t, plan, breach)
		}
		return total
	}
	first := *worldSeed
	if first == 0 {
		first = rand.Uint64N(1e15)
	}
	if *worldCount > 0 {
		count = *worldCount
	}
	var next atomic.Uint64
	var mu sync.Mutex
	var running sync.WaitGroup
	for range runtime.GOMAXPROCS(0) {
		running.Go(func() {
			for i := next.Add(1); i <= uint64(count); i = next.Add(1) {
				plan, tally := world.Draw(first+i-1, scale), world.NewTally()
				breach := play(t, plan, tally)
				mu.Lock()
				total.Add(tally)
				worthShrinking := breach != nil && len(broken[breach.Promise]) < *worldShrink
				if breach != nil {
					broken[breach.Promise] = append(broken[breach.Promise], plan.Seed)
				}
				mu.Unlock()
				if worthShrinking {
					plan, breach = shrink(t, plan, breach, play)
					report(t, plan, breach)
				}
			}
		})
	}
	running.Wait()
	t.Logf("from seed %d: %v", first, total)
	for promise, seeds := range broken {
		t.Errorf("%d worlds break %q. The first seeds are %v.", len(seeds), promise, seeds[:min(len(seeds), 12)])
	}
	return total
}

func shrink(t *testing.T, plan world.Plan, breach *world.Breach, play player) (world.Plan, *world.Breach) {
	plan = world.Shrink(plan, *worldTries, func(simpler world.Plan) bool {
		again := play(t, simpler, world.NewTally())
		if again == nil || again.Promise != breach.Promise {
			return false
		}
		breach = again
		return true
	})
	return plan, breach
}

func readPlan(t *testing.T, path string) (plan world.Plan) {
	data, err := os.ReadFile(path)
	require.NoError(t, err)
	require.NoError(t, json.Unmarshal(data, &plan), path)
	return plan
}

// report saves a plan that fails, and says how to look into it.
func report(t *testing.T, plan world.Plan, breach *world.Breach) {
	folder, err := *worldOut, error(nil)
	if folder == "" {
		folder, err = os.MkdirTemp("", "world")
	}
	name := filepath.Join(folder, fmt.Sprint(plan.Seed))
	data, _ := json.MarshalIndent(plan, "", " ") // it has only numbers and text
	if err == nil {
		err = os.WriteFile(name+".json", data, 0o600)
	}
	if err != nil {
		t.Error(err)
	}
	text := fmt.Sprintf("world %d, with k = %d and round trips of %v on %s:\n%v\n\ngo test ./proptest -run '^%s$' -world.plan %s.json",
		plan.Seed, plan.Config.BucketSize, plan.RoundTrip, plan.Swarm.Protocol, breach, t.Name(), name)
	if t.Name() == "TestWorld" && saveJournal(t, plan, breach, name+".journal") {
		text += fmt.Sprintf("\nkadenza replay %[1]s.journal --report %[1]s.html", name)
		if breach.Op != 0 {
			text += fmt.Sprintf("\nkadenza replay %s.journal --explain %d", name, breach.Op)
		}
	}
	t.Error(text)
}

// saveJournal plays a plan again, and records the node that has broken the promise.
func saveJournal(t *testing.T, plan world.Plan, breach *world.Breach, path string) (saved bool) {
	stage, err := world.Simulate(&plan)
	require.NoError(t, err)
	stage.Recorded = breach.Node
	_ = world.Play(&plan, stage, world.NewTally()) // we have its breach already
	if stage.Journal == nil {
		return false
	}
	stage.EndJournal()
	require.NoError(t, os.WriteFile(path, stage.Journal.Bytes(), 0o600))
	return true
}
