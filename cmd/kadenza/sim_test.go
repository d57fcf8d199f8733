package main

import (
	"cmp"
	"maps"
	"path/filepath"
	"slices"
	"strconv"
	"strings"
	"testing"

	"github.com/stretchr/testify/require"

	"github.com/kadenza-dht/kadenza/sim"
)

var small = []string{"sim", "--nodes", "80", "--duration", "3m", "--lookups", "20"}

func TestTheTraceHashIsTheSameAcrossProcessesAndCores(t *testing.T) {
	t.Parallel()
	s := newShell(t)
	hash := func(cores, seed string) string {
		s.env = []string{"GOMAXPROCS=" + cores}
		result := decode[sim.Result](s, append(small, "--seed", seed)...)
		require.Greater(t, result.Recall, 0.9)
		return result.TraceHash
	}
	first := hash("1", "5")
	require.Equal(t, first, hash("4", "5"))
	require.NotEqual(t, first, hash("4", "6"))
	stdout, _ := s.run(0, append(small, "--seeds", "4..6")...)
	require.Contains(t, strings.Split(stdout, "\n")[1], first)
}

func TestAFailingSeedPrintsTheCommandThatReproducesIt(t *testing.T) {
	t.Parallel()
	s := newShell(t)
	s.write("lossy.yaml", "nodes: 50\nloss: 0.3\nduration: 1m\nmin_recall: 0.99\n")
	stdout, stderr := s.run(1, "sim", "lossy.yaml", "--lookups", "10", "--seeds", "3..3")
	_, command, _ := strings.Cut(stderr, "To reproduce it: kadenza ")
	again, _ := s.run(1, strings.Fields(strings.Split(command, "\n")[0])...)
	require.Contains(t, again, strings.Fields(stdout)[7])
}

func TestReportsAreSelfContainedAndKeepTextAsText(t *testing.T) {
	t.Parallel()
	s := newShell(t)
	s.write("odd.yaml", "name: <script>alert(1)</script>\nnodes: 40\nduration: 1m\n")
	s.run(0, "sim", "odd.yaml", "--report", "sim.html", "--journal", "node.journal")
	require.True(t, decode[sim.Replayed](s, "replay", "node.journal", "--report", "replay.html").Complete)
	for _, page := range []string{s.read("sim.html"), s.read("replay.html")} {
		for _, part := range []string{"Latency", "Table health over time", "A typical call: closest", "Distance to the key"} {
			require.Contains(t, page, part)
		}
		for _, foreign := range []string{"<script", "http", "src=", "NaN", "ZgotmplZ"} {
			require.NotContains(t, savedChart.ReplaceAllString(page, ""), foreign)
		}
	}
	s.fails(2, "not a journal", "replay", "odd.yaml")
	s.fails(2, "is not a report", "replay", "node.journal", "--report", "node.journal")
	s.fails(2, "is not a report", "sim", "odd.yaml", "--report", "odd.yaml")
	s.run(0, "replay", "node.journal", "--report", "sim.html")
	require.Zero(t, decode[sim.Result](s, "sim", "--nodes", "1", "--duration", "1m").Recall, "a lookup that fails has found nothing")
	require.Less(t, decode[sim.Result](s, "sim", "partition", "--nodes", "50", "--duration", "1m").Recall, 0.9, "the cut moves with the duration")
}

func TestReplaySaysThatAnotherVersionRecordedAJournalAndStillExplainsIt(t *testing.T) {
	t.Parallel()
	s := newShell(t)
	journal, err := filepath.Abs("../../sim/testdata/journal-v1")
	require.NoError(t, err)
	s.fails(1, "another version recorded the journal", "replay", journal)
	out, _ := s.run(0, "replay", journal, "--list", "--explain", "1")
	for _, want := range []string{"Another version of Kadenza recorded", "operation 4 at", "replied to PUT_VALUE", "the call returns"} {
		require.Contains(t, out, want)
	}
}

func TestReplayListsUpkeepAndRepublishing(t *testing.T) {
	t.Parallel()
	s := newShell(t)
	s.run(0, "sim", "ideal", "--nodes", "60", "--duration", "25m", "--lookups", "1", "--set", "kept_keys=50", "--journal", "j")
	first := map[string]int{}
	for _, listed := range decode[struct {
		List []struct {
			Purpose             string
			Operation, Requests int
		}
	}](s, "replay", "j", "--list").List {
		require.True(t, listed.Requests > 0 || listed.Purpose == "call")
		first[listed.Purpose] = cmp.Or(first[listed.Purpose], listed.Operation)
	}
	require.Subset(t, slices.Collect(maps.Keys(first)), []string{"call", "refresh", "republishing"})
	stdout, _ := s.run(0, "replay", "j", "--explain", strconv.Itoa(first["republishing"]), "--report", "j.html")
	require.Contains(t, stdout, "send ADD_PROVIDER to")
	require.Contains(t, s.read("j.html"), "the largest for refresh")
}

func TestNumbersAndDurationsAreReadAsTyped(t *testing.T) {
	t.Parallel()
	s := newShell(t)
	s.write("s.json", `{"name": "\ud83d\ude00", "lookups": "1k", "no_upkeep": true}`)
	r := decode[sim.Result](s, "sim", "s.json", "--nodes", "050", "--seed", "010", "--duration", "1d", "--timeout", "90 min")
	require.Equal(t, []any{"😀", 50, uint64(10), 86400.0, 1000}, []any{r.Scenario, r.Nodes, r.Seed, r.Seconds, r.Operations["closest"].Count})
	require.Equal(t, 15_000, decode[sim.Result](s, "sim", "s.json", "--nodes", "15k", "--lookups", "1", "--set", "records=0").Nodes)
	s.fails(2, "is no whole number", "sim", "--nodes", "1.000")
}

func TestAWorldThatCannotFitIsRefusedWithItsEstimate(t *testing.T) {
	t.Parallel()
	s := newShell(t)
	_, stderr := s.run(2, "sim", "--nodes", "20M")
	require.Regexp(t, `needs about [\d.]+ TiB of memory, and may take`, stderr)
	s.fails(2, "and may take 1.0 GiB", "sim", "ideal", "--nodes", "5M", "--no-upkeep", "--memory", "1GiB")
	s.runUnder("prlimit", "--data=1073741824").fails(2, "and may take 1.0 GiB", "sim", "--vary", "nodes=100,100k")

	// The estimate knows nothing of such large tables.
	s.fails(1, "it has outgrown the 128 MiB", "sim", "ideal", "--nodes", "1000", "--set", "bucket_size=100", "--set", "random_lookups=64", "--set", "cache_entries=0", "--duration", "1d", "--memory", "128MiB")
}

// That a run ends at once, in each of its phases, is among sim's own tests.
func TestATimeoutAndAnInterruptStopAWorldThatIsBeingBuilt(t *testing.T) {
	t.Parallel()
	s := newShell(t)
	endless := []string{"sim", "ideal", "--nodes", "5k", "--set", "join=true", "--set", "difficulty=12", "--duration", "100d"}
	s.fails(1, "gave up after --timeout 1s", append(endless, "--timeout", "1s")...)
	s.fails(1, "gave up after --timeout 1s", append(endless, "--timeout", "1s", "--seeds", "1..4", "--csv", "calls.csv")...)
	require.NoFileExists(t, filepath.Join(s.dir, "calls.csv"))
	s.runUnder("timeout", "--preserve-status", "--foreground", "--signal=INT", "2").fails(1, "interrupted", endless...)
}
