// Package report draws a simulation, a replay or a running node as one HTML page that needs
// nothing else: no font, and no network but to update itself.
package report

import (
	"cmp"
	_ "embed"
	"fmt"
	"html/template"
	"io"
	"maps"
	"slices"
	"time"

	"github.com/ipfs/boxo/ipns"
	"github.com/multiformats/go-multihash"

	"github.com/kadenza-dht/kadenza/cmd/kadenza/internal/experiment"
	"github.com/kadenza-dht/kadenza/internal/basic/words"
	"github.com/kadenza-dht/kadenza/sim"
)

//go:embed page.html
var layout string

// Page is a report. All its text is escaped when it is written.
type Page struct {
	Title, Subtitle, Footer string
	Alerts, Facts           []fact
	Figures                 []figure
	// Verdicts say how the variants of an experiment differ.
	Verdicts    []experiment.Verdict
	VerdictNote string
	// Addrs are a node's, and Peers and MorePeers its table.
	Addrs            []string
	Peers, MorePeers []peerRow
	Operations       map[string]sim.Stats
	// Table begins with its headings.
	Table     [][]string
	TableNote string
	// Lead are the charts that come before the table.
	Lead, Charts, Waterfalls []*drawing
	// Settings is the whole scenario. origin says in a saved chart where it has come from.
	Settings, origin string
	// Script, if set, keeps the page up to date.
	Script template.JS
}

// figure is a headline number. With a Whole it has a meter.
type figure struct {
	Value, Label string
	Part, Whole  int
}

type fact struct{ Name, Text string }

type peerRow struct {
	ID, Short, RoundTrip, Answered, Address string
	Bits                                    int
}

// Write renders the page.
func (p Page) Write(w io.Writer) error {
	t, err := template.New("page").Parse(layout)
	if err != nil {
		return err
	}
	for _, d := range slices.Concat(p.Lead, p.Charts, p.Waterfalls) {
		if p.Script == "" { // a page that updates itself stays small
			err = cmp.Or(err, d.attach(t, cmp.Or(p.origin, p.Subtitle)))
		}
	}
	return cmp.Or(err, t.Execute(w, p))
}

func percent(share float64) string { return fmt.Sprintf("%.1f%%", 100*share) }

// OfRun describes the result of an experiment of one run.
func OfRun(e *experiment.Experiment, r *sim.Result) Page {
	scenario := e.Scenario(1)
	p := Page{
		Title: "Kadenza simulation: " + r.Scenario, Operations: r.Operations,
		Subtitle: fmt.Sprintf("%s for %v of virtual time, seed %d", words.Count(r.Nodes, "server"), scenario.Duration, r.Seed),
		Footer:   fmt.Sprintf("A modelled network in virtual time. Trace %s.", r.TraceHash),
	}
	p.addOrigin(e)
	over := func(name string, value func(sim.Sample) float64) series {
		s := series{name: name}
		for _, sample := range r.Timeline {
			if name != "recall" || sample.Lookups > 0 {
				s.points = append(s.points, point{sample.Seconds / 60, value(sample)})
			}
		}
		return s
	}
	p.addLatency()
	if lookups, ok := r.Operations["closest"]; ok {
		p.Figures = append(p.Figures, figure{Value: percent(r.Recall), Label: "recall of the true closest servers"},
			figure{Value: fmt.Sprintf("%.0f ms", lookups.Latency.P50), Label: "median lookup"},
			figure{Value: fmt.Sprintf("%.0f", lookups.Requests.P50), Label: "requests in a median lookup"})
	}
	p.Charts = append(p.Charts,
		plot{title: "Recall over time", note: "Of the true closest servers, the share that lookups returned and that nodes know around themselves.", x: "minutes", faults: scenario.Faults, y: "%", zoom: true}.lines(
			over("recall", func(s sim.Sample) float64 { return 100 * s.Recall }),
			over("neighbours known", func(s sim.Sample) float64 { return 100 * s.Neighbours })))
	health := []series{
		over("dead", func(s sim.Sample) float64 { return 100 * s.Stale }),
		over("dead in near buckets", func(s sim.Sample) float64 { return 100 * s.StaleNear }),
	}
	if scenario.Classic > 0 {
		health = append(health, over("dead in Kadenza's tables", func(s sim.Sample) float64 { return 100 * s.StaleOurs }))
	}
	if slices.ContainsFunc(r.Timeline, func(s sim.Sample) bool { return s.Hostile > 0 }) {
		health = append(health, over("hostile", func(s sim.Sample) float64 { return 100 * s.Hostile }))
	}
	p.Charts = append(p.Charts,
		plot{title: "Table health over time", note: "The share of routing table entries that are of no use.", x: "minutes", faults: scenario.Faults, y: "% of entries"}.lines(health...),
		plot{title: "Table size over time", note: "The mean number of peers that a routing table names.", x: "minutes", faults: scenario.Faults, y: "peers"}.lines(
			over("peers", func(s sim.Sample) float64 { return s.TableSize })))
	if scenario.KeptKeys > 0 {
		p.Charts = append(p.Charts, plot{title: "Kept keys", note: "The share that one node has announced.", x: "minutes", faults: scenario.Faults, y: "%"}.lines(
			over("announced", func(s sim.Sample) float64 { return 100 * s.Announced })))
	}
	if min(scenario.Records, scenario.Reads) > 0 {
		sought := map[bool]string{true: "value", false: "provider"}[scenario.ValueSize > 0]
		p.Figures = append(p.Figures, figure{Value: percent(r.Found), Label: "of reads found the " + sought})
		p.Charts = append(p.Charts,
			plot{title: "Record survival", note: "Live, honest holders of a record that was published once, at the start.", x: "minutes", faults: scenario.Faults, y: "servers"}.lines(
				over("holders", func(s sim.Sample) float64 { return s.Holders })),
			distributions("Time to the "+sought, "Of the reads that found the real one, by the reader's region, where those are ten or more.", r.FirstProvider, 10))
	}
	p.addWaterfalls(r.Traces)
	return p
}

// OfReplay describes a replay. chosen, if set, is the first waterfall.
func OfReplay(r *sim.Replayed, chosen *sim.Trace) Page {
	p := Page{
		Title: "Kadenza replay", Operations: r.Operations, Subtitle: fmt.Sprintf("Node %s in %s", r.Self, r.Swarm),
		Footer: "The journal ends because " + r.Ending + ". One node's journal does not know the true closest servers, so there is no recall.",
		Figures: []figure{
			{Value: "Identical", Label: "commands from a fresh core"}, {Value: fmt.Sprint(r.Steps), Label: "steps"},
			{Value: time.Duration(r.Seconds * float64(time.Second)).Round(time.Second).String(), Label: "recorded"},
			{Value: fmt.Sprint(len(r.Traces)), Label: "calls"},
		},
	}
	if !r.Identical {
		p.Figures[0].Value, p.Footer = "Different", "The replay differs at "+r.Difference
	}
	if r.OtherVersion {
		p.Subtitle += ", recorded by another version of Kadenza"
	}
	peers, suspects := series{name: "peers"}, series{name: "suspects"}
	for _, s := range r.Table {
		peers.points = append(peers.points, point{s.Seconds, float64(s.Peers)})
		suspects.points = append(suspects.points, point{s.Seconds, float64(s.Suspects)})
	}
	table := []series{peers, suspects}
	if r.OtherVersion && !r.Identical {
		table = table[:1] // a journal does not record the suspects
	}
	p.addLatency()
	p.Charts = append(p.Charts, plot{title: "Table health over time", note: "Suspects are peers whose last request failed.", x: "seconds", y: "peers"}.lines(table...))
	if chosen != nil {
		p.Waterfalls = append(p.Waterfalls, waterfall(fmt.Sprint("Operation ", chosen.Op), chosen))
	}
	p.addWaterfalls(r.Traces)
	p.addChores(r.Chores)
	return p
}

// addChores counts a node's own work by purpose, and draws the largest piece of each.
func (p *Page) addChores(chores []sim.Trace) {
	if len(chores) == 0 {
		return
	}
	p.Table, p.TableNote = ChoreTable(chores), "What the node did by itself."
	for _, row := range p.Table[1:] {
		same := slices.DeleteFunc(slices.Clone(chores), func(t sim.Trace) bool { return t.Purpose != row[0] })
		largest := slices.MaxFunc(same, func(a, b sim.Trace) int { return len(a.Exchanges) - len(b.Exchanges) })
		p.Waterfalls = append(p.Waterfalls, waterfall(fmt.Sprintf("Operation %d, the largest for %s", largest.Op, row[0]), &largest))
	}
}

// ChoreTable returns headings, and a row for each purpose.
func ChoreTable(chores []sim.Trace) [][]string {
	type counts struct{ chores, requests, failed int }
	byPurpose := map[string]counts{}
	for _, t := range chores {
		c := byPurpose[t.Purpose]
		c.chores, c.requests = c.chores+1, c.requests+len(t.Exchanges)
		for _, e := range t.Exchanges {
			if e.Outcome != "replied" && e.Outcome != "aborted" && e.Outcome != "" {
				c.failed++
			}
		}
		byPurpose[t.Purpose] = c
	}
	rows := [][]string{{"upkeep", "count", "requests", "failed requests"}}
	for _, purpose := range slices.Sorted(maps.Keys(byPurpose)) {
		c := byPurpose[purpose]
		rows = append(rows, []string{purpose, fmt.Sprint(c.chores), fmt.Sprint(c.requests), fmt.Sprint(c.failed)})
	}
	return rows
}

func (p *Page) addLatency() {
	if len(p.Operations) == 0 {
		return
	}
	latencies := map[string]sim.Spread{}
	for kind, stats := range p.Operations {
		latencies[kind] = stats.Latency
	}
	p.Charts = append(p.Charts, distributions("Latency", "The share of calls that had returned by each time.", latencies, 1))
}

// distributions draws those of spreads that have some least number of values.
func distributions(title, note string, spreads map[string]sim.Spread, least int) *drawing {
	samples := map[string][]float64{}
	for name, spread := range spreads {
		if len(spread.Sorted) >= least {
			samples[name] = spread.Sorted
		}
	}
	return plot{title: title, note: note, x: "milliseconds", y: "% of calls"}.distributions(samples)
}

// addWaterfalls draws a typical operation of each kind, and a slow lookup.
func (p *Page) addWaterfalls(traces []sim.Trace) {
	byKind := map[string][]*sim.Trace{}
	for i := range traces {
		if t := &traces[i]; t.Returned && len(t.Exchanges) > 0 {
			byKind[t.Kind.String()] = append(byKind[t.Kind.String()], t)
		}
	}
	for i, kind := range slices.Sorted(maps.Keys(byKind)) {
		sorted := slices.SortedStableFunc(slices.Values(byKind[kind]), func(a, b *sim.Trace) int { return cmp.Compare(a.Latency, b.Latency) })
		p.Waterfalls = append(p.Waterfalls, waterfall("A typical call: "+kind, sorted[len(sorted)/2]))
		if i == 0 && len(sorted) > 2 {
			p.Waterfalls = append(p.Waterfalls, waterfall("A slow call: "+kind, sorted[len(sorted)-1]))
		}
	}
}

// keyText writes a key as its owner knows it: a peer ID, a CID in version 0, a name.
func keyText(preimage string) string {
	if name, err := ipns.NameFromRoutingKey([]byte(preimage)); err == nil {
		return "/ipns/" + name.String()
	}
	if hash, err := multihash.Cast([]byte(preimage)); err == nil && len(hash) <= 80 {
		return hash.B58String()
	}
	return fmt.Sprintf("%.60q", preimage)
}

// Describe says in a line what an operation was, and how it ended.
func Describe(t *sim.Trace) string {
	text := fmt.Sprintf("%s %s, %s, ", t.Kind, keyText(t.Target.Preimage), words.Count(len(t.Exchanges), "request"))
	switch took := t.Latency.Round(100 * time.Microsecond); {
	case t.Purpose != "" && t.Target.Preimage == "":
		return fmt.Sprintf("%s, %s over %v", t.Purpose, words.Count(len(t.Exchanges), "request"), took)
	case t.Purpose != "":
		return fmt.Sprintf("%s: %sover %v", t.Purpose, text, took)
	case !t.Returned:
		return text + "had not returned"
	case t.ResultUnknown:
		return text + fmt.Sprintf("returned after %v; the journal does not say with what", took)
	case t.Result.Err != nil:
		return text + fmt.Sprintf("failed after %v: %.200s", took, t.Result.Err)
	case t.Result.Surrounded:
		return text + fmt.Sprintf("returned after %v; the key looked surrounded", took)
	default:
		return text + fmt.Sprintf("returned after %v", took)
	}
}
