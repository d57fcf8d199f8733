// Package report draws a simulation or a replay as one HTML page that needs
// nothing else: no script, font or network.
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

	"github.com/kadenza-dht/kadenza/sim"
)

//go:embed page.html
var layout string

// Page is a report. All its text is escaped when it is written.
type Page struct {
	Title, Subtitle, Footer string
	Figures                 []figure
	Operations              map[string]sim.Stats
	Charts, Waterfalls      []*drawing
}

type figure struct{ Value, Label string }

// Write renders the page.
func (p Page) Write(w io.Writer) error {
	t, err := template.New("page").Parse(layout)
	if err != nil {
		return err
	}
	return t.Execute(w, p)
}

func percent(share float64) string { return fmt.Sprintf("%.1f%%", 100*share) }

// OfRun describes a simulation, which command reproduces.
func OfRun(r *sim.Result, command string) Page {
	p := Page{
		Title: "Kadenza simulation: " + r.Scenario, Operations: r.Operations,
		Subtitle: fmt.Sprintf("%d servers for %v of virtual time, seed %d", r.Nodes, time.Duration(r.Seconds*float64(time.Second)), r.Seed),
		Footer:   fmt.Sprintf("A modelled network in virtual time. Trace %s. To reproduce it: %s", r.TraceHash, command),
	}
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
		p.Figures = append(p.Figures, figure{percent(r.Recall), "recall of the true closest servers"},
			figure{fmt.Sprintf("%.0f ms", lookups.Latency.P50), "median lookup"},
			figure{fmt.Sprintf("%.0f", lookups.Requests.P50), "requests in a median lookup"})
	}
	p.Charts = append(p.Charts,
		plot{title: "Recall over time", note: "Of the true closest servers, the share that lookups returned and that nodes know around themselves.", x: "minutes", y: "%", zoom: true}.lines(
			over("recall", func(s sim.Sample) float64 { return 100 * s.Recall }),
			over("neighbours known", func(s sim.Sample) float64 { return 100 * s.Neighbours })))
	health := []series{over("dead", func(s sim.Sample) float64 { return 100 * s.Stale })}
	if slices.ContainsFunc(r.Timeline, func(s sim.Sample) bool { return s.Hostile > 0 }) {
		health = append(health, over("hostile", func(s sim.Sample) float64 { return 100 * s.Hostile }))
	}
	p.Charts = append(p.Charts,
		plot{title: "Table health over time", note: "The share of routing table entries that are of no use.", x: "minutes", y: "% of entries"}.lines(health...),
		plot{title: "Table size over time", note: "The mean number of live peers in a routing table.", x: "minutes", y: "peers"}.lines(
			over("peers", func(s sim.Sample) float64 { return s.TableSize })))
	if _, ok := r.Operations["find-providers"]; ok {
		p.Figures = append(p.Figures, figure{percent(r.Found), "of reads found the provider"})
		p.Charts = append(p.Charts,
			plot{title: "Record survival", note: "Live, honest holders of a record that was published once, at the start.", x: "minutes", y: "servers"}.lines(
				over("holders", func(s sim.Sample) float64 { return s.Holders })),
			distributions("Time to first provider", "By the reader's region, for those with ten reads or more.", r.FirstProvider, 10))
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
			{"Identical", "commands from a fresh core"}, {fmt.Sprint(r.Steps), "steps"},
			{time.Duration(r.Seconds * float64(time.Second)).Round(time.Second).String(), "recorded"}, {fmt.Sprint(len(r.Traces)), "operations"},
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
	return p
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

// distributions draws cumulative distributions, and leaves the slowest few
// off the axis.
func distributions(title, note string, spreads map[string]sim.Spread, least int) *drawing {
	chart := plot{title: title, note: note, x: "milliseconds", y: "% of calls"}
	var all []series
	for _, name := range slices.Sorted(maps.Keys(spreads)) {
		values := spreads[name].Sorted
		if len(values) < least {
			continue
		}
		s := series{name: name, points: []point{{values[0], 0}}}
		for i := 0; i < len(values); i += min(max(len(values)/300, 1), max(len(values)-1-i, 1)) {
			s.points = append(s.points, point{values[i], s.points[len(s.points)-1].y}, point{values[i], 100 * float64(i+1) / float64(len(values))})
		}
		all, chart.maxX = append(all, s), max(chart.maxX, spreads[name].P95*1.05, values[(len(values)-1)*97/100])
	}
	return chart.lines(all...)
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
	text := fmt.Sprintf("%s %s, %d requests, ", t.Kind, keyText(t.Target.Preimage), len(t.Exchanges))
	switch took := t.Latency.Round(100 * time.Microsecond); {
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
