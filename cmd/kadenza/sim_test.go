package main

import (
	"path/filepath"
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
			require.NotContains(t, page, foreign)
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
