package main

import (
	"encoding/base64"
	"encoding/csv"
	"encoding/json"
	"encoding/xml"
	"math"
	"path/filepath"
	"regexp"
	"slices"
	"strconv"
	"strings"
	"testing"

	"github.com/stretchr/testify/require"

	"github.com/kadenza-dht/kadenza/sim"
)

var savedChart = regexp.MustCompile(`data:image/svg&#43;xml;base64,([^"]*)`)

var twoByTwo = []string{
	"sim", "partition", "--nodes", "60", "--duration", "3m", "--lookups", "30", "--set", "reads=10", "--set", "records=2", "--set", "slow=10%",
	"--vary", "alpha=1,10", "--vary", "name==1+1,<b>x</b>", "--seeds", "4..6",
}

func with(args []string, more ...string) []string { return slices.Concat(args, more) }

type summaryJSON struct {
	Version, Command string
	Variants         []struct {
		Name     string
		Settings json.RawMessage
		Means    map[string]struct{ Mean, Margin float64 }
	}
}

// rows reads a CSV file as maps by heading.
func (s *shell) rows(name string) (rows []map[string]string) {
	all, err := csv.NewReader(strings.NewReader(s.read(name))).ReadAll()
	require.NoError(s.t, err)
	for _, cells := range all[1:] {
		row := map[string]string{}
		for i, heading := range all[0] {
			row[heading] = cells[i]
		}
		rows = append(rows, row)
	}
	return rows
}

func TestAnExperimentsFiguresAreThoseOfItsRunsAndEveryOutputRepeatsIt(t *testing.T) {
	t.Parallel()
	s := newShell(t)
	table, _ := s.run(0, with(twoByTwo, "--csv", "r.csv", "--report", "r.html")...)
	require.Regexp(t, `^variant +recall % .*\n(alpha=\d+ name=\S+( +[\d.]+ ±[\d.]+)+\n){4}\n`, table)
	summary := decode[summaryJSON](s, twoByTwo...)
	again, err := s.typed(summary.Command).Output()
	require.NoError(t, err)
	require.Equal(t, table, string(again))
	for _, origin := range []string{summary.Command, summary.Version, "Scenario partition with nodes=60 slow=0.1"} {
		require.Contains(t, table, origin)
	}

	// A variant's settings are a scenario file, whose runs give the mean and Student's interval.
	s.write("variant.json", string(summary.Variants[2].Settings))
	var medians []float64
	for _, seed := range []string{"4", "5", "6"} {
		medians = append(medians, decode[sim.Result](s, "sim", "variant.json", "--seed", seed).Operations["closest"].Latency.P50)
	}
	mean, squares := (medians[0]+medians[1]+medians[2])/3, 0.0
	for _, x := range medians {
		squares += (x - mean) * (x - mean)
	}
	got := summary.Variants[2].Means["lookup_p50_ms"]
	require.InEpsilon(t, mean, got.Mean, 1e-9)
	require.InEpsilon(t, 4.3027*math.Sqrt(squares/2/3), got.Margin, 1e-4)
	require.NotEqual(t, summary.Variants[0].Means, summary.Variants[2].Means)

	rows := s.rows("r.csv")
	require.Len(t, rows, 4*3*(30+10+2))
	require.Equal(t, []string{"'=1+1", summary.Command, summary.Version}, []string{rows[0]["set_name"], rows[0]["command"], rows[0]["version"]})
	var latencies []float64
	for _, row := range rows {
		if row["variant"] == summary.Variants[2].Name && row["seed"] == "4" && row["operation"] == "closest" {
			latency, _ := strconv.ParseFloat(row["latency_ms"], 64)
			latencies = append(latencies, latency)
		}
	}
	slices.Sort(latencies)
	require.Equal(t, medians[0], latencies[14])
	s.write("row.json", rows[2*3*42]["settings"])
	require.Equal(t, medians[0], decode[sim.Result](s, "sim", "row.json").Operations["closest"].Latency.P50)
}

func TestPartsFromGNUParallelMergeIntoTheLocalRunsOutputs(t *testing.T) {
	t.Parallel()
	needs(t, "parallel")
	s := newShell(t)
	local, _ := s.run(0, with(twoByTwo, "--csv", "local.csv", "--report", "local.html")...)
	commands, _ := s.run(0, with(twoByTwo, "--print-runs")...)
	s.write("runs.txt", commands)
	out, err := s.typed("parallel --will-cite --shuf < runs.txt > parts").CombinedOutput()
	require.NoError(t, err, "%s", out)
	merged, _ := s.run(0, "merge", "parts", "--csv", "merged.csv", "--report", "merged.html")
	require.Equal(t, local, merged)
	require.Equal(t, s.read("local.csv"), s.read("merged.csv"))
	require.Equal(t, s.read("local.html"), s.read("merged.html"))

	// A job is killed while it writes, and is then run again as the message says.
	parts := strings.SplitAfter(s.read("parts"), "\n")
	lost := slices.IndexFunc(parts, func(part string) bool { return strings.Contains(part, `"run":8,`) })
	parts[lost] = parts[lost][:500] + "\nslurmstepd: error: CANCELLED\n"
	s.write("parts", strings.Join(parts, ""))
	_, stderr := s.run(2, "merge", "parts")
	require.Contains(t, stderr, "is cut off")
	_, remedy, _ := strings.Cut(stderr, "the parts lack 1 of 12 runs:\n")
	require.Contains(t, remedy, "# alpha=10 name==1+1, seed 5")
	part, err := s.typed(remedy).Output()
	require.NoError(t, err)
	merged, _ = s.withInput(string(part)).run(0, "merge", "parts", "-")
	require.Equal(t, local, merged)

	foreign, _ := s.run(0, with(twoByTwo, "--set", "loss=1%", "--run", "8")...)
	s.withInput(foreign).fails(2, "belongs to another experiment", "merge", "parts", "-")
	s.withInput(strings.Replace(foreign, `part":1`, `part":2`, 1)).fails(2, "has format 2", "merge")
}

func TestPartsOfFormatOneStillMerge(t *testing.T) {
	t.Parallel()
	fixture, err := filepath.Abs("testdata/parts-v1.jsonl")
	require.NoError(t, err)
	s := newShell(t)
	summary := decode[summaryJSON](s, "merge", fixture, "--csv", "r.csv", "--report", "r.html")
	require.Equal(t, "alpha=10", summary.Variants[1].Name)
	require.InDelta(t, 100, summary.Variants[1].Means["recall_percent"].Mean, 1e-9)
	require.Len(t, s.rows("r.csv"), 2*4)
}

func TestMistakesInAnExperimentAreNamedBeforeItRuns(t *testing.T) {
	t.Parallel()
	s := newShell(t)
	s.write("precious.csv", "a,b\n")
	for args, want := range map[string]string{
		"--set alfa=3":                              `"alfa" is no setting here`,
		"--set alpha":                               "want KEY=VALUE",
		"--set faults[1].at=1m":                     `faults has no entry "1"`,
		"--vary alpha=3,x":                          `config.alpha is "x": want a whole number`,
		"--vary alpha=3,0":                          "with alpha=0: alpha is 0: want 1 to 100",
		"--vary alpha=3,3":                          "twice",
		"--vary alpha=3 --vary config.alpha=4":      "varied already",
		"--vary seed=1,2":                           "--seeds",
		"--seeds 1..2 --run 3":                      "want 1 to 2",
		"--seeds 1..2 --print-runs --report r.html": "kadenza merge",
		"--csv precious.csv":                        "is not a file of calls",
	} {
		s.fails(2, want, append([]string{"sim"}, strings.Fields(args)...)...)
	}
	stdout, stderr := s.run(1, "sim", "ideal", "--nodes", "30", "--duration", "1m", "--lookups", "9", "--min-recall", "0.99", "--vary", "loss=0,1")
	require.Contains(t, stdout, "loss=1 (1 failed)")
	require.Contains(t, stderr, "--set loss=1 --seed=1\n")
}

func TestSettingsThatDoNothingAreSaidAndAFaultsShareLeavesItsTimeAlone(t *testing.T) {
	t.Parallel()
	s := newShell(t)
	tiny := []string{"sim", "partition", "--nodes", "40", "--duration", "1m", "--lookups", "20", "--min-recall", "5%"}
	s.fails(0, "do nothing without attack.kind", with(tiny, "--set", "identities=50")...)
	s.fails(0, "has no streams", with(tiny, "--set", "max_streams=1")...)
	s.fails(0, "mode_hold=1s and mode_hold=2s ran exactly alike", with(tiny, "--vary", "mode_hold=1s,2s")...)
	require.Less(t, decode[sim.Result](s, with(tiny, "--set", "faults[0].share=40%")...).Recall, 0.95)
}

func TestPagesMarkFaultsDescribeAttacksOwnUpToTailsAndSaveTheirCharts(t *testing.T) {
	t.Parallel()
	s := newShell(t)
	s.run(0, with(twoByTwo, "--report", "experiment.html")...)
	s.run(0, "sim", "partition", "--nodes", "60", "--duration", "3m", "--lookups", "200", "--set", "late=0.2%", "--set", "loss=1%", "--report", "partition.html")
	s.run(0, "sim", "censor", "--nodes", "200", "--lookups", "10", "--report", "censor.html")
	require.Contains(t, s.read("censor.html"), "45 fake peers around each of 5 keys, closer than any honest server")
	require.Regexp(t, `The tail is cut off: \d+ of \d+ took longer`, s.read("censor.html")+s.read("partition.html"))
	for _, name := range []string{"experiment.html", "partition.html"} {
		page := s.read(name)
		require.Contains(t, page, "<title>partition of 50% of the nodes at 30s, for 1m0s</title>")
		require.Contains(t, page, "&#34;alpha&#34;: 10")
		require.NotContains(t, page, "<b>x")
		files := savedChart.FindAllStringSubmatch(page, -1)
		require.Len(t, files, strings.Count(page, "<figure>"))
		for _, file := range files {
			text, err := base64.StdEncoding.DecodeString(strings.ReplaceAll(file[1], "&#43;", "+"))
			require.NoError(t, err)
			var svg struct {
				XMLName xml.Name `xml:"http://www.w3.org/2000/svg svg"`
				Desc    string   `xml:"desc"`
			}
			require.NoError(t, xml.Unmarshal(text, &svg))
			require.Contains(t, svg.Desc, "To repeat it: kadenza sim partition")
		}
	}

	b := newBrowser(t)
	for _, name := range []string{"partition", "censor", "experiment"} {
		b.open("file://" + filepath.Join(s.dir, name+".html"))
		b.fits(name)
	}
	b.await("alpha=10 name=<b>x</b>")
	b.open(evaluate[string](b, `document.querySelector("a[download]").href`))
	require.Equal(t, "Latency: closest", evaluate[string](b, `document.querySelector("svg > title").textContent`))
}

func TestAReportBeginsWithWhetherTheVariantsDiffer(t *testing.T) {
	t.Parallel()
	s, b := newShell(t), newBrowser(t)
	small := []string{"sim", "amino", "--nodes", "200", "--duration", "1m", "--lookups", "60", "--report", "r.html"}
	page := func(name string, args ...string) string {
		s.run(0, with(small, args...)...)
		b.open("file://" + filepath.Join(s.dir, "r.html"))
		b.fits(name)
		return evaluate[string](b, "document.body.innerText")
	}
	text := page("two-variants", "--vary", "alpha=1,10", "--seeds", "1..6")
	require.Regexp(t, `(?s)^[^\n]+\n+[^\n]+\n+alpha=10 differs from alpha=1\n.*Median lookup: \d+ against \d+ milliseconds, lower by .*Latency: closest.*recall %`, text)
	require.NotContains(t, text, "Means, with their 95% confidence intervals")
	require.Contains(t, page("sweep", "--vary", "alpha=1,3,10", "--seeds", "1..2"), "Means, with their 95% confidence intervals")
	require.Contains(t, page("one-seed", "--vary", "alpha=1,10"), "One seed cannot tell a difference from chance")

	// One more lookup changes each run's draws, and next to nothing else.
	stdout, _ := s.run(0, "sim", "amino", "--nodes", "200", "--duration", "1m", "--vary", "lookups=60,61", "--seeds", "1..4")
	require.Contains(t, stdout, "lookups=61 does not differ from lookups=60 by more than chance")
}
